"""The report of one fit: the answer first, and how far to trust it after. Other reports share its sections."""

from collections.abc import Iterator, Sequence
from itertools import batched

import numpy as np
import pandas as pd

from sealpop.data.counts import is_rate
from sealpop.engines import engine_label, engine_name
from sealpop.models import Model
from sealpop.models.model import Curves
from sealpop.models.streams import SURVEYS
from sealpop.report.chart import COLOURS, GREY, Chart
from sealpop.report.page import Page, first_few
from sealpop.report.posteriors import (
    MAX_MARGINALS,
    MAX_REGIONS_SHOWN,
    about_method_changes,
    about_scale,
    axis_label,
    caption,
    column_caption,
    leading,
    log_trajectories,
    natural_range,
    over_time,
    priors_and_posteriors,
    spread_of,
    trajectories,
)
from sealpop.report.words import ESTIMATES, answer, diagnosis, estimates, leaning, relaxation
from sealpop.results import Fit, Posterior
from sealpop.results.checks import THRESHOLD
from sealpop.results.posterior import TOTAL
from sealpop.results.sample import affordable_paths
from sealpop.results.simulation import prior_predictive
from sealpop.results.tables import trusted
from sealpop.results.wording import NOTHING, capitalised, error_text, probability, rounded_interval

CURVE_DRAWS = 1000


def fit_page(fit: Fit) -> Page:
    title = f"{model_title(fit)}, fitted by {engine_name(fit.engine)}"
    page = Page(title, [f"{answer(fit)} {leaning(fit)}".strip()], [*fit.problems, *fit.cautions], first=[fit.verdict])
    add_regions(page, fit)
    page.section("Estimates", "Posterior means, SDs and 95% intervals, to the digits that the intervals support.")
    page.table(estimates(fit), fit.model)
    add_trajectories(page, [fit])
    add_years_by_region(page, fit)
    _add_own_figures(page, fit)
    _add_marginals(page, fit)
    add_years(page, fit)
    add_fit_to_data(page, fit)
    add_prior_checks(page, fit)
    add_pairs(page, fit)
    add_diagnostics(page, [fit])
    return page


def model_title(fit: Fit) -> str:
    return "The model" if fit.model is None else fit.model.title


def add_trajectories(page: Page, fits: Sequence[Fit]) -> None:
    first, model = fits[0], fits[0].model
    if not first.posterior.population:
        return
    counted, shown = model is not None and model.whole_numbers, len(first.posterior.regions)
    some = first_few(MAX_REGIONS_SHOWN, shown, "regions")
    heading = "Population over time" if counted else "The state over time"
    page.section(
        heading, f"Lines are posterior means, and bands are 95% intervals.{some}", *about_method_changes(first)
    )
    page.figures(trajectories(fits, model, leading(first)))
    if counted and len(fits) == 1 and (first.population["mean"] > 0).any():
        some = first_few(len(COLOURS), shown, "regions")
        page.text(f"The same on a log scale, where steady growth is a straight line.{some}")
        page.figures(log_trajectories(first))
    others = [name for name in first.posterior.population if name not in leading(first)]
    if changing := [name for name in others if is_rate(name) or name == "capacity"]:
        page.section("Rates over time", "A rate for all regions is their mean.")
        page.figures(trajectories(fits, model, changing))


def _add_marginals(page: Page, fit: Fit) -> None:
    if size := len(fit.posterior.labels):
        some = first_few(MAX_MARGINALS, size, "parameters")
        page.section("Prior against posterior", f"Where a posterior follows the grey prior, the data say little.{some}")
        page.figures(priors_and_posteriors([fit], fit.model))


def _add_own_figures(page: Page, fit: Fit) -> None:
    for curves in own_curves(fit):
        page.section(curves.heading, curves.text)
        page.figures(curve_charts(curves))
        if curves.table in fit.tables:
            page.table(
                trusted(fit.tables[curves.table].drop(columns="ess", errors="ignore"), fit.errors_hold), fit.model
            )


def own_curves(fit: Fit) -> list[Curves]:
    if fit.model is None or not fit.posterior.population:
        return []
    drawn = fit.posterior.take(fit.posterior.evenly(affordable_paths(fit.model.counts, CURVE_DRAWS)))
    return fit.model.curves(fit.model.params(drawn.theta), drawn.population)


