"""Writes a `Chart` as SVG. Lengths are in points."""

import math
from html import escape

import numpy as np

from sealpop.report.chart import Chart, Pen

DASH_ARRAYS = {"--": (3.7, 1.6), "-.": (6.4, 1.6, 1, 1.6), ":": (1, 1.65)}
# Corners of each marker but the circle, in radii.
CORNERS = {
    "s": ((-1, -1), (1, -1), (1, 1), (-1, 1)),
    "D": ((0, -1.3), (1.3, 0), (0, 1.3), (-1.3, 0)),
    "^": ((0, -1.2), (1.2, 1), (-1.2, 1)),
    "v": ((0, 1.2), (1.2, -1), (-1.2, -1)),
}
TICK_SIZE, LABEL_SIZE = 8.5, 9.5
# A character's width over its font's size, on the wide side.
ASPECT = 0.56
# A mark with more places than this has more than can be seen.
CROWDED = 1000
TIMES = ("Year", "Time")


def svg(chart: Chart) -> str:
    width, height = 72 * chart.width, 72 * chart.height
    (x0, x1), (y0, y1) = chart.x_range, chart.y_range
    y_ticks = (_log_ticks(y0, y1) if chart.log_y else _ticks(y0, y1)) if chart.y_ticks is None else chart.y_ticks
    x_ticks = _ticks(x0, x1, chart.x_label in TIMES, 36) if chart.x_ticks is None else chart.x_ticks
    # Rows that are named, and not numbered, are read as text is.
    y_size = LABEL_SIZE if chart.y_ticks and not chart.y_label else TICK_SIZE
    longest = ASPECT * y_size * max((len(line) for text in y_ticks.values() for line in text.split("\n")), default=0)
    left = min(max(longest, 20 * bool(y_ticks)) + 7 + 15 * bool(chart.y_label), 0.6 * width)
    right, top, bottom = width - 14, 6, height - (34 if chart.x_label else 8)
    scale = np.log if chart.log_y else np.asarray

    def across(x: np.ndarray | float) -> np.ndarray:
        return (left + (np.asarray(x) - x0) / (x1 - x0) * (right - left)).clip(-1e4, 1e4)

    def up(y: np.ndarray | float) -> np.ndarray:
        return (bottom - (scale(y) - scale(y0)) / (scale(y1) - scale(y0)) * (bottom - top)).clip(-1e4, 1e4)

    parts = [f'<clipPath id="c"><path d="M{left:.1f} {top - 2}H{right + 2}V{bottom + 1:.1f}H{left:.1f}z"/></clipPath>']
    parts.append('<g clip-path="url(#c)">')
    for mark in chart.marks:
        x, *ys = chart.inside(mark)
        places = np.stack([across(x), *map(up, ys)])
        parts.append(_path(mark.pen, *places[:, _visible(mark.pen, places)]))
    parts.append("</g>")
    frame = f"M{left:.1f} {top}V{bottom:.1f}H{right}"
    for place, text in x_ticks.items():
        frame += f"M{across(place):.1f} {bottom:.1f}v3.5"
        parts.append(_text(across(place), bottom + 13, text, TICK_SIZE, 2 * (width - across(place))))
    for place, text in y_ticks.items():
        frame += f"M{left:.1f} {up(place):.1f}h-3.5"
        for row, line in enumerate(lines := text.split("\n")):
            y = up(place) + 3 + y_size * (row - (len(lines) - 1) / 2)
            parts.append(_text(left - 6, y, line, y_size, left - 6, 'text-anchor="end"'))
    parts.append(f'<path d="{frame}" fill="none" stroke="#000" stroke-width=".8"/>')
    parts.append(_text((left + right) / 2, height - 7, chart.x_label, LABEL_SIZE, right - left + 26))
    parts.append(_text(-(top + bottom) / 2, 10, chart.y_label, LABEL_SIZE, bottom + top, 'transform="rotate(-90)"'))
    room = (right - left) / (x1 - x0)
    parts += [_text(across(x), up(y) + 3, text, LABEL_SIZE, room) for x, y, text in chart.texts]
    return _document(width, height, "".join(parts))


def swatch(pen: Pen) -> str:
    """A legend's sample of a pen."""
    x, y = np.array([9.0] if pen.kind == "points" else [0.0, 18.0]), np.full(1 if pen.kind == "points" else 2, 5.0)
    return _document(18, 10, _path(pen, x, y - 4, y + 4) if pen.kind == "area" else _path(pen, x, y))


