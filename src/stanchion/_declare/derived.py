"""`alias` and `attribute`: bindings that build nothing, and take their value from another key."""

from __future__ import annotations

import inspect
import sys
from typing import Any

from .arguments import as_name, is_key
from .component import Component
from .marks import Declaration, DeclarationSite
from .scope_names import FACTORY


class Alias:
    """The target of an alias. The container calls it with the value of ``original``."""

    __slots__ = ("original",)

    def __init__(self, original: object) -> None:
        self.original = original

    def __call__(self, value: object) -> object:
        return value

    def __repr__(self) -> str:
        return f"the alias of {getattr(self.original, '__name__', self.original)}"


class Attribute:
    """The target of an `attribute`. The container calls it with the value of ``owner``."""

    __slots__ = ("name", "owner")

    def __init__(self, owner: object, name: str) -> None:
        self.owner = owner
        self.name = name

    def __call__(self, owner: object) -> Any:
        return getattr(owner, self.name)

    def __repr__(self) -> str:
        return f"{getattr(self.owner, '__name__', self.owner)}.{self.name}"


def alias(port: object, original: object, /, *, name: str | None = None) -> Component:
    """Bind a key to the very instance that another key gives, for ``components=``.

    The alias has the scope of the original, and follows it when it is decorated, replaced or
    overridden.

    Args:
        port: The new key.
        original: A key that something else is bound to.
        name: Bind the new key under this name.

    Example:
        ```python
        Container(components=[Users, alias(UserReader, Users)])
        ```
    """
    _require_key("alias", "the new key first", port)
    _require_key("alias", "the key that it stands for second", original)
    if port == original and name is None:
        raise ValueError(f"alias() takes two different keys, and was given {port!r} twice")
    site = DeclarationSite(sys._getframe(1))
    declaration = Declaration(site, FACTORY, as_name(name), port=port, states_scope=True)
    return Component(Alias(original), [declaration], like=None)


def attribute(
    owner: object, attribute: str, /, *, provides: object = None, name: str | None = None
) -> Component:
    """Bind one attribute or property of another component, for ``components=``.

    It has the scope of the owner, and is read once for each instance of the owner.

    Args:
        owner: A key that something else is bound to.
        attribute: The name of a field or property of the owner's class.
        provides: The key. By default, the hint of the field or the return hint of the property.
        name: Bind the key under this name.

    Example:
        ```python
        Container(components=[attribute(Settings, "database")], instances={Settings: settings})
        ```
    """
    _require_key("attribute", "the owner's key first", owner)
    if not isinstance(attribute, str) or not attribute.isidentifier():
        raise TypeError(
            f"attribute() takes the name of one attribute second, not {attribute!r}. "
            "To reach further, add an attribute() of that attribute's type."
        )
    if provides is not None:
        _require_key("attribute", "one key as provides=", provides)
    site = DeclarationSite(sys._getframe(1))
    declaration = Declaration(site, FACTORY, as_name(name), port=provides, states_scope=True)
    return Component(Attribute(owner, attribute), [declaration], like=None)


def _require_key(function: str, argument: str, given: object) -> None:
    if not is_key(given) or inspect.isroutine(given):
        raise TypeError(f"{function}() takes {argument}, which is a type, not {given!r}")
