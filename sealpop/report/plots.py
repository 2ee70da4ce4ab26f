"""What each result's `plot` method draws, with matplotlib."""

import inspect
import io
from collections.abc import Iterable
from functools import singledispatch
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from sealpop.arguments import warn_unused
from sealpop.compare import Comparison
from sealpop.compare.calibration import Calibration
from sealpop.compare.efficiency import Efficiency
from sealpop.compare.hindcast import Hindcast
from sealpop.compare.likelihood import Profile
from sealpop.compare.selection import Selection
from sealpop.compare.study import BiasStudy, ParticleStudy
from sealpop.compare.validate.result import Validation
from sealpop.data.table import suggestion
from sealpop.errors import ArgumentError, InputError
from sealpop.field.production import Production
from sealpop.field.resightings.processes import Mass
from sealpop.field.resightings.result import Resightings
from sealpop.field.trends import Trends
from sealpop.report import bias, budget, decisions, field, posteriors, studies
from sealpop.report.chart import TIMES, Chart
from sealpop.report.fit import curve_charts, own_curves
from sealpop.report.studies import profile_chart
from sealpop.results import Fit
from sealpop.results.forecast import Forecast
from sealpop.results.posterior import TOTAL
from sealpop.results.simulation import Simulation
from sealpop.smc.budget.result import Budget

# Draws a `Chart` with matplotlib, for results' `plot` methods.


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
    if chart.log_y:
        axes.set_yscale("log")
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


# What each result's `plot` method draws.


def _named(name: Any, choices: Iterable[Any]) -> Any:
    choices = list(choices)
    if name is not None and name not in choices:
        listed = ", ".join(map(str, choices[:20]))
        raise InputError(f"There is no {name!r} to plot; there are {listed}.{suggestion(str(name), map(str, choices))}")
    return choices[0] if name is None else name


def _overlaid(fits: list[Fit], quantity: str | None, region: str | None) -> Chart:
    first, model = fits[0].posterior, fits[0].model
    if f"{quantity}[{region}]" in first.parameters:
        quantity, region = f"{quantity}[{region}]", None
    own = {curves.y_label.lower().replace(" ", "_"): curves for curves in own_curves(fits[0])} if quantity else {}
    quantity = _named(quantity, [*first.population, *first.parameters, *own])
    if quantity not in (*first.population, *first.parameters):
        charts = dict(curve_charts(own[quantity]))
        return charts[_named(region, reversed(charts))]
    if quantity in first.parameters:
        warn_unused(["region"] * (region is not None), "on the plot of this parameter")
        return posteriors.marginal(fits, model, quantity)
    return posteriors.trajectory(fits, model, quantity, _named(region, [TOTAL, *first.regions]))


def plot(result: Any, *which: Any, **options: Any) -> Figure:
    draw = _chart.dispatch(type(result))
    try:
        inspect.signature(draw).bind(result, *which, **options)
    except TypeError as error:
        takes = ", ".join(list(inspect.signature(draw).parameters)[1:]) or "no arguments"
        raise ArgumentError(f"plot: {error}. This result's takes {takes}.") from None
    return figure(draw(result, *which, **options))


@singledispatch
def _chart(result: Any, *which: Any, **options: Any) -> Chart:
    raise InputError(f"A {type(result).__name__} has no figure.")


@_chart.register
def _(result: Fit, quantity: str | None = None, region: str | None = None) -> Chart:
    return _overlaid([result], quantity, region)


@_chart.register
def _(result: Profile) -> Chart:
    return profile_chart(result)


@_chart.register
def _(result: Comparison, quantity: str | None = None, region: str | None = None) -> Chart:
    return _overlaid(list(result.fits.values()), quantity, region)


@_chart.register
def _(result: Selection, quantity: str | None = None, region: str | None = None) -> Chart:
    return _overlaid(decisions.labelled(result.fits), quantity or result.quantity, region)


@_chart.register
def _(result: Simulation, quantity: str | None = None, region: str | None = None) -> Chart:
    return _overlaid([Fit(engine="truth", posterior=result.truth, model=result.model)], quantity, region)


@_chart.register
def _(result: Forecast, quantity: str | None = None, region: str | None = None) -> Chart:
    posterior = result.posterior
    return decisions.outlook(
        result, _named(quantity or result.quantity, posterior.population), _named(region, [TOTAL, *posterior.regions])
    )


@_chart.register
def _(result: Hindcast, region: str | None = None) -> Chart:
    if region in (scores := ("log_score", "coverage_95")):
        return decisions.by_horizon(result, region)
    return decisions.hindcast_figure(result, _named(region, [*result.predictions["region"].unique(), *scores]))


@_chart.register
def _(result: BiasStudy, quantity: str | None = None) -> Chart:
    if quantity is None:
        return (
            bias.total_bias(result) if result.is_limit or isinstance(result, ParticleStudy) else bias.trade_off(result)
        )
    return bias.bias_chart(result, _named(quantity, result.table["quantity"].unique()))


@_chart.register
def _(result: Budget) -> Chart:
    return budget.trade_off(result.tuning) if result.tuning else budget.by_step(result)


@_chart.register
def _(result: Calibration, quantity: str | None = None) -> Chart:
    return dict(studies.rank_figures(result))[_named(quantity, result.ranks)]


@_chart.register
def _(result: Efficiency, quantity: str | None = None, engine: str | None = None) -> Chart:
    if engine is None:
        return studies.all_engines(result, quantity and _named(quantity, result.table["quantity"].unique()))
    warn_unused(["quantity"] * (quantity is not None), "on the plot of one engine")
    return studies.one_engine(result, _named(engine, result.floors["engine"]))


@_chart.register
def _(result: Validation) -> Chart:
    for _, chart in (*studies.filtering_figures(result), *studies.evidence_figures(result)):
        return chart
    raise InputError("This validation has no filtering means or evidence to plot.")


@_chart.register
def _(result: Production, colony: str | None = None, year: int | None = None) -> Chart:
    rows = result.table[result.table["colony"] == _named(colony, result.table["colony"].unique())]
    return field.birth_curve(result, (rows["year"] == _named(year, rows["year"][::-1])).idxmax())


@_chart.register
def _(result: Trends, series: str | None = None) -> Chart:
    return field.trend_figure(
        result, _named(series, [name for name, one in result.series.items() if len(one.years)][::-1])
    )


@_chart.register
def _(result: Resightings, quantity: str | None = None, animal: str | None = None) -> Chart:
    if quantity is not None or not isinstance(result.model.condition, Mass):
        return _overlaid([result.fit], quantity, None)
    if animal is None:
        return field.pupping_figure(result)
    return field.mass_history(result, _named(str(animal), result.model.histories.animals))
