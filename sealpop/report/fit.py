"""The report of one fit: the answer first, and how far to trust it after."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from sealpop.data.counts import is_rate
from sealpop.engines import engine_label, engine_name
from sealpop.models.model import Curves
from sealpop.report.chart import COLOURS, GREY, Chart
from sealpop.report.page import Page
from sealpop.report.posteriors import (
    MAX_MARGINALS,
    MAX_REGIONS_SHOWN,
    about_method_changes,
    leading,
    log_trajectories,
    natural_range,
    over_time,
    priors_and_posteriors,
    spread_of,
    trajectories,
)
from sealpop.report.sections import (
    add_fit_to_data,
    add_pairs,
    add_prior_checks,
    add_regions,
    add_years,
    add_years_by_region,
)
from sealpop.report.words import ESTIMATES, answer, diagnosis, estimates, leaning, relaxation
from sealpop.results import Fit
from sealpop.results.sample import affordable_paths
from sealpop.results.tables import trusted
from sealpop.results.wording import capitalised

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
    add_marginals(page, [fit])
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
    some = f" These are the first {MAX_REGIONS_SHOWN} of {shown} regions." if shown > MAX_REGIONS_SHOWN else ""
    heading = "Population over time" if counted else "The state over time"
    page.section(
        heading, f"Lines are posterior means, and bands are 95% intervals.{some}", *about_method_changes(first)
    )
    page.figures(trajectories(fits, model, leading(first)))
    if counted and len(fits) == 1 and (first.population["mean"] > 0).any():
        some = f" These are the first {len(COLOURS)} regions." if shown > len(COLOURS) else ""
        page.text(f"The same on a log scale, where steady growth is a straight line.{some}")
        page.figures(log_trajectories(first))
    others = [name for name in first.posterior.population if name not in leading(first)]
    if changing := [name for name in others if is_rate(name) or name == "capacity"]:
        page.section("Rates over time", "A rate for all regions is their mean.")
        page.figures(trajectories(fits, model, changing))


def add_marginals(page: Page, fits: Sequence[Fit]) -> None:
    if not (size := len(fits[0].posterior.labels)):
        return
    some = f" These are the first {MAX_MARGINALS} of {size} parameters." if size > MAX_MARGINALS else ""
    page.section("Prior against posterior", f"Where a posterior follows the grey prior, the data say little.{some}")
    page.figures(priors_and_posteriors(fits, fits[0].model))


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
    if fits[0].model is not None and fits[0].model.counts.notes:
        page.section("What was assumed", *fits[0].model.counts.notes)


def ancestors(fit: Fit, caption: str = "Ancestors dying out in an average run") -> Iterator[tuple[str, Chart]]:
    if years := fit.diagnostics.get("by_year"):
        chart = over_time(years["year"], "Particles (log scale)")
        chart.log_y = True
        names = {"ess": "ESS of the weights", "ancestors": "unique ancestors", "ancestral_ess": "ancestral ESS"}
        for index, key in enumerate(key for key in names if key in years):
            chart.line(years["year"], years[key], index, names[key])
        yield caption, chart
