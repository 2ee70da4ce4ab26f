"""A small figure: described, and then written as SVG.

A report has dozens, and matplotlib takes longer over them than the exact engine does over its fit. So `svg` writes
them for reports directly, and `drawing.figure` turns one into a matplotlib figure for `plot`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from html import escape
from typing import Any, Literal

import numpy as np

from sealpop.data.times import on_axis
from sealpop.results.wording import setting_text

# Okabe and Ito's colour-blind-safe palette.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", "-.", ":")
MARKERS = "osD^v"
GREY, BLACK = "#777777", "#000000"
# More points than this are drawn smaller, or they would hide the lines beneath.
UNCROWDED = 100

type Limits = tuple[float | None, float | None]


@dataclass(frozen=True)
class Pen:
    """How a mark looks. `size` is a line's width or a point's diameter; markers and dashes are matplotlib's."""

    kind: Literal["line", "area", "points"]
    colour: str
    size: float = 1.6
    dash: str = "-"
    marker: str = "o"
    opacity: float = 1.0


@dataclass(frozen=True)
class Mark:
    """An area lies between `y` and `top`. NaN breaks a line, and ±∞ is the edge of the chart."""

    pen: Pen
    x: np.ndarray
    y: np.ndarray
    top: np.ndarray | None = None
    label: str | None = None


@dataclass(eq=False)
class Chart:
    """Sizes are in inches. `*_limits` fix an axis's ends; `*_within` only stop it going beyond them.

    `*_ticks` put labels at given places. An axis called "Year" or "Time" has whole-number ticks.
    """

    x_label: str
    y_label: str
    height: float = 2.7
    width: float = 4.0
    x_limits: Limits = (None, None)
    y_limits: Limits = (None, None)
    x_within: tuple[float, float] = (-np.inf, np.inf)
    y_within: tuple[float, float] = (-np.inf, np.inf)
    x_ticks: dict[float, str] | None = None
    y_ticks: dict[float, str] | None = None
    log_x: bool = False
    log_y: bool = False
    marks: list[Mark] = field(default_factory=list)
    texts: list[tuple[float, float, str]] = field(default_factory=list)

    def line(self, x: Any, y: Any, index: int = 0, label: str | None = None, **pen: Any) -> None:
        """Series differ in dash as well as colour."""
        usual = Pen("line", COLOURS[index % len(COLOURS)], dash=DASHES[index % len(DASHES)])
        self._add(replace(usual, **pen), x, y, label=label)

    def points(self, x: Any, y: Any, colour: str = BLACK, label: str | None = None, **pen: Any) -> None:
        size = float(np.clip(3 * np.sqrt(UNCROWDED / max(np.size(y), 1)), 1, 3))
        self._add(replace(Pen("points", colour, size=size), **pen), x, y, label=label)

    def area(
        self, x: Any, low: Any, high: Any, colour: str = GREY, opacity: float = 0.2, label: str | None = None
    ) -> None:
        self._add(Pen("area", colour, opacity=opacity), x, low, high, label)

    def band(self, x: Any, rows: Any, index: int = 0, label: str | None = None) -> None:
        """A table's mean, between its lower and upper. Later bands are outlined, so that overlaid ones stay apart."""
        self.area(x, rows["lower"], rows["upper"], COLOURS[index % len(COLOURS)], 0.06 if index else 0.2)
        for edge in ("lower", "upper") if index else ():
            self.line(x, rows[edge], index, size=0.7)
        self.line(x, rows["mean"], index, label)

    def bars(
        self, x: Sequence[Any], y: Sequence[Any], colour: str = BLACK, size: float = 1.0, label: str | None = None
    ) -> None:
        """Separate strokes, such as error bars. `x` and `y` are each (starts, ends)."""
        x0, x1, y0, y1 = np.broadcast_arrays(*(np.atleast_1d(np.asarray(end, float)) for end in (*x, *y)))
        gap = np.full_like(x0, np.nan)
        self.line(np.c_[x0, x1, gap].ravel(), np.c_[y0, y1, gap].ravel(), label=label, colour=colour, size=size)

    def estimates(
        self,
        x: Any,
        y: Any,
        error: Any,
        index: int = 0,
        label: str | None = None,
        joined: bool = False,
        size: float = 4.5,
    ) -> None:
        """Points, with two errors each way where those are known. On a log scale the errors are relative."""
        colour, marker = COLOURS[index % len(COLOURS)], MARKERS[index % len(MARKERS)]
        reach = np.exp(np.minimum(2 * error / y, 3)) if self.log_y else 2 * error
        if joined:
            self.line(x, y, index, colour=colour, size=1.1)
        self.bars((x, x), (y / reach, y * reach) if self.log_y else (y - reach, y + reach), colour)
        self.points(x, y, colour, label, marker=marker, size=size)

    def level(self, y: float) -> None:
        """A thin grey line right across."""
        self.line([-np.inf, np.inf], y, colour=GREY, size=0.8)

    def stripe(self, low: float, high: float, label: str | None = None) -> None:
        """A grey band right across."""
        self.area([-np.inf, np.inf], low, high, opacity=0.15, label=label)

    @property
    def keys(self) -> dict[str, Pen]:
        return {mark.label: mark.pen for mark in self.marks if mark.label}

    @property
    def x_range(self) -> tuple[float, float]:
        return _range([mark.x for mark in self.marks], self.x_limits, self.x_within, self.log_x)

    @property
    def y_range(self) -> tuple[float, float]:
        values = [y for mark in self.marks for y in (mark.y, mark.top) if y is not None]
        return _range(values, self.y_limits, self.y_within, self.log_y)

    def inside(self, mark: Mark) -> list[np.ndarray]:
        """Its x, y and any top, with ±∞ at the chart's edges, and nothing too low for a log scale."""
        ranges = (self.x_range, self.y_range, self.y_range)
        parts = [
            np.nan_to_num(values, nan=np.nan, neginf=low, posinf=high)
            for values, (low, high) in zip((mark.x, mark.y, mark.top), ranges, strict=True)
            if values is not None
        ]
        return [parts[0], *(np.maximum(y, ranges[1][0] / 10) if self.log_y else y for y in parts[1:])]

    def _add(self, pen: Pen, x: Any, y: Any, top: Any = None, label: str | None = None) -> None:
        given = [np.atleast_1d(np.asarray(values, float)) for values in (on_axis(x), y, top) if values is not None]
        x, y, *rest = np.broadcast_arrays(*given)
        self.marks.append(Mark(pen, x, y, rest[0] if rest else None, label))


