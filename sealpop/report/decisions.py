"""The reports of model selection and of a forecast."""

from collections.abc import Iterator
from dataclasses import replace

from matplotlib.figure import Figure

from sealpop.compare.selection import Selection
from sealpop.forward.projection import Forecast
from sealpop.report.fit import model_title
from sealpop.report.page import Page
from sealpop.report.posteriors import AXIS_LABELS, MAX_REGIONS_SHOWN, trajectory
from sealpop.report.style import GREY, band, legend, panel
from sealpop.results import Fit
from sealpop.results.posterior import TOTAL


def labelled(fits: dict[str, Fit]) -> list[Fit]:
    """So that a legend names the models, and not their engine."""
    return [replace(fit, engine=name) for name, fit in fits.items()]


def selection_page(selection: Selection) -> Page:
    page, table = Page("Which model do the data favour?", selection.findings, selection.problems), selection.table
    page.section(
        "Evidence",
        "The evidence is the probability of the data under a model and its priors, so it is sensitive to those priors. "
        "The models are taken as equally probable beforehand.",
    )
    page.table(table.filter(regex="^(model|log_evidence|mcse|probability)"))
    page.section("Population under each model", "Lines are posterior means, and bands are 95% intervals.")
    for caption, fits in {"all the data": selection.fits, "pup counts alone": selection.without_survey}.items():
        if named := labelled(fits):
            model = next(iter(selection.fits.values())).model
            page.figures(
                (f"{x.capitalize()}: {caption}", trajectory(named, model, x, TOTAL)) for x in ("pups", "adults")
            )
    page.table(table.filter(regex="^(model|adults_)"))
    page.section(
        "Mean posterior AIC",
        "AIC and AICc of the pup counts at each draw's own path, averaged over the fit without surveys. They charge "
        "for parameters but not for states, so prefer the evidence. --precision gives all models one count error.",
    )
    page.table(table.filter(regex="^(model|parameters|mean_log|aic)"))
    return page


def forecast_page(forecast: Forecast) -> Page:
    page = Page(f"{model_title(forecast.fit)}: a forecast", forecast.findings, forecast.problems)
    page.section(
        "Population over time",
        "Bands are 95% intervals. They hold the uncertainty in the parameters and the chance in births and deaths, "
        "and assume that the model and its rates stay true.",
    )
    page.figures(_paths(forecast))
    page.section("Decline and Potential Biological Removal, by region")
    page.table(forecast.outlook)
    return page


def _paths(forecast: Forecast) -> Iterator[tuple[str, Figure]]:
    regions = forecast.posterior.regions
    for name in ("total", "pups"):
        for region in (TOTAL, *regions[:MAX_REGIONS_SHOWN]) if len(regions) > 1 else regions:
            yield f"{AXIS_LABELS[name]}: {region}", outlook(forecast, name, region)


def outlook(forecast: Forecast, name: str, region: str) -> Figure:
    table, start = forecast.population, forecast.fit.posterior.years[-1]
    rows = table[(table["quantity"] == name) & (table["region"] == region)]
    figure, axes = panel("Year", AXIS_LABELS[name])
    parts = {"fitted": rows[rows["year"] <= start], "forecast": rows[rows["year"] >= start]}
    for index, (label, own) in enumerate(parts.items()):
        band(axes, own["year"], own, index, label)
    axes.axvline(start, color=GREY, linewidth=0.8)
    legend(axes)
    return figure
