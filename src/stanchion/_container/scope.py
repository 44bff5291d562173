"""`ScopedContainer`, and the making of one."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable, Iterable, Mapping
from threading import get_ident
from types import GenericAlias, MappingProxyType, TracebackType
from typing import TYPE_CHECKING, Any, TypeVar, overload

from .._declare.registry import twins_of_main
from .._declare.scope import REQUEST
from .._graph.keys import Key, SuppliedKey
from .._graph.node import Form
from .._resolve.resolver import read_key
from .._runtime.admission import needs_awaiting
from .._runtime.host import CLOSED, CLOSING, NEW, OPEN, Host
from .._runtime.lifetime import Lifetime
from .._runtime.loop import uninterruptible
from .._runtime.owner import wait_for_release
from .._runtime.plans import plan_for
from .._runtime.resource import current_resource
from ..errors import ScopeError
from .calling import arguments_for
from .front import Front

if TYPE_CHECKING:
    from typing_extensions import TypeForm

    from .container import Container

T = TypeVar("T")

NOTHING: Mapping[Any, Any] = MappingProxyType({})


class Parent(Front):
    """A container or scope, as something that scopes are opened from."""

    __slots__ = ()

    def create_scope(
        self,
        name: str | None = None,
        *,
        values: Mapping[Any, object] | None = None,
        needs: Iterable[object] | None = None,
    ) -> ScopedContainer:
        """Make a scope, to be entered once with ``async with``, or ``with`` if nothing awaits.

        Args:
            name: One of the container's ``scopes=``. Without it, this is a request scope.
            values: What ``Supplied[...]`` parameters get, here and in inner scopes.
            needs: Start only the resources that these keys need. By default, all of its own.
        """
        scope = ScopedContainer()
        scope._parent = self
        scope._runtime = self._runtime
        scope._state = NEW
        scope._builders = NOTHING
        scope._lifetime = None
        scope._instances = {}
        scope._children = {}
        scope._free = True
        scope._shared = False
        scope._building = ()
        scope._name = REQUEST if name is None else self._inner_name(name)
        scope._values = self._values if values is None else self._inner_values(values)
        scope._needs = needs if needs is None or type(needs) is tuple else _as_needs(needs)
        return scope

    def _inner_name(self, name: str) -> str:
        graph = self._runtime.resolver.graph
        if name == REQUEST:
            return REQUEST
        if name not in graph.scopes:
            raise ScopeError(
                f"There is no scope named {name!r}; the container has {list(graph.scopes)}.\n"
                "  Declare it with Container(scopes=[...]), outermost first."
            )
        outer: Host | None = self
        while outer is not None:
            if outer._name != REQUEST and graph.ranks[outer._name] > graph.ranks[name]:
                raise ScopeError(
                    f"A {name!r} scope cannot be opened inside a {outer._name!r} scope.\n"
                    f"  They nest in the order of scopes={list(graph.scopes)}."
                )
            outer = outer._parent
        return name

    def _inner_values(self, values: Mapping[Any, object]) -> Mapping[Key, Any]:
        for hint in values:
            if type(hint) is GenericAlias or not isinstance(hint, type) or twins_of_main:
                values = {_supplied_key(hint): value for hint, value in values.items()}
                break
        return {**values} if self._values is NOTHING else {**self._values, **values}


class ScopedContainer(Parent):
    """The instances and resources of one job. Made by ``create_scope``, and entered once."""

    __slots__ = ("_builders", "_id", "_needs")

    _parent: Parent
    _builders: Mapping[Any, Callable[[ScopedContainer], Any]]
    _needs: tuple[object, ...] | None
    _id: str

    @property
    def parent(self) -> Container | ScopedContainer:
        """The container or scope that it was made from."""
        return self._parent  # type: ignore[return-value]

    @property
    def scope_id(self) -> str:
        """A string that no other scope has, in any process."""
        with self._runtime.adopting:
            if not hasattr(self, "_id"):
                import uuid

                self._id = str(uuid.uuid4())
        return self._id

    @overload
    def resolve(self, key: type[T], name: str | None = None) -> T: ...
    @overload
    def resolve(self, key: TypeForm[T] | Callable[..., T], name: str | None = None) -> T: ...
    @overload
    def resolve(self, key: object, name: str | None = None) -> Any: ...
    def resolve(self, key: Any, name: str | None = None) -> Any:
        """The component or supplied value for a key, built now if it has not been.

        Raises:
            ResolutionError: It is not bound, or needs a resource that ``needs=`` left out.
            ScopeError: The scope is not open, or lacks a value or an outer scope that it needs.
        """
        if name is None:
            try:
                build = self._builders[key]
            except (KeyError, TypeError):
                pass
            else:
                return build(self)
        self._require_open()
        return self._runtime.resolver.resolve(self, key, name)

    def supply(self, values: Mapping[Any, object]) -> None:
        """Add values that were not known when the scope was made.

        What has been built, and inner scopes that have been made, keep the values that they had.
        """
        if self._state != OPEN:
            self._require_open()
        self._values = self._inner_values(values)

    @overload
    async def call(
        self, function: Callable[..., Awaitable[T]], /, *args: Any, **kwargs: Any
    ) -> T: ...
    @overload
    async def call(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T: ...
    async def call(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Call a function, sync or async, with its remaining parameters injected.

        The resources that they need are started first.
        """
        self._require_open()
        args, kwargs = await arguments_for(function, args, kwargs, self)
        result = function(*args, **kwargs)
        return await result if inspect.isawaitable(result) else result

    @uninterruptible
    async def __aenter__(self) -> ScopedContainer:
        parent, runtime = self._parent, self._runtime
        try:
            task = runtime.current_task()
        except RuntimeError:
            task = runtime.find_loop().current_task()
        if self._state != NEW or parent._state != OPEN:
            await self._wait_for_admission(task)
        parent._children[self] = task
        self._state = OPEN
        if self._name is REQUEST:
            self._builders = runtime.resolver.scoped
            if runtime.idle and not self._needs:
                return self
        try:
            plan = plan_for(self, self._needs)
        except BaseException:
            self._finish_closing()
            raise
        if plan.nodes or plan.supervised:
            loop = runtime.find_loop()
            self._lifetime = lifetime = Lifetime(self, loop, task or loop.current_task())
            await lifetime.enter(plan, loop)
        elif plan.idle and not runtime.idle:
            runtime.check_idle()
        return self

    @uninterruptible
    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if self._lifetime is None and not self._children:
            self._finish_closing()
            return
        lifetime = self._lifetime or self._own_lifetime()
        raised = await lifetime.exit(error, self._runtime.find_loop())
        if raised is not None and raised is not error:
            raise raised

    def __enter__(self) -> ScopedContainer:
        parent, runtime = self._parent, self._runtime
        # Listed before the check, so that a parent closing in another thread waits or refuses.
        if self._state == NEW:
            parent._children[self] = get_ident()
        if self._state != NEW or parent._state != OPEN:
            self._check_admission(get_ident())
        self._state = OPEN
        if self._name is REQUEST:
            self._builders = runtime.resolver.scoped
            if runtime.idle and not self._needs:
                return self
        try:
            plan = plan_for(self, self._needs)
            for node in plan.nodes:
                awaits = node.resource and node.resource.form is not Form.CONTEXT
                if awaits and self._is_down(node):
                    raise needs_awaiting(node)
            if plan.nodes:
                self._own_lifetime().enter_now(plan)
            elif plan.idle and not runtime.idle:
                runtime.check_idle()
        except BaseException as error:
            if self._state != CLOSED:
                self.__exit__(type(error), error, error.__traceback__)
            raise
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if self._lifetime is None and not self._children:
            self._finish_closing()
            return
        raised = self._own_lifetime().exit_now(error)
        if raised is not None and raised is not error:
            raise raised

    def __repr__(self) -> str:
        state = ("new", "open", "closing", "closed")[self._state]
        return f"<ScopedContainer {self._name!r}, {state}>"

    def _finish_closing(self) -> None:
        self._state = CLOSED
        self._builders = self._values = NOTHING
        self._instances = {}
        parent = self._parent
        parent._children.pop(self, None)
        if parent._state != OPEN:
            _tell_closing_parent(parent)

    def _forget_lifetime(self, lifetime: Lifetime) -> None:
        if lifetime.abort_reason is None:  # Else its own exit has yet to learn of that.
            self._lifetime = None  # No cycle is left for the garbage collector.

    def _require_open(self) -> None:
        if self._state == NEW:
            raise ScopeError(
                "This scope has not been entered.\n"
                "  Write `async with container.create_scope() as scope:`."
            )
        if self._state == CLOSED:
            raise ScopeError(
                "This scope is closed.\n  Use it only inside its `with` block, or make a new one."
            )

    def _check_admission(self, holder: object) -> None:
        """A closing parent admits only those that it would otherwise wait for in vain."""
        parent, caller = self._parent, current_resource.get()
        if self._state != NEW:
            raise ScopeError("A scope can be entered only once.\n  Call create_scope() again.")
        if parent._state == CLOSING and (
            (caller is not None and not caller.gone and caller.lifetime is parent._lifetime)
            or any(h == holder and c is not self for c, h in list(parent._children.items()))
        ):
            return
        self._finish_closing()
        parent._require_open()
        raise ScopeError(f"Cannot open a scope: {parent!r} is closing, or has crashed.")

    async def _wait_for_admission(self, task: object) -> None:
        self._check_admission(task)
        if task not in self._parent._children.values():
            await wait_for_release(self._parent._lifetime)


def _tell_closing_parent(parent: Host) -> None:
    if parent._lifetime is not None and parent._lifetime.on_child_closed is not None:
        parent._lifetime.on_child_closed()


def _supplied_key(hint: object) -> Key:
    key = read_key(hint)
    return key.inner if type(key) is SuppliedKey else key


def _as_needs(needs: Iterable[object]) -> tuple[object, ...]:
    if isinstance(needs, list | tuple):
        return tuple(needs)
    if callable(needs) or isinstance(needs, str):
        raise TypeError(f"needs= takes a list of keys, not {needs!r}. Write needs=[...].")
    return tuple(needs)