def _range(parts: list[np.ndarray], limits: Limits, within: tuple[float, float], log: bool) -> tuple[float, float]:
    if log:
        low, high = _range([np.log10(part[part > 0]) for part in parts], (None, None), (-300, 300), False)
        return limits[0] or 10**low, limits[1] or 10**high
    values = np.concatenate([*parts, [limit for limit in limits if limit is not None]])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    margin = 0.04 * (high - low) if high - low > 1e-12 * abs(high) else max(0.001 * abs(high), 0.5)
    low = max(low - margin, within[0]) if limits[0] is None else limits[0]
    high = min(high + margin, within[1]) if limits[1] is None else limits[1]
    return (low, high) if high > low else (low, low + max(abs(low), 1.0))


def against(settings: Sequence[Any], x_label: str, y_label: str, ideal: float = 0.0, height: float = 2.3) -> Chart:
    """With the settings evenly spaced from 0, and a line at the `ideal` value."""
    chart = Chart(x_label, y_label, height, x_limits=(-0.4, len(settings) - 0.5))
    chart.x_ticks = dict(enumerate(map(setting_text, settings)))
    chart.level(ideal)
    return chart


# Writes a `Chart` as SVG. Lengths are in points.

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
    usual = _log_ticks(x0, x1) if chart.log_x else _ticks(x0, x1, chart.x_label in TIMES, 36)
    x_ticks = usual if chart.x_ticks is None else chart.x_ticks
    # Rows that are named, and not numbered, are read as text is.
    y_size = LABEL_SIZE if chart.y_ticks and not chart.y_label else TICK_SIZE
    longest = ASPECT * y_size * max((len(line) for text in y_ticks.values() for line in text.split("\n")), default=0)
    left = min(max(longest, 20 * bool(y_ticks)) + 7 + 15 * bool(chart.y_label), 0.6 * width)
    right, top, bottom = width - 14, 6, height - (34 if chart.x_label else 8)
    across, up = partial(_along, x0, x1, chart.log_x, left, right), partial(_along, y0, y1, chart.log_y, bottom, top)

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


def _along(low: float, high: float, log: bool, start: float, end: float, values: np.ndarray | float) -> np.ndarray:
    """Where values lie on an axis that runs from `start` to `end`."""
    first, last, places = map(np.log if log else np.asarray, (low, high, values))
    return np.clip(start + (places - first) / (last - first) * (end - start), -1e4, 1e4)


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
