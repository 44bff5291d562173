"""How the ``stanchion`` command gets from an app to its container: each host records itself."""

from __future__ import annotations

from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple, Protocol

from ... import Container
from ..._blocks import block


class Checkable(Protocol):
    """What the command needs of a host."""

    @property
    def container(self) -> Container: ...

    def check(self) -> None:
        """Raise if a handler injects what is not bound. It is called after the import."""


class Setup(NamedTuple):
    """One host, as it was made by ``setup`` or by the user.

    Attributes:
        app: What users serve, which is the result of ``setup`` if that wraps the app.
    """

    app: object
    host: Checkable


_setups: ContextVar[list[Setup] | None] = ContextVar("stanchion setups", default=None)


def record_setup(app: object, host: Checkable) -> None:
    """If a command is loading the app, tell that command which host the app has."""
    setups = _setups.get()
    if setups is not None:
        setups.append(Setup(app, host))


def is_being_inspected() -> bool:
    """Whether a command is loading the app. A ``setup`` must then not start the container."""
    return _setups.get() is not None


@block
def recording_setups(setups: list[Setup]) -> Iterator[None]:
    """Append each host that is made inside the block to ``setups``."""
    token = _setups.set(setups)
    try:
        yield
    finally:
        _setups.reset(token)
