"""Draws a `Chart` with matplotlib, for results' `plot` methods and for figures that are saved."""

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from sealpop.report.chart import TIMES, Chart


class Panel(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=130)
        return buffer.getvalue()


def figure(chart: Chart) -> Figure:
    drawn = Panel(figsize=(chart.width, chart.height), layout="constrained")
    axes = drawn.add_subplot()
    _frame(chart, axes)
    _draw(chart, axes)
    axes.set(xlim=chart.x_range, ylim=chart.y_range)
    if chart.keys:
        legend(axes)
    return drawn


def legend(axes: Axes, columns: int = 1) -> None:
    for text in axes.legend(fontsize=8, framealpha=0.7, ncols=columns).get_texts():
        text.set_parse_math(False)


def _frame(chart: Chart, axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel(chart.x_label, fontsize=9, parse_math=False)
    axes.set_ylabel(chart.y_label, fontsize=9, parse_math=False)
    axes.tick_params(which="both", labelsize=8)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value + 0:,.10g}"))
    if chart.x_label in TIMES:
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
        axes.xaxis.set_major_formatter("{x:.0f}")
    axes.set(**{name: "log" for name, log in (("xscale", chart.log_x), ("yscale", chart.log_y)) if log})
    for axis, ticks in ((axes.xaxis, chart.x_ticks), (axes.yaxis, chart.y_ticks)):
        if ticks is not None:
            axis.set_ticks(list(ticks), list(ticks.values()), parse_math=False)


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
