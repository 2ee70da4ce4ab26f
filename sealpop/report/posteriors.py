"""Figures of one or more fits of the same model, overlaid."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure

from sealpop.models import Model
from sealpop.report.style import GREY, band, legend, line, panel
from sealpop.results import Fit
from sealpop.results.checks import PRIOR_DRAWS, prior_draws
from sealpop.results.density import density, span
from sealpop.results.posterior import INTERVAL, TOTAL

MAX_REGIONS_SHOWN = 12
AXIS_LABELS = {"pups": "Pups born", "adults": "Seals aged 1 and over", "total": "All seals"}


def trajectories(fits: Sequence[Fit], model: Model | None) -> Iterator[tuple[str, Figure]]:
    """The counted quantity, then the adults, for each region and their total."""
    first = fits[0].posterior
    regions = first.regions[:MAX_REGIONS_SHOWN] + ((TOTAL,) if len(first.regions) > 1 else ())
    for name in list(first.population)[:2]:
        for region in regions:
            yield f"{name.capitalize()}: {region}", trajectory(fits, model, name, region)


def trajectory(fits: Sequence[Fit], model: Model | None, name: str, region: str) -> Figure:
    figure, axes = panel("Year", AXIS_LABELS.get(name, name))
    for index, fit in enumerate(fits):
        if name in fit.posterior.population:
            table = fit.population
            rows = table[(table["quantity"] == name) & (table["region"] == region)]
            band(axes, rows["year"], rows, index, fit.engine)
    if model is not None:
        counts = model.counts
        shown = tuple(range(len(counts.regions))) if region == TOTAL else (counts.regions.index(region),)
        if name == next(iter(fits[0].posterior.population)):
            axes.plot(counts.years, counts.values[:, shown].sum(axis=1), "ko", markersize=2.5, label="counts")
        for survey in model.surveys if name == "adults" else ():
            if set(survey.regions) == set(shown):
                draws = survey.estimate.sample(np.random.default_rng(0), PRIOR_DRAWS)
                axes.plot([survey.year] * 2, np.quantile(draws, INTERVAL), "k-", linewidth=1)
                axes.plot(survey.year, draws.mean(), "ks", markersize=4, label="survey")
    legend(axes)
    return figure


def priors_and_posteriors(fits: Sequence[Fit], model: Model | None) -> Iterator[tuple[str, Figure]]:
    for label in list(fits[0].posterior.parameters)[: 8 + MAX_REGIONS_SHOWN]:
        yield label, marginal(fits, model, label)


def marginal(fits: Sequence[Fit], model: Model | None, label: str) -> Figure:
    priors = {} if model is None else prior_draws(model)
    samples = {
        index: (fit.posterior[label], fit.posterior.weights.normalised)
        for index, fit in enumerate(fits)
        if label in fit.posterior
    }
    low, high = span(*samples.values(), tail=0.002)
    limits = low - (high - low) / 3, high + (high - low) / 3
    figure, axes = panel(label, "Density", height=2.2)
    if label in priors:
        # Estimated over its own range, so that it ends where the prior does.
        axes.fill_between(*density(priors[label], span(priors[label])), color=GREY, alpha=0.3, lw=0, label="prior")
    peaks = []
    for index, sample in samples.items():
        grid, height = density(sample, span(sample), bins=128)
        axes.plot(grid, height, label=fits[index].engine, **line(index))
        peaks.append(height.max())
    # A collapsed filter is a spike, which would flatten everything else.
    axes.set(xlim=limits, ylim=(0, 1.1 * min(max(peaks), 2.5 * peaks[0])), yticks=[])
    legend(axes)
    return figure
