"""A graph as the source of a Mermaid or Graphviz diagram."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Literal, NamedTuple

from .._text import printable
from .captions import (
    Edge,
    edges_of,
    is_own_key,
    is_port_of,
    lifetime_of,
    maker_of,
    name_of,
    role_of,
)
from .graph import Graph
from .keys import Key, MemberKey, list_of
from .node import Kind, Node

_Link = Literal["needs", "lazy", "bound"]


class _Look(NamedTuple):
    mermaid: str
    dot: str
    fill: str
    stroke: str


# Shapes and captions tell the roles apart too, for those who cannot tell the colours apart.
_LOOKS = {
    "port": _Look('{{"%s"}}', "shape=hexagon", "#fff3cd", "#9a6700"),
    "adapter": _Look('(["%s"])', 'style="filled,rounded"', "#dafbe1", "#1a7f37"),
    "service": _Look('["%s"]', "shape=box", "#ddf4ff", "#0969da"),
    "factory": _Look('[["%s"]]', "shape=component", "#fbefff", "#8250df"),
    "instance": _Look('>"%s"]', "shape=note", "#eaeef2", "#57606a"),
    "supplied": _Look('[/"%s"/]', "shape=folder", "#eaeef2", "#57606a"),
}
_INK = "#1f2328"
_MERMAID_LINKS = {"needs": "-->", "lazy": "-. provider .->", "bound": "-.-o"}
_DOT_LINKS = {
    "needs": "",
    "lazy": ' [style=dashed, label="provider"]',
    "bound": " [style=dashed, arrowhead=odot]",
}

# An underscore at the edge of a word would be read as Markdown: `__main__` would turn bold.
_MERMAID_SPECIAL = re.compile(r"[^A-Za-z0-9._, ]|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9])")
# A formula, an icon and a line break are found even when escaped, so these are invisibly parted.
_MERMAID_TRIGGER = re.compile(r"(?<=\$)(?=\$)|(?<=:)(?=fa-)|(?<=\\)(?=n)")
_DOT_SPECIAL = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})


def draw_diagram(graph: Graph, format: str) -> str:
    """Arrows lead from a component to what it needs, and from a port to its adapters."""
    if format == "mermaid":
        return _as_mermaid(_Diagram(graph))
    if format == "dot":
        return _as_dot(_Diagram(graph))
    raise ValueError(f"format= is 'mermaid' or 'dot', not {format!r}")


def mermaid_text(text: str) -> str:
    """Text that Mermaid shows as it is, when put between double quotes."""
    text = _MERMAID_TRIGGER.sub("\N{WORD JOINER}", printable(text))
    return _MERMAID_SPECIAL.sub(lambda match: f"#{ord(match[0])};", text)


class _Box(NamedTuple):
    id: str
    role: str
    lines: list[str]


class _Diagram:
    """A box for each component, port and supplied value, and the links between their ids."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.boxes: dict[Hashable, _Box] = {}
        self.links: dict[tuple[str, str, _Link], None] = {}
        for key, node in list(graph.bindings.items()):
            if node.kind is not Kind.ALIAS and _has_port_box(key, node):
                port = list_of(key.port) if isinstance(key, MemberKey) else key
                self.links[self._port(port), self._component(node), "bound"] = None
        for node in graph.nodes():
            if node.kind is Kind.ALIAS:
                self._link(self._port(node.keys[0]), next(edges_of(graph, node)), "bound")
            else:
                start = self._component(node)
                for edge in edges_of(graph, node):
                    self._link(start, edge, "needs")

    def _link(self, start: str, edge: Edge, link: _Link) -> None:
        while edge.node is not None and edge.node.kind is Kind.PROVIDER:
            edge, link = next(edges_of(self._graph, edge.node)), "lazy"
        key, node, _ = edge
        if node is None:
            return
        if node.kind is Kind.SUPPLIED:
            end = self._box(key, "supplied", [name_of(key.inner), "supplied"])
        elif node.kind in (Kind.LIST, Kind.ALIAS) or _has_port_box(key, node):
            end = self._port(key)
        else:
            end = self._component(node)
        self.links[start, end, link] = None

    def _port(self, key: Key) -> str:
        return self._box(key, "port", [name_of(key), "port"])

    def _component(self, node: Node) -> str:
        role, key = role_of(node), node.keys[0]
        facts = ", ".join([role, *lifetime_of(node)])
        if role == "instance":
            lines = [name_of(type(node.target()) if _has_port_box(key, node) else key), facts]
        elif _has_port_box(key, node):
            lines = [maker_of(node), facts]
        elif is_own_key(key, node):
            lines = [name_of(key), facts]
        else:
            lines = [name_of(key), f"from {maker_of(node)}", ", ".join(lifetime_of(node))]
        return self._box(node, role, lines)

    def _box(self, subject: Hashable, role: str, lines: list[str]) -> str:
        return self.boxes.setdefault(subject, _Box(f"n{len(self.boxes)}", role, lines)).id


def _has_port_box(key: Key, node: Node) -> bool:
    return isinstance(key, MemberKey) or is_port_of(key, node)


def _as_mermaid(diagram: _Diagram) -> str:
    lines = ["flowchart LR"]
    for box in diagram.boxes.values():
        label = "<br>".join(map(mermaid_text, box.lines))
        lines.append(f"  {box.id}{_LOOKS[box.role].mermaid % label}:::{box.role}")
    lines += [f"  {start} {_MERMAID_LINKS[link]} {end}" for start, end, link in diagram.links]
    for role in dict.fromkeys(box.role for box in diagram.boxes.values()):
        look = _LOOKS[role]
        lines.append(f"  classDef {role} fill:{look.fill},stroke:{look.stroke},color:{_INK}")
    return "\n".join(lines)


def _as_dot(diagram: _Diagram) -> str:
    lines = [
        "digraph stanchion {",
        "  rankdir=LR",
        f'  node [shape=box, style=filled, fontname=Helvetica, fontsize=11, fontcolor="{_INK}"]',
        '  edge [fontname=Helvetica, fontsize=10, color="#57606a"]',
    ]
    for box in diagram.boxes.values():
        look = _LOOKS[box.role]
        label = "\\n".join(printable(line).translate(_DOT_SPECIAL) for line in box.lines)
        colours = f'fillcolor="{look.fill}", color="{look.stroke}"'
        lines.append(f'  {box.id} [label="{label}", {look.dot}, {colours}]')
    lines += [f"  {start} -> {end}{_DOT_LINKS[link]}" for start, end, link in diagram.links]
    return "\n".join([*lines, "}"])
