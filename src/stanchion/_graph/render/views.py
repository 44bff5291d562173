"""What a diagram shows: its boxes and links, and the ways to make a large one readable."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from ..._text import count, printable
from ..graph import Graph
from ..model.node import Kind, Node, is_container, is_scope
from ..reading.keys import DecoratorKey, InnerKey, Key, MemberKey, class_of, collection_of, list_of
from ..reading.signatures import innermost
from .captions import (
    Edge,
    conditions_of,
    edges_of,
    is_own_key,
    is_port_of,
    lifetime_of,
    maker_of,
    name_of,
    role_of,
)

LinkKind = Literal["needs", "lazy", "bound"]


@dataclass(frozen=True)
class Box:
    """One box of a diagram.

    Attributes:
        module: The module that defines the class or function which the box stands for.
        package: The frame to draw the box in, if the diagram has frames.
    """

    role: str
    lines: tuple[str, ...]
    module: str
    package: str | None = None
    focused: bool = False


class Link(NamedTuple):
    start: str
    end: str
    kind: LinkKind


@dataclass
class View:
    """The boxes of a diagram by their ids, and its links, each with how many it stands for."""

    boxes: dict[str, Box] = field(default_factory=dict)
    links: dict[Link, int] = field(default_factory=dict)

    def in_packages(self, parts: int | None) -> View:
        """Give each box a package, which is the first ``parts`` names of its module.

        With None, it is one name more than all modules of the same top-level package share.
        """
        modules: dict[str, list[list[str]]] = {}
        for box in self.boxes.values():
            names = box.module.split(".")
            modules.setdefault(names[0], []).append(names)
        shared = {top: _shared_parts(min(every), max(every)) for top, every in modules.items()}

        def package(box: Box) -> str:
            names = box.module.split(".")
            return ".".join(names[: parts or shared[names[0]] + 1])

        boxes = {id: replace(box, package=package(box)) for id, box in self.boxes.items()}
        return View(boxes, self.links)

    def around(self, focus: str, depth: int | None) -> View:
        """What the box ``focus`` needs, and what needs it, at most ``depth`` steps away."""
        backwards = [Link(end, start, kind) for start, end, kind in self.links]
        kept = _within(self.links, focus, depth) | _within(backwards, focus, depth)
        hidden = Counter(a for a, b, _ in (*self.links, *backwards) if a in kept and b not in kept)
        boxes = {}
        for id, box in self.boxes.items():
            if id in kept:
                note = [f"{count(hidden[id], 'link')} not shown"] if hidden[id] else []
                boxes[id] = replace(box, lines=(*box.lines, *note), focused=id == focus)
        links = {link: 1 for link in self.links if link.start in kept and link.end in kept}
        return View(boxes, links)

    def collapsed(self) -> View:
        """One box for each package, and one link for all that lead from one to another."""
        members: dict[str, list[Box]] = {}
        for box in self.boxes.values():
            members.setdefault(box.package or "", []).append(box)
        ids = {package: f"p{number}" for number, package in enumerate(members)}
        boxes = {}
        for package, inside in members.items():
            ports = sum(box.role == "port" for box in inside)
            sizes = {"component": len(inside) - ports, "port": ports}
            size = ", ".join(count(number, noun) for noun, number in sizes.items() if number)
            focused = any(box.focused for box in inside)
            boxes[ids[package]] = Box("package", (package, size), package, focused=focused)
        links: Counter[Link] = Counter()
        for link in self.links:
            start, end = (ids[self.boxes[id].package or ""] for id in link[:2])
            if start != end:
                links[Link(start, end, "bound" if link.kind == "bound" else "needs")] += 1
        return View(boxes, links)


def _shared_parts(one: list[str], other: list[str]) -> int:
    """How many leading parts two dotted names have in common."""
    shared = 0
    while shared < min(len(one), len(other)) and one[shared] == other[shared]:
        shared += 1
    return shared


def _within(links: Iterable[Link], start: str, depth: int | None) -> set[str]:
    """The boxes at most ``depth`` links from the start. A port's link to an adapter is free."""
    onward: dict[str, list[Link]] = {}
    for link in links:
        onward.setdefault(link.start, []).append(link)
    found: set[str] = set()
    queue = deque([(start, 0)])
    while queue:
        id, steps = queue.popleft()
        if id not in found and (depth is None or steps <= depth):
            found.add(id)
            for _, end, kind in onward.get(id, ()):
                if kind == "bound":
                    queue.appendleft((end, steps))
                else:
                    queue.append((end, steps + 1))
    return found


