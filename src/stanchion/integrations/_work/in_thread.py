"""`ThreadWork`: a unit of work that a thread does, with the container on a bridge's loop."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Mapping
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

from ... import Container, LifecycleError, ScopeError
from ..._blocks import block
from ..._runtime.api import wait_limit
from .._bridge.blocking_scope import Arrival, HostedScope
from .._bridge.sharing import SharedBridge
from .._handlers.function import InjectedFunction, Needs
from .outcome import Watch, exit_arguments, lone_exception
from .patience import Patience, PatientWork, poll_until

T = TypeVar("T")


class ThreadWork(PatientWork):
    """Leave its ``with`` block, or call `close`, in the thread that does the work.

    The scope is opened by the first injection, so work that injects nothing costs nothing, and
    does not start the container.

    Args:
        on_arrival: Awaited with the thread's id, each time that thread has the loop run something.

    Attributes:
        on_interrupt: Called on the container's loop when a restart needs the work's stream to end.
        client_has_left: Set by a server that can tell. It ends a wait for a restart.
    """

    def __init__(
        self,
        bridge: SharedBridge,
        values: Mapping[Any, object],
        patience: Patience,
        on_arrival: Arrival | None = None,
    ) -> None:
        self._bridge = bridge
        self._values = values
        self._on_arrival = on_arrival
        self._scope: HostedScope | None = None
        self._streams = False
        self.live = True
        self.patience = patience
        self.on_interrupt: Callable[[], object] = lambda: None
        self.client_has_left: Callable[[], bool] = lambda: False

    @property
    def container(self) -> Container:
        return self._bridge.container

    @property
    def opened(self) -> bool:
        """Whether the work has a scope, and so may have something to commit."""
        return self._scope is not None

    @property
    def scope(self) -> HostedScope:
        """The scope of the current attempt, opened now if this is its first use."""
        if self._scope is None:
            if not self.live:
                raise ScopeError("The request, task or command of this scope has ended.")
            self._scope = self._bridge.open_scope(self._values, self._on_arrival)
            if self._streams:
                self._scope.begin_stream(self.on_interrupt)
        return self._scope

    def provide(self, needs: InjectedFunction, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the values of the injected parameters that were not given."""
        if all(name in given for name in needs.names):
            return {}
        scope = self.scope
        keys = needs.wanted(scope.lifetime, given)
        with setting(wait_limit, self):
            scope.prepare(*keys.values())
            return {name: scope.resolve(key) for name, key in keys.items()}

    def call(
        self, function: InjectedFunction, args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> Any:
        """Call the function in this thread. If it is async, await it on the container's loop.

        A caller that is on that loop itself cannot wait for it, and gets a coroutine to await.
        """
        call = function.bind(args, kwargs)
        if function.is_async and self._scope is not None and self._scope.is_on_loop():
            return self._call_on_loop(self._scope, function, call)
        with setting(wait_limit, self):
            result = call(**self.provide(function, kwargs))
            if not inspect.iscoroutine(result):
                return result
            try:
                return self.run_coroutine(result)
            finally:
                if inspect.getcoroutinestate(result) == inspect.CORO_CREATED:
                    result.close()

    def run_coroutine(self, coroutine: Coroutine[Any, Any, T]) -> T:
        """Await an async handler's coroutine on the container's loop, and wait for its result."""
        return self.scope.run(await_it, coroutine)

    async def client_leaves(self) -> None:
        await poll_until(self.client_has_left)

    def attempt(self) -> Watch:
        """The block around the framework's call of the handler. After a failure, it is a retry."""
        if self.error is not None:
            self.next_attempt()
        return Watch(self)

    def next_attempt(self) -> None:
        """Roll the failed attempt back. The next injection opens a new scope.

        If the rollback fails, that is raised as in `close`.
        """
        error, self.error = self.error, None
        self._close_scope(error)

    def begin_stream(self) -> None:
        """Say that the work may go on for long, so that a restart ends it instead of waiting."""
        self._streams = True
        if self._scope is not None:
            self._scope.begin_stream(self.on_interrupt)

    def check_stream(self) -> None:
        """Raise `Aborted` if a restart needs the stream to end."""
        if self._scope is not None:
            self._scope.check()

    def close(self, error: BaseException | None = None) -> None:
        """End the work, with the outcome given to `fail` or else with ``error``.

        Only what goes wrong in closing is raised, and a lone failure of a resource as itself.
        """
        self.live = False
        self._close_scope(error if self.error is None else self.error)

    def __enter__(self) -> ThreadWork:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close(error)

    def _close_scope(self, outcome: BaseException | None) -> None:
        scope, self._scope = self._scope, None
        try:
            if scope is not None:
                scope.__exit__(*exit_arguments(outcome))
            return
        except LifecycleError as failure:
            if (lone := lone_exception(failure, Exception)) is None:
                raise
        raise lone

    @staticmethod
    async def _call_on_loop(scope: HostedScope, needs: Needs, call: partial[Any]) -> Any:
        keys = needs.wanted(scope.lifetime, call.keywords)

        async def resolve() -> dict[str, Any]:
            return {name: await scope.lifetime.aresolve(key) for name, key in keys.items()}

        return await call(**await scope.arun(resolve))


@block
def setting(variable: ContextVar[Any], value: object) -> Iterator[None]:
    """Give a context variable a value for the length of a block."""
    # No token is kept: a generator may leave the block in another context than it entered it in.
    outer = variable.get(None)
    variable.set(value)
    try:
        yield
    finally:
        variable.set(outer)


async def await_it(awaitable: Awaitable[T]) -> T:
    """Await a coroutine that exists already, for a caller that takes an async function."""
    return await awaitable
