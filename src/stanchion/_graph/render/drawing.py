"""A graph as text: the tree below one key, and the table of all bindings."""

from __future__ import annotations

from collections import deque

from ..._text import count, printable
from ..graph import Graph
from ..model.node import Kind, Node, is_scope
from ..reading.keys import ArgumentKey, Key, describe
from .captions import (
    Edge,
    conditions_of,
    edges_of,
    is_own_key,
    lifetime_of,
    maker_of,
    name_of,
    profiles_of,
    role_of,
)

# A branch that is deeper than this is continued as a tree of its own, or a long chain would be
# mostly indentation.
_DEEPEST = 16

_HEADINGS = ("key", "given by", "kind", "scope", "level", "profile")


def draw_tree(graph: Graph, key: Key, node: Node) -> str:
    """The tree of all that the key's node is built from.

    A node's dependencies are drawn once, and its other occurrences refer to that place.
    """
    lines: list[str] = []
    drawn: set[Node] = set()
    postponed: set[Node] = set()
    roots = deque([Edge(key, node)])
    while roots:
        if lines:
            lines.append("")
        stack = [(roots.popleft(), "", "", 0)]
        while stack:
            edge, branch, indent, depth = stack.pop()
            line = branch + printable(_caption(edge))
            edges = [] if edge.node is None else list(edges_of(graph, edge.node))
            if edge.node is None or not edges:
                lines.append(line)
            elif edge.node in drawn:
                lines.append(f"{line} [see above]")
            elif depth == _DEEPEST or (depth and edge.node in postponed):
                lines.append(f"{line} [see below]")
                if edge.node not in postponed:
                    postponed.add(edge.node)
                    roots.append(edge)
            else:
                lines.append(line)
                drawn.add(edge.node)
                stack.append((edges.pop(), f"{indent}└── ", f"{indent}    ", depth + 1))
                stack += [(e, f"{indent}├── ", f"{indent}│   ", depth + 1) for e in reversed(edges)]
    return "\n".join(lines)


def draw_table(graph: Graph) -> str:
    """A row for each binding, in the order of their keys' names."""
    rows = [
        _row(graph, key, node)
        for key, node in list(graph.bindings.items())
        if key != node.keys[0] or node.kind is not Kind.SUPPLIED
    ]
    rows.sort(key=lambda row: row[0].casefold())
    title = count(len(rows), "binding")
    if graph.profile is not None:
        title += printable(f" in profile {graph.profile}")
    if not rows:
        return title
    widths = [max(map(len, column)) for column in zip(_HEADINGS, *rows, strict=True)]
    table = [_HEADINGS, ["-" * width for width in widths], *rows]
    return "\n".join([title, *("  ".join(map(str.ljust, r, widths)).rstrip() for r in table)])


def _caption(edge: Edge) -> str:
    key, node, parameter = edge
    if node is None:
        hint = "" if key is None else f": {describe(key)}"
        source = "type argument" if isinstance(key, ArgumentKey) else "default kept"
        return f"{parameter}{hint} ({source})"
    title = describe(key)
    if node.kind is Kind.LIST:
        return f"{title} ({count(len(node.needs), 'adapter')})"
    if is_scope(node):
        return f"{title} (the scope itself)"
    if node.kind in (Kind.COMPONENT, Kind.ATTRIBUTE) and not is_own_key(key, node):
        title += f" -> {maker_of(node)}"
    facts = lifetime_of(node)
    if node.kind is not Kind.COMPONENT or role_of(node) == "decorator":
        facts.insert(0, role_of(node))
    if profiles := profiles_of(node):
        facts.append(f"profile {profiles}")
    return f"{title} ({', '.join(facts + conditions_of(node))})"


def _row(graph: Graph, key: Key, node: Node) -> list[str]:
    if node.kind is Kind.INSTANCE:
        return [name_of(key), name_of(type(node.target())), "instance", node.scope, "", ""]
    if node.kind is Kind.SUPPLIED:
        return [name_of(key), "create_scope()", "supplied", "", "", ""]
    if node.kind is Kind.ALIAS:
        original = name_of(next(edges_of(graph, node)).key)
        return [name_of(key), original, "alias", "", "", printable(profiles_of(node))]
    level = str(node.level) if node.resource else ""
    cells = [describe(key), maker_of(node), role_of(node), node.scope, level]
    return [*map(printable, cells), printable(profiles_of(node))]
