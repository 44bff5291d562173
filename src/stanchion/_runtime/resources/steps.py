"""Every form of resource as the same two steps: ``set_up()`` and ``tear_down(outcome)``."""

from __future__ import annotations

from collections.abc import Awaitable
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import Any

from ..._graph.binding.recipes import entered_value, refuse_coroutine
from ..._graph.model.node import Form, Node, Recipe
from ..._resolve.home import Home
from ..._resolve.resolver import Resolver
from ..backend.interface import interruptible

_NO_YIELD = "the factory returned without yielding"
_SECOND_YIELD = "the factory yielded a second time; it must yield exactly once"

# Reading a member from its Enum is slow enough to show in the cost of a job.
_CLASS, _COROUTINE, _ASYNC_CONTEXT = Form.CLASS, Form.COROUTINE, Form.ASYNC_CONTEXT

UNSET: Any = object()


class Steps:
    """Calls the user's code for one start of a resource. `steps_of` picks the subclass.

    Attributes:
        handle: What calling the target gave: an instance, coroutine, generator or context manager.
        value: What is handed out. Once it is not `UNSET`, the resource must be torn down.
    """

    __slots__ = ("handle", "node", "value")

    node: Node
    handle: Any
    value: Any

    def set_up(self) -> Awaitable[object]:
        """Run the user's set-up, and store the result in `value`."""
        raise NotImplementedError

    def tear_down(self, outcome: BaseException | None) -> Awaitable[object]:
        """Run the user's tear-down. That may raise ``outcome`` again, or swallow it."""
        raise NotImplementedError


NO_STEPS = Steps()
NO_STEPS.handle, NO_STEPS.value = None, UNSET


class _Instance(Steps):
    """A ``@lifecycle`` class."""

    __slots__ = ()

    @interruptible
    async def set_up(self) -> None:
        await self.handle.initialize()
        self.value = self.handle

    def tear_down(self, outcome: BaseException | None) -> Awaitable[object]:
        return self.handle.dispose()  # type: ignore[no-any-return]


class _InstanceWithOutcome(_Instance):
    """A ``@lifecycle`` class whose ``dispose`` takes the outcome."""

    __slots__ = ()

    def tear_down(self, outcome: BaseException | None) -> Awaitable[object]:
        return self.handle.dispose(outcome)  # type: ignore[no-any-return]


class _InstanceWithOptionalSteps(Steps):
    """A class with background methods, which may leave out ``initialize`` and ``dispose``."""

    __slots__ = ()

    @interruptible
    async def set_up(self) -> None:
        if hasattr(type(self.handle), "initialize"):
            await self.handle.initialize()
        self.value = self.handle

    async def tear_down(self, outcome: BaseException | None) -> None:
        if hasattr(type(self.handle), "dispose"):
            assert self.node.resource is not None
            await self.handle.dispose(*[outcome] * self.node.resource.takes_outcome)


class _AwaitedInstance(_InstanceWithOptionalSteps):
    """The instance that an async factory with ``lifecycle=True`` returns."""

    __slots__ = ()

    @interruptible
    async def set_up(self) -> None:
        self.handle = await self.handle
        await super().set_up()


class _Coroutine(Steps):
    """An async function, which has no tear-down."""

    __slots__ = ()

    @interruptible
    async def set_up(self) -> None:
        self.value = await self.handle
        refuse_coroutine(self.node, self.value)

    async def tear_down(self, outcome: BaseException | None) -> None:
        pass


class _AsyncGenerator(Steps):
    __slots__ = ()

    @interruptible
    async def set_up(self) -> None:
        try:
            self.value = await self.handle.asend(None)
        except StopAsyncIteration:
            raise RuntimeError(_NO_YIELD) from None
        if type(self.value) is CoroutineType:
            refuse_coroutine(self.node, self.value)

    async def tear_down(self, outcome: BaseException | None) -> None:
        generator = self.handle
        try:
            await (generator.asend(None) if outcome is None else generator.athrow(outcome))
        except StopAsyncIteration:
            return
        except RuntimeError as error:
            if _is_converted(error, outcome):
                return
            raise
        await generator.aclose()
        raise RuntimeError(_SECOND_YIELD)


