"""The report of one fit."""

from collections.abc import Iterator, Sequence

import pandas as pd
from matplotlib.figure import Figure

from sealpop.report.checks import add_checks
from sealpop.report.page import Page
from sealpop.report.posteriors import priors_and_posteriors, trajectories
from sealpop.report.priors import add_prior_checks
from sealpop.report.style import legend, line, panel
from sealpop.results import Fit
from sealpop.results.words import answer, diagnosis, relaxation


def fit_page(fit: Fit) -> Page:
    page = Page(f"{model_title(fit)}, fitted by {fit.engine}", [answer(fit)], [*fit.problems, *fit.cautions])
    page.section(
        "Estimates",
        "split_half is half the gap between two halves of the runs, and should be of the order of mcse. "
        "prior_overlap near 1 means that the data have left the prior as it was.",
    )
    page.table(fit.summary)
    add_posteriors(page, [fit])
    add_prior_checks(page, fit)
    add_checks(page, fit)
    add_diagnostics(page, [fit])
    return page


def model_title(fit: Fit) -> str:
    return "The model" if fit.model is None else f"The “{fit.model.name}” model"


def add_posteriors(page: Page, fits: Sequence[Fit]) -> None:
    model = fits[0].model
    if fits[0].posterior.population:
        page.section("Population over time", "Lines are posterior means, and bands are 95% intervals.")
        page.figures(trajectories(fits, model))
    page.section("Prior against posterior", "Where a posterior follows the grey prior, the data say little.")
    page.figures(priors_and_posteriors(fits, model))


def add_diagnostics(page: Page, fits: Sequence[Fit]) -> None:
    page.section("Diagnostics", *(f"{fit.engine}: {diagnosis(fit)}" for fit in fits))
    page.figures(figure for fit in fits for figure in _ancestors(fit))
    for fit in fits:
        if sentences := relaxation(fit):
            page.section("The relaxation's own error", "NUTS treats numbers of seals as continuous.", *sentences)
            if fit.diagnostics["relaxation"]["reliable"]:
                page.table(pd.DataFrame(fit.diagnostics["relaxation"]["errors"]))
    if fits[0].model is not None and fits[0].model.counts.notes:
        page.section("What was assumed", *fits[0].model.counts.notes)


def _ancestors(fit: Fit) -> Iterator[tuple[str, Figure]]:
    if years := fit.diagnostics.get("by_year"):
        figure, axes = panel("Year", "Particles")
        names = {"ess": "ESS of the weights", "ancestors": "unique ancestors", "ancestral_ess": "ancestral ESS"}
        for index, (key, name) in enumerate(names.items()):
            axes.plot(years["year"], years[key], label=name, **line(index))
        axes.set_yscale("log")
        legend(axes)
        yield "Ancestors dying out in an average run", figure
