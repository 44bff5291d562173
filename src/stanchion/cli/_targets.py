"""Turning the TARGET on a command line into containers.

A target is a package, which is scanned, or ``module:attribute``. The attribute is a container, an
app that ``setup`` was called on, or a function that makes either. `load` hides the difference
behind `Target`, from which a command can get a container for each profile.

Two errors come out of here. `WrongCall` means that the command line is wrong, and exits with 2.
`BrokenTarget` means that the user's code or wiring is, and exits with 1.
"""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Literal, TypeVar

import click

from stanchion import (
    Container,
    Profile,
    Scope,
    ServiceNotFoundError,
    StanchionError,
)

from .._container.scanning import Scanner
from .._declare.marks import Declaration, marks_of
from ..integrations._work.setups import Setup, recording_setups
from ._apps import setup_of
from ._encodings import noting_imports
from ._importing import find_attribute, import_module, running_target
from ._output import WrongCall
from ._problems import BrokenTarget, traceback_option
from ._profiles import most_fitting, profiles_in, read_profile, refuse_unknown
from ._scope_order import infer_order

F = TypeVar("F", bound=Callable[..., Any])
Schedule = Literal["levels", "ready"]

_EXCLUDE = "stanchion.exclude"


def target_options(command: F) -> F:
    """Give a command TARGET, --scope, --exclude and --traceback."""
    scope = click.option(
        "--scope",
        "scopes",
        metavar="NAME",
        multiple=True,
        help="A package's named scope. Repeat it, outermost first. By default they are inferred.",
    )
    exclude = click.option(
        "--exclude",
        metavar="MODULE",
        multiple=True,
        expose_value=False,
        callback=lambda context, _, given: context.meta.update({_EXCLUDE: given}),
        help="A module of the package, or a glob, that is not to be imported. May be repeated.",
    )
    return click.argument("target")(scope(exclude(traceback_option(command))))


class Target(ABC):
    """Something that gives a container for a profile.

    Attributes:
        name: What to call the target in output. The name holds no path.
        inferred_scopes: The order of named scopes that was inferred for the last container.
    """

    name: str
    inferred_scopes: Sequence[str] = ()

    @abstractmethod
    def profiles(self) -> list[Profile]:
        """Return the profiles that there are to choose from."""

    @abstractmethod
    def build(self, profile: Profile | None) -> Container:
        """Return a container for the profile. Raises `BrokenTarget` or `WrongCall` if it cannot."""

    def check_handlers(self) -> None:  # noqa: B027
        """Raise `BrokenTarget` if the last app has a handler whose injection cannot be filled."""

    def choose(self, given: str | None, preferred: Sequence[Profile]) -> Profile | None:
        """Return the profile that --profile gave, or else the most fitting one."""
        if given is not None:
            return read_profile(given)
        return most_fitting(self.profiles(), preferred)


def load(text: str, scopes: Sequence[str] = (), schedule: Schedule | None = None) -> Target:
    """Import the target. ``scopes`` and ``schedule`` are for a package alone."""
    click.get_current_context().with_resource(noting_imports())
    exclude = click.get_current_context().meta.get(_EXCLUDE, ())
    setups: list[Setup] = []
    where, colon, attribute = text.rpartition(":")
    with recording_setups(setups):
        if not colon or attribute.startswith(("\\", "/")):  # The colon of a drive letter.
            return _PackageTarget(
                import_module(text).__name__, scopes, schedule or "levels", exclude
            )
        if scopes or schedule or exclude:
            option = "--scope" if scopes else "--schedule" if schedule else "--exclude"
            raise WrongCall(f"{option} is for a package. {text} makes its container itself.")
        module = import_module(where)
        name, found = f"{module.__name__}:{attribute}", find_attribute(module, attribute)
    if isinstance(found, Container) or setup_of(found, setups, name):
        return _FunctionTarget(name, lambda: found, setups)
    is_async = inspect.iscoroutinefunction(found)
    if is_async or not callable(found) or inspect.iscoroutinefunction(type(found).__call__):
        what = "async" if is_async else f"of type {type(found).__name__}"
        raise WrongCall(
            f"{name} is {what}. Name a container, an app that setup() was called on, "
            "or a plain function that makes either."
        )
    return _FunctionTarget(name, found, setups)


