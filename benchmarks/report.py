"""Results as Markdown and JSON."""

import json
import os
import platform
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from benchmarks.contenders import NAMES, PEERS
from benchmarks.rows import Row, contender_of
from benchmarks.timing import Result, Results


def environment(contenders: Sequence[str]) -> dict[str, str]:
    packages = [name for name in contenders if name != "hand"] + ["anyio", "trio"]
    return {
        "Python": f"{platform.python_implementation()} {platform.python_version()}",
        "Hardware": f"{_processor()}, {os.cpu_count()} cores",
        "System": f"{platform.system()} {platform.machine()}",
        "Versions": ", ".join(f"{name} {version(name)}" for name in packages),
    }


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or "unknown processor"


def amount(row: Row, value: float) -> str:
    if row.kind == "memory":
        return f"{value:,.0f} B"
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if value >= size:
            return f"{_number(value / size)} {unit}"
    return f"{_number(value * 1e9)} ns"


def _number(value: float) -> str:
    return f"{value:,.{2 if value < 10 else 1 if value < 100 else 0}f}"


def figure(row: Row, entries: dict[str, Result], label: str) -> str:
    """An entry's ratio to the row's baseline, or its own amount where there is no such ratio."""
    if label not in entries:
        return "-"
    value, base = entries[label].value, entries.get(row.baseline, Result()).value
    if value is None:
        return entries[label].status
    return f"{_number(value / base)}x" if base and label != row.baseline else amount(row, value)


def _table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    cells = [header, *lines]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells)


def _summary(row: Row, results: Results) -> list[str]:
    entries = results[row.name]
    own = figure(row, entries, "stanchion")
    if own.endswith("x"):
        own += f" ({amount(row, entries['stanchion'].value)})"
    peers = [name for name in PEERS if entries.get(name, Result()).value is not None]
    peers = [name for name in peers if name != row.baseline]
    best = min(peers, key=lambda name: entries[name].value, default=None)
    variants = [label for label in entries if label not in NAMES]
    return [
        row.title,
        figure(row, entries, row.baseline) + ("" if row.baseline == "hand" else f" {row.baseline}"),
        own,
        f"{figure(row, entries, best)} {best}" if best else "-",
        "; ".join(f"{figure(row, entries, label)} {label}" for label in variants),
    ]


def _notes(results: Results) -> str:
    rows: dict[str, list[str]] = {}
    for name, entries in results.items():
        for label, result in entries.items():
            if result.value is None:
                rows.setdefault(f"{label}, {result.status}: {result.reason}", []).append(name)
    return "\n".join(f"- {note} ({', '.join(names)})" for note, names in sorted(rows.items()))


def markdown(rows: Sequence[Row], results: Results, setting: dict[str, str]) -> str:
    header = ["Workload", "Baseline", "stanchion", "Best peer", "Variants"]
    parts = [
        "Ratios are to the baseline, which is hand wiring unless it is named. Lower is better.",
        _table(header, [_summary(row, results) for row in rows]),
    ]
    present = {contender_of(label) for entries in results.values() for label in entries}
    if present & set(PEERS):
        names = [name for name in NAMES if name in present]
        lines = [[row.title, *(figure(row, results[row.name], n) for n in names)] for row in rows]
        parts.append(_table(["Workload", *names], lines))
    parts += [_notes(results), "\n".join(f"- {key}: {text}" for key, text in setting.items())]
    return "\n\n".join(filter(None, parts))


def as_json(rows: Sequence[Row], results: Results, setting: dict[str, str]) -> str:
    described = {
        row.name: {
            "title": row.title,
            "unit": "bytes" if row.kind == "memory" else "seconds",
            "baseline": row.baseline,
            "entries": {label: asdict(result) for label, result in results[row.name].items()},
        }
        for row in rows
    }
    return json.dumps({"environment": setting, "rows": described}, indent=1) + "\n"
