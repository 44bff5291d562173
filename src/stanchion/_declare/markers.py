"""What users write inside type hints."""

from __future__ import annotations

from typing import Annotated, Any, Generic, Protocol, TypeAlias, TypeVar, get_args, get_origin

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Named:
    """In ``Annotated[T, Named("replica")]``, asks for the binding that has that ``name=``.

    Example:
        ```python
        class Reports:
            def __init__(self, db: Annotated[Db, Named("replica")]) -> None: ...
        ```
    """

    __slots__ = ("name",)

    def __init__(self, name: str) -> None:
        if not isinstance(name, str) or not name:
            raise TypeError(f"a name is a string that is not empty, not {name!r}")
        self.name = name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Named) and other.name == self.name

    def __hash__(self) -> int:
        return hash((Named, self.name))

    def __repr__(self) -> str:
        return f"Named({self.name!r})"


class FromScope:
    """The metadata that makes a hint `Supplied`."""


Supplied: TypeAlias = Annotated[T, FromScope]
"""``Supplied[T]`` gets the value given to ``create_scope(values={T: ...})``.

Example:
    ```python
    @service(scope=Scope.REQUEST)
    class Checkout:
        def __init__(self, order: Supplied[Order]) -> None: ...

    async with container.create_scope(values={Order: order}) as scope:
        checkout = scope.resolve(Checkout)
    ```
"""


def is_supplied(hint: object) -> bool:
    """Whether the hint is ``Supplied[...]``."""
    return get_origin(hint) is Annotated and any(each is FromScope for each in get_args(hint))


class SupportsResolve(Protocol):
    """The container or scope in which a `Provider` resolves its key."""

    def resolve(self, key: Any, /) -> Any: ...

    async def aresolve(self, key: Any, /) -> Any: ...


class Provider(Generic[T_co]):
    """A lazy handle on a key. Ask for one with the hint ``Provider[T]``, or with ``provider(T)``.

    Each call resolves the key again, in the container or scope that gave out the handle.

    Example:
        ```python
        class Mailer:
            def __init__(self, messages: Provider[Message]) -> None:
                self.new_message = messages.get
        ```
    """

    __slots__ = ("_key", "_source")

    def __init__(self, source: SupportsResolve, key: object) -> None:
        self._source = source
        self._key = key

    def get(self) -> T_co:
        """Resolve the key."""
        value: T_co = self._source.resolve(self._key)
        return value

    async def aget(self) -> T_co:
        """Resolve the key, first starting the resources that it needs."""
        value: T_co = await self._source.aresolve(self._key)
        return value

    def __repr__(self) -> str:
        return f"<Provider of {self._key!r}>"
