"""Measure stanchion against hand wiring and other containers, and print Markdown tables.

A wrong or failed run of stanchion or of hand wiring exits 1. The rows on PostgreSQL start a server
of their own, and are left as "n/a" if it is not installed.
"""

import argparse
import sys
from fnmatch import filter as matching
from pathlib import Path

from benchmarks import chart, report, timing
from benchmarks.contenders import NAMES, PEERS, load
from benchmarks.rows import ROWS, contender_of


def _output(text: str) -> Path:
    path = Path(text)
    if path.is_dir() or not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a file in an existing folder")
    return path


def main() -> int:
    names = [row.name for row in ROWS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", metavar="NAME", help=f"rows, or patterns: {', '.join(names)}")
    add("--contenders", nargs="+", metavar="NAME", choices=NAMES, help=", ".join(NAMES))
    add("--quick", action="store_true", help="fewer rounds and a shorter time limit")
    add("--json", type=_output, metavar="FILE", help="also write every sample to this file")
    add("--chart", type=_output, metavar="FILE.svg", help="also draw the results")
    options = parser.parse_args()

    chosen = set()
    for pattern in options.only or names:
        if not matching(names, pattern):
            parser.error(f"no row matches {pattern!r}; the rows are {', '.join(names)}")
        chosen.update(matching(names, pattern))
    rows = [row for row in ROWS if row.name in chosen]

    contenders = [name for name in NAMES if name in (options.contenders or NAMES)]
    for name in contenders:
        try:
            load(name)
        except ImportError as error:
            parser.error(f"cannot load {name} ({error}): install it, or choose --contenders")

    setting = report.environment(contenders)
    results = timing.measure(rows, contenders, timing.QUICK if options.quick else timing.FULL)
    print(report.markdown(rows, results, setting))
    if options.json:
        options.json.write_text(report.as_json(rows, results, setting), encoding="utf-8")
    if options.chart:
        options.chart.write_text(chart.svg(rows, results), encoding="utf-8")
    return any(
        result.value is None and result.status != "n/a" and contender_of(label) not in PEERS
        for entries in results.values()
        for label, result in entries.items()
    )


if __name__ == "__main__":
    sys.exit(main())
