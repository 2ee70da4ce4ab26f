"""The reports' look in matplotlib: small panels, with the colours and dashes of `chart`."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from sealpop.report.chart import COLOURS, DASHES, GREY, Chart, Pen
from sealpop.report.svg import CORNERS, TIMES

__all__ = ["COLOURS", "GREY", "band", "figure", "legend", "lift_legend", "line", "panel"]


class Panel(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=130)
        return buffer.getvalue()


def line(index: int) -> dict[str, Any]:
    """Series differ in dash as well as colour."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)], "linewidth": 1.6}


def panel(x_label: str, y_label: str, height: float = 2.7, width: float = 4.0) -> tuple[Figure, Axes]:
    drawn = Panel(figsize=(width, height))
    axes = drawn.add_axes((0.76 / width, 0.48 / height, 1 - 0.92 / width, 1 - 0.56 / height))
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel(x_label, fontsize=9, parse_math=False)
    axes.set_ylabel(y_label, fontsize=9, parse_math=False)
    axes.tick_params(labelsize=8)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value + 0:,.10g}"))
    if x_label in TIMES:
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
        axes.xaxis.set_major_formatter("{x:.0f}")
    return drawn, axes


def band(axes: Axes, x: Any, rows: Any, index: int = 0, label: str | None = None) -> None:
    """As `Chart.band`."""
    chart = Chart("", "")
    chart.band(x, rows, index, label)
    _draw(chart, axes)


def legend(axes: Axes, columns: int = 1) -> None:
    for text in axes.legend(fontsize=8, frameon=False, ncols=columns).get_texts():
        text.set_parse_math(False)


def figure(chart: Chart | Figure) -> Figure:
    if isinstance(chart, Figure):
        return chart
    drawn, axes = panel(chart.x_label, chart.y_label, chart.height, chart.width)
    _draw(chart, axes)
    if chart.log_y:
        axes.set_yscale("log")
    for axis, ticks in ((axes.xaxis, chart.x_ticks), (axes.yaxis, chart.y_ticks)):
        if ticks is not None:
            axis.set_ticks(list(ticks), list(ticks.values()), parse_math=False)
    axes.set(xlim=chart.x_range, ylim=chart.y_range)
    if chart.keys:
        legend(axes)
    return drawn


def _draw(chart: Chart, axes: Axes) -> None:
    for mark in chart.marks:
        pen, places = mark.pen, chart.inside(mark)
        look: dict[str, Any] = {"color": pen.colour, "alpha": pen.opacity, "label": mark.label}
        if pen.kind == "area":
            axes.fill_between(places[0], places[1], places[2], linewidth=0, **look)
        elif pen.kind == "line":
            axes.plot(*places, linestyle=pen.dash, linewidth=pen.size, **look)
        else:
            axes.plot(*places, pen.marker, markersize=pen.size, markeredgewidth=0, **look)
    for x, y, text in chart.texts:
        axes.text(x, y, text, ha="center", va="center", fontsize=9, parse_math=False)


def lift_legend(drawn: Figure) -> dict[str, Pen]:
    """Take a panel's legend off it, for the page to show. One that the page could not copy stays where it is."""
    found = [axes.get_legend() for axes in drawn.axes]
    if len(found) != 1 or (box := found[0]) is None or box.get_title().get_text():
        return {}
    handles, labels = drawn.axes[0].get_legend_handles_labels()
    pens = {label: pen for label, handle in zip(labels, handles, strict=True) if (pen := _pen(handle))}
    if list(pens) != [text.get_text() for text in box.get_texts()]:
        return {}
    box.remove()
    return pens


def _pen(handle: Any) -> Pen | None:
    handle = handle[0] if isinstance(handle, tuple) else handle  # Error bars come with their line.
    if isinstance(handle, PolyCollection | Patch):
        face: Any = tuple(np.ravel(handle.get_facecolor())[:4])
        return Pen("area", to_hex(face), opacity=face[3]) if face else None
    if not isinstance(handle, Line2D):
        return None
    colour = to_hex(handle.get_color())
    if handle.get_linestyle() != "None":
        return Pen("line", colour, handle.get_linewidth(), str(handle.get_linestyle()))
    solid = handle.get_marker() in ("o", *CORNERS) and to_hex(handle.get_markerfacecolor()) == colour
    return Pen("points", colour, handle.get_markersize(), marker=str(handle.get_marker())) if solid else None