class WholeView(View):
    """A box for each component, port and supplied value of a graph."""

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self._graph = graph
        self._ids: dict[Hashable, str] = {}
        for key in [key for key in list(graph.bindings) if not isinstance(key, DecoratorKey)]:
            node = graph.find(key)
            if node and node.kind not in (Kind.ALIAS, Kind.SUPPLIED) and _has_port_box(key, node):
                port = list_of(key.port) if isinstance(key, MemberKey) else key
                self.links[Link(self._port(port), self._component(node), "bound")] = 1
        for node in graph.nodes():
            if node.kind is Kind.ALIAS:
                # The decorator of a decorated alias is linked straight to the original instead.
                if graph.find(node.keys[0]) is node:
                    self._link(self._port(node.keys[0]), next(edges_of(graph, node)), "bound")
            elif node.kind is Kind.SUPPLIED:
                self.id_of(node.keys[0], node)
            else:
                start = self._component(node)
                for edge in edges_of(graph, node):
                    self._link(start, edge, "needs")

    def id_of(self, key: Key, node: Node) -> str:
        """The id of the box to point at for a parameter that has this key and gets this node."""
        if is_container(node) or is_scope(node):
            return self._box(key, "supplied", [name_of(key), "itself"], key)
        if node.kind is Kind.PROVIDER or (node.kind is Kind.ALIAS and isinstance(key, InnerKey)):
            key, provided, _ = next(edges_of(self._graph, node))
            return self._port(key) if provided is None else self.id_of(key, provided)
        if node.kind is Kind.SUPPLIED:
            key = node.keys[0]
            return self._box(key, "supplied", [name_of(key.inner), "supplied"], key.inner)
        if node.kind is Kind.LIST:
            return self._collection(key, node)
        if node.kind is Kind.ALIAS or (_has_port_box(key, node) and not isinstance(key, InnerKey)):
            return self._port(key)
        return self._component(node)

    def _link(self, start: str, edge: Edge, kind: LinkKind) -> None:
        """Add a link from the box ``start``. One that goes through a provider is drawn as lazy."""
        while edge.node is not None and edge.node.kind is Kind.PROVIDER:
            if is_container(edge.node) or is_scope(edge.node):
                break
            edge, kind = next(edges_of(self._graph, edge.node)), "lazy"
        if edge.node is not None:
            self.links[Link(start, self.id_of(edge.key, edge.node), kind)] = 1

    def _collection(self, key: Key, node: Node) -> str:
        shape, port = collection_of(key)
        if shape is not dict:
            return self._port(list_of(port))
        for edge in edges_of(self._graph, node):
            self._link(self._port(key), edge, "bound")
        return self._port(key)

    def _port(self, key: Key) -> str:
        return self._box(key, "port", [name_of(key), "port"], key)

    def _component(self, node: Node) -> str:
        if node in self._ids:
            return self._ids[node]
        role, key = role_of(node), node.keys[0]
        facts = ", ".join([role, *lifetime_of(node)])
        if role == "instance":
            shown = type(node.target()) if _has_port_box(key, node) else key
            return self._box(node, role, [name_of(shown), facts], shown)
        if role == "decorator" or _has_port_box(key, node):
            lines = [maker_of(node), facts]
        elif is_own_key(key, node):
            lines = [name_of(key), facts]
        else:
            lines = [name_of(key), f"from {maker_of(node)}", ", ".join(lifetime_of(node))]
        lines += map(printable, conditions_of(node))
        defined = key if role == "attribute" else innermost(node.target)
        return self._box(node, role, lines, defined)

    def _box(self, subject: Hashable, role: str, lines: list[str], defined: object) -> str:
        id = self._ids.setdefault(subject, f"n{len(self._ids)}")
        if id not in self.boxes:
            self.boxes[id] = Box(role, tuple(lines), _module_of(defined))
        return id


def _has_port_box(key: Key, node: Node) -> bool:
    """Whether the key is drawn as a box of its own, with a link to the node that implements it."""
    return isinstance(key, MemberKey) or is_port_of(key, node)


def _module_of(defined: object) -> str:
    defined = collection_of(defined)[1] or defined
    # A NewType is drawn in the module that makes it, and not in that of its base type.
    if not hasattr(defined, "__supertype__"):
        defined = class_of(defined) or defined
    return str(getattr(defined, "__module__", None) or "builtins")
