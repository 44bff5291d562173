"""Typer: ``Inject[T]`` in commands and callbacks, which may also be ``async def``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup
from typer.models import CommandInfo, ParameterInfo

from ._bridge.sharing import ContainerSource
from ._commands.commands import adopt_command, function_of, injecting, program_of
from ._commands.invocation import Framework, Program
from ._handlers.checks import check_or_refuse, marks_of
from ._handlers.function import InjectedFunction
from ._handlers.marker import Inject
from ._handlers.wrapper import hide_parameters
from ._work.patching import override

__all__ = ["Inject", "setup"]


def setup(app: typer.Typer, container: ContainerSource) -> None:
    """Give each invocation of the app one scope, which its callbacks and commands share.

    The container starts at the first injection, so not for ``--help``, and stops when the
    invocation ends. The ``typer.Context`` of the first function that injects is supplied.

    Args:
        container: A container, a function that makes one, or a `Bridge`. One that is running
            already is left running.

    Example:
        ```python
        setup(app, container)

        @app.command()
        async def migrate(database: Inject[Database]) -> None:
            await database.migrate()
        ```
    """
    if not isinstance(app, typer.Typer):
        raise TypeError(f"expected a typer.Typer, not {app!r}")
    app._stanchion_program = _TyperProgram(app, container)  # type: ignore[attr-defined]
    _adopt(app)


class _TyperProgram(Program):
    framework = Framework(
        typer.Context, typer.Exit, (typer.BadParameter, typer.Abort), typer.confirm
    )

    def __init__(self, app: typer.Typer, container: ContainerSource) -> None:
        super().__init__(app, container)
        self._app = app

    def check(self) -> None:
        for info, _ in _registrations(self._app):
            self._check_function(getattr(info, "result_callback", None))
            self._check_function(info.callback)
            for parameter in _parameters(info.callback) if callable(info.callback) else ():
                for name in "callback", "default_factory", "parser", "autocompletion":
                    self._check_function(getattr(parameter, name))

    def _check_function(self, function: Any) -> None:
        if (injected := function_of(function)) is not None:
            injected.check(self.container)
        elif callable(function):
            check_or_refuse(function, self.container, "Inject works in commands and callbacks.")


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
    """Yield what has been registered here and below, each with the app that it describes."""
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
    """Return a subclass of a command class, whose instances adopt themselves before they parse."""
    if hasattr(base, "_stanchion_app"):
        return base  # type: ignore[no-any-return]

    class Command(base):  # type: ignore[misc]
        _stanchion_app = app

        def make_context(self, info_name: Any, args: Any, parent: Any = None, **extra: Any) -> Any:
            program = program_of(app)
            adopt_command(self, program if _outside(parent, program) else None)
            return super().make_context(info_name, args, parent, **extra)

    return Command


def _outside(ctx: Any, program: Program | None) -> bool:
    """Whether no command around this context has begun an invocation of the program."""
    while ctx is not None and program_of(ctx.command) is not program:
        ctx = ctx.parent
    return ctx is None


def _hiding(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a wrapper without the injected parameters, which Typer would take for options."""
    if function_of(function) is not None:
        return function
    wrapper = injecting(function)
    if hidden := InjectedFunction(function).names:
        hide_parameters(wrapper, hidden)
    for parameter in _parameters(wrapper):
        if parameter.callback is not None and InjectedFunction(parameter.callback):
            parameter.callback = _hiding(parameter.callback)
    return wrapper


def _parameters(function: Callable[..., Any]) -> list[ParameterInfo]:
    return [mark for mark, _ in marks_of(function) if isinstance(mark, ParameterInfo)]
