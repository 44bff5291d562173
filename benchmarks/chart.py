"""Results as an SVG: one small bar chart per row, in colours that suit light and dark pages.

The picture is as wide as a page's column of text, so that a browser does not shrink its letters.
"""

from collections.abc import Iterator, Sequence
from html import escape
from statistics import median
from textwrap import wrap

from benchmarks.report import figure
from benchmarks.rows import Row, contender_of
from benchmarks.timing import Result, Results

# Mid-tones, each of about 4:1 contrast with both white and near-black.
INK, ACCENT = "#747c87", "#2f7fe0"

# In pixels. A panel holds a label, a bar and a figure, side by side.
FONT_SIZE, LINE_HEIGHT, BAR_HEIGHT, MARGIN = 14, 20, 14, 6
LABEL_WIDTH, BAR_WIDTH, FIGURE_WIDTH = 150, 118, 70
PANEL_WIDTH = LABEL_WIDTH + BAR_WIDTH + FIGURE_WIDTH
COLUMNS = 2

# In characters: as many as fit on a line, with room for a font that is wider than Helvetica.
TITLE_LENGTH, LABEL_LENGTH = 40, 20

CUT_AT = 3  # A bar stops at this multiple of the median, so that an outlier flattens no others.
CAPTION = "Shorter is better. Ratios are to the entry with a time. A pointed bar is cut off."


def _text(x: float, y: float, text: str, attributes: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {attributes}>{escape(text)}</text>'


def _bar(top: float, width: float, is_cut: bool, attributes: str) -> str:
    half = BAR_HEIGHT / 2
    tip = half if is_cut else 0
    outline = f"M{LABEL_WIDTH} {top}h{width - tip:.1f}l{tip} {half}l{-tip} {half}H{LABEL_WIDTH}z"
    return f'<path d="{outline}" {attributes}/>'


def _entry_lines(row: Row, entries: dict[str, Result]) -> Iterator[str]:
    """A line of SVG for each line of the panel's entries, quickest first, drawn at a y of 0."""
    values = {label: entry.value for label, entry in entries.items() if entry.value is not None}
    ours = [value for label, value in values.items() if contender_of(label) == "stanchion"]
    longest = max([min(max(values.values()), CUT_AT * median(values.values())), *ours])
    without_value = [label for label in entries if label not in values]
    baseline = BAR_HEIGHT - 2
    for label in [*sorted(values, key=values.get), *without_value]:
        is_ours = contender_of(label) == "stanchion"
        style = f'fill="{ACCENT}" font-weight="700"' if is_ours else ""
        first, *rest = (
            _text(LABEL_WIDTH - 6, baseline, line, f'text-anchor="end" {style}')
            for line in wrap(label, LABEL_LENGTH)
        )
        bar, width = "", 0.0
        if label in values:
            width = max(1, BAR_WIDTH * min(1, values[label] / longest))
            paint = f'fill="{ACCENT}"' if is_ours else 'opacity="0.55"'
            bar = _bar(0, width, values[label] > longest, paint)
        amount = _text(LABEL_WIDTH + width + 5, baseline, figure(row, entries, label), style)
        yield first + bar + amount
        yield from rest


def _panel_lines(row: Row, entries: dict[str, Result]) -> list[str]:
    title = [_text(0, 12, line, 'font-weight="700"') for line in wrap(row.title, TITLE_LENGTH)]
    return [*title, *_entry_lines(row, entries)]


def _rows_to_draw(rows: Sequence[Row], results: Results) -> list[Row]:
    """The timed rows on asyncio, at their larger size. Failing that, all that have a value."""
    measured = [row for row in rows if any(entry.value for entry in results[row.name].values())]
    timed = [row for row in measured if row.kind != "memory"]
    return [row for row in timed if not row.name.endswith(("-trio", "-1k"))] or measured


def svg(rows: Sequence[Row], results: Results) -> str:
    panels = [_panel_lines(row, results[row.name]) for row in _rows_to_draw(rows, results)]
    parts = [_text(MARGIN, MARGIN + FONT_SIZE, CAPTION)]
    top = MARGIN + 2 * LINE_HEIGHT
    for first in range(0, len(panels), COLUMNS):
        side_by_side = panels[first : first + COLUMNS]
        for column, lines in enumerate(side_by_side):
            for number, line in enumerate(lines):
                x, y = MARGIN + column * PANEL_WIDTH, top + number * LINE_HEIGHT
                parts.append(f'<g transform="translate({x} {y})">{line}</g>')
        top += LINE_HEIGHT * (max(map(len, side_by_side)) + 1)
    width = 2 * MARGIN + COLUMNS * PANEL_WIDTH
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{top}" role="img" '
        f'viewBox="0 0 {width} {top}" font-family="Helvetica, Arial, sans-serif" '
        f'font-size="{FONT_SIZE}" fill="{INK}">'
    )
    return "\n".join([opening, "<title>Benchmark results</title>", *parts, "</svg>\n"])
