"""The `stanchion chaos` command."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import click

from stanchion.testing import Finding, SweepReport, sweep

from ..testing._sweep.report import summary_of
from ._importing import find_attribute, import_module, running_target
from ._loops import backend_option, run_loop, timeout_option
from ._output import CLEAN, FINDINGS, WrongCall, json_option, say, say_json
from ._problems import shorten_paths
from ._profiles import TO_BREAK, profile_option
from ._targets import load, target_options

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
@click.option(
    "--excuse",
    "excuses",
    metavar="FINDING REASON",
    nargs=2,
    multiple=True,
    help="Accept a finding, such as engine:file-descriptor:sqlalchemy. May be repeated.",
)
@timeout_option(1, "A step hangs if it takes this much more than twice its usual time.")
@json_option
def chaos(
    target: str,
    scopes: Sequence[str],
    profile: str | None,
    backend: str,
    scenario: str | None,
    only: str | None,
    excuses: Sequence[tuple[str, str]],
    timeout: float,
    as_json: bool,
) -> None:
    """Break each resource in every way, and list what goes wrong.

    The container is started for real, many times. Each resource is made to fail and to hang in
    each phase, and is cancelled at each await of its start. So is the scenario.
    """
    if blank := [key for key, reason in excuses if not reason.strip()]:
        raise WrongCall(f"The excuse {blank[0]!r} needs a reason.")
    loaded = load(target, scopes)
    chosen = loaded.choose(profile, TO_BREAK)
    if loaded.build(chosen) is loaded.build(chosen):
        raise WrongCall(
            f"Each run needs a new container, and {loaded.name} is always the same one. "
            "Name a package, or a function that makes a new container or app."
        )
    use = None if scenario is None else _load_scenario(scenario)
    with running_target():
        run = partial(sweep, partial(loaded.build, chosen), use, timeout=timeout, only=only)
        try:
            report = run_loop(partial(run, excuses=dict(excuses)), backend)
        except ValueError as error:
            if only is None:
                raise
            raise WrongCall(str(error)) from None

    if as_json:
        say_json(_as_json(report))
    else:
        _print(report)
    sys.exit(CLEAN if report.ok else FINDINGS)


def _load_scenario(text: str) -> Callable[..., Any]:
    where, colon, attribute = text.rpartition(":")
    found = find_attribute(import_module(where), attribute) if colon else None
    if not callable(found):
        raise WrongCall(f"--scenario takes module:function, and {text!r} is not one.")
    return found


def _print(report: SweepReport) -> None:
    for finding in report.findings:
        place = f"{finding.filename}:{finding.lineno}"
        say(shorten_paths(f"{place}: {finding.name} {finding.message}"), "red")
        say(shorten_paths(f"  when: {finding.trigger}"))
        say(f"  replay: --only {shlex.quote(finding.replay)}")
        if finding.library:
            say(f"  inside: {finding.library}")
            say(f"  to accept it: --excuse {shlex.quote(finding.excuse)} REASON")
    for reason in report.skipped:
        say(f"Skipped: {reason}", "yellow")
    for key in report.stale_excuses:
        say(f"Stale excuse: nothing matches {key!r}. Remove it.", "red")
    say(f"{summary_of(report)}.", "green" if report.ok else "red")
    if report.runs == 1 and not report.findings:
        say("No fault was injected. Does this profile have resources?", "yellow")


def _as_json(report: SweepReport) -> dict[str, Any]:
    findings = list(map(_finding_as_json, report.findings))
    result = {"ok": report.ok, "runs": report.runs, "findings": findings, "skipped": report.skipped}
    if report.excused or report.stale_excuses:
        result["excused"] = list(map(_finding_as_json, report.excused))
        result["stale_excuses"] = report.stale_excuses
    return result


def _finding_as_json(finding: Finding) -> dict[str, Any]:
    return {
        "kind": finding.kind,
        "component": finding.name,
        "message": shorten_paths(finding.message),
        "file": shorten_paths(finding.filename),
        "line": finding.lineno,
        "trigger": shorten_paths(finding.trigger),
        "replay": finding.replay,
        "library": finding.library,
        "excuse": finding.excuse,
    }