def _visible(pen: Pen, places: np.ndarray) -> np.ndarray | slice:
    """Of a crowded mark: one dot of those that all but coincide, or a curve's extremes in each point's width."""
    x, *ys = places
    if len(x) <= CROWDED:
        return slice(None)
    if pen.kind == "points":
        return np.unique(np.floor(places / (pen.size / 2)), axis=1, return_index=True)[1]
    if not (np.isfinite(places).all() and (np.diff(x) >= 0).all()):
        return slice(None)
    starts = np.unique(np.floor(x), return_index=True)[1]
    extremes = [np.lexsort((sign * y, np.floor(x)))[starts] for y in ys for sign in (1, -1)]
    return np.unique(np.concatenate([[0, len(x) - 1], *extremes]))


def _document(width: float, height: float, body: str) -> str:
    size = f'width="{width:.0f}pt" height="{height:.0f}pt" viewBox="0 0 {width:.0f} {height:.0f}"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" text-anchor="middle">{body}</svg>'


def _text(x: np.ndarray | float, y: np.ndarray | float, text: str, size: float, room: float, more: str = "") -> str:
    """Smaller, if it would not otherwise fit in `room`."""
    size = min(size, room / (ASPECT * max(len(text), 1)))
    shown = escape("".join(letter if letter.isprintable() else " " for letter in text))
    return f'<text x="{x:.1f}" y="{y:.1f}" font-size="{size:.1f}" {more}>{shown}</text>'


def _path(pen: Pen, x: np.ndarray, y: np.ndarray, top: np.ndarray | None = None) -> str:
    known = np.isfinite(x + y + (0 if top is None else top))
    fill = f'fill="{pen.colour}" opacity="{pen.opacity}"'
    stroke = f'fill="none" stroke="{pen.colour}" stroke-width="{pen.size}" opacity="{pen.opacity}"'
    if pen.kind == "points" and pen.marker in CORNERS:
        corners = np.array(CORNERS[pen.marker]).T * pen.size / 2
        shapes = (_through(a + corners[0], b + corners[1]) for a, b in zip(x[known], y[known], strict=True))
        return f'<path d="{"".join(shapes)}" {fill}/>'
    if pen.kind == "points":
        dots = "".join(map("M{:.1f} {:.1f}h0".format, x[known].tolist(), y[known].tolist()))
        return f'<path d="{dots}" {stroke} stroke-linecap="round"/>'
    pieces = [piece[known[piece]] for piece in np.split(np.arange(len(x)), np.flatnonzero(~known))]
    if top is not None:
        outlines = (_through(np.r_[x[i], x[i][::-1]], np.r_[y[i], top[i][::-1]]) for i in pieces)
        return f'<path d="{"".join(outlines)}" {fill}/>'
    dashes = " ".join(f"{pen.size * length:.1f}" for length in DASH_ARRAYS.get(pen.dash, ())) or "none"
    return f'<path d="{"".join(_through(x[i], y[i]) for i in pieces)}" {stroke} stroke-dasharray="{dashes}"/>'


def _through(x: np.ndarray, y: np.ndarray) -> str:
    return "M" + " ".join(map("{:.1f} {:.1f}".format, x.tolist(), y.tolist())) if len(x) else ""


def _ticks(low: float, high: float, whole: bool = False, letters: float = math.inf) -> dict[float, str]:
    """Up to six round numbers, whose labels have about so many letters in all."""
    unit = 10.0 ** math.floor(math.log10((high - low) / 6))
    for multiple in (1, 2, 5, 10, 20, 50):
        step = max(multiple * unit, 1) if whole else multiple * unit
        places = step * np.arange(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
        ticks = {place: f"{place:.0f}" if whole else _number(place) for place in places.tolist()}
        if len(ticks) <= 6 and sum(map(len, ticks.values())) <= letters:
            break
    return ticks


def _log_ticks(low: float, high: float) -> dict[float, str]:
    powers = 10.0 ** np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for multiples in ((1, 2, 5), (1, 3), (1,)):
        places = [place for place in np.outer(powers, multiples).ravel().tolist() if low <= place <= high]
        if len(places) <= 7:
            break
    return {place: _number(place) for place in places[:: len(places) // 8 + 1]} if places[2:] else _ticks(low, high)


def _number(value: float) -> str:
    return f"{value + 0:,.10g}".replace("-", "−")
