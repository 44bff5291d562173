"""A declaration as a value, which leaves its target alone."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from .arguments import (
    Predicate,
    ResourceSettings,
    as_name,
    as_predicate,
    as_priority,
    check_in_thread,
    is_key,
    read_settings,
    require_parentheses,
)
from .local_names import pin_lazy_hints
from .marks import Declaration, DeclarationSite, Marks, marks_behind
from .profile import as_profiles
from .scope_names import SINGLETON, as_scope

if TYPE_CHECKING:
    from typing_extensions import Unpack


class Component(Marks):
    """What `component` returns: marks that are not kept on their target."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"component({self.target!r})"


def component(
    target: Callable[..., Any],
    /,
    *,
    provides: object = None,
    scope: str | None = None,
    name: str | None = None,
    profile: str | Iterable[str] | None = None,
    when: Predicate | None = None,
    multi: bool | None = None,
    priority: int | None = None,
    fallback: bool | None = None,
    enter: bool = False,
    **settings: Unpack[ResourceSettings],
) -> Component:
    """Declare a class or function for ``components=`` or ``register``, without decorating it.

    What is left out is taken from the target's own decorators, if it has any. The arguments that
    are not listed here are those of `adapter.for_` and `factory`.

    Args:
        provides: The key, or a list of keys that share one instance. By default the target's own.
        enter: The target gives a sync or async context manager, which is run as a resource.
    """
    frame = sys._getframe(1)
    if not callable(target):
        raise TypeError(
            f"component() takes a class or a function, not {target!r}. "
            "Bind a ready object with instances= or register_instance()."
        )
    require_parentheses("component", target, frame, "component(TheClass) in components=")
    stated = {
        "site": DeclarationSite(frame),
        "scope": None if scope is None else as_scope(scope),
        "name": as_name(name),
        "profiles": None if profile is None else as_profiles(profile),
        "when": as_predicate(when),
        "multi": multi,
        "priority": None if priority is None else as_priority(priority),
        "fallback": fallback,
    }
    changes: dict[str, Any] = {field: value for field, value in stated.items() if value is not None}
    own = marks_behind(target)
    declarations = own.declarations if own else [Declaration(changes["site"], SINGLETON)]
    if provides is not None:
        declarations = [
            Declaration(each.site, each.scope, None, each.profiles, key, when=each.when)
            for key in _as_keys(provides)
            for each in declarations
        ]
    made = Component(target)
    made.declarations = [declaration._replace(**changes) for declaration in declarations]
    made.settings = {**(own.settings if own else {}), **read_settings("component", settings)}
    check_in_thread(target, made.settings)
    made.enter = enter
    if sys.version_info >= (3, 14):
        pin_lazy_hints(target, frame)
    return made


def _as_keys(provides: object) -> list[object]:
    keys = list(provides) if isinstance(provides, list | tuple) else [provides]
    if not keys or not all(map(is_key, keys)):
        raise TypeError(f"provides= takes a type or a list of types, not {provides!r}")
    return keys
