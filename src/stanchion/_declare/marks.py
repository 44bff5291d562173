"""What the decorators have said about a class or function, kept on the object itself."""

from __future__ import annotations

import sys
from contextlib import suppress
from types import FrameType
from typing import Any, NamedTuple

from .profile import Profile

MARKS = "__stanchion__"
BACKGROUND = "__stanchion_background__"
HEALTH_CHECK = "__stanchion_health_check__"


class Lifecycle(NamedTuple):
    """How a resource is to be run. A timeout of None leaves it to the container."""

    start_timeout: float | None = None
    stop_timeout: float | None = None
    inline: bool = False


class Site:
    """The place where a decorator was applied."""

    __slots__ = ("_imported", "filename", "lineno", "module", "spec")

    def __init__(self, frame: FrameType) -> None:
        self.filename = frame.f_code.co_filename
        self.lineno = frame.f_lineno
        self.module: str = frame.f_globals.get("__name__", "")
        self.spec = frame.f_globals.get("__spec__")
        self._imported = getattr(sys.modules.get(self.module), "__dict__", None) is frame.f_globals

    @property
    def outdated(self) -> bool:
        """Whether its module has since been dropped, or run again, which gives it a new spec."""
        # Not by the module's identity: multiprocessing copies the script into another module.
        spec = getattr(sys.modules.get(self.module), "__spec__", False)
        return self._imported and spec is not self.spec


class Declaration(NamedTuple):
    """One use of ``@service``, ``@adapter.for_`` or ``@factory``."""

    site: Site
    scope: str
    name: str | None = None
    profiles: tuple[Profile, ...] = (Profile.ALL,)
    port: Any = None
    multi: bool = False
    priority: int = 0

    def active_in(self, profile: Profile | None) -> bool:
        return profile is None or any(own == "*" or profile in (own, "*") for own in self.profiles)


class Marks:
    """All that is declared on one target.

    Attributes:
        frames: The calls whose local names its string hints may use, innermost first.
        implicit: It is bound wherever it is asked for, without being listed or scanned.
    """

    __slots__ = ("declarations", "frames", "implicit", "lifecycle", "target")

    def __init__(self, target: Any) -> None:
        self.target = target
        self.declarations: list[Declaration] = []
        self.lifecycle: Lifecycle | None = None
        self.frames: tuple[FrameType, ...] = ()
        self.implicit = False

    def __set_name__(self, owner: type, name: str) -> None:
        # attrs and dataclass(slots=True) replace the class with a copy. Follow it.
        self.target = owner


# Methods and built-in functions take no attributes.
_kept_aside: dict[Any, Marks] = {}


def marks_of(target: Any) -> Marks | None:
    """The target's own marks: a subclass has none of its parent's."""
    if _kept_aside and not isinstance(target, type):
        with suppress(KeyError, TypeError):
            return _kept_aside[target]
    marks: Marks | None = getattr(target, "__dict__", {}).get(MARKS)
    return marks


def mark(target: Any) -> Marks:
    """The target's marks, added if it has none."""
    marks = marks_of(target)
    # functools.wraps copies the marks of the function that it wraps.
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
            _kept_aside[target] = marks
    return marks


def lifecycle_of(cls: type) -> Lifecycle | None:
    """The class's ``@lifecycle`` settings, which subclasses inherit."""
    for base in cls.__mro__[:-1]:
        marks: Marks | None = base.__dict__.get(MARKS)
        if marks is not None and marks.lifecycle is not None:
            return marks.lifecycle
    return None


# Lets the many plain classes be passed over when looking for a misplaced @background.
modules_with_marked_methods: set[str] = set()


def marked_methods(cls: type, marker: str) -> dict[str, Any]:
    """The names of the methods that carry the marker, inherited ones too, with its value."""
    found = {}
    for base in cls.__mro__[-2::-1]:
        for name, member in vars(base).items():
            attributes = getattr(member, "__dict__", ()) if callable(member) else ()
            if marker in attributes:
                found[name] = getattr(member, marker)
    return found


def defining_frames(target: Any, frame: FrameType | None) -> tuple[FrameType, ...]:
    """The running calls of the functions that the target is defined in, from ``frame`` outwards."""
    names = getattr(target, "__qualname__", "").split(".<locals>")[:-1]
    wanted = {name.rpartition(".")[2] for name in names}
    found = []
    while frame is not None and wanted:
        if frame.f_code.co_name in wanted and frame.f_globals.get("__name__") == target.__module__:
            wanted.remove(frame.f_code.co_name)
            found.append(frame)
        frame = frame.f_back
    return tuple(found)
