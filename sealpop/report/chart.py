"""A small figure, described and not yet drawn.

A report has dozens, and matplotlib takes longer over them than the exact engine does over its fit.
So `svg` writes them for reports directly, and `style.figure` turns one into a matplotlib figure for `plot`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from sealpop.data.times import on_axis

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
        return _range([mark.x for mark in self.marks], self.x_limits, self.x_within)

    @property
    def y_range(self) -> tuple[float, float]:
        values = [y for mark in self.marks for y in (mark.y, mark.top) if y is not None]
        if not self.log_y:
            return _range(values, self.y_limits, self.y_within)
        low, high = _range([np.log10(y[y > 0]) for y in values], (None, None), (-300, 300))
        return self.y_limits[0] or 10**low, self.y_limits[1] or 10**high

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


def _range(parts: list[np.ndarray], limits: Limits, within: tuple[float, float]) -> tuple[float, float]:
    values = np.concatenate([*parts, [limit for limit in limits if limit is not None]])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    margin = 0.04 * (high - low) if high - low > 1e-12 * abs(high) else max(0.001 * abs(high), 0.5)
    low = max(low - margin, within[0]) if limits[0] is None else limits[0]
    high = min(high + margin, within[1]) if limits[1] is None else limits[1]
    return (low, high) if high > low else (low, low + max(abs(low), 1.0))
