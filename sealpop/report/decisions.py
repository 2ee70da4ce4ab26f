"""The reports of model selection, of a forecast and of a hindcast."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sealpop.compare.hindcast import WALK, Hindcast
from sealpop.compare.selection import Selection
from sealpop.data.times import Time, on_axis
from sealpop.report.chart import COLOURS, GREY, Chart
from sealpop.report.fit import model_title
from sealpop.report.page import Page
from sealpop.report.posteriors import (
    MAX_REGIONS_SHOWN,
    about_method_changes,
    add_data,
    axis_label,
    leading,
    over_time,
    signals,
    trajectory,
)
from sealpop.results import Fit
from sealpop.results.forecast import Forecast
from sealpop.results.posterior import TOTAL

# Counts that span more than this factor are drawn on a log scale.
WIDE_RANGE = 20


def labelled(fits: dict[str, Fit]) -> list[Fit]:
    """So that a legend names the models, and not their engine."""
    return [replace(fit, engine=name) for name, fit in fits.items()]


def selection_page(selection: Selection) -> Page:
    page = Page("Which model do the data favour?", selection.findings, selection.problems, [selection.verdict])
    page.files, table = {"selection": selection.table, "population": selection.population}, selection.shown
    page.section(
        "Evidence",
        "The evidence is the probability of the data under a model and its priors, so it is sensitive to those priors. "
        "The models are taken as equally probable beforehand.",
    )
    page.table(table.filter(regex="^(model|log_evidence|mcse|probability)"))
    first = next(iter(selection.fits.values()))
    names = [x for x in leading(first) if x in set(selection.population["quantity"])]
    if names or selection.quantity:
        page.section("Population under each model", "Lines are posterior means, and bands are 95% intervals.")
    summed = ", summed over the series" if first.separate_series else ""
    for caption, fits in {"all the data": selection.fits, "counts alone": selection.without_survey}.items():
        if (named := labelled(fits)) and names:
            page.figures(
                (f"{axis_label(x, first.model)}{summed}: {caption}", trajectory(named, first.model, x, TOTAL))
                for x in names
            )
    if selection.quantity:
        page.text(f"{axis_label(selection.quantity, first.model)} in {first.posterior.years[-1]}{summed}:")
        sizes = {f"{selection.quantity}_{name}": name for name in ("mean", "lower", "upper", "mcse")}
        page.table(table[["model", *sizes]].rename(columns=sizes))
    page.section(
        "Mean posterior AIC",
        "AIC and AICc of the counts at each draw's own path, averaged over the fit without surveys. They charge "
        "for parameters but not for states, so prefer the evidence.",
    )
    page.table(table.filter(regex="^(model|parameters|mean_log|aic)"))
    return page


def forecast_page(forecast: Forecast) -> Page:
    page = Page(f"{model_title(forecast.fit)}: a forecast", forecast.findings, forecast.problems, [forecast.verdict])
    page.files = {"population": forecast.population, "outlook": forecast.outlook, "scenarios": forecast.scenarios}
    if len(forecast.levels) > 1:
        below = "" if forecast.below is None else f" The chance of being below {forecast.below:,.10g} is for any year."
        page.section(
            "Catch options",
            f"Sizes are of all ages in {forecast.posterior.years[-1]}. A shortfall is a year in which a region has too "
            f"few animals for its removals.{below} The rest of this page is for “{forecast.levels[0].name}”.",
        )
        page.table(forecast.shown_scenarios)
        page.figures([("Medians and 95% intervals, by catch option", levels_figure(forecast))])
    page.section(
        "Population over time",
        "Bands are 95% intervals. They hold the uncertainty in the parameters and the chance in the dynamics, "
        "and assume that the model stays true.",
        *about_method_changes(forecast.fit),
    )
    page.figures(_paths(forecast))
    page.section("Decline and Potential Biological Removal (PBR)" if forecast.has_limit else "The chance of decline")
    page.table(forecast.brief)
    return page


def levels_figure(forecast: Forecast) -> Chart:
    levels = sorted(forecast.levels, key=lambda level: level.row["removals"])
    chart = over_time(levels[0].path["year"].tolist(), axis_label(forecast.quantity, forecast.fit.model))
    for index, level in enumerate(levels):
        chart.band(level.path["year"], level.path.rename(columns={"median": "mean"}), index, level.name)
    if forecast.below is not None:
        chart.level(forecast.below)
    return chart


def _paths(forecast: Forecast) -> Iterator[tuple[str, Chart]]:
    regions = forecast.posterior.regions
    for name in dict.fromkeys((forecast.quantity, *signals(forecast.fit))):
        for region in (TOTAL, *regions[:MAX_REGIONS_SHOWN]) if len(regions) > 1 else regions:
            where = f": {region}" if len(regions) > 1 else ""
            yield axis_label(name, forecast.fit.model) + where, outlook(forecast, name, region)


def outlook(forecast: Forecast, name: str, region: str) -> Chart:
    table, start = forecast.population, forecast.fit.posterior.years[-1]
    rows = table[(table["quantity"] == name) & (table["region"] == region)]
    chart = over_time(forecast.posterior.years, axis_label(name, forecast.fit.model))
    parts = {"fitted": rows[rows["year"] <= start], "forecast": rows[rows["year"] >= start]}
    for index, (label, option_rows) in enumerate(parts.items()):
        chart.area(option_rows["year"], option_rows["lower"], option_rows["upper"], COLOURS[index])
        chart.line(option_rows["year"], option_rows["mean"], index, label)
    add_data(chart, [forecast.fit], forecast.fit.model, name, region)
    return chart


def hindcast_page(hindcast: Hindcast) -> Page:
    page = Page("How well would these forecasts have done?", hindcast.findings, hindcast.problems)
    page.files = {"hindcast": hindcast.predictions, "scores": hindcast.scores}
    page.files |= {"retrospective": hindcast.retrospective, "mohns_rho": hindcast.mohns_rho}
    page.section(
        "By horizon",
        "The log score is the log of the probability that a forecast gave to the value that came, so higher is better. "
        "The gain is over a random walk with drift. Its standard error comes from the differences between times.",
    )
    measures = {"coverage_95": "Share of values inside their 95% interval", "log_score": "Mean log score"}
    page.figures(
        (f"{caption}: {stream}" if len(hindcast.streams) > 1 else caption, by_horizon(hindcast, measure, stream))
        for stream in hindcast.scores["stream"].unique()
        for measure, caption in measures.items()
    )
    page.table(hindcast.table)
    page.section("Predictions and data", "Bands are 95% intervals of the value, from origins that do not overlap.")
    regions = hindcast.predictions["region"].unique()[:MAX_REGIONS_SHOWN]
    page.figures((region, hindcast_figure(hindcast, region)) for region in regions)
    if len(hindcast.retrospective):
        page.section(
            "Retrospective",
            "Each line is the estimate from the data up to its last point. The band is the 95% interval from all the "
            "data. Lines that mostly end on one side of it show an estimate that is revised the same way each time.",
        )
        page.figures((name, retrospective_figure(hindcast, name)) for name in hindcast.retrospective["model"].unique())
    page.assumptions(hindcast.notes)
    return page


def retrospective_figure(hindcast: Hindcast, name: str | None = None) -> Chart:
    """For one model, by default the first."""
    name = name or hindcast.retrospective["model"].iloc[0]
    model, rows = hindcast.models[name], hindcast.retrospective[hindcast.retrospective["model"] == name]
    (_, full), *refits = rows.groupby("origin", sort=False)
    chart = over_time(model.counts.shown, axis_label(str(model.main_quantity), model))
    chart.band(full["year"], full, 0, "all the data")
    for k, (_, refit) in enumerate(refits):
        chart.line(refit["year"], refit["mean"], 0, None if k else "refits", colour=COLOURS[1])
        chart.points(refit["year"][-1:], refit["mean"][-1:], COLOURS[1])
    return chart


def by_horizon(hindcast: Hindcast, measure: str = "log_score", stream: str | None = None) -> Chart:
    """For one stream, by default the first that was scored."""
    scores = hindcast.scores[hindcast.scores["horizon"] != "all"]
    scores = scores[scores["stream"] == (stream or scores["stream"].iloc[0])]
    timed = next(iter(hindcast.models.values())).counts.times
    chart = Chart("Rows ahead" if timed else "Years ahead", "Mean log score" if measure == "log_score" else "Coverage")
    if (horizons := scores["horizon"].unique()).size <= 10:
        chart.x_ticks = {float(horizon): str(horizon) for horizon in horizons}
    if measure == "coverage_95":
        chart.level(0.95)
        chart.y_limits = (0.0, 1.02)
    names = list(hindcast.models)
    for name, model_scores in scores.groupby("model", sort=False):
        index = len(names) if name == WALK else names.index(str(name))
        colour = GREY if name == WALK else COLOURS[index % len(COLOURS)]
        chart.line(model_scores["horizon"], model_scores[measure], index, str(name), colour=colour)
        chart.points(model_scores["horizon"], model_scores[measure], colour)
    return chart


def hindcast_figure(hindcast: Hindcast, region: str) -> Chart:
    """The counts of one region, and the predictions from as many origins as can be told apart."""
    model = next(iter(hindcast.models.values()))
    rows, counts = hindcast.predictions, model.observed.counts
    rows, values = rows[rows["region"] == region], counts.values[:, counts.regions.index(region)]
    origins: list[Time] = []
    for origin in sorted(set(rows["origin"])):
        if not origins or counts.shown.index(origin) >= counts.shown.index(origins[-1]) + rows["horizon"].max():
            origins.append(origin)
    label = "Count" if len(hindcast.streams) == 1 else axis_label(rows["stream"].iloc[0], model)
    chart = over_time(counts.shown, label)
    widening = np.array([-0.4, 0.4]) * np.diff(counts.as_numbers).min()
    for index, name in enumerate(hindcast.models):
        for origin in origins:
            forecasts = rows[(rows["model"] == name) & (rows["origin"] == origin)]
            # A lone prediction is widened, so that its band shows.
            forecasts = (
                forecasts
                if len(forecasts) != 1
                else forecasts.iloc[[0, 0]].assign(year=on_axis(forecasts["year"]) + widening)
            )
            chart.band(forecasts["year"], forecasts, index, name if origin == origins[0] else None)
    chart.points(counts.shown, values, label="data")
    least, most = np.nanmin(values), max(np.nanmax(values), rows["upper"].max())
    if least >= 0 and most > WIDE_RANGE * max(least, 1):
        # Zeros have no place on a log scale, so they sit on its floor.
        chart.log_y, floor = True, max(0.7 * min(least, rows["lower"].min()), 0.5)
        chart.y_limits = (floor, None)
        if (values == 0).any():
            chart.points(on_axis(counts.shown)[values == 0], floor, label="none counted", marker="s")
    return chart