class _PackageTarget(Target):
    """A package. Each container is made here, from a scan of the package."""

    def __init__(
        self, name: str, scopes: Sequence[str], schedule: Schedule, exclude: Sequence[str]
    ) -> None:
        try:
            Container(scopes=scopes, exclude=exclude)
        except ValueError as error:
            message = str(error).replace("scopes=", "--scope").replace("exclude=", "--exclude")
            raise WrongCall(message) from None
        with running_target():
            self._declarations = _declarations([name], exclude)
        if not self._declarations:
            raise WrongCall(
                f"{name} declares no components. For a container, or a function that makes one, "
                f"write {name}:attribute."
            )
        self.name, self._scopes, self._schedule = name, scopes, schedule
        self._exclude = exclude

    def profiles(self) -> list[Profile]:
        return profiles_in(self._declarations)

    def build(self, profile: Profile | None) -> Container:
        refuse_unknown(profile, self.profiles())
        named = list(dict.fromkeys(d.scope for d in self._declarations if d.scope not in [*Scope]))

        def make(inferred: Sequence[str]) -> Container:
            order = self._scopes or inferred
            return Container(
                profile,
                packages=self.name,
                scopes=order,
                schedule=self._schedule,
                exclude=self._exclude,
            )

        with running_target():
            self.inferred_scopes, made = infer_order(() if self._scopes else named, make)
        if not isinstance(made, StanchionError):
            return made
        advice = (
            "If your program gives instances=, or takes more packages, name the function that "
            "makes its container: module:function."
        )
        lacks = any(isinstance(problem, ServiceNotFoundError) for problem in made.problems)
        raise BrokenTarget(made, advice if lacks else "")


class _FunctionTarget(Target):
    """A function that makes a container or an app, or a ready one wrapped in a lambda.

    If the function has a parameter named ``profile``, the chosen profile is passed to it.

    Args:
        setups: The calls of ``setup`` that were made while the function's module was imported.
    """

    def __init__(self, name: str, function: Callable[..., object], setups: list[Setup]) -> None:
        self.name, self._function, self._called = name, function, False
        self._imported_setups = setups
        self._setup: Setup | None = None
        try:
            parameters = dict(inspect.signature(function).parameters)
        except ValueError:
            parameters = {}
        self._profile = parameters.pop("profile", None)
        required = [
            each.name
            for each in parameters.values()
            if each.default is each.empty
            and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        ]
        if required:
            raise WrongCall(
                f"{name} needs {', '.join(required)}, and only a profile can be given. "
                "Add a default, or name a function that calls it."
            )

    def profiles(self) -> list[Profile]:
        if self._profile is None:
            return []
        default = self._profile.default
        if not self._called:
            # The function may import its packages only when it is called, and their profiles are
            # unknown until then. An error is ignored here, since build() will meet it again.
            with suppress(BrokenTarget):
                self._call(Profile.TEST if self._needs_profile() else None)
        own = [Profile(default)] if isinstance(default, str) and default.strip() else []
        return sorted({*own, *profiles_in(_declarations(None))})

    def choose(self, given: str | None, preferred: Sequence[Profile]) -> Profile | None:
        if given is None and not self._needs_profile():
            return None
        return super().choose(given, preferred)

    def build(self, profile: Profile | None) -> Container:
        if profile is None and self._needs_profile():
            raise WrongCall(f"{self.name} needs a profile: give it with --profile.")
        passed = profile is not None and self._profile is not None
        try:
            made = self._call(profile)
        except BrokenTarget as broken:
            if passed and isinstance(broken.__cause__, StanchionError):
                refuse_unknown(profile, self.profiles())
            raise
        if not isinstance(made, Container):
            raise WrongCall(
                f"{self.name} returned {type(made).__name__}, not a Container "
                "or an app that setup() was called on."
            )
        if passed and made.active_profile == profile:
            refuse_unknown(profile, self.profiles())
        elif not passed and profile not in (None, made.active_profile):
            own = f"the profile {made.active_profile.lower()}" if made.active_profile else "none"
            raise WrongCall(
                f"{self.name} takes no profile, and has {own}. "
                "For --profile, name a function with a parameter called profile."
            )
        return made

    def check_handlers(self) -> None:
        if self._setup is not None:
            with running_target():
                self._setup.host.check()

    def _call(self, profile: Profile | None) -> object:
        """Call the function and return its result, or the result's container if that is an app."""
        self._called = True
        setups: list[Setup] = []
        with running_target(), recording_setups(setups):
            if profile is None or self._profile is None:
                made = self._function()
            elif self._profile.kind is self._profile.POSITIONAL_ONLY:
                made = self._function(profile)
            else:
                made = self._function(profile=profile)
            self._setup = setup_of(made, setups or self._imported_setups, f"What {self.name} makes")
            return made if self._setup is None else self._setup.host.container

    def _needs_profile(self) -> bool:
        return self._profile is not None and self._profile.default is self._profile.empty


def _declarations(packages: list[str] | None, exclude: Sequence[str] = ()) -> list[Declaration]:
    found = filter(None, map(marks_of, Scanner().scan(packages, exclude).components))
    return [declaration for marks in found for declaration in marks.declarations]
