"""Report sections that look beyond the marginal estimates: the fit to the data, and pairs of parameters."""

from collections.abc import Iterator

import numpy as np

from sealpop.models import Model
from sealpop.models.surveys import SURVEYS
from sealpop.report.chart import COLOURS, GREY, Chart
from sealpop.report.page import Page
from sealpop.report.posteriors import MAX_REGIONS_SHOWN, column_caption, over_time
from sealpop.results import Fit, Posterior
from sealpop.results.wording import rounded_interval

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
        page.table(shown[["check", "p_value", "mcse", "threshold", "passed", *["what_failed"] * bool(fit.verdict)]])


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
        some = f" These are the first {MAX_PAIRED} of {size} parameters." * (size > MAX_PAIRED)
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
