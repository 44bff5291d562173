"""Click: ``Inject[T]`` in commands and groups, which may also be ``async def``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial, wraps
from typing import Any

import click

from ._bridge.sharing import SharedBridge, Source
from ._handling import Handling
from ._inject import Handler, Inject, lone_exception

__all__ = ["Inject", "setup"]

_KEY = "stanchion"


def setup(app: click.Command, container: Source) -> None:
    """Give each invocation of a command or group one scope, which its subcommands share.

    The container starts at the first injection, so not for ``--help``, and stops when the
    invocation ends. The ``click.Context`` of the first callback that injects is supplied.

    Args:
        container: A container, a function that makes one, or a `Bridge`. A bridge that is running
            already is left running.
    """
    earlier = app.invoke
    original = earlier.args[0] if isinstance(earlier, _Override) else earlier
    app.invoke = _Override(_invoke, original, SharedBridge(container))  # type: ignore[method-assign]


class _Override(partial[Any]):
    """A method of a command that has been replaced. The first argument is the original."""


def _invoke(
    original: Callable[[click.Context], Any], bridge: SharedBridge, ctx: click.Context
) -> Any:
    for handler in _adopt(ctx.command):
        handler.check(bridge.container)
    values: dict[Any, object] = {}
    handling = Handling(bridge, values)
    ctx.meta[_KEY] = handling, values
    try:
        with ExitStack() as stack:
            if not bridge.running:
                stack.push(lambda kind, error, traceback: bridge.stop(error))
            stack.enter_context(handling)
            try:
                return original(ctx)
            except (click.exceptions.Exit, SystemExit) as ending:
                code = ending.code if isinstance(ending, SystemExit) else ending.exit_code
                if code not in (0, None):
                    raise
                success = ending
    except Exception as error:
        lone = lone_exception(error, (click.ClickException, click.Abort))
        if lone is None:
            raise
        raise lone from None
    raise success


def _adopt(command: click.Command) -> Iterator[Handler]:
    """Wrap the callbacks of a command and of those under it, and yield those that inject."""
    if command.callback is not None:
        if not hasattr(command.callback, "_stanchion_handler"):
            command.callback = _injecting(command.callback)
        if handler := command.callback._stanchion_handler:  # type: ignore[attr-defined]
            yield handler
    if isinstance(command, click.Group):
        if not isinstance(command.resolve_command, _Override):
            lazily = _Override(_resolve_command, command.resolve_command)
            command.resolve_command = lazily  # type: ignore[method-assign]
        for inner in command.commands.values():
            yield from _adopt(inner)


def _resolve_command(original: Callable[..., Any], ctx: click.Context, args: list[str]) -> Any:
    """For groups that load a command only when it is named."""
    name, command, rest = original(ctx, args)
    if command is not None:
        list(_adopt(command))
    return name, command, rest


def _injecting(callback: Callable[..., Any]) -> Callable[..., Any]:
    handler = Handler(callback)

    @wraps(callback)
    def call(*args: Any, **kwargs: Any) -> Any:
        ctx = click.get_current_context(silent=True)
        if ctx is None or _KEY not in ctx.meta:
            return callback(*args, **kwargs)
        handling, values = ctx.meta[_KEY]
        values[click.Context] = ctx
        return handling.call(handler, callback, *args, **kwargs)

    call._stanchion_handler = handler  # type: ignore[attr-defined]
    return call
