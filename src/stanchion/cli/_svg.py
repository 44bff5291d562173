"""Drawing a timeline as an SVG picture."""

from __future__ import annotations

import math
from xml.etree import ElementTree

from rich.cells import cell_len, set_cell_size

from .._text import printable
from ._delays import explain_delays
from ._timing import Row, TimedStep, Timeline

# The picture brings its own background, so that it reads the same on light and dark pages.
_PAPER, _EDGE, _GRID, _INK, _FAINT = "#161b22", "#3d444d", "#262c36", "#e6edf3", "#9198a1"
_COLOURS = {
    "critical path": "#f0a63a",
    "start": "#4c9aff",
    "stop": "#a98bf0",
    "holds the loop": "#ff5fa2",
    "waits for the loop": "#39424e",
    "failed": "#f85149",
    "cancelled": "#656c76",
}
_FONT = "ui-monospace, SFMono-Regular, Menlo, Consolas, 'DejaVu Sans Mono', monospace"
_WIDTH, _MARGIN, _TOP, _ROW, _BAR, _LINE = 880, 24, 84, 28, 14, 22
_CHARACTER = 7.9  # The width of a character at 13 px, in the widest of those fonts.
_LONGEST_NAME = 32


def draw_svg(timeline: Timeline, title: str) -> str:
    """Return the picture. It has no script, style sheet or link, so any page can embed it."""
    picture = _Picture(timeline, title)
    ElementTree.indent(picture.root)
    return ElementTree.tostring(picture.root, encoding="unicode") + "\n"


