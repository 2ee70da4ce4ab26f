"""The reports of model selection, of a forecast and of a hindcast."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from sealpop.compare.hindcast import WALK, Hindcast
from sealpop.compare.selection import Selection
from sealpop.forward.projection import Forecast
from sealpop.report.fit import model_title
from sealpop.report.page import Page
from sealpop.report.posteriors import MAX_REGIONS_SHOWN, trajectory
from sealpop.report.style import GREY, band, legend, line, panel
from sealpop.results import Fit
from sealpop.results.posterior import TOTAL
from sealpop.results.wording import capitalised, plain_name, time_name

# Counts that span more than this factor are drawn on a log scale.
WIDE_RANGE = 20


def labelled(fits: dict[str, Fit]) -> list[Fit]:
    """So that a legend names the models, and not their engine."""
    return [replace(fit, engine=name) for name, fit in fits.items()]


def _title(name: str, fit: Fit) -> str:
    return capitalised(plain_name(name, fit.model))


def selection_page(selection: Selection) -> Page:
    page, table = Page("Which model do the data favour?", selection.findings, selection.problems), selection.table
    page.section(
        "Evidence",
        "The evidence is the probability of the data under a model and its priors, so it is sensitive to those priors. "
        "The models are taken as equally probable beforehand.",
    )
    page.table(table.filter(regex="^(model|log_evidence|mcse|probability)"))
    page.section("Population under each model", "Lines are posterior means, and bands are 95% intervals.")
    first = next(iter(selection.fits.values()))
    names = [x for x in list(first.posterior.population)[:2] if x in set(selection.population["quantity"])]
    for caption, fits in {"all the data": selection.fits, "counts alone": selection.without_survey}.items():
        if (named := labelled(fits)) and names:
            page.figures((f"{_title(x, first)}: {caption}", trajectory(named, first.model, x, TOTAL)) for x in names)
    if selection.quantity:
        page.text(f"{_title(selection.quantity, first)} in {first.posterior.years[-1]}:")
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
    page = Page(f"{model_title(forecast.fit)}: a forecast", forecast.findings, forecast.problems)
    page.section(
        "Population over time",
        "Bands are 95% intervals. They hold the uncertainty in the parameters and the chance in the dynamics, "
        "and assume that the model and its rates stay true.",
    )
    page.figures(_paths(forecast))
    page.section("Decline and Potential Biological Removal (PBR)" if forecast.has_limit else "The chance of decline")
    page.table(forecast.table)
    return page


def _paths(forecast: Forecast) -> Iterator[tuple[str, Figure]]:
    regions = forecast.posterior.regions
    for name in dict.fromkeys((forecast.quantity, next(iter(forecast.posterior.population)))):
        for region in (TOTAL, *regions[:MAX_REGIONS_SHOWN]) if len(regions) > 1 else regions:
            yield _title(name, forecast.fit) + f": {region}" * (len(regions) > 1), outlook(forecast, name, region)


def outlook(forecast: Forecast, name: str, region: str) -> Figure:
    table, start = forecast.population, forecast.fit.posterior.years[-1]
    rows = table[(table["quantity"] == name) & (table["region"] == region)]
    figure, axes = panel(time_name(start), _title(name, forecast.fit))
    parts = {"fitted": rows[rows["year"] <= start], "forecast": rows[rows["year"] >= start]}
    for index, (label, own) in enumerate(parts.items()):
        band(axes, own["year"], own, index, label)
    axes.axvline(start, color=GREY, linewidth=0.8)
    legend(axes)
    return figure


def hindcast_page(hindcast: Hindcast) -> Page:
    page = Page("How well would these forecasts have done?", hindcast.findings, hindcast.problems)
    page.section(
        "By horizon",
        "The log score is the log of the probability that a forecast gave to the count that came, so higher is better. "
        "The gain is over a random walk with drift. Its standard error comes from the differences between years.",
    )
    measures = {"coverage_95": "Share of counts inside their 95% interval", "log_score": "Mean log score"}
    page.figures((caption, by_horizon(hindcast, measure)) for measure, caption in measures.items())
    page.table(hindcast.scores)
    page.section("Predictions and counts", "Bands are 95% intervals of the count, from origins that do not overlap.")
    regions = hindcast.predictions["region"].unique()[:MAX_REGIONS_SHOWN]
    page.figures((region, hindcast_figure(hindcast, region)) for region in regions)
    if hindcast.notes:
        page.section("Notes", *hindcast.notes)
    return page


def by_horizon(hindcast: Hindcast, measure: str = "log_score") -> Figure:
    figure, axes = panel("Years ahead", "Mean log score" if measure == "log_score" else "Coverage")
    scores = hindcast.scores[hindcast.scores["horizon"] != "all"]
    for index, (name, own) in enumerate(scores.groupby("model", sort=False)):
        style = line(index) | ({"color": GREY} if name == WALK else {})
        axes.plot(own["horizon"].astype(int), own[measure], marker="o", markersize=3, label=name, **style)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    if measure == "coverage_95":
        axes.axhline(0.95, color="black", linewidth=0.6)
        axes.set_ylim(0, 1.02)
    legend(axes)
    return figure


def hindcast_figure(hindcast: Hindcast, region: str) -> Figure:
    """The counts of one region, and the predictions from as many origins as can be told apart."""
    rows, counts = hindcast.predictions, next(iter(hindcast.models.values())).counts
    rows, values = rows[rows["region"] == region], counts.values[:, counts.regions.index(region)]
    origins: list[int] = []
    for origin in sorted(set(rows["origin"])):
        if not origins or origin >= origins[-1] + rows["horizon"].max():
            origins.append(origin)
    figure, axes = panel(time_name(counts.first_year), "Count")
    for index, name in enumerate(hindcast.models):
        for origin in origins:
            own = rows[(rows["model"] == name) & (rows["origin"] == origin)]
            # A lone prediction is widened, so that its band shows.
            own = own if len(own) != 1 else own.iloc[[0, 0]].assign(year=own["year"].item() + np.array([-0.4, 0.4]))
            band(axes, own["year"], own, index, name if origin == origins[0] else None)
    axes.plot(counts.years, values, "ko", markersize=2.5, label="counts")
    if np.nanmin(values) >= 0 and max(np.nanmax(values), rows["upper"].max()) > WIDE_RANGE * max(np.nanmin(values), 1):
        axes.set_yscale("symlog", linthresh=1, linscale=0.3)
        axes.set_ylim(bottom=np.floor(0.7 * min(np.nanmin(values), rows["lower"].min())))
        axes.yaxis.set(major_locator=LogLocator(), minor_formatter=NullFormatter(), major_formatter="{x:,.0f}")
    legend(axes)
    return figure
