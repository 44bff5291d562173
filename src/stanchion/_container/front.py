"""What can be asked of both a container and a scope."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, TypeVar, overload

from .._declare.markers import Provider
from .._graph.node import Form
from .._resolve.resolver import read_key
from .._runtime.host import Host
from .._runtime.plans import plan_for
from .._runtime.resource import current_resource

if TYPE_CHECKING:
    from typing_extensions import TypeForm

T = TypeVar("T")


class Front(Host):
    """Resolving, for both public classes."""

    __slots__ = ()

    # Each first overload is for classes. The second takes Protocols, ABCs and NewTypes, which
    # mypy refuses as type[T].

    if TYPE_CHECKING:

        @overload
        def resolve(self, key: type[T], name: str | None = None) -> T: ...
        @overload
        def resolve(self, key: TypeForm[T] | Callable[..., T], name: str | None = None) -> T: ...
        @overload
        def resolve(self, key: object, name: str | None = None) -> Any: ...
        def resolve(self, key: Any, name: str | None = None) -> Any: ...

    @overload
    def __getitem__(self, key: type[T]) -> T: ...
    @overload
    def __getitem__(self, key: TypeForm[T] | Callable[..., T]) -> T: ...
    @overload
    def __getitem__(self, key: object) -> Any: ...
    def __getitem__(self, key: Any) -> Any:
        """The same as ``resolve(key)``."""
        return self.resolve(key)

    # Python would otherwise iterate by resolving 0, 1, 2 and so on.
    __iter__ = None

    @overload
    async def aresolve(self, key: type[T], name: str | None = None) -> T: ...
    @overload
    async def aresolve(self, key: TypeForm[T] | Callable[..., T], name: str | None = None) -> T: ...
    @overload
    async def aresolve(self, key: object, name: str | None = None) -> Any: ...
    async def aresolve(self, key: Any, name: str | None = None) -> Any:
        """Start the resources that the key needs and that are not up, then resolve it.

        Each is started once, however many tasks ask. If one fails, its own exception comes out,
        and it can be tried again.
        """
        self._require_open()
        plan = plan_for(self, (key if name is None else read_key(key, name),))
        if plan.nodes or current_resource.get() is not None:
            await self._start_for(plan)
        return self.resolve(key, name)

    @overload
    def provider(self, key: type[T], name: str | None = None) -> Provider[T]: ...
    @overload
    def provider(
        self, key: TypeForm[T] | Callable[..., T], name: str | None = None
    ) -> Provider[T]: ...
    @overload
    def provider(self, key: object, name: str | None = None) -> Provider[Any]: ...
    def provider(self, key: Any, name: str | None = None) -> Provider[Any]:
        """A lazy handle on the key, which must be bound already."""
        self._require_open()
        key = read_key(key, name)
        if key not in self._values:
            self._runtime.resolver.node_for(key)
        return Provider(self, key)

    def needs_awaiting(self, *keys: object) -> bool:
        """Whether one of the keys needs a resource that is not up and has to be awaited."""
        pending = self._not_up(plan_for(self, keys))
        return any(node.resource and node.resource.form is not Form.CONTEXT for node in pending)

    async def prepare(self, *keys: object) -> None:
        """Start the resources that the keys need, as `aresolve` does, and resolve nothing."""
        self._require_open()
        await self._start_for(plan_for(self, keys))

    def attach(self, in_thread: Callable[[Callable[[], Any]], Awaitable[Any]]) -> None:
        """Lend the running event loop to a container or scope that another thread holds.

        This is for bridges. Call it on a container before each start. A scope that was entered by
        a plain ``with`` can then start any resource, and must be left by ``__aexit__``.

        Args:
            in_thread: Awaited with each step of a plain generator. It calls the step in that
                thread, without being cancelled, and returns its result.
        """
        self._require_open()
        lifetime = self._own_lifetime()
        lifetime.in_thread = in_thread
        if lifetime.loop is None:
            lifetime.loop, lifetime.opener = self._runtime.find_loop(), None

    def _require_open(self) -> None:
        """Raise if nothing can be resolved here."""
