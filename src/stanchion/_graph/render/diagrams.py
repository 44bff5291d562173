"""A graph as the source of a Mermaid or Graphviz diagram."""

from __future__ import annotations

import re
from typing import NamedTuple

from ..._text import printable
from ..graph import Graph
from ..reading.keys import Key, list_of
from .views import Box, View, WholeView

# Mermaid's own defaults, which a diagram is not allowed to raise.
_MOST_MERMAID_LINKS, _MOST_MERMAID_TEXT = 500, 50_000


class _Look(NamedTuple):
    mermaid: str
    dot: str
    fill: str
    stroke: str


# Shapes and captions tell the roles apart too, for those who cannot tell the colours apart.
_LOOKS = {
    "port": _Look('{{"%s"}}', "shape=hexagon", "#fff3cd", "#9a6700"),
    "adapter": _Look('(["%s"])', 'style="filled,rounded"', "#dafbe1", "#1a7f37"),
    "decorator": _Look('[/"%s"\\]', "shape=trapezium", "#dafbe1", "#1a7f37"),
    "service": _Look('["%s"]', "shape=box", "#ddf4ff", "#0969da"),
    "factory": _Look('[["%s"]]', "shape=component", "#fbefff", "#8250df"),
    "attribute": _Look('[\\"%s"\\]', "shape=parallelogram", "#fbefff", "#8250df"),
    "instance": _Look('>"%s"]', "shape=note", "#eaeef2", "#57606a"),
    "supplied": _Look('[/"%s"/]', "shape=folder", "#eaeef2", "#57606a"),
    "package": _Look('["%s"]', "shape=tab", "#ddf4ff", "#0969da"),
}
_INK, _FRAME, _FRAME_EDGE = "#1f2328", "#f6f8fa", "#afb8c1"
_MERMAID_LINKS = {"needs": "-->", "lazy": "-. provider .->", "bound": "-.-o"}
_MERMAID_COUNTED = {"needs": "-- %d -->", "bound": "-. %d .-o"}
_MERMAID_LINK = re.compile(r"^  [np]\d+ -", re.MULTILINE)
_DOT_LINKS = {
    "needs": [],
    "lazy": ["style=dashed", 'label="provider"'],
    "bound": ["style=dashed", "arrowhead=odot"],
}

# An underscore at the edge of a word would be read as Markdown: `__main__` would turn bold.
_MERMAID_SPECIAL = re.compile(r"[^A-Za-z0-9._, ]|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9])")
# Mermaid acts on `$$`, `:fa-` and a written `\n` even when they are escaped. An invisible character
# is put between their parts, so that they show as text.
_MERMAID_TRIGGER = re.compile(r"(?<=\$)(?=\$)|(?<=:)(?=fa-)|(?<=\\)(?=n)")
_DOT_SPECIAL = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})


def draw_diagram(
    graph: Graph,
    format: str,
    focus: Key | None = None,
    depth: int | None = None,
    group: bool | int = False,
    collapse: bool = False,
) -> str:
    """Arrows lead from a component to what it needs, and from a port to its adapters."""
    if format not in ("mermaid", "dot"):
        raise ValueError(f"format= is 'mermaid' or 'dot', not {format!r}")
    if depth is not None and (type(depth) is not int or depth < 0):
        raise ValueError(f"depth= is a whole number, 0 or more, not {depth!r}")
    if depth is not None and focus is None:
        raise ValueError("depth= counts the steps from a key, so it needs focus=")
    if not isinstance(group, int) or group < 0:
        raise ValueError(f"group= is True, or how many parts of a name make a package: {group!r}")
    view: View
    view = whole = WholeView(graph)
    centre = None if focus is None else _box_for(focus, graph, whole)
    if group or collapse:
        view = view.in_packages(None if isinstance(group, bool) else group)
    if centre is not None:
        view = view.around(centre, depth)
    if collapse:
        view = view.collapsed()
    return _as_mermaid(view) if format == "mermaid" else _as_dot(view)


def _box_for(key: Key, graph: Graph, whole: WholeView) -> str:
    key = list_of(key) if key in graph.members else key
    node = graph.find(key)
    if node is None:
        raise graph.not_found(key)
    return whole.id_of(key, node)


