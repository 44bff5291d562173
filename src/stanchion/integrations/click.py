"""Click: ``Inject[T]`` in commands, groups and their callbacks, which may be ``async def``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import click

from ._bridge.sharing import ContainerSource
from ._commands.commands import adopt_command, function_of, injecting
from ._commands.invocation import Framework, Program
from ._handlers.function import InjectedFunction
from ._handlers.marker import Inject
from ._work.patching import override

__all__ = ["Inject", "setup"]


def setup(app: click.Command, container: ContainerSource) -> None:
    """Give each invocation of a command or group one scope, which its subcommands share.

    The container starts at the first injection, so not for ``--help``, and stops when the
    invocation ends. The ``click.Context`` of the first callback that injects is supplied.

    Args:
        container: A container, a function that makes one, or a `Bridge`. One that is running
            already is left running.

    Example:
        ```python
        @click.command()
        async def migrate(database: Inject[Database]) -> None:
            await database.migrate()

        setup(migrate, container)
        ```
    """
    adopt_command(app, _ClickProgram(app, container))
    # Options and subcommands may be added after this call.
    override(app, "make_context", partial(_make_context, app))


class _ClickProgram(Program):
    framework = Framework(
        click.Context, click.exceptions.Exit, (click.ClickException, click.Abort), click.confirm
    )

    def __init__(self, app: click.Command, container: ContainerSource) -> None:
        super().__init__(app, container)
        self._app = app

    def check(self) -> None:
        for function in _adopt_all(self._app):
            function.check(self.container)


def _make_context(app: click.Command, original: Any, /, *args: Any, **kwargs: Any) -> Any:
    _adopt_all(app)
    return original(*args, **kwargs)


def _adopt_all(command: click.Command) -> list[InjectedFunction]:
    """Adopt a command and those under it that are loaded. Returns their callbacks that inject."""
    adopt_command(command)
    functions = []
    for holder, name in _callbacks(command):
        callback = getattr(holder, name)
        if holder is command or InjectedFunction(callback):
            setattr(holder, name, injecting(callback))
        if function := function_of(getattr(holder, name)):
            functions.append(function)
    if isinstance(command, click.Group):
        override(command, "resolve_command", _resolve_command)
        for inner in command.commands.values():
            functions += _adopt_all(inner)
    return functions


def _callbacks(command: click.Command) -> Iterator[tuple[object, str]]:
    """Yield each object and attribute that holds a function which Click calls for a command."""
    places: list[tuple[object, str]] = [(command, "callback")]
    places += [(param, name) for param in command.params for name in ("callback", "default")]
    return ((holder, name) for holder, name in places if callable(getattr(holder, name)))


def _resolve_command(original: Callable[..., Any], ctx: click.Context, args: list[str]) -> Any:
    """Adopt the command of a group that loads it only when it is named."""
    name, command, rest = original(ctx, args)
    if command is not None:
        _adopt_all(command)
    return name, command, rest
