"""A scope that a thread holds, with an event loop to fall back on."""

from __future__ import annotations

import os
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from threading import get_ident
from types import TracebackType
from typing import TYPE_CHECKING, Annotated, Any, ParamSpec, TypeVar, overload

from .. import Container, Named, ScopedContainer, ScopeError
from ._crossing import Link, in_waiting_thread

if TYPE_CHECKING:
    from typing_extensions import TypeForm

T = TypeVar("T")
P = ParamSpec("P")

Arrival = Callable[[int], Awaitable[None]]


class BlockingScope:
    """A scope for synchronous code, made by ``create_scope`` and entered once with ``with``.

    Resources start when they are first needed. Plain generators and constructors run in the calling
    thread, and the event loop is left alone until something has to be awaited. A component or
    handler gets the scope itself as ``Supplied[BlockingScope]``.
    """

    def __init__(
        self,
        parent: Container | BlockingScope,
        link: Link,
        name: str | None = None,
        values: Mapping[Any, object] | None = None,
    ) -> None:
        self._outer = parent if isinstance(parent, BlockingScope) else None
        source = parent._own() if isinstance(parent, BlockingScope) else parent
        values = {**(values or {}), BlockingScope: self}
        self._scope: ScopedContainer = source.create_scope(name, values=values, needs=())
        self._link = link
        self._on_arrival: Arrival | None = self._outer._on_arrival if self._outer else None
        self._attached = False
        self._pid = os.getpid()

    @overload
    def resolve(self, key: type[T], name: str | None = None) -> T: ...
    @overload
    def resolve(self, key: TypeForm[T] | Callable[..., T], name: str | None = None) -> T: ...
    @overload
    def resolve(self, key: object, name: str | None = None) -> Any: ...
    def resolve(self, key: Any, name: str | None = None) -> Any:
        """Start the resources that the key needs and that are not up, then resolve it."""
        self.prepare(named(key, name))
        return self._scope.resolve(key, name)

    def prepare(self, *keys: object) -> None:
        """Start the async resources that the keys need, independent ones at the same time."""
        if self._own().needs_awaiting(*keys):
            self.run(self._scope.prepare, *keys)

    def run(self, function: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """As `Bridge.run`. The function may also start this scope's resources, by a `Provider`."""
        self._own()
        thread = get_ident()

        async def routine() -> T:
            if self._on_arrival is not None:
                await self._on_arrival(thread)
            return await self._attach_and(partial(function, *args, **kwargs))

        return self._link.run(routine)

    def create_scope(
        self, name: str | None = None, *, values: Mapping[Any, object] | None = None
    ) -> BlockingScope:
        """Make a scope inside this one."""
        return BlockingScope(self, self._link, name, values)

    def __enter__(self) -> BlockingScope:
        self._own().__enter__()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if os.getpid() != self._pid:
            return  # A forked child is leaving the block. The resources are its parent's.
        # Once the container has given up on the scope, only the verdict is left to collect.
        if self._attached and not self._link.ended:
            leave = partial(self._scope.__aexit__, kind, error, traceback)
            self._link.run(leave, cancellable=False)
        else:
            self._scope.__exit__(kind, error, traceback)

    def _own(self) -> ScopedContainer:
        if os.getpid() != self._pid:
            raise ScopeError(
                "This scope belongs to the parent process.\n  Open one after the fork."
            )
        return self._scope

    async def _arun(self, routine: Callable[[], Awaitable[T]]) -> T:
        return await self._link.arun(partial(self._attach_and, routine))

    async def _attach_and(self, routine: Callable[[], Awaitable[T]]) -> T:
        scope: BlockingScope | None = self
        while scope is not None and not scope._attached:
            scope._scope.attach(in_waiting_thread)
            scope._attached, scope = True, scope._outer
        return await routine()


def named(key: Any, name: str | None) -> Any:
    return key if name is None else Annotated[key, Named(name)]
