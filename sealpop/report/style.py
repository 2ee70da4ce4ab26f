"""One look for every figure: small panels, and Okabe and Ito's colour-blind-safe palette."""

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", "-.", ":")
GREY = "#777777"


class Panel(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=130)
        return buffer.getvalue()


def line(index: int) -> dict[str, Any]:
    """Series differ in dash as well as colour."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)], "linewidth": 1.6}


def panel(x_label: str, y_label: str, height: float = 2.7) -> tuple[Figure, Axes]:
    figure = Panel(figsize=(4.0, height))
    axes = figure.add_axes((0.19, 0.48 / height, 0.77, 1 - 0.56 / height))
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel(x_label, fontsize=9, parse_math=False)
    axes.set_ylabel(y_label, fontsize=9, parse_math=False)
    axes.tick_params(labelsize=8)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value + 0:,.10g}"))
    if x_label == "Year":
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
        axes.xaxis.set_major_formatter("{x:.0f}")
    return figure, axes


def band(axes: Axes, x: Any, rows: Any, index: int = 0, label: str | None = None) -> None:
    """A table's mean as a line, between its lower and upper."""
    style = line(index)
    axes.plot(x, rows["mean"], label=label, **style)
    axes.fill_between(x, rows["lower"], rows["upper"], color=style["color"], alpha=0.2, lw=0)


def legend(axes: Axes, columns: int = 1) -> None:
    for text in axes.legend(fontsize=8, frameon=False, ncols=columns).get_texts():
        text.set_parse_math(False)
