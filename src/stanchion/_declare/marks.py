"""The record of what has been declared about a class or function.

A decorator must return its target unchanged, so it stores its `Marks` in an attribute of the
target. That attribute can be inherited by a subclass, copied by ``functools.wraps``, or hidden
behind a partial. The functions here say whose marks count in each of those cases.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import FrameType, FunctionType, MethodType
from typing import Annotated, Any, NamedTuple, get_args, get_origin

from .local_names import LocalNames
from .profile import Profile
from .retry import Retry

MARKS = "__stanchion__"
BACKGROUND = "__stanchion_background__"
HEALTH_CHECK = "__stanchion_health_check__"


class Lifecycle(NamedTuple):
    """How a resource is to be run. A timeout of None leaves it to the container."""

    start_timeout: float | None = None
    stop_timeout: float | None = None
    inline: bool = False
    retry: Retry | None = None
    in_thread: bool = False
    health_check: Callable[[Any], object] | None = None


Seconds = float | Callable[[Any], float]
"""A time, or a function that takes a component's instance and returns one."""


class BackgroundSettings(NamedTuple):
    """The arguments of ``@background``."""

    retry: Retry | None = None
    every: Seconds | None = None
    first_after: Seconds | None = None
    on_error: str = "raise"


class CheckSettings(NamedTuple):
    """The arguments of ``@health_check``."""

    timeout: float | None = None
    every: float | None = None
    failures: int = 1


class DeclarationSite:
    """The line at which a declaration was made, and the run of the module that made it.

    Attributes:
        spec: The module's ``__spec__`` at that time. A reload gives the module a new one.
        superseded: The registry has seen the same notebook cell run again.
    """

    __slots__ = ("_imported", "filename", "lineno", "module", "spec", "superseded")

    def __init__(self, frame: FrameType) -> None:
        self.filename = frame.f_code.co_filename
        self.lineno = frame.f_lineno
        self.module: str = frame.f_globals.get("__name__", "")
        self.spec = frame.f_globals.get("__spec__")
        self._imported = getattr(sys.modules.get(self.module), "__dict__", None) is frame.f_globals
        self.superseded = False

    @property
    def place(self) -> tuple[str, int]:
        return self.filename, self.lineno

    @property
    def outdated(self) -> bool:
        """Whether the module has been unloaded or reloaded, or the notebook cell run again."""
        # Specs are compared and not modules, since multiprocessing copies the script into another
        # module.
        spec = getattr(sys.modules.get(self.module), "__spec__", False)
        return self.superseded or (self._imported and spec is not self.spec)

    def __getstate__(self) -> tuple[None, dict[str, Any]]:
        # cloudpickle pickles a site along with its class. The spec is left out, as it holds the
        # module's loader.
        state = {name: getattr(self, name) for name in self.__slots__}
        return None, {**state, "spec": None, "_imported": False}


class Declaration(NamedTuple):
    """One use of ``@service``, ``@adapter.for_``, ``@factory``, ``@decorates`` or `component`.

    The fields that are not listed here are the arguments of the same name.

    Attributes:
        port: The hint of the key, or None for the target's own class or return hint.
        conditions: The ``when=`` of each enclosing `group`, outermost first, and then its own.
        wraps: The target decorates what is bound to the key, and is not bound to it itself.
        states_scope: The user gave ``scope``, so neither a `group` nor a decorated key may change
            it.
        states_profile: The user gave ``profiles``, so a `group` may not change them.
    """

    site: DeclarationSite
    scope: str
    name: str | None = None
    profiles: tuple[Profile, ...] = (Profile.ALL,)
    port: Any = None
    multi: bool = False
    priority: int = 0
    conditions: tuple[Callable[..., object], ...] = ()
    fallback: bool = False
    wraps: bool = False
    states_scope: bool = False
    states_profile: bool = False

    def active_in(self, profile: Profile | None) -> bool:
        """Whether a container of that profile takes it. With no profile, it takes everything."""
        return profile is None or any(own == "*" or profile in (own, "*") for own in self.profiles)


_NO_SETTINGS: Mapping[str, Any] = {}


