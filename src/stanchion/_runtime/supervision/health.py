"""Running the health checks of singletons."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

from ..._declare.marks import HEALTH_CHECK, marked_methods
from ..._declare.scope_names import SINGLETON
from ..._graph.model.node import Kind, Node, reachable
from ..._graph.reading.keys import class_of, describe
from ...errors import NotStartedError
from ..reporting.outcome import Failure
from ..reporting.user_frames import describe_lines, interrupted_at
from ..state.runtime import Runtime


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


class Check(NamedTuple):
    """One check of one singleton.

    Attributes:
        bind: Gives the function to call, from the singleton's value.
    """

    name: str
    bind: Callable[[Any], Callable[[], Any]]
    timeout: float | None
    every: float | None


async def check_health(
    runtime: Runtime, timeout: float | None, *, only_started: bool = False
) -> dict[Any, Health]:
    import anyio  # Not at the top, to keep it out of the time that importing stanchion takes.

    began = anyio.current_time()
    results: dict[Any, Health] = {}

    async def record(node: Node, component: Any, check: Check) -> None:
        failure = await run_check(runtime, node, check, timeout)
        error: Any = failure and failure.error
        earlier = results[component].error
        duration = anyio.current_time() - began
        results[component] = Health(
            component, node.name, error if earlier is None else earlier, duration
        )

    async with anyio.create_task_group() as checks:
        for node in runtime.resolver.graph.nodes():
            component = node.target if node.kind is Kind.COMPONENT else node.keys[0]
            if only_started and _awaits_demand(node, runtime):
                continue
            for check in checks_of(node, runtime):
                if runtime.was_never_asked_for(node):
                    break
                results[component] = Health(component, describe(component), None, 0.0)
                checks.start_soon(record, node, component, check)
    return results


def _awaits_demand(node: Node, runtime: Runtime) -> bool:
    """Whether the node is, or is built on, a resource that nobody has asked to start yet."""
    below = reachable([node], lambda n: n.needs if n.level and not n.resource else ())
    return any(each.resource and runtime.has_yet_to_start(each) for each in below)


async def run_check(
    runtime: Runtime, node: Node, check: Check, timeout: float | None
) -> Failure | None:
    """Returns why it failed. ``timeout`` is for a check that does not state its own."""
    try:
        if node.resource and (not runtime.running or runtime.has_yet_to_start(node)):
            raise NotStartedError(f"{node.name} is not running.")
        for outage in runtime.outages:
            if outage.touches(node):
                raise NotStartedError(f"{outage.node.name} is being restarted.")
        instance = runtime.resolver.interpreter.build(node, runtime.resolver.root)
        if instance is not None:
            limit = timeout if check.timeout is None else check.timeout
            if (finding := await _call(check.bind(instance), check.name, limit)) is not None:
                return Failure(node.target, "run", finding, is_synthetic=True)
    except Exception as error:
        return Failure(node.target, "run", error)
    return None


def checks_of(node: Node, runtime: Runtime) -> list[Check]:
    if node.scope != SINGLETON:
        return []
    instances = runtime.resolver.root.instances
    cls = class_of(node.target) or class_of(node.keys[0])
    if node.kind is Kind.INSTANCE:
        cls = type(node.target())
    elif instances.get(node.slot) is not None:
        cls = type(instances[node.slot])
    checks = [
        Check(f"{node.name}.{method}", attrgetter(method), *settings)
        for method, settings in (marked_methods(cls, HEALTH_CHECK) if cls else {}).items()
    ]
    function = node.resource.settings.health_check if node.resource else None
    if function is not None:
        timeout, every = getattr(function, "__dict__", {}).get(HEALTH_CHECK, (None, None))
        bind = partial(partial, function)
        checks.append(Check(f"the health check of {node.name}", bind, timeout, every))
    return checks


async def _call(method: Callable[[], Any], name: str, limit: float | None) -> Exception | None:
    """Returns an error for a check that says no, or says nothing in time."""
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
        return RuntimeError(f"{name} returned False") if result is False else None
    where = describe_lines(interrupted_at(error))
    return TimeoutError(f"{name} did not answer within {limit:g} s: it was waiting {where}")
