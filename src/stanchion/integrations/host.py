"""The contract that every integration is built on, for a framework that has none yet.

A host runs the container, and gives each unit of work, such as a request or a message, one scope.
There is one rule: send the answer, or acknowledge the message, only after the work's block.
"""

from __future__ import annotations

import sys
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator, Mapping
from contextlib import AbstractAsyncContextManager, AbstractContextManager, nullcontext
from contextvars import ContextVar
from types import TracebackType
from typing import Any, Protocol, TypeVar, overload
from weakref import WeakKeyDictionary

from .. import Aborted, Container, NotStartedError
from .._blocks import async_block, block
from ._bridge.sharing import ContainerSource, SharedBridge
from ._handlers.checks import refuse_plain_generator
from ._handlers.function import InjectedFunction
from ._handlers.marker import Inject
from ._handlers.wrapper import Arguments, async_wrapper, plain_wrapper
from ._work.finder import LoopWorkFinder
from ._work.in_thread import ThreadWork, setting
from ._work.on_loop import LoopWork
from ._work.patience import STOP_TIMEOUT, Patience, Unavailable, check_patience
from ._work.runner import ContainerRunner, ThreadRunner
from ._work.setups import record_setup

__all__ = ["BlockingHost", "Host", "Inject", "Unavailable"]

T = TypeVar("T")

_CRASHED = "The container has crashed, and has not started again yet."
_NOT_STARTED = "The host has not been started.\n  Enter it with `{}`, or call start()."


class _Work(Protocol):
    """The part of a unit of work that `Host.work` makes public."""

    @property
    def error(self) -> BaseException | None: ...
    def fail(self, error: BaseException) -> None: ...
    def attempt(self) -> AbstractAsyncContextManager[object]: ...


class _BlockingWork(Protocol):
    """The part of a unit of work that `BlockingHost.work` makes public."""

    @property
    def error(self) -> BaseException | None: ...
    def fail(self, error: BaseException) -> None: ...
    def attempt(self) -> AbstractContextManager[object]: ...


class _BaseHost:
    """The functions that a host has wrapped, and its settings."""

    def __init__(self, app: object, patience: Patience) -> None:
        check_patience(patience)
        self._patience = patience
        # A server overrides this: it refuses work after a crash, however patient it is otherwise.
        self._waits_out_crashes = patience is None
        self._functions: WeakKeyDictionary[object, InjectedFunction] = WeakKeyDictionary()
        record_setup(self if app is None else app, self)

    @property
    def container(self) -> Container:
        raise NotImplementedError

    @staticmethod
    def injects(function: Callable[..., Any]) -> bool:
        """Whether a function has ``Inject[...]`` parameters that ``inject`` has yet to hide."""
        return bool(InjectedFunction(function))

    def check(self) -> None:
        """Raise if a function that ``inject`` has wrapped needs a key that is not bound.

        ``start`` and the command ``stanchion check`` call this. Override it to wrap or to check
        the handlers that a framework has gathered by then.
        """
        for function in list(self._functions.values()):
            function.check(self.container)

    def _remember(
        self, wrapper: Callable[..., Any], function: InjectedFunction, *, is_started: bool
    ) -> Callable[..., Any]:
        if is_started:
            function.check(self.container)
        self._functions[wrapper] = function
        return wrapper


