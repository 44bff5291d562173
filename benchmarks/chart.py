"""Results as an SVG: one small bar chart per row, in colours that suit light and dark pages."""

from collections.abc import Iterator, Sequence
from html import escape
from statistics import median

from benchmarks.report import figure
from benchmarks.rows import Row, contender_of
from benchmarks.timing import Result, Results

# Mid-tones, each of about 4:1 contrast with both white and near-black.
INK, ACCENT = "#747c87", "#2f7fe0"
COLUMNS, PANEL, LABEL, BAR, LINE, MARGIN = 3, 330, 134, 124, 18, 12
CUT_AT = 3  # A bar stops at this multiple of the median, so that an outlier flattens no others.


def _text(x: float, y: float, text: str, extra: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {extra}>{escape(text)}</text>'


def _panel(row: Row, entries: dict[str, Result]) -> Iterator[str]:
    values = {label: entry.value for label, entry in entries.items() if entry.value is not None}
    ours = [value for label, value in values.items() if contender_of(label) == "stanchion"]
    scale = max([min(max(values.values()), CUT_AT * median(values.values())), *ours])
    yield _text(0, 12, row.title, 'font-size="13" font-weight="700"')
    for index, label in enumerate([*sorted(values, key=values.get), *_without_value(entries)]):
        y, width = 22 + index * LINE, 0.0
        is_ours = contender_of(label) == "stanchion"
        style = f'fill="{ACCENT}" font-weight="700"' if is_ours else ""
        if label in values:
            width = max(1, BAR * min(1, values[label] / scale))
            tip = 6 if values[label] > scale else 0
            outline = f"M{LABEL} {y}h{width - tip:.1f}l{tip} 6l{-tip} 6H{LABEL}z"
            yield f'<path d="{outline}" opacity="{1 if is_ours else 0.55}" {style}/>'
        yield _text(LABEL - 6, y + 10, label, f'text-anchor="end" {style}')
        yield _text(LABEL + width + 5, y + 10, figure(row, entries, label), style)


def _without_value(entries: dict[str, Result]) -> list[str]:
    return [label for label, entry in entries.items() if entry.value is None]


def svg(rows: Sequence[Row], results: Results) -> str:
    """Draw the rows of time on asyncio, or all if there are none."""
    rows = [row for row in rows if any(e.value for e in results[row.name].values())]
    timed = [row for row in rows if row.kind != "memory"]
    rows = [row for row in timed if not row.name.endswith(("-trio", "-1k"))] or rows
    caption = "Shorter is better. Ratios are to the entry with a time. A pointed bar is cut off."
    parts, top = [_text(MARGIN, MARGIN + 10, caption)], MARGIN + 28
    for first in range(0, len(rows), COLUMNS):
        band = rows[first : first + COLUMNS]
        for column, row in enumerate(band):
            parts.append(f'<g transform="translate({MARGIN + column * PANEL} {top})">')
            parts += [*_panel(row, results[row.name]), "</g>"]
        top += 38 + LINE * max(len(results[row.name]) for row in band)
    width = 2 * MARGIN + COLUMNS * PANEL
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{top}" role="img" '
        f'viewBox="0 0 {width} {top}" font-family="Helvetica, Arial, sans-serif" '
        f'font-size="12" fill="{INK}">'
    )
    return "\n".join([opening, "<title>Benchmark results</title>", *parts, "</svg>\n"])
