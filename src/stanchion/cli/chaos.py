"""The `stanchion chaos` command."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import click
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from .._text import count
from ._importing import find_attribute, import_module, running_target
from ._loops import backend_option, run_loop, timeout_option
from ._output import CLEAN, FINDINGS, WrongCall, json_option, say, say_json
from ._problems import shorten_paths
from ._profiles import TO_BREAK, profile_option
from ._targets import load, target_options

if TYPE_CHECKING:
    from stanchion.testing import SweepReport

__all__ = ["chaos"]


@click.command()
@target_options
@profile_option
@backend_option
@click.option(
    "--scenario",
    metavar="MODULE:FUNCTION",
    help="Called with the started container in each run. By default, a scope is opened.",
)
@click.option("--only", metavar="RUN", help="Replay one run, as a finding names it.")
@timeout_option(1, "A step hangs if it takes this much more than twice its usual time.")
@json_option
def chaos(
    target: str,
    scopes: Sequence[str],
    profile: str | None,
    backend: str,
    scenario: str | None,
    only: str | None,
    timeout: float,
    as_json: bool,
) -> None:
    """Break each resource in every way, and list what goes wrong.

    The container is started for real, many times. Each resource is made to fail and to hang in
    each phase, and is cancelled at each await of its start.
    """
    from stanchion.testing import sweep  # The other commands need none of it.

    loaded = load(target, scopes)
    chosen = loaded.choose(profile, TO_BREAK)
    if loaded.build(chosen) is loaded.build(chosen):
        raise WrongCall(
            f"Each run needs a new container, and {loaded.name} is always the same one. "
            "Name a package, or a function that makes a new container or app."
        )
    use = None if scenario is None else _load_scenario(scenario)
    with running_target(), _progress_bar() as advance:
        run = partial(sweep, partial(loaded.build, chosen), use, timeout=timeout, only=only)
        try:
            report = run_loop(partial(run, on_progress=advance), backend)
        except ValueError as error:
            if only is None:
                raise
            raise WrongCall(str(error)) from None

    if as_json:
        say_json(_as_json(report))
    else:
        _print(report)
    sys.exit(FINDINGS if report.findings else CLEAN)


def _load_scenario(text: str) -> Callable[..., Any]:
    where, colon, attribute = text.rpartition(":")
    found = find_attribute(import_module(where), attribute) if colon else None
    if not callable(found):
        raise WrongCall(f"--scenario takes module:function, and {text!r} is not one.")
    return found


@contextmanager
def _progress_bar() -> Iterator[Callable[[int, int], None]]:
    """On stderr, if that is a terminal. It has no thread, since the sweep counts those."""
    with Progress(
        "Runs",
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
        disable=not sys.stderr.isatty(),
    ) as progress:
        task = progress.add_task("", total=None)
        yield lambda done, total: progress.update(task, completed=done, total=total, refresh=True)


def _print(report: SweepReport) -> None:
    for finding in report.findings:
        place = f"{finding.filename}:{finding.lineno}"
        say(shorten_paths(f"{place}: {finding.name} {finding.message}"), "red")
        say(shorten_paths(f"  when: {finding.trigger}"))
        say(f"  replay: --only {shlex.quote(finding.replay)}")
    for reason in report.skipped:
        say(f"Skipped: {reason}", "yellow")
    summary = f"{count(len(report.findings), 'finding')} in {count(report.runs, 'run')}."
    say(summary, "red" if report.findings else "green")
    if report.runs == 1 and not report.findings:
        say("No fault was injected. Does this profile have resources?", "yellow")


def _as_json(report: SweepReport) -> dict[str, Any]:
    findings = [
        {
            "kind": finding.kind,
            "component": finding.name,
            "message": shorten_paths(finding.message),
            "file": shorten_paths(finding.filename),
            "line": finding.lineno,
            "trigger": shorten_paths(finding.trigger),
            "replay": finding.replay,
        }
        for finding in report.findings
    ]
    skipped = report.skipped
    return {"ok": not findings, "runs": report.runs, "findings": findings, "skipped": skipped}
