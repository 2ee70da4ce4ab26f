"""What each result's `plot` method draws, with matplotlib."""

import inspect
from collections.abc import Iterable
from functools import singledispatch
from typing import Any

from matplotlib.figure import Figure

from sealpop.arguments import warn_unused
from sealpop.compare import Comparison
from sealpop.compare.bias import BiasStudy
from sealpop.compare.calibration import Calibration
from sealpop.compare.efficiency import Efficiency
from sealpop.compare.hindcast import Hindcast
from sealpop.compare.likelihood import Profile
from sealpop.compare.selection import Selection
from sealpop.compare.study.result import Study
from sealpop.compare.validate.result import Validation
from sealpop.data.table import suggestion
from sealpop.errors import ArgumentError, InputError
from sealpop.field.production import Production
from sealpop.field.resightings.processes import Mass
from sealpop.field.resightings.result import Resightings
from sealpop.field.trends import Trends
from sealpop.report import decisions, field, filter, posteriors, studies
from sealpop.report.chart import Chart
from sealpop.report.drawing import figure
from sealpop.report.fit import curve_charts, own_curves
from sealpop.results import Fit
from sealpop.results.forecast import Forecast
from sealpop.results.posterior import TOTAL
from sealpop.results.simulation import Simulation
from sealpop.smc.budget.result import Budget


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
    extra = {curves.y_label.lower().replace(" ", "_"): curves for curves in own_curves(fits[0])} if quantity else {}
    quantity = _named(quantity, [*first.population, *first.parameters, *extra])
    if quantity not in (*first.population, *first.parameters):
        charts = dict(curve_charts(extra[quantity]))
        return charts[_named(region, reversed(charts))]
    if quantity in first.parameters:
        warn_unused({"region": region}, "on the plot of this parameter")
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
def _(result: Fit | Comparison | Simulation, quantity: str | None = None, region: str | None = None) -> Chart:
    result = result.truth_as_fit if isinstance(result, Simulation) else result
    return _overlaid([result] if isinstance(result, Fit) else list(result.fits.values()), quantity, region)


@_chart.register
def _(result: Selection, quantity: str | None = None, region: str | None = None) -> Chart:
    return _overlaid(decisions.labelled(result.fits), quantity or result.quantity, region)


_chart.register(Profile, studies.profile_chart)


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
    if region == "retrospective":
        return decisions.retrospective_figure(result)
    choices = [*result.predictions["region"].unique(), *scores, "retrospective"]
    return decisions.hindcast_figure(result, _named(region, choices))


@_chart.register
def _(result: BiasStudy, quantity: str | None = None) -> Chart:
    if quantity is None:
        return filter.total_error(result)
    return filter.bias_chart(result, _named(quantity, result.table["quantity"].unique()))


@_chart.register
def _(result: Budget) -> Chart:
    return filter.trade_off(result.tuning) if result.tuning else filter.by_step(result)


@_chart.register
def _(result: Calibration, quantity: str | None = None) -> Chart:
    return dict(studies.rank_figures(result))[_named(quantity, result.ranks)]


@_chart.register
def _(result: Efficiency, quantity: str | None = None, engine: str | None = None) -> Chart:
    if engine is None:
        return studies.all_engines(result, quantity and _named(quantity, result.table["quantity"].unique()))
    warn_unused({"quantity": quantity}, "on the plot of one engine")
    return studies.one_engine(result, _named(engine, result.floors["engine"]))


@_chart.register
def _(result: Study, quantity: str | None = None, against: str | None = None) -> Chart:
    quantity = quantity and _named(quantity, result.table["quantity"].unique())
    against = _named(against, [*result.varied, "cost"])
    return (
        studies.against_cost(result, quantity)
        if against == "cost"
        else studies.against_setting(result, against, quantity)
    )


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