def curve_charts(curves: Curves) -> Iterator[tuple[str, Chart]]:
    for curve in curves.panels[-MAX_REGIONS_SHOWN - 1 :]:
        rows = spread_of(curve.draws)
        chart = Chart(curves.x_label, curves.y_label, 2.4, x_within=(curve.x[0], np.inf))
        if curve.seen is not None:
            chart.area(curve.seen, -np.inf, np.inf, GREY, 0.15, "the range so far")
        chart.band(curve.x, rows, label="estimate")
        chart.y_within = natural_range(np.r_[rows["lower"], rows["upper"]])
        yield curve.caption, chart


def add_diagnostics(page: Page, fits: Sequence[Fit]) -> None:
    page.section("Diagnostics")
    for fit in fits:
        page.text((f"{capitalised(engine_label(fit.engine))}: " if len(fits) > 1 else "") + diagnosis(fit))
        page.text(*fit.notes)
    if len(fits) == 1:
        page.text(
            "The gap between two halves of the runs, halved, should be of the order of the Monte Carlo error. An "
            "overlap near 1 means that the data have left the prior as it was."
        )
        page.table(trusted(fits[0].summary.drop(columns=ESTIMATES[1:-1]), fits[0].errors_hold), fits[0].model)
    page.figures(figure for fit in fits for figure in ancestors(fit))
    for fit in fits:
        if sentences := relaxation(fit):
            page.section("The relaxation's own error", "NUTS treats whole numbers as continuous.", *sentences)
            if fit.diagnostics["relaxation"]["reliable"]:
                page.table(trusted(pd.DataFrame(fit.diagnostics["relaxation"]["errors"]), fit.errors_hold), fit.model)
    page.assumptions(fits[0].model.counts.notes if fits[0].model else ())


def ancestors(fit: Fit, caption: str = "Ancestors dying out in an average run") -> Iterator[tuple[str, Chart]]:
    if years := fit.diagnostics.get("by_year"):
        chart = over_time(years["year"], "Particles (log scale)")
        chart.log_y = True
        names = {"ess": "ESS of the weights", "ancestors": "unique ancestors", "ancestral_ess": "ancestral ESS"}
        for index, key in enumerate(key for key in names if key in years):
            chart.line(years["year"], years[key], index, names[key])
        yield caption, chart


# The sections of a fit's report that an assessment quotes: sizes by region and year, and recent trends.

ALL = "All regions"
SIZES = ("pups", "adults", "total")
MOST_YEARS = 40
MOST_REGIONS = 24
# More do not fit across a page.
REGIONS_ACROSS = 5


def add_regions(page: Page, fit: Fit) -> None:
    """Only a model that reports recent trends is of a population that can be assessed."""
    if "recent_trends" not in fit.tables:
        return
    last, regions = fit.posterior.years[-1], _regions(fit)
    rows = fit.population.query("year == @last and quantity in @SIZES and region in @regions")
    page.section(f"Numbers in {last}", _reading(fit, rows))
    latest = _cells(rows, "region", "quantity").reindex(index=regions, columns=SIZES, fill_value=NOTHING)
    page.grid(latest.rename(index={TOTAL: ALL}, columns=lambda name: axis_label(name, fit.model)), "Region")

    if len(trends := fit.tables["recent_trends"].query("region in @regions")):
        _add_trends(page, fit, trends)


def _add_trends(page: Page, fit: Fit, trends: pd.DataFrame) -> None:
    rate, chance = (error_text(trends[name].max()) for name in ("mcse", "probability_of_decline_mcse"))
    page.section(
        "Recent trends",
        "The steady change, in percent a year, that leads from the first year's number to the last one's, with its 95% "
        "interval. These are the model's trends, and they are only as good as its fit to the data."
        + (f" Monte Carlo errors are at most {rate} in a rate and {chance} in a chance." if fit.errors_hold else ""),
    )
    for name, rows in trends.groupby("quantity", sort=False):
        page.caption(axis_label(str(name), fit.model))
        rates = rows[["percent_a_year", "lower", "upper", "mcse"]].fillna({"mcse": 0.0}).to_numpy()
        cells = {
            "Years": [f"{row.from_year}–{row.to_year}" for row in rows.itertuples()],
            "% a year": ["{} ({} to {})".format(*rounded_interval(*row)).replace("-", "−") for row in rates],
            "Chance of a decline": [probability(value) for value in rows["probability_of_decline"]],
        }
        page.grid(pd.DataFrame(cells, index=rows["region"].replace(TOTAL, ALL)), "Region")


