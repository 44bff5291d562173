"""Which resources to start, on entry or on demand, worked out once for each shape of request."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from itertools import chain, pairwise
from operator import attrgetter
from typing import Any

from ..._declare.scope_names import FACTORY, SINGLETON
from ..._graph.model.node import Form, Kind, Node, nearest_resources, reachable
from ..._graph.reading.keys import Key
from ..._resolve.resolver import read_key
from ..resources.inline import Inline
from ..resources.owner import Owner
from ..resources.plain import Plain
from ..resources.resource import Resource
from ..state.run_state import ResourceHost


class Plan:
    """The resources to start for one kind of scope and one set of keys.

    Attributes:
        nodes: The resources, lowest level first. Some may live in scopes further out.
        may_have_tasks: A resource of this scope may run in a task of its own. Its crash must cancel
            the block's body, which therefore needs a `BodyScope`.
        in_turn: Each node with its `placement_of`, if all live in this scope and no two can start
            at the same time. `start_all` then needs no schedule. Otherwise empty.
        drainable: A restart may have to wait for the scope.
        roots: The nodes of the keys that were asked for.
        values: The keys that the plan expects to be supplied to the scope.
        scopes: For each other scope that the plan expects to be open, one node that lives there.
    """

    __slots__ = ("drainable", "in_turn", "may_have_tasks", "nodes", "roots", "scopes", "values")

    def __init__(self, nodes: Sequence[Node], *, may_have_tasks: bool) -> None:
        self.nodes = nodes
        self.may_have_tasks = may_have_tasks
        self.drainable = False
        self.in_turn: Sequence[tuple[Node, type[Resource]]] = ()
        self.roots: Sequence[Node] = ()
        self.values: frozenset[Key] = frozenset()
        self.scopes: Sequence[Node] = ()


def plan_for(scope: ResourceHost[Any], needs: tuple[Any, ...] | None) -> Plan:
    """The plan for these keys, or with None for all resources that live in the scope.

    In the second case, a resource is left out if it needs a value that was not supplied, or a scope
    that is not open.
    """
    try:
        plan: Plan = scope.runtime.plans[scope.name, needs, ()]
    except (KeyError, TypeError):
        plan = _cached(scope, needs, ())
    if plan.scopes or (plan.values and not plan.values.issubset(scope.values)):
        absent = (
            *(key for key in plan.values if key not in scope.values),
            *(node.scope for node in plan.scopes if scope.home_of(node) is None),
        )
        if absent:
            return _cached(scope, needs, absent)
    return plan


def _cached(
    scope: ResourceHost[Any], needs: tuple[Any, ...] | None, absent: tuple[Hashable, ...]
) -> Plan:
    """Look the plan up, or make it. ``absent`` has the values and scopes that are missing."""
    plans: dict[Hashable, Plan] = scope.runtime.plans
    shape = scope.name, needs, absent
    try:
        return plans[shape]
    except KeyError:
        hashable = True
    except TypeError:
        hashable = False
    plan = _make(scope, needs, absent)
    # A plan that starts a singleton is out of date once it has been carried out.
    if hashable and all(node.scope != SINGLETON for node in plan.nodes):
        plans[shape] = plan
    return plan


def _make(
    scope: ResourceHost[Any], needs: tuple[Any, ...] | None, absent: Collection[Hashable]
) -> Plan:
    runtime = scope.runtime
    graph = runtime.resolver.graph
    own = runtime.resources_of(scope.name)
    roots = list(own) if needs is None else []
    values: dict[Key, None] = {}
    for key in map(read_key, needs or ()):
        node = graph.find(key)
        if node is not None:
            roots.append(node)
        elif key in absent:
            raise graph.not_found(key)
        else:
            values[key] = None

    scopes: dict[str, Node] = {}
    blocked: set[Node] = set()
    for node in reachable(roots, lambda n: n.needs if n.depth else ()):
        requirement: Hashable = None
        if node.kind is Kind.SUPPLIED:
            values[requirement := node.keys[0].inner] = None
        elif node.scope not in (SINGLETON, FACTORY, scope.name):
            scopes[requirement := node.scope] = node
        if requirement in absent or not blocked.isdisjoint(node.needs):
            blocked.add(node)
    if needs is None:
        roots = [node for node in roots if node not in blocked]
    runtime.warn_if_dormant(roots)

    def pending(node: Node) -> bool:
        return bool(node.level) and (node.scope != SINGLETON or runtime.has_yet_to_start(node))

    below = reachable(roots, lambda n: n.needs if pending(n) else ())
    nodes = [node for node in below if node.resource and pending(node) and node not in blocked]
    nodes.sort(key=attrgetter("level"))
    plan = Plan(nodes, may_have_tasks=Owner in map(placement_of, chain(own, nodes)))
    if all(node.scope == scope.name != SINGLETON for node in nodes) and _go_in_turn(nodes):
        plan.in_turn = tuple((node, placement_of(node)) for node in nodes)
    singletons = runtime.resources_of(SINGLETON) if own else ()
    plan.drainable = any(node.resource and node.resource.settings.retry for node in singletons)
    plan.roots, plan.values, plan.scopes = roots, frozenset(values), tuple(scopes.values())
    return plan


def _go_in_turn(nodes: Sequence[Node]) -> bool:
    """Whether, under either schedule, each node would start just when the one before it is up."""
    if any(node.resource and node.resource.settings.retry for node in nodes):
        return False
    chained = all(below in nearest_resources(above) for below, above in pairwise(nodes))
    return chained or Owner not in map(placement_of, nodes)


def placement_of(node: Node, *, by_opener: bool = True) -> type[Resource]:
    """The class that runs the resource, and so decides in which task its steps are taken.

    Args:
        by_opener: The task that asks is the one that opened the scope. Only then can the resource
            run inline, since that task will also tear it down.
    """
    recipe = node.resource
    assert recipe is not None
    if recipe.form is Form.CONTEXT:
        return Plain
    return Inline if recipe.settings.inline and by_opener and node.scope != SINGLETON else Owner
