"""Resources that are asked for and are not up: starting them, or saying why they cannot start.

`prepare` serves ``aresolve``, which can await. `unstarted` serves a plain ``resolve``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ..._compat import add_note
from ..._declare.scope_names import SINGLETON
from ..._graph.model.node import Form, Kind, Node, reachable
from ..._graph.model.problems import problem
from ..._resolve.home import CONSTRUCT, Home
from ..._resolve.interpreter import not_supplied, out_of_scope
from ...errors import NotStartedError
from ..backend import running_loop
from ..backend.interface import uninterruptible
from ..reporting.outcome import Failure, combine_errors
from ..resources.outage import obstacle, wait_out
from ..resources.plain import Plain, start_blocking
from ..resources.resource import Resource, current_resource, note_uses
from ..state.run_state import ResourceHost, refusal
from .plans import Plan, placement_of, plan_for
from .starting import Start, start_all


@uninterruptible
async def prepare(asker: ResourceHost[Resource], keys: tuple[Any, ...]) -> None:
    """Start the resources that the keys need and that are not up, and wait out their restarts.

    A restart may begin while they are starting, so this repeats until nothing is in the way.
    """
    asker.require_open()
    plan, runtime = plan_for(asker, keys), asker.runtime
    # The caller may be the set-up of a resource, even of one that is in the plan.
    inside = current_resource.get() is not None
    while plan.nodes or runtime.outages:
        if runtime.outages:
            await wait_out(asker, plan.roots)
        in_turn = plan.in_turn and not inside
        if nodes := plan.nodes if in_turn else not_up(asker, plan):
            task = runtime.find_task()
            failures: list[Failure] = []
            error = None
            try:
                if in_turn:
                    await start_all(plan, asker.run_state or asker.own_run_state(), task, failures)
                else:
                    await Start(nodes, asker, task, failures).run()
            except BaseException as caught:
                error = caught
            if failures or error is not None:
                _raise(error, failures)
        if not runtime.outages or obstacle(asker, plan.roots) is None:
            break
    if inside:
        note_uses(plan.roots)


def not_up(asker: ResourceHost[Resource], plan: Plan) -> list[Node]:
    """The resources of the plan that the caller would have to start, or wait for."""
    nodes = [node for node in plan.nodes if _is_down(asker, node)]
    if not nodes or current_resource.get() is None:
        return nodes
    # An ``initialize`` may be given its own instance. But if another resource would start on top of
    # that instance, the node stays in, and starting it reports the cycle.
    own = [node for node in nodes if _own_instance(node, asker.home_of(node)) is not None]
    others = [node for node in nodes if node not in own]
    if own and own[0] not in reachable(others, lambda n: n.needs if n.level else ()):
        return others
    return nodes


def unstarted(home: ResourceHost[Resource], node: Node, path: Callable[[], list[str]]) -> Any:
    """What a plain ``resolve`` gets for a resource that is not in its home's cache.

    A plain generator is started on the spot. A ``@lifecycle`` singleton of a stopped container
    gives `CONSTRUCT`, which has the resolver build it uninitialized. Anything else raises.

    Args:
        path: Gives the names of the components that led here, for an error message.
    """
    assert node.resource is not None
    instance = _own_instance(node, home)
    if instance is not None:
        return instance
    dormant = node.scope == SINGLETON and not home.runtime.running
    if node.resource.form is Form.CLASS and dormant:
        return CONSTRUCT
    for need in reachable([node], lambda n: n.needs if n.depth else ()):
        if need.kind is Kind.SUPPLIED and need.keys[0].inner not in home.values:
            raise not_supplied(need, [*path(), node.name])
        if home.home_of(need) is None:
            raise out_of_scope(need, home, [*path(), node.name])
    if placement_of(node) is not Plain:
        raise _not_started(node, dormant, home.runtime.settings.needs is not None, path())

    def unbuilt(need: Node) -> bool:
        place = home.home_of(need)
        return bool(need.level) and place is not None and need.slot not in place.instances

    # Dependencies are started first, or a long chain of generators would recurse too deeply.
    for need in reachable([node], lambda n: n.needs if unbuilt(n) else ()):
        if need.resource and placement_of(need) is Plain and unbuilt(need):
            _raise(None, start_blocking(need, home.run_state_of(need)))
    note_uses([node])
    try:
        return home.instances[node.slot]
    except KeyError:  # Another thread has closed the home meanwhile.
        raise refusal(node, home) from None


def _is_down(asker: ResourceHost[Resource], resource: Node) -> bool:
    if resource.scope == SINGLETON:
        return asker.runtime.has_yet_to_start(resource)
    home = asker.home_of(resource)
    return home is not None and resource.slot not in home.instances


def _own_instance(node: Node, home: Home | None) -> Any:
    """The node's instance, if the caller is that instance's own ``initialize``. Otherwise None."""
    caller = current_resource.get()
    if caller is None or caller.node.slot != node.slot or caller.run_state.home is not home:
        return None
    return caller.steps.handle if caller.recipe.form is Form.CLASS and not caller.up else None


def _raise(error: BaseException | None, failures: Sequence[Failure]) -> None:
    """Raise what went wrong, if anything did. A single failure is raised as itself."""
    if error is None and len(failures) == 1:
        if failures[0].phase != "construct":
            add_note(failures[0].error, f"while starting {failures[0].name}")
        raise failures[0].error
    if (raised := combine_errors(error, None, failures, running_loop())) is not None:
        raise raised


def _not_started(node: Node, dormant: bool, on_demand: bool, path: list[str]) -> NotStartedError:
    if dormant:
        fix = "Resolve it inside `async with container:`, or after `await container.start()`."
    elif node.scope == SINGLETON and on_demand:
        fix = "Use `await aresolve(...)`, which starts it, or add the key to Container(needs=...)."
    elif node.scope == SINGLETON:
        fix = "Use `await aresolve(...)`, which starts it, or make it a parameter of what needs it."
    else:
        fix = "Use `await scope.aresolve(...)`, which starts it, or add the key to needs=."
    what = f"{node.name} has not been started, and starting it has to be awaited."
    return problem(NotStartedError, what, fix, at=node, path=[*path, node.name])
