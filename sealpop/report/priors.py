"""Report sections on the priors: what they predict by themselves, and how much the answer leans on them."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from sealpop.forward.simulation import prior_predictive
from sealpop.models import Model
from sealpop.report.page import Page
from sealpop.report.posteriors import AXIS_LABELS, MAX_REGIONS_SHOWN
from sealpop.report.style import GREY, legend, panel
from sealpop.results import Fit
from sealpop.results.sensitivity import THRESHOLD

SIMULATIONS = 1000


def add_prior_checks(page: Page, fit: Fit) -> None:
    if fit.model is None:
        return
    model = fit.model
    bands = np.quantile(prior_predictive(model, SIMULATIONS), [0.025, 0.25, 0.75, 0.975], axis=-1)
    judged = model.counts.seen & ~model.in_first_prior
    outside = ((model.counts.values < bands[0]) | (model.counts.values > bands[-1]))[judged]
    page.section(
        "Prior predictive check",
        f"Counts simulated {SIMULATIONS:,} times from the priors and the first counts alone. {outside.sum()} of the "
        f"{outside.size} later counts lie outside the 95% band; many would mean that the priors rule out these data.",
    )
    page.figures(_bands(model, bands, next(iter(fit.posterior.population))))
    page.section(
        "Prior sensitivity",
        "How far each posterior moves when the prior, or the likelihood, is raised to a power near 1 (power-scaling; "
        f"Kallioinen et al. 2024). From {THRESHOLD} up it is sensitive. Where both pull, they may be in conflict.",
    )
    page.table(fit.tables["sensitivity"])


def _bands(model: Model, bands: np.ndarray, name: str) -> Iterator[tuple[str, Figure]]:
    counts = model.counts
    for r, region in enumerate(counts.regions[:MAX_REGIONS_SHOWN]):
        figure, axes = panel("Year", AXIS_LABELS.get(name, name), height=2.3)
        for low, high, alpha, label in ((0, 3, 0.2, "95% of the prior"), (1, 2, 0.4, "50%")):
            axes.fill_between(counts.years, *bands[[low, high], :, r], color=GREY, alpha=alpha, lw=0, label=label)
        axes.plot(counts.years, counts.values[:, r], "ko", markersize=2.5, label="counts")
        legend(axes)
        yield region, figure
