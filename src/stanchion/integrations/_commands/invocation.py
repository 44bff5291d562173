"""One run of a command line, for Click and for Typer, which has its own copy of Click."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any

from ... import Aborted
from ..._blocks import block
from .._bridge.scope import HostedScope
from .._bridge.sharing import SharedBridge
from .._handlers.function import InjectedFunction, lone_exception
from .._work.on_loop import ThreadWork

_KEY = "stanchion.invocations"
_HANDLER = "_stanchion_handler"

_current: ContextVar[Invocation | None] = ContextVar("stanchion invocation", default=None)


@dataclass
class Program:
    """What ``setup`` was given, and how its framework differs.

    Attributes:
        check: Raises if a callback injects what is not bound.
        context: The class under which the context is supplied.
        exit: The exception of ``ctx.exit``.
        shown: The exceptions that the framework turns into a message.
    """

    bridge: SharedBridge
    check: Callable[[], object]
    context: type[Any]
    exit: type[Any]
    shown: tuple[type[Exception], ...]


class Invocation(ThreadWork):
    """Has one scope from the parsing to the end, and stops the container if it started it."""

    def __init__(self, program: Program) -> None:
        self._supplied: dict[Any, object] = {}
        super().__init__(program.bridge, self._supplied)
        self.program = program
        self.parsed = False
        self._stops: bool | None = None
        self._close_hooks = ExitStack()

    @property
    def scope(self) -> HostedScope:
        if self._stops is None:
            self._stops = not self.program.bridge.running
        return super().scope

    @block
    def within(self, ctx: Any) -> Iterator[None]:
        """The block in which one command is parsed or invoked."""
        self._supplied[self.program.context] = ctx
        override(ctx, "invoke", _invoke_callback)
        override(ctx, "call_on_close", self._call_on_close)
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    @block
    def ending(self, *, on_return: bool = True) -> Iterator[None]:
        """End when the block raises, and also when it returns unless told not to."""
        try:
            try:
                yield
            except (self.program.exit, SystemExit) as ending:
                code = ending.code if isinstance(ending, SystemExit) else ending.exit_code
                self.end(None if code in (0, None) else ending)
                raise
            except BaseException as error:
                self.end(error)
                raise
            if on_return:
                self.end(None)
        except Exception as error:
            lone = lone_exception(error, self.program.shown)
            if lone is None:
                raise
            raise lone from None

    def end(self, error: BaseException | None) -> None:
        if error is not None:
            self.fail(error)
        token = _current.set(self)
        try:
            with self:
                self._close_hooks.close()
        except BaseException as later:
            error = later
            raise
        finally:
            _current.reset(token)
            self._stop(error)

    def abandon(self) -> None:
        """End one that has been parsed, and will not be invoked."""
        if self.parsed:
            self.end(Aborted("the command was not run"))

    def _stop(self, error: BaseException | None) -> None:
        stops, self._stops = self._stops, False
        if stops:
            self.program.bridge.stop(error)

    def _call_on_close(self, original: Callable[..., Any], f: Callable[..., Any]) -> Any:
        # The outermost context closes only after the scope has.
        if self.closed or not InjectedFunction(f):
            return original(f)
        self._close_hooks.callback(injecting(f))
        return f


def adopt_command(command: Any, program: Program | None = None) -> None:
    """Make a command take part in invocations. With a program, each run of it begins one."""
    if program is not None:
        command._stanchion_program = program
    override(command, "parse_args", _parse_args)
    override(command, "invoke", _invoke)


def injecting(callback: Callable[..., Any]) -> Callable[..., Any]:
    """A wrapper that gets the callback's parameters from the invocation, and awaits its result."""
    if handler_of(callback) is not None:
        return callback
    handler = InjectedFunction(callback)

    @wraps(callback)
    def call(*args: Any, **kwargs: Any) -> Any:
        if (invocation := _current.get()) is None:
            return callback(*args, **kwargs)
        return invocation.call(handler, callback, *args, **kwargs)

    setattr(call, _HANDLER, handler)
    return call


def handler_of(callback: Callable[..., Any]) -> InjectedFunction | None:
    """What `injecting` has read, if this is one of its wrappers."""
    return getattr(callback, _HANDLER, None)


class _Override(partial[Any]):
    """A method that has been replaced on one object."""


def override(target: object, name: str, replacement: Callable[..., Any]) -> None:
    """Replace a method that is meant for subclasses, once. The original is the first argument."""
    if not isinstance(original := getattr(target, name), _Override):
        setattr(target, name, _Override(replacement, original))


def _parse_args(original: Callable[..., Any], ctx: Any, args: list[str]) -> Any:
    invocation, begins = _invocation_for(ctx)
    if invocation is None:
        return original(ctx, args)
    if not begins:
        with invocation.within(ctx):
            return original(ctx, args)
    # Shell completion parses, and invokes nothing.
    with invocation.ending(on_return=ctx.resilient_parsing), invocation.within(ctx):
        rest = original(ctx, args)
    invocation.parsed = invocation.opened
    ctx.call_on_close(invocation.abandon)
    return rest


def _invoke(original: Callable[..., Any], ctx: Any) -> Any:
    invocation, begins = _invocation_for(ctx)
    if invocation is None:
        return original(ctx)
    if not begins:
        with invocation.within(ctx):
            return original(ctx)
    invocation.parsed = False
    with invocation.ending(), invocation.within(ctx):
        invocation.program.check()
        return original(ctx)


def _invocation_for(ctx: Any) -> tuple[Invocation | None, bool]:
    """The invocation that a context belongs to, and whether that is the context's own."""
    known: dict[Any, Invocation] = ctx.meta.setdefault(_KEY, {})
    program, outer = getattr(ctx.command, "_stanchion_program", None), ctx
    while program is None and (outer := outer.parent) is not None:
        if outer in known and not known[outer].closed:
            return known[outer], False
        program = getattr(outer.command, "_stanchion_program", None)
    if program is not None and (ctx not in known or known[ctx].closed):
        known[ctx] = Invocation(program)
    return known.get(ctx), True


def _invoke_callback(original: Any, callback: Any, /, *args: Any, **kwargs: Any) -> Any:
    """A group's result callback is called this way, and cannot be reached in any other."""
    if (
        not hasattr(callback, "make_context")
        and handler_of(callback) is None
        and InjectedFunction(callback)
    ):
        callback = injecting(callback)
    return original(callback, *args, **kwargs)
