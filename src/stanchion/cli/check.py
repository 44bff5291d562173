"""The `stanchion check` command."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import click

from stanchion import Profile

from .._graph.lint.usage import searching_source
from .._text import count
from ._output import CLEAN, FINDINGS, json_option, say, say_json
from ._problems import BrokenTarget, Problem, collecting_warnings
from ._profiles import read_profile
from ._targets import Target, load, target_options

__all__ = ["check"]


class _Verdict(NamedTuple):
    profile: Profile | None
    bindings: int = 0
    scopes: Sequence[str] = ()
    problems: Sequence[Problem] = ()
    advice: str = ""
    warnings: Sequence[Problem] = ()


@click.command()
@target_options
@click.option(
    "--profile",
    "-p",
    "profiles",
    metavar="NAME",
    multiple=True,
    help="A profile to check. May be repeated. By default, every declared one.",
)
@click.option("--strict", is_flag=True, help="Fail on warnings too.")
@json_option
def check(
    target: str, scopes: Sequence[str], profiles: Sequence[str], strict: bool, as_json: bool
) -> None:
    """List every wiring problem and warning, with its file and line.

    TARGET is imported, but no component is constructed. An app's handlers are checked too.
    """
    with collecting_warnings() as take_warnings, searching_source():
        try:
            loaded = load(target, scopes)
        except BrokenTarget as broken:
            verdicts = [_Verdict(None, problems=broken.problems)]
        else:
            # A container that is made on import has given its warnings by now.
            on_import = take_warnings()
            wanted = [*dict.fromkeys(map(read_profile, profiles))] or loaded.profiles()
            take_warnings()
            verdicts = []
            for profile in wanted or (None,):
                verdict = _judge(loaded, profile)
                warnings = [*dict.fromkeys([*on_import, *take_warnings()])]
                verdicts.append(verdict._replace(warnings=warnings))
    failed = any(verdict.problems or (strict and verdict.warnings) for verdict in verdicts)
    if as_json:
        say_json({"ok": not failed, **_as_json(verdicts)})
    else:
        _print(target, verdicts)
    sys.exit(FINDINGS if failed else CLEAN)


def _judge(target: Target, profile: Profile | None) -> _Verdict:
    try:
        container = target.build(profile)
        target.check_handlers()
    except BrokenTarget as broken:
        return _Verdict(profile, 0, target.inferred_scopes, broken.problems, broken.advice)
    return _Verdict(profile or container.active_profile, len(container), target.inferred_scopes)


def _print(target: str, verdicts: list[_Verdict]) -> None:
    for verdict in verdicts:
        title = target if verdict.profile is None else verdict.profile.lower()
        if verdict.problems:
            say(f"{title}: {count(len(verdict.problems), 'problem')}", "red")
        elif verdict.warnings:
            counts = count(verdict.bindings, "binding"), count(len(verdict.warnings), "warning")
            say(f"{title}: {', '.join(counts)}", "yellow")
        else:
            say(f"{title}: ok, {count(verdict.bindings, 'binding')}", "green")
        if verdict.scopes:
            say(f"  Named scopes, inferred, outermost first: {', '.join(verdict.scopes)}")
        for problem in verdict.problems:
            say(problem.lines("  "))
        for warning in verdict.warnings:
            say(warning._replace(message=f"warning: {warning.message}").lines("  "))
    for advice in dict.fromkeys(verdict.advice for verdict in verdicts if verdict.advice):
        say(["", advice])


def _as_json(verdicts: list[_Verdict]) -> dict[str, Any]:
    problems = [
        {"profile": verdict.profile, **problem.as_json()}
        for verdict in verdicts
        for problem in verdict.problems
    ]
    profiles = [verdict.profile for verdict in verdicts if verdict.profile is not None]
    warnings = [
        {"profile": verdict.profile, **warning.as_json()}
        for verdict in verdicts
        for warning in verdict.warnings
    ]
    report = {"profiles": profiles, "problems": problems}
    return {**report, "warnings": warnings} if warnings else report
