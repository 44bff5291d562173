"""`component`: a declaration as a value, which leaves the class or function unchanged."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Annotated, Any, get_args, get_origin

from .arguments import (
    Predicate,
    ResourceSettings,
    as_conditions,
    as_name,
    as_priority,
    check_in_thread,
    check_runs_lifecycle,
    is_key,
    read_settings,
    require_parentheses,
)
from .local_names import pin_lazy_hints
from .markers import Named
from .marks import Declaration, DeclarationSite, Marks, marks_behind
from .profile import as_profiles
from .scope_names import SINGLETON, as_scope

if TYPE_CHECKING:
    from typing_extensions import Unpack


class Component(Marks):
    """Declarations that the user holds as a value, and that are not stored on their target.

    `component`, `alias` and `attribute` each return one, and `group` makes one for each member
    that it gives a default to.

    Attributes:
        stands_for_target: `group` made this from a bare class or function. A container then
            treats it as if the target itself had been listed, apart from the group's defaults.
    """

    __slots__ = ("stands_for_target",)

    def __init__(self, target: Any, declarations: list[Declaration], like: Marks | None) -> None:
        """``like`` has the resource settings to start from, if there are any."""
        super().__init__(target)
        self.declarations = declarations
        self.stands_for_target = False
        if like is not None:
            self.settings, self.enter = like.settings, like.enter
            self.runs_lifecycle = like.runs_lifecycle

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
    lifecycle: bool | None = None,
    **settings: Unpack[ResourceSettings],
) -> Component:
    """Declare a class or function for ``components=`` or ``register``, without decorating it.

    An option that is left out is taken from the target's own decorators, if it has any. The
    arguments that are not listed here are those of `adapter.for_` and `factory`.

    Args:
        provides: The key, or a list of keys that share one instance. By default the target's own.
        enter: The target gives a sync or async context manager, which is run as a resource.

    Example:
        ```python
        Container(components=[component(SqlOrders, provides=Orders, scope=Scope.REQUEST)])
        ```
    """
    frame = sys._getframe(1)
    given: object = target
    if isinstance(given, Component | list | tuple):
        raise TypeError(
            f"component() takes one class or function, not {given!r}. "
            "To give options to what is declared already, use group()."
        )
    if not callable(target):
        raise TypeError(
            f"component() takes a class or a function, not {target!r}. "
            "Bind a ready object with instances= or register_instance()."
        )
    require_parentheses("component", target, frame, "component(TheClass) in components=")
    check_runs_lifecycle(lifecycle)
    site = DeclarationSite(frame)
    options = {
        "site": site,
        "scope": None if scope is None else as_scope(scope),
        "states_scope": None if scope is None else True,
        "name": as_name(name),
        "profiles": None if profile is None else as_profiles(profile),
        "states_profile": None if profile is None else True,
        "conditions": None if when is None else as_conditions(when),
        "multi": multi,
        "priority": None if priority is None else as_priority(priority),
        "fallback": fallback,
    }
    stated: dict[str, Any] = {field: value for field, value in options.items() if value is not None}

    own = marks_behind(target)
    declarations = own.declarations if own else [Declaration(site, SINGLETON)]
    if provides is not None:
        declarations = [
            declaration
            for key in _as_keys(provides)
            for declaration in _declarations_for(key, target, declarations)
        ]
    made = Component(target, [each._replace(**stated) for each in declarations], like=own)
    made.settings = {**made.settings, **read_settings("component", settings)}
    check_in_thread(target, made.settings)
    made.enter = enter
    if lifecycle is not None:
        made.runs_lifecycle = lifecycle
    if sys.version_info >= (3, 14):
        pin_lazy_hints(target, frame)
    return made


def _as_keys(provides: object) -> list[object]:
    keys = list(provides) if isinstance(provides, list | tuple) else [provides]
    if not keys or not all(map(is_key, keys)):
        raise TypeError(f"provides= takes a type or a list of types, not {provides!r}")
    return keys


def _declarations_for(key: object, target: object, own: list[Declaration]) -> list[Declaration]:
    """The target's ``own`` declarations, moved to one key of ``provides=`` with their options.

    If the target is already declared for that very key, only those declarations count, so that
    the options of its other ports do not leak into this one.
    """
    moved = []
    for declaration in [each for each in own if each.port == key] or own:
        is_adapters_own_class = key is target and declaration.port not in (None, target)
        if declaration.wraps or is_adapters_own_class:
            # These options tell the target from the other bindings of a port that it now leaves.
            declaration = declaration._replace(name=None, multi=False, priority=0, wraps=False)
        elif get_origin(key) is Annotated and any(isinstance(m, Named) for m in get_args(key)):
            declaration = declaration._replace(name=None)  # The name inside the key wins.
        moved.append(declaration._replace(port=key))
    return moved