def add_years_by_region(page: Page, fit: Fit) -> None:
    if "recent_trends" not in fit.tables:
        return
    years, regions = fit.posterior.years[-MOST_YEARS:], _regions(fit)
    rows = fit.population[fit.population["year"].isin(years) & fit.population["region"].isin(regions)]
    rows = rows[rows["quantity"].isin(SIZES[:2])]
    some = f" These are the last {MOST_YEARS} years." if len(fit.posterior.years) > MOST_YEARS else ""
    page.section("Numbers by region and year", f"{_reading(fit, rows)}{some} The file population.csv has them all.")
    for name in SIZES[:2]:
        page.caption(axis_label(name, fit.model))
        cells = _cells(rows[rows["quantity"] == name], "year", "region")
        for group in batched(regions, REGIONS_ACROSS):
            page.grid(cells[list(group)].rename(columns={TOTAL: ALL}), "Year")


def _regions(fit: Fit) -> list[str]:
    regions = fit.posterior.regions
    return [*regions[:MOST_REGIONS], *([TOTAL] if len(regions) > 1 else [])]


def _cells(rows: pd.DataFrame, down: str, across: str) -> pd.DataFrame:
    """Each estimate with its interval, as one piece of text."""
    numbers = rows[["mean", "lower", "upper", "mcse"]].fillna({"mcse": 0.0}).to_numpy()
    texts = ["{} ({}–{})".format(*rounded_interval(*row)) for row in numbers]
    return rows.assign(text=texts).pivot(index=down, columns=across, values="text").fillna(NOTHING)


def _reading(fit: Fit, rows: pd.DataFrame) -> str:
    sentences = ["Posterior means, with 95% intervals in brackets.", about_scale(fit)]
    if fit.errors_hold and (worst := (rows["mcse"] / rows["sd"]).max()) > 0:
        sentences.append(f"The largest Monte Carlo error is {worst:.2g} of a posterior SD.")
    return " ".join(filter(None, sentences)) + first_few(MOST_REGIONS, len(fit.posterior.regions), "regions")


# Report sections that look beyond the marginal estimates: the fit to the data, and pairs of parameters.

MAX_PAIRED = 10
PAIR_DRAWS = 250


def add_fit_to_data(page: Page, fit: Fit) -> None:
    if fit.model is None or not fit.posterior.population:
        return
    page.section(
        "Does the model describe the data?",
        "Each value minus its posterior prediction, in predictive SDs. About 19 in 20 should lie in the grey band, "
        "and a long run on one side means that the model misses something.",
    )
    page.figures(_residuals(fit, fit.model))
    if len(checks := fit.checks):
        page.text(
            "Each check asks how often data replicated from the fit show a pattern as strongly as the real data do. "
            "It fails if that p-value is under its threshold, which a true model does at most twice that often."
        )
        shown = checks.assign(what_failed=checks["where"], threshold=checks["threshold"].map("{:g}".format))
        shown.loc[shown["passed"], "what_failed"] = ""
        page.table(
            shown[["check", "p_value", "mcse", "threshold", "passed", *(["what_failed"] if fit.verdict else [])]]
        )


def _residuals(fit: Fit, model: Model) -> Iterator[tuple[str, Chart]]:
    table = fit.tables["residuals"]
    for column in (*model.observed.counts.regions[:MAX_REGIONS_SHOWN], SURVEYS):
        if (rows := table[table["region"] == column]).empty:
            continue
        chart = over_time(fit.posterior.years, "Residual (SDs)", height=2.0)
        chart.stripe(-1.96, 1.96)
        chart.level(0)
        chart.points(rows["year"], rows["residual"], COLOURS[0])
        # So that a lone survey is seen in its place among the years.
        chart.line(fit.posterior.years, np.nan)
        yield column_caption(column, model), chart


def add_pairs(page: Page, fit: Fit) -> None:
    if (size := len(fit.posterior.parameters)) > 1:
        some = first_few(MAX_PAIRED, size, "parameters")
        page.section(
            "Pairs of parameters",
            f"Posterior draws, with each parameter's range on the diagonal and the correlations above it.{some}",
        )
        page.figures([("Every pair", pair_plot(fit.posterior))])


