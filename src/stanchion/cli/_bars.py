"""Drawing a timeline as lines for a terminal."""

from __future__ import annotations

from itertools import groupby

from rich.cells import cell_len, set_cell_size

from ._output import can_show, paint, showable
from ._timing import Row, TimedStep, Timeline

_LEAST_BAR = 16
_LEAST_NAME = 12

# For each kind of cell: its character, an ASCII character for terminals that lack it, its colour.
_CELLS = {
    "critical path": ("█", "#", "yellow"),
    "start": ("▓", "=", "blue"),
    "holds the loop": ("▒", "!", "red"),
    "waits for the loop": (":", ":", "bright_black"),
    "held back": ("·", ".", "bright_black"),
    "up": ("─", "-", "bright_black"),
    "stop": ("░", "o", "magenta"),
    "failed": ("x", "x", "red"),
    "cancelled": ("~", "~", "bright_black"),
}


def draw_bars(timeline: Timeline, width: int) -> list[str]:
    """Return a heading, a line for each resource and a legend, which fit any width from 30."""
    rows, critical = timeline.by_level(), set(timeline.critical_path())
    fancy = can_show("".join(cell[0] for cell in _CELLS.values()))

    def draw(kind: str, length: int) -> str:
        character, stand_in, colour = _CELLS.get(kind, (" ", " ", None))
        return paint((character if fancy else stand_in) * length, colour)

    names = ["resource", *(showable(row.name) for row in rows)]
    columns = [
        _right_aligned(["level", *(str(row.level) for row in rows)]),
        _right_aligned(["start", *(str(row.start) for row in rows)]),
        _right_aligned(["stop", *(str(row.stop or "") for row in rows)]),
    ]
    longest = max(map(cell_len, names))
    room = width - 2 - sum(len(column[0]) for column in columns)
    if room < min(longest, _LEAST_NAME) + _LEAST_BAR:
        columns = columns[1:2]
        room = width - 2 - len(columns[0][0])
    name_width = min(longest, max(room // 2, min(_LEAST_NAME, room - 6), 4))
    labels = [
        _fitted(name, name_width) + "".join(cells)
        for name, *cells in zip(names, *columns, strict=True)
    ]

    bar_width = max(room - name_width, 4)
    bars = [_cells(timeline, row, row in critical, bar_width) for row in rows]
    lines = [paint(labels[0], "reset", bold=True)]
    for label, bar in zip(labels[1:], bars, strict=True):
        runs = "".join(draw(kind, len(list(run))) for kind, run in groupby(bar))
        lines.append(f"{label}  {runs}".rstrip())

    used = {kind for bar in bars for kind in bar}
    lines.append("")
    filled = width
    for kind in filter(used.__contains__, _CELLS):
        if filled + len(kind) + 4 > width:
            lines.append(f"{draw(kind, 1)} {kind}")
            filled = len(kind) + 2
        else:
            lines[-1] += f"  {draw(kind, 1)} {kind}"
            filled += len(kind) + 4
    return lines


def _cells(timeline: Timeline, row: Row, critical: bool, width: int) -> list[str]:
    """Return the kind of each cell in a row's bar. A later fill paints over an earlier one."""
    cells, length, waits = [""] * width, timeline.length, timeline.waits[row]

    def column(moment: float) -> int:
        return min(round(moment / length * width), width)

    def fill(kind: str, first: int, end: int) -> None:
        cells[first:end] = [kind] * (end - first)

    def fill_step(step: TimedStep, kind: str, earliest: int, latest: int) -> int:
        """Give the step at least one cell, however short it was, and return the next column."""
        first = min(max(column(step.began), earliest), latest - 1)
        end = min(max(column(step.ended), first + 1), latest)
        fill({"ok": kind, "failed": "failed"}.get(step.outcome, "cancelled"), first, end)
        return end

    if waits.held_back_by is not None:
        fill("held back", column(row.could_begin), column(waits.held_back_by.start.ended))
    if row.stop is not None:
        fill("up", column(row.start.ended), column(row.stop.began))
    kind = "critical path" if critical else "start"
    ends = [fill_step(row.start, kind, 0, width - bool(row.stop))]
    if row.stop is not None:
        ends.append(fill_step(row.stop, "stop", ends[0], width))
    # Keep the last cell of each step from being painted over, since it shows the step's outcome.
    lasts = {after - 1: cells[after - 1] for after in ends}
    if row.retries:
        fill("failed", column(row.start.began), column(row.retries[-1]))
    for began, ended, _ in waits.stalls:
        fill("waits for the loop", column(began), column(ended))
    for hold in timeline.long_holds:
        if hold.row is row:
            fill("holds the loop", column(hold.began), column(hold.ended))
    return [lasts.get(number, kind) for number, kind in enumerate(cells)]


def _right_aligned(cells: list[str]) -> list[str]:
    width = max(map(len, cells)) + 2
    return [cell.rjust(width) for cell in cells]


def _fitted(name: str, width: int) -> str:
    cut = name if cell_len(name) <= width else f"{set_cell_size(name, width - 2)}.."
    return set_cell_size(cut, width)