class Host(_BaseHost):
    """Runs a container on the caller's event loop, and starts it again after a crash.

    Args:
        container: If it is running already, the host neither restarts nor stops it.
        app: The framework's application object, so that ``stanchion check`` finds the container
            when it is given that object.
        patience: Seconds that work waits for a singleton's restart before it gets `Unavailable`.
            The default is the container's ``stop_timeout``. After a crash of the whole container,
            work waits only during the first second. With None it waits out both, as a queue should.

    Example:
        ```python
        host = Host(container, patience=None)

        @host.inject
        async def send(job: Job, mail: Inject[Mail]) -> None: ...

        async def consume(queue: Queue) -> None:
            async with host:
                async for job in queue:
                    async with host.work(values={Job: job}):
                        await send(job)
                    await queue.acknowledge(job)
        ```
    """

    def __init__(
        self, container: Container, *, app: object = None, patience: Patience = STOP_TIMEOUT
    ) -> None:
        if not isinstance(container, Container):
            raise TypeError(f"expected a Container, not {container!r}")
        self._runner = ContainerRunner(container)
        self._current: ContextVar[Any] = ContextVar("stanchion work")
        super().__init__(app, patience)

    @property
    def container(self) -> Container:
        """The container that it runs."""
        return self._runner.container

    async def start(self) -> None:
        """Check the injected functions, and start the container. Calling it again does nothing.

        Raises:
            ResolutionError: A function injects a key that is not bound.
            LifecycleError: A resource failed to start. This first start is not tried again.
            Aborted: The program got SIGTERM or SIGINT, which its own handler has seen as well.
        """
        if not self._runner.started:
            self.check()
            await self._runner.start()

    async def stop(self, error: BaseException | None = None) -> None:
        """Wait for the work under way, then stop the container. Any task on the loop may call it.

        Args:
            error: Why the program is ending, which the singletons get as their outcome. It is not
                raised again.
        """
        await self._runner.stop(error)

    async def __aenter__(self) -> Host:
        await self.start()
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        await self.stop(error)

    def inject(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Hide a function's ``Inject[...]`` parameters, and fill them from the work under way.

        The result is async: a plain function runs in a thread that the work keeps to itself. A
        call outside any `work` block is a unit of work by itself.
        """
        refuse_plain_generator(function)
        injected = InjectedFunction(function, sys._getframe(1).f_locals)
        wrapper = async_wrapper(injected, _HostFinder(self))
        return self._remember(wrapper, injected, is_started=self._runner.started)

    def work(
        self, *, values: Mapping[Any, object] | None = None
    ) -> AbstractAsyncContextManager[_Work]:
        """The block of one unit of work, which has one scope. Open a new one for each retry.

        The scope commits when the block ends. It rolls back if an exception leaves the block, or
        was given to ``work.fail(error)``. A failed commit is raised from the block.

        If a middleware inside the block can catch an exception or call the handler again, put
        ``async with work.attempt():`` around what that middleware calls. An exception that leaves
        an attempt is given to ``fail``. The next attempt rolls the scope back, and opens a new one.

        Args:
            values: What ``Supplied[...]`` parameters get.

        Raises:
            Unavailable: The container is down, or a singleton that the work needs is, and the
                host's patience has run out. Or a crash or a stop has aborted the work, whatever
                the patience. Nothing has been committed.
            NotStartedError: The host has not been started.
        """
        return self._work(values, _HostWork)

    def _origin(self) -> LoopWork:
        """Return work that is never opened. It leads a hook's ``@inject`` to the container."""
        # A hook must not wait for ever, or a queue could not be stopped during an outage.
        patience = STOP_TIMEOUT if self._patience is None else self._patience
        return LoopWork(self.container, patience=patience)

    @async_block
    async def _stopping_on_error(self) -> AsyncIterator[None]:
        """The block around a framework's hooks, which skips our stop if one of them raises."""
        try:
            yield
        except BaseException:
            await self.stop()
            raise

    @async_block
    async def _work(
        self, values: Mapping[Any, object] | None, kind: type[LoopWork] = LoopWork
    ) -> AsyncIterator[LoopWork]:
        runner = self._runner
        if not runner.available:
            if not runner.started:
                raise NotStartedError(_NOT_STARTED.format("async with host"))
            if not await (runner.wait_until_up() if self._waits_out_crashes else runner.admit()):
                raise runner.exit_request or Unavailable(_CRASHED)
        async with kind(self.container, values, self._patience, self._current) as work:
            try:
                yield work
                return
            except Aborted as error:
                if self.container.running:  # No restart can begin while this scope is open.
                    raise
                work.fail(aborted := error)
        raise Unavailable(str(aborted)) from aborted


class _HostWork(LoopWork):
    def is_unfinished(self, result: object) -> bool:
        # Any other awaitable may be the handler's answer, as in aiogram, and awaiting that would
        # send it before the commit.
        return isinstance(result, Coroutine)


class _HostFinder(LoopWorkFinder):
    """Makes each call outside a `Host.work` block a unit of work, which waits as any other does."""

    def __init__(self, host: Host) -> None:
        super().__init__(host._current)
        self._host = host

    def separate(self, function: InjectedFunction, args: Arguments) -> Any:
        if self.is_lifespan(function, args) and self._host.container.running:
            return super().separate(function, args)
        return self._host.work()

    def origin(self, args: Arguments) -> LoopWork:
        return self._host._origin()


class BlockingHost(_BaseHost):
    """A `Host` for a framework that works in threads. Any thread may use it.

    The container runs on a bridge's event loop. After a crash, and in a forked child, the next
    unit of work starts it again.

    Args:
        container: A container, a function that makes one, or a `Bridge`. If it is running
            already, the host does not stop it.
        app: As for `Host`.
        patience: As for `Host`.

    Example:
        ```python
        host = BlockingHost(container, patience=None)

        @host.inject
        def send(job: Job, mail: Inject[Mail]) -> None: ...

        def consume(queue: Queue) -> None:
            with host:
                for job in queue:
                    with host.work(values={Job: job}):
                        send(job)
                    queue.acknowledge(job)
        ```
    """

    def __init__(
        self, container: ContainerSource, *, app: object = None, patience: Patience = STOP_TIMEOUT
    ) -> None:
        self._bridge = SharedBridge(container)
        self._runner = ThreadRunner(self._bridge)
        self._current: ContextVar[ThreadWork | None] = ContextVar("stanchion work", default=None)
        self._started = self._stops_container = False
        super().__init__(app, patience)

    @property
    def container(self) -> Container:
        """This process's container."""
        return self._bridge.container

    def start(self) -> None:
        """Check the injected functions, and start the container unless it is running.

        Raises:
            ResolutionError: A function injects a key that is not bound.
            LifecycleError: A resource failed to start. This first start is not tried again.
            SystemExit: The program got SIGTERM or SIGINT, which its own handler has seen as well.
        """
        self.check()
        was_running = self._bridge.running
        self._runner.start()
        self._started = True
        self._stops_container = self._stops_container or not was_running

    def stop(self, error: BaseException | None = None) -> None:
        """Wait for the work under way, then stop the container. ``error`` is as for `Host.stop`."""
        stops, self._started, self._stops_container = self._stops_container, False, False
        if stops:
            self._bridge.stop(error)

    def __enter__(self) -> BlockingHost:
        self.start()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self.stop(error)

    @overload
    def inject(self, function: Callable[..., Coroutine[Any, Any, T]]) -> Callable[..., T]: ...
    @overload
    def inject(self, function: Callable[..., T]) -> Callable[..., T]: ...
    def inject(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Hide a function's ``Inject[...]`` parameters, and fill them from the work under way.

        The result is a plain function: an async one is awaited on the container's loop. A call
        outside any `work` block is a unit of work by itself.
        """
        injected = InjectedFunction(function, sys._getframe(1).f_locals)
        wrapper = plain_wrapper(injected, _BlockingHostFinder(self))
        return self._remember(wrapper, injected, is_started=self._started)

    def work(
        self, *, values: Mapping[Any, object] | None = None
    ) -> AbstractContextManager[_BlockingWork]:
        """The block of one unit of work. It is as `Host.work`, but entered by a plain ``with``."""
        return self._work(values or {})

    @block
    def _work(self, values: Mapping[Any, object]) -> Iterator[ThreadWork]:
        if not self.container.running:
            if not self._started:
                raise NotStartedError(_NOT_STARTED.format("with host"))

            def gives_up() -> bool:
                return not (self._waits_out_crashes and self._started)

            if not self._runner.wait_until_up(gives_up):
                raise Unavailable(_CRASHED)
        work = ThreadWork(self._bridge, values, self._patience)
        with setting(self._current, work), work:
            try:
                yield work
                return
            except Aborted as error:
                if self.container.running:  # No restart can begin while this scope is open.
                    raise
                work.fail(aborted := error)
        raise Unavailable(str(aborted)) from aborted


class _BlockingHostFinder:
    """Makes each call outside a `BlockingHost.work` block a unit of work."""

    advice = "Start the host."

    def __init__(self, host: BlockingHost) -> None:
        self._host = host

    def current(self, function: InjectedFunction, args: Arguments) -> Any:
        work = self._host._current.get()
        return nullcontext(work) if work is not None and work.live else None

    def separate(self, function: InjectedFunction, args: Arguments) -> Any:
        return self._host.work()