def pair_plot(posterior: Posterior) -> Chart:
    labels = list(posterior.parameters)[:MAX_PAIRED]
    values, weights = np.stack([posterior[label] for label in labels]), posterior.weights.normalised
    with np.errstate(all="ignore"):
        covariance = np.cov(values, aweights=weights, bias=True)
        correlation = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    points = values[:, posterior.evenly(PAIR_DRAWS)]
    low, high = points.min(axis=1), points.max(axis=1)
    points = 0.05 + 0.9 * (points - low[:, None]) / (high - low + 1e-300)[:, None]
    size = len(labels)
    inches = min(max(4, size), 8.5)
    chart = Chart("", "", inches, inches, (0, size), (0, size), x_ticks={}, y_ticks={})
    for row, column in zip(*np.tril_indices(size, -1), strict=True):
        chart.points(points[column] + column, points[row] + size - 1 - row, COLOURS[0], size=1.3, opacity=0.6)
        r = correlation[row, column]
        chart.texts.append((row + 0.5, size - 0.5 - column, f"{round(r, 2) + 0:.2f}" if np.isfinite(r) else "–"))
    for index, label in enumerate(labels):
        _, start, end = rounded_interval(low[index], low[index], high[index])
        lines = [*label.replace("[", "\n[", 1).split("\n", 1), f"{start} to", end]
        top = size - 0.5 - index + 0.1 * (len(lines) - 1)
        chart.texts += [(index + 0.5, top - 0.2 * place, text) for place, text in enumerate(lines)]
    edges = np.arange(size + 1)
    chart.bars((0, size), (edges, edges), GREY, 0.4)
    chart.bars((edges, edges), (0, size), GREY, 0.4)
    return chart


# Report sections on the priors: what they predict by themselves, and how much the answer leans on them.

SIMULATIONS = 1000


def add_prior_checks(page: Page, fit: Fit) -> None:
    if fit.model is None:
        return
    model, size = fit.model, affordable_paths(fit.model.counts, SIMULATIONS)
    bands = np.quantile(prior_predictive(model, size), [0.025, 0.25, 0.75, 0.975], axis=-1)
    data = model.observed.counts
    outside = ((data.values < bands[0]) | (data.values > bands[-1]))[data.seen & ~model.observed.in_first_prior]
    first = " and the first counts" if model.in_first_prior.any() else ""
    page.section(
        "What the priors alone predict",
        f"Data simulated {size:,} times from the priors{first} alone. {outside.sum()} of the {outside.size} "
        "values to be explained lie outside the 95% band; many would mean that the priors rule out these data.",
    )
    page.figures(_bands(model, bands, fit.quantities))
    # Power-scaling weighs paths by their likelihood.
    if not fit.paths_follow_likelihood or "sensitivity" not in fit.tables:
        return
    page.section(
        "How much the answer leans on the priors",
        "How far each posterior moves when the prior, or the likelihood, is raised to a power near 1 (power-scaling; "
        f"Kallioinen et al. 2024). From {THRESHOLD} up it is sensitive. Where both pull, they may be in conflict.",
        "A power leaves a flat prior as it was, and the pulls of several priors can cancel. So each prior is also "
        "shifted by itself. The squares of those moves add up to the priors' share of the posterior variance; from a "
        "half up, the priors lead.",
    )
    page.table(trusted(fit.tables["sensitivity"], fit.errors_hold), model)


def _bands(model: Model, bands: np.ndarray, names: list[str]) -> Iterator[tuple[str, Chart]]:
    counts = model.observed.counts
    for r, region in enumerate(counts.regions[:MAX_REGIONS_SHOWN]):
        chart = over_time(counts.shown, axis_label(names[r // len(model.counts.regions)], model), height=2.3)
        for low, high, opacity, label in ((0, 3, 0.2, "95% of the prior"), (1, 2, 0.45, "50% of the prior")):
            chart.area(counts.shown, bands[low, :, r], bands[high, :, r], GREY, opacity, label)
        chart.points(counts.shown, counts.values[:, r], label="data")
        if model.whole_numbers:
            chart.y_within = (0, np.inf)
        yield column_caption(region, model), chart


# The report section on what a sequential fit knew in each year.


def add_years(page: Page, fit: Fit) -> None:
    if "filtering" in fit.tables and fit.posterior.labels:
        page.section("As the data came in", "Each parameter, given the data up to that time, and no survey.")
        rows, labels = fit.tables["filtering"].groupby("quantity"), fit.posterior.labels[:MAX_REGIONS_SHOWN]
        page.figures((caption(x, fit.model), _banded(rows.get_group(x), x, "estimate")) for x in labels)
    if "predictions" in fit.tables:
        page.text("Each value, as predicted from the data before it.")
        groups = list(fit.tables["predictions"].groupby("region", sort=False))[:MAX_REGIONS_SHOWN]
        page.figures((str(region), _banded(rows, "Data", "prediction")) for region, rows in groups)


def _banded(rows: pd.DataFrame, y_label: str, name: str) -> Chart:
    chart = over_time(rows["year"].tolist(), y_label, height=2.2)
    chart.band(rows["year"], rows, label=name)
    if "count" in rows:
        chart.points(rows["year"], rows["count"], label="data")
    chart.y_within = natural_range(rows.filter(["lower", "upper", "count"]).to_numpy())
    return chart
