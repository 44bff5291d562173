"""The health of a whole container: one result for each singleton that can fail while it runs."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

from ..._declare.scope_names import SINGLETON
from ..._graph.model.node import Kind, Node
from ..._graph.reading.keys import (
    DecoratorKey,
    InnerKey,
    Key,
    MemberKey,
    NamedKey,
    describe,
    hint_of,
)
from ..resources.owner import Owner
from ..state.runtime import Runtime
from .checks import Check, awaits_demand, checks_of, run_check, why_unavailable


class Health(NamedTuple):
    """How one component is doing, as `Container.health` reports it. It is true if healthy.

    Example:
        ```python
        for result in (await container.health()).values():
            print(result.name, "ok" if result else result.error)
        ```

    Attributes:
        component: The class or factory, or the key of a ready instance.
        name: The component's name, for display.
        error: Why the component is not healthy: what a check or a background method raised, or a
            TimeoutError.
        duration: Seconds that the component's checks took.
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


class _Results(dict[Any, Health]):
    """The results of `check_health`, which can always be looked up by component.

    A component with several bindings is filed under the hint of each. Looking up the component
    itself gives the first of its results that is unhealthy, or else its first result.
    """

    def __missing__(self, component: Any) -> Health:
        results = [result for result in self.values() if result.component == component]
        if not results:
            raise KeyError(component)
        return min(results, key=bool)


async def check_health(
    runtime: Runtime, timeout: float | None, *, only_started: bool = False
) -> dict[Any, Health]:
    """Run all checks of all singletons at once, and look at their background methods.

    A result is filed under its component. If several bindings share the component, each result is
    filed under the hint of its binding instead.

    Args:
        timeout: Seconds for each check that does not state its own limit.
        only_started: Leave out the singletons that would start only on demand, and have not.
    """
    import anyio  # Not at the top, to keep it out of the time that importing stanchion takes.

    began = anyio.current_time()
    results = _Results()

    def record(key: Any, error: Any) -> None:
        earlier = results[key]
        results[key] = earlier._replace(
            error=error if earlier.error is None else earlier.error,
            duration=anyio.current_time() - began,
        )

    async def run(key: Any, node: Node, check: Check) -> None:
        failure = await run_check(runtime, node, check, timeout)
        record(key, None if failure is None else failure.error)

    watched = {
        node: checks
        for node in runtime.resolver.graph.nodes()
        if (checks := checks_of(node, runtime)) or _outlives_background_failures(node)
    }
    bindings = Counter(map(_component_of, watched))
    async with anyio.create_task_group() as group:
        for node, checks in watched.items():
            if runtime.was_never_asked_for(node) or (only_started and awaits_demand(node, runtime)):
                continue
            key = component = _component_of(node)
            name = node.name
            if bindings[component] > 1:
                binding = _binding_of(node)
                key, name = hint_of(binding), describe(binding)
            results.setdefault(key, Health(component, name, None, 0.0))
            if _outlives_background_failures(node):
                record(key, why_unavailable(node, runtime) or _background_error(node, runtime))
            for check in checks:
                group.start_soon(run, key, node, check)
    return results


def _component_of(node: Node) -> Any:
    return node.target if node.kind is Kind.COMPONENT else node.keys[0]


def _binding_of(node: Node) -> Key:
    """The key that tells the node from other bindings of its component, as users know it."""
    key = node.keys[0]
    if isinstance(key, InnerKey):  # A decorator has taken the key over.
        key = key.inner.key
    elif isinstance(key, DecoratorKey):
        key = key.key
    if isinstance(key, MemberKey) and key.name is not None:
        return NamedKey(key.port, key.name)
    return key


def _outlives_background_failures(node: Node) -> bool:
    """Whether the node is a singleton that keeps running when a background method has failed."""
    if node.scope != SINGLETON or node.resource is None:
        return False
    return any(
        settings.retry is not None or settings.on_error == "log"
        for _, settings in node.resource.background
    )


def _background_error(node: Node, runtime: Runtime) -> BaseException | None:
    resource = runtime.start_of(node)
    for task in resource.background if isinstance(resource, Owner) else ():
        if (error := task.current_error()) is not None:
            return error
    return None
