"""Finding the bindings that the KEY on a command line means."""

from __future__ import annotations

from typing import Annotated, Any, NamedTuple, get_args, get_origin

import click

from stanchion import Container, Named

from .._declare import registry
from .._graph.reading.keys import describe
from ._output import WrongCall, suggestion

name_option = click.option("--name", metavar="NAME", help="The name= of a named binding.")


class BoundKey(NamedTuple):
    """A key that the container has a binding for: a type hint, and the binding's name if any."""

    hint: Any
    name: str | None

    def as_hint(self) -> Any:
        return self.hint if self.name is None else Annotated[self.hint, Named(self.name)]

    def is_called(self, text: str) -> bool:
        """Whether the text names this key.

        A key matches its bare name, and any ending of its dotted name. A list also matches its
        port.
        """
        hints = [self.hint, *get_args(self.hint)] if get_origin(self.hint) is list else [self.hint]
        names = [spell(hint) for hint in hints for spell in (describe, _full_name)]
        return any(
            f".{_without_spaces(name)}".endswith(f".{_without_spaces(text)}") for name in names
        )


def find_bindings(container: Container, key: str, name: str | None) -> list[BoundKey]:
    """Return the keys that KEY and --name mean. There are several only if all are spelled alike.

    Raises:
        WrongCall: No key matches, or keys from different modules do.
    """
    bindings = [_as_binding(hint) for hint in container.list_registered()]
    called = [binding for binding in bindings if binding.is_called(key)]
    called = [b for b in called if _full_name(b.hint) == key] or called
    if not called:
        known = [(_full_name if "." in key else describe)(binding.hint) for binding in bindings]
        where = (
            f" in profile {container.active_profile.lower()}" if container.active_profile else ""
        )
        raise WrongCall(
            f"Nothing is bound to {key!r}{where}.{_declared(key) or suggestion(key, known)}"
        )
    found = [binding for binding in called if binding.name == name]
    if not found:
        names = sorted({binding.name for binding in called if binding.name is not None})
        listed = f" Its names, for --name: {', '.join(names)}." if names else " Leave out --name."
        hint = suggestion(name or "", names) or listed
        raise WrongCall(
            f"{key} has no binding {f'named {name!r}' if name else 'without a name'}.{hint}"
        )
    full_names = sorted({_full_name(binding.hint) for binding in found})
    if len(full_names) > 1:
        raise WrongCall(f"{key!r} could be {' or '.join(full_names)}. Write the one you mean.")
    return found


def _declared(key: str) -> str:
    """Return a hint for a name that is no key here, but is an adapter or another profile's port."""
    for marks in registry.declared():
        for port in filter(None, (declaration.port for declaration in marks.declarations)):
            if describe(marks.target) == key:
                return f" It is an adapter: ask for its port, {describe(port)}."
            if describe(port) == key:
                return " It has an adapter in another profile."
    return ""


def _as_binding(hint: Any) -> BoundKey:
    if get_origin(hint) is Annotated:
        inner, named = get_args(hint)
        return BoundKey(inner, named.name)
    return BoundKey(hint, None)


def _full_name(hint: Any) -> str:
    if get_origin(hint) or not hasattr(hint, "__qualname__"):
        return repr(hint)
    return f"{hint.__module__}.{hint.__qualname__}"


def _without_spaces(text: str) -> str:
    return text.replace(" ", "")
