"""Running the ``@health_check`` methods of singletons."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from .._declare.marks import HEALTH_CHECK, marked_methods
from .._declare.scope import SINGLETON
from .._graph.keys import class_of, describe
from .._graph.node import Kind, Node
from ..errors import NotStartedError
from .lines import describe_lines, interrupted_at
from .runtime import Runtime


class Health(NamedTuple):
    """The result of one component's checks. It is true if they all passed.

    Attributes:
        component: The class or factory, or the key of a ready instance.
        name: Its name, for display.
        error: Why it is not healthy: what a check raised, or a TimeoutError.
        duration: Seconds that its checks took.
    """

    component: Any
    name: str
    error: Exception | None
    duration: float

    @property
    def healthy(self) -> bool:
        return self.error is None

    def __bool__(self) -> bool:
        return self.healthy


async def check_health(runtime: Runtime, timeout: float | None) -> dict[Any, Health]:
    import anyio  # Not at the top, to keep it out of the time that importing stanchion takes.

    began = anyio.current_time()
    results: dict[Any, Health] = {}

    async def check(node: Node, component: Any, method: str, limit: float | None) -> None:
        error = None
        try:
            if node.resource and (not runtime.running or runtime.has_yet_to_start(node)):
                raise NotStartedError(f"{node.name} is not running.")
            instance = runtime.resolver.interpreter.build(node, runtime.resolver.root)
            if instance is not None:
                await _call(getattr(instance, method), f"{node.name}.{method}", limit)
        except Exception as caught:
            error = caught
        earlier = results[component].error
        duration = anyio.current_time() - began
        results[component] = Health(
            component, node.name, error if earlier is None else earlier, duration
        )

    async with anyio.create_task_group() as checks:
        for node in runtime.resolver.graph.nodes():
            component = node.keys[0] if node.kind is Kind.INSTANCE else node.target
            for method, limit in _checks_of(node, runtime).items():
                results[component] = Health(component, describe(component), None, 0.0)
                checks.start_soon(
                    check, node, component, method, timeout if limit is None else limit
                )
    return results


def _checks_of(node: Node, runtime: Runtime) -> dict[str, float | None]:
    if node.scope != SINGLETON:
        return {}
    instances = runtime.resolver.root.instances
    cls = class_of(node.target) or class_of(node.keys[0])
    if node.kind is Kind.INSTANCE:
        cls = type(node.target())
    elif instances.get(node.slot) is not None:
        cls = type(instances[node.slot])
    return marked_methods(cls, HEALTH_CHECK) if cls else {}


async def _call(method: Callable[[], Any], name: str, limit: float | None) -> None:
    import anyio
    import anyio.to_thread

    error = None
    with anyio.move_on_after(limit):
        try:
            if inspect.iscoroutinefunction(method):
                result = await method()
            else:
                result = await anyio.to_thread.run_sync(method, abandon_on_cancel=True)
                if inspect.isawaitable(result):
                    result = await result
        except BaseException as caught:
            error = caught
            cancelled = isinstance(caught, anyio.get_cancelled_exc_class())
            if cancelled and anyio.current_effective_deadline() > anyio.current_time():
                where = describe_lines(interrupted_at(caught))
                raise RuntimeError(f"{name} was cancelled {where}") from caught
            raise
        if result is False:
            raise RuntimeError(f"{name} returned False")
        return
    where = describe_lines(interrupted_at(error))
    raise TimeoutError(f"{name} did not answer within {limit:g} s: it was waiting {where}")
