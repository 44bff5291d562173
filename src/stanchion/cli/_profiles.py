"""Choosing the profile that a command uses, and refusing a misspelled one."""

from __future__ import annotations

from collections.abc import Sequence

import click

from stanchion import Profile

from .._declare.marks import Declaration
from ._output import WrongCall, say, suggestion

# The profiles that the commands prefer when --profile is not given. `timeline` tries the test
# profile last, since fakes are not worth timing. `chaos` never prefers production.
TO_LOOK_AT = (Profile.PRODUCTION, Profile.DEVELOPMENT, Profile.TEST)
TO_TIME = (Profile.DEVELOPMENT, Profile.PRODUCTION, Profile.TEST)
TO_BREAK = (Profile.DEVELOPMENT, Profile.TEST, Profile.CI)

_BUILT_IN = (Profile.PRODUCTION, Profile.STAGING, Profile.DEVELOPMENT, Profile.TEST, Profile.CI)

profile_option = click.option("--profile", "-p", metavar="NAME", help="The profile to wire.")


def read_profile(given: str) -> Profile:
    if not given.strip():
        raise WrongCall("--profile needs a name.")
    return Profile(given)


def most_fitting(profiles: Sequence[Profile], preferred: Sequence[Profile]) -> Profile | None:
    """Return the only profile, or else the first preferred one, and say on stderr which that is."""
    if len(profiles) <= 1:
        return next(iter(profiles), None)
    chosen = next((profile for profile in preferred if profile in profiles), None)
    if chosen is None:
        raise WrongCall(f"Choose a profile with --profile: {_listed(profiles)}.")
    others = _listed([profile for profile in profiles if profile != chosen])
    say(f"Using the profile {chosen.lower()}. Others, for --profile: {others}.", err=True)
    return chosen


def profiles_in(declarations: list[Declaration]) -> list[Profile]:
    return sorted({profile for each in declarations for profile in each.profiles} - {Profile.ALL})


def refuse_unknown(profile: Profile | None, declared: list[Profile]) -> None:
    """Raise `WrongCall` for a profile that is neither declared nor built in, as likely a typo."""
    known = [*declared, *_BUILT_IN]
    if profile is not None and profile not in known:
        hint = suggestion(profile.lower(), map(str.lower, known))
        hint = hint or (f" There are: {_listed(declared)}." if declared else "")
        raise WrongCall(f"Nothing is declared for the profile {profile.lower()!r}.{hint}")


def _listed(profiles: Sequence[Profile]) -> str:
    return ", ".join(map(str.lower, profiles))
