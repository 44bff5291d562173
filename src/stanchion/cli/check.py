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


class _ProfileResult(NamedTuple):
    """What the check found in one profile, or with no profile, in the target as a whole."""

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
            results = [_ProfileResult(None, problems=broken.problems)]
        else:
            # A container that is made on import has given its warnings by now.
            on_import = take_warnings()
            wanted = [*dict.fromkeys(map(read_profile, profiles))] or loaded.profiles()
            take_warnings()  # Listing the profiles may build a container, which is built again.
            results = []
            for profile in wanted or (None,):
                result = _check_profile(loaded, profile)
                warnings = [*dict.fromkeys([*on_import, *take_warnings()])]
                results.append(result._replace(warnings=warnings))
    failed = any(result.problems or (strict and result.warnings) for result in results)
    if as_json:
        say_json({"ok": not failed, **_as_json(results)})
    else:
        _print(target, results)
    sys.exit(FINDINGS if failed else CLEAN)


def _check_profile(target: Target, profile: Profile | None) -> _ProfileResult:
    try:
        container = target.build(profile)
        target.check_handlers()
    except BrokenTarget as broken:
        return _ProfileResult(profile, 0, target.inferred_scopes, broken.problems, broken.advice)
    return _ProfileResult(
        profile or container.active_profile, len(container), target.inferred_scopes
    )


def _print(target: str, results: list[_ProfileResult]) -> None:
    for result in results:
        title = target if result.profile is None else result.profile.lower()
        if result.problems:
            say(f"{title}: {count(len(result.problems), 'problem')}", "red")
        elif result.warnings:
            counts = count(result.bindings, "binding"), count(len(result.warnings), "warning")
            say(f"{title}: {', '.join(counts)}", "yellow")
        else:
            say(f"{title}: ok, {count(result.bindings, 'binding')}", "green")
        if result.scopes:
            say(f"  Named scopes, inferred, outermost first: {', '.join(result.scopes)}")
        for problem in result.problems:
            say(problem.lines("  "))
        for warning in result.warnings:
            say(warning._replace(message=f"warning: {warning.message}").lines("  "))
    for advice in dict.fromkeys(result.advice for result in results if result.advice):
        say(["", advice])


def _as_json(results: list[_ProfileResult]) -> dict[str, Any]:
    problems = [
        {"profile": result.profile, **problem.as_json()}
        for result in results
        for problem in result.problems
    ]
    profiles = [result.profile for result in results if result.profile is not None]
    warnings = [
        {"profile": result.profile, **warning.as_json()}
        for result in results
        for warning in result.warnings
    ]
    report = {"profiles": profiles, "problems": problems}
    return {**report, "warnings": warnings} if warnings else report
