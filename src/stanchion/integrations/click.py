"""Click: ``Inject[T]`` in commands, groups and their callbacks, which may be ``async def``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import click

from ._bridge.sharing import SharedBridge, Source
from ._commands.invocation import Program, adopt_command, handler_of, injecting, override
from ._handlers.function import Inject, InjectedFunction
from ._work.setups import record_setup

__all__ = ["Inject", "setup"]


def setup(app: click.Command, container: Source) -> None:
    """Give each invocation of a command or group one scope, which its subcommands share.

    The container starts at the first injection, so not for ``--help``, and stops when the
    invocation ends. The ``click.Context`` of the first callback that injects is supplied.

    Args:
        container: A container, a function that makes one, or a `Bridge`. One that is running
            already is left running.
    """
    bridge = SharedBridge(container)

    def check() -> None:
        for handler in _handlers(app):
            handler.check(bridge.container)

    shown = click.ClickException, click.Abort
    adopt_command(app, Program(bridge, check, click.Context, click.exceptions.Exit, shown))
    # Options and subcommands may be added after this call.
    override(app, "make_context", partial(_make_context, app))
    record_setup(app, bridge, check)


def _make_context(app: click.Command, original: Any, /, *args: Any, **kwargs: Any) -> Any:
    _adopt(app)
    return original(*args, **kwargs)


def _handlers(command: click.Command) -> Iterator[InjectedFunction]:
    """Those of a command, and of the commands under it that are loaded."""
    _adopt(command)
    for holder, name in _callbacks(command):
        if handler := handler_of(getattr(holder, name)):
            yield handler
    if isinstance(command, click.Group):
        for inner in command.commands.values():
            yield from _handlers(inner)


def _adopt(command: click.Command) -> None:
    adopt_command(command)
    for holder, name in _callbacks(command):
        callback = getattr(holder, name)
        if holder is command or InjectedFunction(callback):
            setattr(holder, name, injecting(callback))
    if isinstance(command, click.Group):
        override(command, "resolve_command", _resolve_command)


def _callbacks(command: click.Command) -> list[tuple[object, str]]:
    places: list[tuple[object, str]] = [(command, "callback")]
    places += [(param, name) for param in command.params for name in ("callback", "default")]
    return [(holder, name) for holder, name in places if callable(getattr(holder, name))]


def _resolve_command(original: Callable[..., Any], ctx: click.Context, args: list[str]) -> Any:
    """For groups that load a command only when it is named."""
    name, command, rest = original(ctx, args)
    if command is not None:
        list(_handlers(command))
    return name, command, rest