def too_much_for_mermaid(diagram: str) -> str | None:
    """What there is too much of, if Mermaid with its default settings would refuse to draw it."""
    sizes = {
        "links": (len(_MERMAID_LINK.findall(diagram)), _MOST_MERMAID_LINKS),
        # A file ends in a line break, which counts too.
        "characters": (len(diagram) + 1, _MOST_MERMAID_TEXT),
    }
    excess = (f"{n:,} {noun}, of at most {most:,}" for noun, (n, most) in sizes.items() if n > most)
    return next(excess, None)


def mermaid_text(text: str) -> str:
    """Text that Mermaid shows as it is, when put between double quotes."""
    text = _MERMAID_TRIGGER.sub("\N{WORD JOINER}", printable(text))
    return _MERMAID_SPECIAL.sub(lambda match: f"#{ord(match[0])};", text)


def _frames(view: View) -> dict[str | None, dict[str, Box]]:
    """The boxes by package. Those under None are in no frame."""
    frames: dict[str | None, dict[str, Box]] = {}
    for id, box in view.boxes.items():
        frames.setdefault(box.package, {})[id] = box
    return frames


def _as_mermaid(view: View) -> str:
    def declare(id: str, box: Box) -> str:
        label = "<br>".join(map(mermaid_text, box.lines))
        return f"  {id}{_LOOKS[box.role].mermaid % label}:::{box.role}"

    lines = ["flowchart LR"]
    for number, (package, boxes) in enumerate(_frames(view).items()):
        declared = [declare(id, box) for id, box in boxes.items()]
        if package is None:
            lines += declared
        else:
            lines += [f'  subgraph g{number}["{mermaid_text(package)}"]']
            lines += [*(f"  {line}" for line in declared), "  end"]
            lines += [f"  style g{number} fill:{_FRAME},stroke:{_FRAME_EDGE},color:{_INK}"]
    for (start, end, kind), weight in view.links.items():
        arrow = _MERMAID_COUNTED[kind] % weight if weight > 1 else _MERMAID_LINKS[kind]
        lines.append(f"  {start} {arrow} {end}")
    for role in dict.fromkeys(box.role for box in view.boxes.values()):
        look = _LOOKS[role]
        lines.append(f"  classDef {role} fill:{look.fill},stroke:{look.stroke},color:{_INK}")
    lines += [f"  style {id} stroke-width:4px" for id, box in view.boxes.items() if box.focused]
    return "\n".join(lines)


def _as_dot(view: View) -> str:
    def declare(id: str, box: Box) -> str:
        look = _LOOKS[box.role]
        label = "\\n".join(map(_dot_text, box.lines))
        colours = f'fillcolor="{look.fill}", color="{look.stroke}"'
        if box.focused:
            colours += ", penwidth=3"
        return f'  {id} [label="{label}", {look.dot}, {colours}]'

    lines = [
        "digraph stanchion {",
        "  rankdir=LR",
        f'  node [shape=box, style=filled, fontname=Helvetica, fontsize=11, fontcolor="{_INK}"]',
        '  edge [fontname=Helvetica, fontsize=10, color="#57606a"]',
    ]
    for number, (package, boxes) in enumerate(_frames(view).items()):
        declared = [declare(id, box) for id, box in boxes.items()]
        if package is None:
            lines += declared
        else:
            look = f'fontname=Helvetica, style=filled, fillcolor="{_FRAME}", color="{_FRAME_EDGE}"'
            lines += [f"  subgraph cluster_{number} {{"]
            lines += [f'    graph [label="{_dot_text(package)}", {look}]']
            lines += [*(f"  {line}" for line in declared), "  }"]
    for (start, end, kind), weight in view.links.items():
        counted = [f'label="{weight}"'] if weight > 1 else []
        traits = ", ".join([*_DOT_LINKS[kind], *counted])
        lines.append(f"  {start} -> {end}" + (f" [{traits}]" if traits else ""))
    return "\n".join([*lines, "}"])


def _dot_text(text: str) -> str:
    return printable(text).translate(_DOT_SPECIAL)
