"""One run of a command line as a unit of work, from the parsing to the last of its clean-up."""

from __future__ import annotations

import sys
from collections.abc import Callable, Coroutine, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from contextvars import ContextVar
from threading import get_ident
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import anyio.to_thread

from ... import Aborted
from ..._blocks import block
from .._bridge.blocking_scope import HostedScope
from .._bridge.sharing import ContainerSource
from .._bridge.waiter import offer_to
from .._handlers.function import InjectedFunction
from .._work.in_thread import ThreadWork, await_it, setting
from .._work.outcome import exit_arguments, lone_exception
from .._work.patching import override
from ..host import BlockingHost
from .prompts import prompts_in_main_thread

T = TypeVar("T")

current: ContextVar[Invocation | None] = ContextVar("stanchion invocation", default=None)


class Framework(NamedTuple):
    """How Click and Typer differ.

    Attributes:
        context: The class under which the context is supplied.
        exit: The exception of ``ctx.exit``.
        shown: The exceptions that the framework turns into a message.
        confirm: Its ``confirm`` function, which leads to its module of prompts.
    """

    context: type[Any]
    exit: type[Any]
    shown: tuple[type[Exception], ...]
    confirm: Callable[..., object]

    @property
    def termui(self) -> ModuleType:
        return sys.modules[self.confirm.__module__]


class Program(BlockingHost):
    """The host of a command line. Each invocation starts and stops the container by itself."""

    framework: Framework

    def __init__(self, app: object, container: ContainerSource) -> None:
        super().__init__(container, app=app, patience=None)


class Invocation(ThreadWork):
    """Has one scope from the parsing to the end, and stops the container if it has started it.

    Nothing asks for the container before it is needed. So the function that makes it can use
    what the callback of a group has learned from the global options.

    Attributes:
        parsed: The parsing has injected something, and the command has yet to be invoked.
    """

    def __init__(self, program: Program) -> None:
        self._supplied: dict[Any, object] = {}
        super().__init__(program._bridge, self._supplied, None)
        self.program = program
        self.parsed = False
        self._ctx: Any = None
        self._stops: bool | None = None
        self._checked = self._in_users_code = self._clean_up_injects = False
        self._waiting_thread: int | None = None  # Set while a group's callback is on the loop.
        self._clean_ups: list[ExitStack] = []

    @property
    def scope(self) -> HostedScope:
        self._check_once()
        self._note_whether_to_stop()
        return super().scope

    def fail(self, error: BaseException) -> None:
        if not self._is_success(error):
            super().fail(error)

    def run_coroutine(self, coroutine: Coroutine[Any, Any, T]) -> T:
        with prompts_in_main_thread(self.program.framework.termui):
            if self.opened or not self._is_in_group() or self._bridge.running:
                return super().run_coroutine(coroutine)
            # What follows may be only `--help`, so this gets the loop without the container.
            self._note_whether_to_stop()
            self._waiting_thread = get_ident()
            try:
                return self._bridge.idle_link().run(lambda: await_it(coroutine))
            finally:
                self._waiting_thread = None

    def call(
        self, function: InjectedFunction, args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> Any:
        if function.is_async and self._waiting_thread is not None and not self.opened:
            return self._call_from_group(function, args, kwargs)
        return super().call(function, args, kwargs)

    async def _call_from_group(
        self, function: InjectedFunction, args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> Any:
        """Serve ``ctx.invoke`` in the async callback of a group, which has no container yet."""
        if not function:
            return await function.bind(args, kwargs)()
        # The loop cannot wait for a start that it has to run, so the command's thread does.
        opening = offer_to(self._waiting_thread, lambda: self.scope)
        assert opening is not None
        await anyio.to_thread.run_sync(opening.result)
        return await super().call(function, args, kwargs)

    @block
    def within(self, ctx: Any) -> Iterator[None]:
        """The block in which one command is parsed or invoked."""
        self._supplied[self.program.framework.context] = ctx
        override(ctx, "with_resource", self._with_resource)
        override(ctx, "call_on_close", self._call_on_close)
        outer, self._ctx = self._ctx, ctx
        try:
            with setting(current, self):
                yield
        finally:
            self._ctx = outer

    @block
    def calling_users_code(self, *, is_callback: bool) -> Iterator[None]:
        """The block around a command's parsing or its callback.

        It is an attempt if the framework is the caller, even if the class of a group then catches
        its exception. It is not when one callback invokes another.
        """
        if is_callback and not self._is_in_group():
            self._check_once()
        is_nested, self._in_users_code = self._in_users_code, True
        try:
            with nullcontext() if is_nested else self.attempt():
                yield
        finally:
            self._in_users_code = is_nested

    @block
    def ending(self, *, on_return: bool = True) -> Iterator[None]:
        """End the invocation when the block raises, and also when it returns unless told not to."""
        try:
            try:
                yield
            except BaseException as error:
                self.end(None if self._is_success(error) else error)
                raise
            if on_return:
                self.end(None)
        except Exception as error:
            lone = lone_exception(error, self.program.framework.shown)
            if lone is None:
                raise
            raise lone from None

    def end(self, error: BaseException | None) -> None:
        """Close the contexts' resources, then the scope, then the container."""
        if error is not None:
            self.fail(error)
        try:
            with setting(current, self), self:
                # The outermost context would close only after the commit.
                if self.opened or self._clean_up_injects:
                    self._clean_up()
        except BaseException as later:
            error = later
            raise
        finally:
            stops, self._stops = self._stops, False
            if stops:
                self._bridge.stop(error)

    def abandon(self) -> None:
        """End an invocation that has been parsed, and will not be invoked."""
        if self.parsed:
            self.end(Aborted("the command was not run"))

    def _is_in_group(self) -> bool:
        """Whether the running callback is that of a group, with a subcommand still to come."""
        return self._ctx is not None and self._ctx.invoked_subcommand is not None

    def _is_success(self, error: BaseException) -> bool:
        if isinstance(error, SystemExit):
            return error.code in (0, None)
        return isinstance(error, self.program.framework.exit) and error.exit_code in (0, None)

    def _check_once(self) -> None:
        if not self._checked:
            self._checked = True
            self.program.check()

    def _note_whether_to_stop(self) -> None:
        if self._stops is None:
            self._stops = not self._bridge.running

    def _with_resource(self, original: Any, context_manager: AbstractContextManager[T]) -> T:
        """Give the context a stack to close in the resource's place, which `end` can empty."""
        stack: ExitStack = original(ExitStack())
        self._clean_ups.append(stack)
        return stack.enter_context(context_manager)

    def _call_on_close(self, original: Callable[..., Any], f: Callable[..., Any]) -> Any:
        if not self.live or f == self.abandon:
            return original(f)
        stack = ExitStack()
        if function := InjectedFunction(f):
            self._clean_up_injects = True
            stack.callback(self.call, function, (), {})
        else:
            stack.callback(f)
        self._clean_ups.append(stack)
        original(stack.close)
        return f

    def _clean_up(self) -> None:
        everything = ExitStack()
        for stack in self._clean_ups:
            everything.push(stack)
        everything.__exit__(*exit_arguments(self.error))