class _AsyncManager(Steps):
    __slots__ = ()

    @interruptible
    async def set_up(self) -> None:
        self.value = await self.handle.__aenter__()
        self.value = entered_value(self.node, self.handle, self.value)

    def tear_down(self, outcome: BaseException | None) -> Awaitable[object]:
        return self.handle.__aexit__(*_exc_info(outcome))  # type: ignore[no-any-return]


class PlainSteps(Steps):
    """A generator or a context manager, whose steps can also be taken without awaiting."""

    __slots__ = ()

    async def set_up(self) -> None:
        self.set_up_now()

    async def tear_down(self, outcome: BaseException | None) -> None:
        self.tear_down_now(outcome)

    @interruptible
    def set_up_now(self) -> None:
        if type(self.handle) is not GeneratorType:
            self.value = self.handle.__enter__()
            self.value = entered_value(self.node, self.handle, self.value)
            return
        # A ``for`` loop stores the value in the same step that gets it. After a call of next(),
        # Ctrl-C could land before the assignment, and the generator would never be torn down.
        for self.value in self.handle:  # noqa: B020
            if type(self.value) is CoroutineType:
                refuse_coroutine(self.node, self.value)
            return
        raise RuntimeError(_NO_YIELD)

    def tear_down_now(self, outcome: BaseException | None) -> None:
        handle = self.handle
        if type(handle) is not GeneratorType:
            handle.__exit__(*_exc_info(outcome))
            return
        try:
            if (next(handle, UNSET) if outcome is None else handle.throw(outcome)) is UNSET:
                return
        except StopIteration:
            return
        except RuntimeError as error:
            if _is_converted(error, outcome):
                return
            raise
        handle.close()
        raise RuntimeError(_SECOND_YIELD)


class _Function(PlainSteps):
    """A plain function or constructor, which has done its work by being called."""

    __slots__ = ()

    def set_up_now(self) -> None:
        refuse_coroutine(self.node, self.handle)
        self.value = self.handle

    def tear_down_now(self, outcome: BaseException | None) -> None:
        pass


@interruptible
def steps_of(recipe: Recipe, resolver: Resolver, node: Node, home: Home) -> Steps:
    """Call the resource's class or factory with its dependencies, and wrap what that gives.

    The fields are set here and not in a constructor, whose call would show in the cost of a job.
    """
    form, handle = recipe.form, resolver.construct(node, home)
    steps: Steps
    if form is _ASYNC_CONTEXT:
        steps = _AsyncGenerator() if type(handle) is AsyncGeneratorType else _AsyncManager()
    elif form is _CLASS and recipe.background:
        steps = _InstanceWithOptionalSteps()
    elif form is _CLASS:
        steps = _InstanceWithOutcome() if recipe.takes_outcome else _Instance()
    elif form is _COROUTINE:
        steps = _AwaitedInstance() if recipe.initializes_result else _Coroutine()
    else:
        steps = _Function() if recipe.bare else PlainSteps()
    steps.node, steps.handle, steps.value = node, handle, UNSET
    return steps


def _exc_info(outcome: BaseException | None) -> tuple[Any, Any, Any]:
    return (
        (None, None, None) if outcome is None else (type(outcome), outcome, outcome.__traceback__)
    )


def _is_converted(error: RuntimeError, outcome: BaseException | None) -> bool:
    """Whether ``error`` is just the outcome, as Python has wrapped it on leaving a generator."""
    # Python replaces these two exceptions with a RuntimeError as they leave a generator.
    return isinstance(outcome, StopIteration | StopAsyncIteration) and error.__cause__ is outcome