class Marks:
    """All that is declared on one target.

    Attributes:
        declarations: One for each stacked decorator, from top to bottom.
        lifecycle: The arguments of ``@lifecycle``, if the target is such a class.
        settings: The fields of `Lifecycle` that the declarations state, which win over those.
        runs_lifecycle: The ``lifecycle=`` of a factory, or None if that was left out.
        enter: The target gives a context manager, which is to be run as a resource.
        local_names: What the target's string hints refer to, if it is defined inside a function.
        implicit: The class is bound wherever a parameter asks for it, without being listed.
    """

    __slots__ = (
        "declarations",
        "enter",
        "implicit",
        "lifecycle",
        "local_names",
        "runs_lifecycle",
        "settings",
        "target",
    )

    def __init__(self, target: Any) -> None:
        self.target = target
        self.declarations: list[Declaration] = []
        self.lifecycle: Lifecycle | None = None
        self.settings: Mapping[str, Any] = _NO_SETTINGS
        self.local_names: LocalNames | None = None
        self.enter = self.implicit = False
        self.runs_lifecycle: bool | None = None

    def __set_name__(self, owner: type, name: str) -> None:
        # attrs and dataclass(slots=True) replace the class with a copy, and Python then calls this
        # with the copy. The marks must name the class that the user ends up with.
        self.target = owner


# The marks of bound methods and built-in functions, on which no attribute can be set.
_marks_by_target: dict[Any, Marks] = {}


def marks_of(target: Any) -> Marks | None:
    """The marks that are stored on this very target. A subclass does not get its parent's."""
    if _marks_by_target and not isinstance(target, type):
        with suppress(KeyError, TypeError):
            return _marks_by_target[target]
    marks: Marks | None = getattr(target, "__dict__", {}).get(MARKS)
    return marks


def marks_behind(target: Any) -> Marks | None:
    """The marks of the outermost callable in the target's `wrapper_chain` that is declared."""
    for callee in wrapper_chain(target):
        marks = marks_of(callee)
        if marks is not None and marks.declarations:
            return marks
    return None


def wrapper_chain(target: Any) -> Iterator[Any]:
    """The target, and then each callable that it hands the call on to, outermost first.

    The chain goes through ``functools.wraps``, partials, bound methods, callable objects, and from
    ``Repo[User]`` to ``Repo``.
    """
    for _ in range(sys.getrecursionlimit()):  # Bounded, since a mock may wrap itself.
        yield target
        if type(target) is FunctionType and "__wrapped__" not in target.__dict__:
            return
        origin = get_origin(target)
        if origin is not None:
            target = get_args(target)[0] if origin is Annotated else origin
        elif isinstance(target, type):
            return
        elif isinstance(target, partial):
            target = target.func
        elif isinstance(target, MethodType):
            target = target.__func__
        elif hasattr(target, "__wrapped__"):
            target = target.__wrapped__
        elif callable(target) and isinstance(type(target).__call__, FunctionType):
            target = type(target).__call__
        else:
            return


def mark(target: Any) -> Marks:
    """The target's own marks, which are made and stored now if it has none."""
    marks = marks_of(target)
    # functools.wraps copies the attribute from the wrapped function, so the marks that are found
    # here may belong to another target.
    if marks is None or marks.target != target:
        marks = Marks(target)
        try:
            setattr(target, MARKS, marks)
        except (AttributeError, TypeError):
            if isinstance(target, type):
                raise TypeError(
                    f"{target.__name__} is a built-in class, which cannot be decorated. "
                    "Write a @factory function that returns it."
                ) from None
            _marks_by_target[target] = marks
    return marks


def lifecycle_of(cls: type) -> Lifecycle | None:
    """The class's ``@lifecycle`` settings, which subclasses inherit."""
    for base in cls.__mro__[:-1]:
        marks: Marks | None = base.__dict__.get(MARKS)
        if marks is not None and marks.lifecycle is not None:
            return marks.lifecycle
    return None


# The modules that use @background or @health_check. A container searches a class for a misplaced
# @background method only if one of its bases is from such a module, since that search is slow.
modules_with_marked_methods: set[str] = set()


# The names of the health checks that have every=. While this is empty, a container does not search
# its components for checks to schedule.
periodic_checks: set[str] = set()


def marked_methods(cls: type, marker: str) -> dict[str, Any]:
    """The settings of each method that has the marker, inherited ones too, by the method's name."""
    found, unmarked = {}, object()
    for base in cls.__mro__[-2::-1]:
        for name, member in vars(base).items():
            if not callable(member):
                continue
            # Only a member that binds like a method is asked for its __dict__. Any other may be a
            # lazy proxy, which the question would make load its subject.
            if hasattr(type(member), "__get__"):
                value = getattr(member, "__dict__", {}).get(marker, unmarked)
            else:
                value = inspect.getattr_static(member, marker, unmarked)
            if value is not unmarked:
                found[name] = value
    return found
