"""How the command line gets from an app to its container: each ``setup`` says what it was given."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple, Protocol

from ... import Container
from ..._blocks import block


class _HasContainer(Protocol):
    @property
    def container(self) -> Container: ...


class Setup(NamedTuple):
    """One call of ``setup``."""

    app: object
    source: Container | _HasContainer
    check: Callable[[], object] | None

    @property
    def container(self) -> Container:
        return self.source if isinstance(self.source, Container) else self.source.container


_calls: ContextVar[list[Setup] | None] = ContextVar("stanchion setups", default=None)


def record_setup(
    app: object, source: Container | _HasContainer, check: Callable[[], object] | None = None
) -> bool:
    """Tell a command that is loading the app which container it has.

    Args:
        app: What users serve, which is the result of ``setup`` if that wraps the app.
        source: The container, or a bridge to it.
        check: Raises if a handler injects what is not bound. It is called after the import.

    Returns:
        Whether a command is loading it. The container must then not be started.
    """
    calls = _calls.get()
    if calls is not None:
        calls.append(Setup(app, source, check))
    return calls is not None


@block
def recording_setups(calls: list[Setup]) -> Iterator[None]:
    """Append each call of ``setup`` in the block to ``calls``."""
    token = _calls.set(calls)
    try:
        yield
    finally:
        _calls.reset(token)
