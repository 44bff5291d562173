"""Typer: ``Inject[T]`` in commands and callbacks, which may also be ``async def``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup
from typer.models import CommandInfo, ParameterInfo

from ._bridge.sharing import SharedBridge, Source
from ._commands.invocation import Program, adopt_command, handler_of, injecting, override
from ._handlers.checks import check_or_refuse, marks_of
from ._handlers.function import Inject, InjectedFunction, hide_parameters
from ._work.setups import record_setup

__all__ = ["Inject", "setup"]


def setup(app: typer.Typer, container: Source) -> None:
    """Give each invocation of the app one scope, which its callbacks and commands share.

    The container starts at the first injection, so not for ``--help``, and stops when the
    invocation ends. The ``typer.Context`` of the first function that injects is supplied.

    Args:
        container: A container, a function that makes one, or a `Bridge`. One that is running
            already is left running.
    """
    if not isinstance(app, typer.Typer):
        raise TypeError(f"expected a typer.Typer, not {app!r}")
    bridge = SharedBridge(container)
    check = partial(_check, app, bridge)
    shown = typer.BadParameter, typer.Abort
    app._stanchion_program = Program(  # type: ignore[attr-defined]
        bridge, check, typer.Context, typer.Exit, shown
    )
    _adopt(app)
    record_setup(app, bridge, check)


def _adopt(app: typer.Typer) -> None:
    """Typer reads signatures afresh for each run, so the wrappers go into its registrations."""
    for info, owner in _registrations(app):
        for name in "callback", "result_callback":
            if callable(function := getattr(info, name, None)):
                setattr(info, name, _hiding(function))
        if isinstance(info, CommandInfo):
            info.cls = _taking_part(info.cls or TyperCommand, owner)
        elif isinstance(info.cls, type) or info is owner.info:  # Else it defers to the app's.
            info.cls = _taking_part(info.cls or TyperGroup, owner)
        if info is owner.info:
            override(owner, "add_typer", partial(_add_typer, owner))
            override(owner, "command", partial(_decorator, owner))
            override(owner, "callback", partial(_decorator, owner))


def _registrations(app: typer.Typer) -> Iterator[tuple[Any, typer.Typer]]:
    """What has been registered here and below, each with the app that it describes."""
    for info in app.info, app.registered_callback, *app.registered_commands:
        if info is not None:
            yield info, app
    for group in app.registered_groups:
        if group.typer_instance is not None:
            yield group, group.typer_instance
            yield from _registrations(group.typer_instance)


def _add_typer(app: typer.Typer, original: Any, /, *args: Any, **kwargs: Any) -> None:
    original(*args, **kwargs)
    _adopt(app)


def _decorator(app: typer.Typer, original: Any, /, *args: Any, **kwargs: Any) -> Any:
    def register(function: Any) -> Any:
        result = original(*args, **kwargs)(function)
        _adopt(app)
        return result

    return register


def _taking_part(base: Any, app: typer.Typer) -> type[Any]:
    if hasattr(base, "_stanchion_app"):
        return base  # type: ignore[no-any-return]

    class Command(base):  # type: ignore[misc]
        _stanchion_app = app

        def make_context(self, info_name: Any, args: Any, parent: Any = None, **extra: Any) -> Any:
            program = getattr(app, "_stanchion_program", None)
            adopt_command(self, program if _outside(parent, program) else None)
            return super().make_context(info_name, args, parent, **extra)

    return Command


def _outside(ctx: Any, program: Program | None) -> bool:
    """Whether no command around this context has begun an invocation of the program."""
    while ctx is not None and getattr(ctx.command, "_stanchion_program", None) is not program:
        ctx = ctx.parent
    return ctx is None


def _hiding(function: Callable[..., Any]) -> Callable[..., Any]:
    """A wrapper without the injected parameters, which Typer would take for options."""
    if handler_of(function) is not None:
        return function
    wrapper = injecting(function)
    hide_parameters(wrapper, InjectedFunction(function).keys)
    for parameter in _parameters(wrapper):
        if parameter.callback is not None and InjectedFunction(parameter.callback):
            parameter.callback = _hiding(parameter.callback)
    return wrapper


def _parameters(function: Callable[..., Any]) -> list[ParameterInfo]:
    return [mark for mark, _ in marks_of(function) if isinstance(mark, ParameterInfo)]


def _check(app: typer.Typer, bridge: SharedBridge) -> None:
    def check(function: Any) -> None:
        if (handler := handler_of(function)) is not None:
            handler.check(bridge.container)
        elif callable(function):
            check_or_refuse(function, bridge.container, "Inject works in commands and callbacks.")

    for info, _ in _registrations(app):
        check(getattr(info, "result_callback", None))
        check(info.callback)
        for parameter in _parameters(info.callback) if callable(info.callback) else ():
            for name in "callback", "default_factory", "parser", "autocompletion":
                check(getattr(parameter, name))
