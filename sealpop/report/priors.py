"""Report sections on the priors: what they predict by themselves, and how much the answer leans on them."""

from collections.abc import Iterator

import numpy as np

from sealpop.forward.simulation import prior_predictive
from sealpop.models import Model
from sealpop.report.chart import GREY, Chart
from sealpop.report.page import Page
from sealpop.report.posteriors import MAX_REGIONS_SHOWN, axis_label, column_caption, over_time
from sealpop.results import Fit
from sealpop.results.readable import trusted
from sealpop.results.sample import affordable_paths
from sealpop.results.sensitivity import THRESHOLD

SIMULATIONS = 1000


def add_prior_checks(page: Page, fit: Fit) -> None:
    if fit.model is None:
        return
    model, size = fit.model, affordable_paths(fit.model.counts, SIMULATIONS)
    bands = np.quantile(prior_predictive(model, size), [0.025, 0.25, 0.75, 0.975], axis=-1)
    data = model.observed.counts
    outside = ((data.values < bands[0]) | (data.values > bands[-1]))[data.seen & ~model.observed.in_first_prior]
    first = " and the first counts" * bool(model.in_first_prior.any())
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
