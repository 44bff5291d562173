"""Which resources to start, on entry or on demand, worked out once for each shape of request."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from itertools import chain
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from .._declare.scope import FACTORY, REQUEST, SINGLETON
from .._graph.keys import Key
from .._graph.node import Form, Kind, Node, reachable
from .._resolve.resolver import read_key

if TYPE_CHECKING:
    from .host import Host


class Plan:
    """What to start.

    Attributes:
        nodes: Resources, lowest level first. Some may live in scopes further out.
        supervised: A resource here may have a task, whose crash must cancel the body.
        straight: All of them live here, and are inline with no timeout to start.
        idle: The graph has no request-scoped resource at all.
        roots: The nodes of the keys that were asked for.
        values: The supplied keys that the plan counts on.
        scopes: A node for each other scope that it counts on being open.
    """

    __slots__ = ("idle", "nodes", "roots", "scopes", "straight", "supervised", "values")

    def __init__(self, nodes: Sequence[Node], *, supervised: bool) -> None:
        self.nodes = nodes
        self.supervised = supervised
        self.straight = self.idle = False
        self.roots: Sequence[Node] = ()
        self.values: frozenset[Key] = frozenset()
        self.scopes: Sequence[Node] = ()


def plan_for(scope: Host, needs: tuple[Any, ...] | None) -> Plan:
    """What these keys need, or with None all of the scope's own, less what cannot start there."""
    try:
        plan = scope._runtime.plans[scope._name, needs, ()]
    except (KeyError, TypeError):
        plan = _cached(scope, needs, ())
    if plan.scopes or (plan.values and not plan.values.issubset(scope._values)):
        absent = (
            *(key for key in plan.values if key not in scope._values),
            *(node.scope for node in plan.scopes if scope._home_of(node) is None),
        )
        if absent:
            return _cached(scope, needs, absent)
    return plan


def _cached(scope: Host, needs: tuple[Any, ...] | None, absent: tuple[Hashable, ...]) -> Plan:
    plans, shape = scope._runtime.plans, (scope._name, needs, absent)
    try:
        return plans[shape]
    except KeyError:
        hashable = True
    except TypeError:
        hashable = False
    plan = _make(scope, needs, absent)
    # A singleton that has yet to start is a passing state.
    if hashable and all(node.scope != SINGLETON for node in plan.nodes):
        plans[shape] = plan
    return plan


def _make(scope: Host, needs: tuple[Any, ...] | None, absent: Collection[Hashable]) -> Plan:
    runtime = scope._runtime
    graph = runtime.resolver.graph
    own = runtime.resources_of(scope._name)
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
        elif node.scope not in (SINGLETON, FACTORY, scope._name):
            scopes[requirement := node.scope] = node
        if requirement in absent or not blocked.isdisjoint(node.needs):
            blocked.add(node)
    if needs is None:
        roots = [node for node in roots if node not in blocked]

    def pending(node: Node) -> bool:
        return bool(node.level) and (node.scope != SINGLETON or runtime.has_yet_to_start(node))

    below = reachable(roots, lambda n: n.needs if pending(n) else ())
    nodes = [node for node in below if node.resource and pending(node) and node not in blocked]
    nodes.sort(key=attrgetter("level"))
    supervised = not all(map(is_inline, chain(own, nodes)))
    plan = Plan(nodes, supervised=supervised)
    plan.straight = all(
        node.scope == scope._name != SINGLETON and _is_straight(node) for node in nodes
    )
    plan.idle = not runtime.resources_of(REQUEST)
    plan.roots, plan.values, plan.scopes = roots, frozenset(values), tuple(scopes.values())
    return plan


def _is_straight(node: Node) -> bool:
    return (
        is_inline(node)
        and node.resource is not None
        and node.resource.settings.start_timeout is None
    )


def is_inline(node: Node) -> bool:
    recipe = node.resource
    assert recipe is not None
    return recipe.form is Form.CONTEXT or (recipe.settings.inline and node.scope != SINGLETON)