class _Picture:
    """Builds the elements under ``root``: a title, an axis, the rows, a legend and the notes."""

    def __init__(self, timeline: Timeline, title: str) -> None:
        rows, conclusions = (
            timeline.by_level(),
            [*explain_delays(timeline), *timeline.conclusions("→")],
        )
        self._timeline = timeline
        longest = max(cell_len(_cut(row.name, _LONGEST_NAME)) for row in rows)
        self._left = _MARGIN + (longest + 20) * _CHARACTER
        self._scale = (_WIDTH - _MARGIN - self._left) / timeline.length
        self._kinds: set[str] = set()
        bottom = _TOP + _ROW * len(rows)
        height = bottom + 74 + _LINE * len(conclusions) + 8 * bool(conclusions)

        self.root = ElementTree.Element("svg", xmlns="http://www.w3.org/2000/svg", role="img")
        self.root.attrib |= _attributes(
            width=_WIDTH,
            height=height,
            viewBox=f"0 0 {_WIDTH} {height}",
            font_family=_FONT,
            font_size=13,
        )
        self._add("title").text = printable(f"{title}: {timeline.headline()}")
        size = {"width": _WIDTH - 1, "height": height - 1}
        self._add("rect", x=0.5, y=0.5, **size, rx=10, fill=_PAPER, stroke=_EDGE)
        self._text(_MARGIN, 36, _cut(title, 90), font_size=15, font_weight="bold")
        self._text(_MARGIN, 60, timeline.headline(), _FAINT)

        self._axis(timeline.length, bottom)
        critical, level = set(timeline.critical_path()), None
        for number, row in enumerate(rows):
            y = _TOP + _ROW * (number + 0.5)
            if row.level != level:
                level = row.level
                self._line(_MARGIN, _WIDTH - _MARGIN, y - _ROW / 2, _GRID)
                self._text(_MARGIN, y + 4, f"level {level}", _FAINT, font_size=11)
            self._row(row, y, row in critical)
        self._legend(bottom + 46)
        for number, line in enumerate(conclusions):
            indent = (len(line) - len(line.lstrip())) * _CHARACTER
            self._text(_MARGIN + indent, bottom + 80 + _LINE * number, _cut(line.strip(), 105))

    def _axis(self, length: float, bottom: float) -> None:
        """Draw the time axis, with at most seven intervals of a round length."""
        power = 10 ** math.floor(math.log10(length / 7))
        step = next(power * factor for factor in (1, 2, 5, 10) if length / (power * factor) <= 7)
        unit, per_second = ("s", 1) if step >= 0.5 else ("ms", 1000)
        for moment in (step * number for number in range(int(length / step) + 1)):
            x = self._x(moment)
            self._add("line", x1=x, x2=x, y1=_TOP, y2=bottom + 4, stroke=_GRID)
            label = f"{moment * per_second:g} {unit}" if moment else "0"
            self._text(x, bottom + 18, label, _FAINT, font_size=11, text_anchor="middle")
        self._line(_MARGIN, _WIDTH - _MARGIN, bottom, _GRID)

    def _row(self, row: Row, y: float, critical: bool) -> None:
        ink = _COLOURS["critical path"] if critical else _INK
        self._text(_MARGIN + 8.5 * _CHARACTER, y + 4, _cut(row.name, _LONGEST_NAME), ink)
        self._text(self._left - 12, y + 4, str(row.start), _FAINT, font_size=12, text_anchor="end")
        last, stalls = self._timeline.waits[row]
        if last is not None and self._x(last.start.ended) - self._x(row.could_begin) >= 6:
            self._held_back(self._x(row.could_begin), self._x(last.start.ended), y)
        if row.stop is not None:
            self._line(self._x(row.start.ended), self._x(row.stop.began), y, _EDGE, stroke_width=2)
            self._step(row.stop, y, "stop")
        self._step(row.start, y, "critical path" if critical else "start")
        if row.retries:
            self._step(TimedStep(row.start.began, row.retries[-1], "failed"), y, "start")
        for began, ended, _ in stalls:
            self._bar(self._x(began), (ended - began) * self._scale, y, "waits for the loop")
        for hold in self._timeline.long_holds:
            if hold.row is row:
                width = (min(hold.ended, self._timeline.length) - hold.began) * self._scale
                self._bar(self._x(hold.began), width, y, "holds the loop", _BAR / 2)

    def _step(self, step: TimedStep, y: float, kind: str) -> None:
        kind = {"ok": kind, "failed": "failed"}.get(step.outcome, "cancelled")
        self._bar(self._x(step.began), max(step.duration * self._scale, 2), y, kind)

    def _legend(self, y: float) -> None:
        x: float = _MARGIN
        for kind in filter(self._kinds.__contains__, [*_COLOURS, "held back"]):
            if kind == "held back":
                self._held_back(x, x + 20, y)
            else:
                self._bar(x, 20, y, kind)
            self._text(x + 26, y + 4, kind, _FAINT, font_size=12)
            x += 40 + len(kind) * _CHARACTER * 12 / 13

    def _bar(self, x: float, width: float, y: float, kind: str, height: float = _BAR) -> None:
        self._kinds.add(kind)
        size = {"width": width, "height": height}
        self._add("rect", x=x, y=y - height / 2, **size, rx=2, fill=_COLOURS[kind])

    def _held_back(self, left: float, right: float, y: float) -> None:
        self._kinds.add("held back")
        self._line(left, right, y, _FAINT, stroke_width=2, stroke_dasharray="2 4")

    def _line(self, left: float, right: float, y: float, colour: str, **more: object) -> None:
        self._add("line", x1=left, x2=right, y1=y, y2=y, stroke=colour, **more)

    def _text(self, x: float, y: float, text: str, colour: str = _INK, **more: object) -> None:
        self._add("text", x=x, y=y, fill=colour, **more).text = text

    def _add(self, tag: str, **attributes: object) -> ElementTree.Element:
        return ElementTree.SubElement(self.root, tag, _attributes(**attributes))

    def _x(self, moment: float) -> float:
        return self._left + moment * self._scale


def _attributes(**values: object) -> dict[str, str]:
    return {
        name.replace("_", "-"): str(round(value, 1) if isinstance(value, float) else value)
        for name, value in values.items()
    }


def _cut(text: str, width: int) -> str:
    text = printable(text)
    return text if cell_len(text) <= width else f"{set_cell_size(text, width - 1)}…"
