"""What the drawings say about a node and its edges."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, NamedTuple, get_origin

from ..._text import printable
from ..graph import Graph
from ..model.node import Kind, Node, is_container, is_scope
from ..reading.keys import DecoratorKey, Key, MemberKey, NamedKey, describe, is_port, unnamed

Role = Literal[
    "service",
    "adapter",
    "decorator",
    "factory",
    "instance",
    "alias",
    "attribute",
    "list",
    "provider",
    "supplied",
]

_ROLES: dict[Kind, Role] = {
    Kind.INSTANCE: "instance",
    Kind.ALIAS: "alias",
    Kind.ATTRIBUTE: "attribute",
    Kind.LIST: "list",
    Kind.PROVIDER: "provider",
    Kind.SUPPLIED: "supplied",
}


class Edge(NamedTuple):
    """What a node asks for, and what it gets. With no node, the parameter keeps its default."""

    key: Key
    node: Node | None
    parameter: str = ""


def edges_of(graph: Graph, node: Node) -> Iterator[Edge]:
    """One edge for each parameter, each member of a list, or what a provider provides."""
    if is_container(node) or is_scope(node):
        return
    if node.kind is Kind.PROVIDER:
        yield Edge(node.keys[0].inner, graph.find(node.keys[0].inner))
    elif node.kind is Kind.LIST:
        for key, member in zip(node.wants, node.needs, strict=True):
            yield Edge(member.target if isinstance(key, MemberKey) else key, member)
    elif node.parameters is None:
        yield from map(Edge, node.wants, node.needs)
    else:
        by_position = node.parameters[: len(node.needs) - len(node.keywords)]
        names = [*(parameter.name for parameter in by_position), *node.keywords]
        filled = dict(zip(names, node.needs, strict=True))
        for parameter in node.parameters:
            need = filled.get(parameter.name)
            kept = need is None or need.kind is Kind.DEFAULT
            key = parameter.key if parameter.problem is None else None
            yield Edge(key, None if kept else need, parameter.name)


def role_of(node: Node) -> Role:
    """What kind of thing users would call the node, which decides its caption and its shape."""
    if is_container(node):
        return "instance"
    if is_scope(node):
        return "supplied"
    if node.kind is not Kind.COMPONENT:
        return _ROLES[node.kind]
    if isinstance(node.keys[0], DecoratorKey):
        return "decorator"
    if not isinstance(get_origin(node.target) or node.target, type):
        return "factory"
    return "service" if all(is_own_key(key, node) for key in node.keys) else "adapter"


def is_own_key(key: Key, node: Node) -> bool:
    """Whether the key is the node's class itself, with or without a name."""
    return bool((key.type if isinstance(key, NamedKey) else key) == node.target)


def is_port_of(key: Key, node: Node) -> bool:
    """Whether the key is a port, and the node is one implementation of it."""
    role = role_of(node)
    if role == "adapter":
        return not is_own_key(key, node)
    return role != "service" and is_port(unnamed(key))


def maker_of(node: Node) -> str:
    """The name of a component's class, or ``name()`` for its function."""
    if node.kind is Kind.ATTRIBUTE:
        return repr(node.target)
    if node.kind is not Kind.COMPONENT or isinstance(get_origin(node.target) or node.target, type):
        return node.name
    return "lambda" if getattr(node.target, "__name__", "") == "<lambda>" else f"{node.name}()"


def profiles_of(node: Node) -> str:
    """The profiles that an active component is declared for, or "" if that is all of them."""
    active = node.origin.declarations
    profiles = dict.fromkeys(profile for declaration in active for profile in declaration.profiles)
    return "" if "*" in profiles else " or ".join(map(str, profiles))


def conditions_of(node: Node) -> list[str]:
    """Why this component was chosen: its ``when=``, its being a fallback, or its being generic."""
    active = node.origin.declarations
    facts = [f"when {describe(predicate)}" for each in active for predicate in each.conditions]
    facts += ["fallback" for each in active if each.fallback]
    if node.origin.template:
        facts.append("generic")
    return [*dict.fromkeys(facts)]


def lifetime_of(node: Node) -> list[str]:
    """A component's scope, and its level if it is a resource."""
    if node.kind not in (Kind.COMPONENT, Kind.ATTRIBUTE):
        return []
    return [node.scope, f"level {node.level}"] if node.resource else [node.scope]


def name_of(key: Key) -> str:
    return printable(describe(key))
