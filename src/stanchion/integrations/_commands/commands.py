"""Making a command object and its callbacks take part in invocations."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any
from weakref import WeakSet

from .._handlers.function import InjectedFunction
from .._work.patching import override
from .invocation import Invocation, Program, current

_INVOCATIONS = "stanchion.invocations"
_FUNCTION = "_stanchion_callback"

# The async functions that are the callbacks of commands, as the user has written them.
_async_callbacks: WeakSet[Callable[..., Any]] = WeakSet()


def adopt_command(command: Any, program: Program | None = None) -> None:
    """Make a command take part in invocations. With a program, each run of it begins one."""
    if program is not None:
        command._stanchion_program = program
    override(command, "parse_args", _parse_args)
    override(command, "invoke", _invoke)


def program_of(command: object) -> Program | None:
    """Return the program, if ``setup`` was called on this command or app."""
    return getattr(command, "_stanchion_program", None)


def injecting(callback: Callable[..., Any]) -> Callable[..., Any]:
    """Return a wrapper that fills the callback's parameters from the invocation, and awaits it."""
    if function_of(callback) is not None:
        return callback
    function = InjectedFunction(callback)
    if inspect.isfunction(callback) and function.is_async:
        _async_callbacks.add(callback)

    @wraps(callback)
    def call(*args: Any, **kwargs: Any) -> Any:
        if (invocation := current.get()) is None:
            return callback(*args, **kwargs)
        return invocation.call(function, args, kwargs)

    setattr(call, _FUNCTION, function)
    return call


def function_of(callback: object) -> InjectedFunction | None:
    """Return what `injecting` has read, if this is one of its wrappers."""
    return getattr(callback, _FUNCTION, None)


def _parse_args(original: Callable[..., Any], ctx: Any, args: list[str]) -> Any:
    invocation, begins = _invocation_for(ctx)
    if invocation is None:
        return original(ctx, args)

    def parse() -> Any:
        with invocation.within(ctx), invocation.calling_users_code(is_callback=False):
            return original(ctx, args)

    override(ctx, "invoke", _invoke_callback)
    if not begins:
        return parse()
    # Shell completion parses, and invokes nothing.
    with invocation.ending(on_return=ctx.resilient_parsing):
        rest = parse()
    invocation.parsed = invocation.opened
    ctx.call_on_close(invocation.abandon)
    return rest


def _invoke(original: Callable[..., Any], ctx: Any) -> Any:
    invocation, begins = _invocation_for(ctx)
    if invocation is None:
        return original(ctx)
    override(ctx, "invoke", _invoke_callback)
    if not begins:
        with invocation.within(ctx):
            return original(ctx)
    invocation.parsed = False
    with invocation.ending(), invocation.within(ctx):
        return original(ctx)


def _invocation_for(ctx: Any) -> tuple[Invocation | None, bool]:
    """Return the invocation that a context belongs to, and whether that is the context's own."""
    known: dict[Any, Invocation] = ctx.meta.setdefault(_INVOCATIONS, {})
    program, outer = program_of(ctx.command), ctx
    while program is None and (outer := outer.parent) is not None:
        if outer in known and known[outer].live:
            return known[outer], False
        program = program_of(outer.command)
    if program is not None and (ctx not in known or not known[ctx].live):
        known[ctx] = Invocation(program)
    return known.get(ctx), True


def _invoke_callback(original: Any, callback: Any, /, *args: Any, **kwargs: Any) -> Any:
    """The framework calls each callback through ``ctx.invoke``, and so may the user."""
    is_command = hasattr(callback, "make_context")
    if not is_command and (callback in _async_callbacks or InjectedFunction(callback)):
        callback = injecting(callback)
    if (invocation := current.get()) is None:
        return original(callback, *args, **kwargs)
    with invocation.calling_users_code(is_callback=True):
        return original(callback, *args, **kwargs)
