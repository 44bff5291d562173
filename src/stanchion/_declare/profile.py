"""Profiles: the environments that an adapter can belong to."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, ClassVar

BUILT_IN = {
    "production": "PRODUCTION",
    "test": "TEST",
    "development": "DEVELOPMENT",
    "staging": "STAGING",
    "ci": "CI",
    "*": "ALL",
}


class Profile(str):
    """The name of an environment, lower-cased. ``Profile("perf")`` makes one of your own.

    Attributes:
        PRODUCTION: ``"production"``.
        TEST: ``"test"``.
        DEVELOPMENT: ``"development"``.
        STAGING: ``"staging"``.
        CI: ``"ci"``.
        ALL: ``"*"``. A component declared with it is active in every profile.

    Example:
        ```python
        @adapter.for_(Mail, profile=[Profile.TEST, Profile("perf")])
        class FakeMail: ...


        container = Container(Profile.TEST)
        ```
    """

    __slots__ = ()

    PRODUCTION: ClassVar[Profile]
    TEST: ClassVar[Profile]
    DEVELOPMENT: ClassVar[Profile]
    STAGING: ClassVar[Profile]
    CI: ClassVar[Profile]
    ALL: ClassVar[Profile]

    def __new__(cls, value: str) -> Profile:
        if not isinstance(value, str):
            raise TypeError(f"a profile is a string, not {value!r}")
        if not value.strip():
            raise ValueError("a profile needs a name, but got an empty string")
        return super().__new__(cls, value.lower())

    def __str__(self) -> str:
        return BUILT_IN.get(self) or self.lower()

    def __format__(self, format_spec: str) -> str:
        return format(str(self), format_spec)

    def __repr__(self) -> str:
        return f"Profile.{self}" if self in BUILT_IN else f"Profile({self.lower()!r})"


for _value, _name in BUILT_IN.items():
    setattr(Profile, _name, Profile(_value))


DEFAULT_PROFILE = Profile("*")
"""The default of ``profile=``. It equals `Profile.ALL`, and is told from it by identity, since a
`group` may fill in a profile that was left out, but not one that was stated."""


def as_profiles(given: str | Iterable[str]) -> tuple[Profile, ...]:
    """Read a ``profile=`` argument, which is one profile or several."""
    several: Any = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    profiles = tuple(map(Profile, several))
    if not profiles:
        raise ValueError("profile= is empty, so the component would never be active")
    return profiles
