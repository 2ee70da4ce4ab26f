"""Report sections that look beyond the marginal estimates: pairs, residuals and demography."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from sealpop.report.page import Page
from sealpop.report.posteriors import MAX_REGIONS_SHOWN
from sealpop.report.style import COLOURS, GREY, line, panel
from sealpop.results import Fit, Posterior

MAX_PAIRED = 10
PAIR_DRAWS = 400


def add_checks(page: Page, fit: Fit) -> None:
    if len(fit.posterior.parameters) > 1:
        page.section("Pairs of parameters", "Posterior draws, with their correlations above the diagonal.")
        page.figures([("Pair plot", pair_plot(fit.posterior))])
    if fit.model is not None:
        page.section(
            "Residuals",
            "Each count minus its posterior prediction, in predictive SDs. About 19 in 20 should lie in the grey band, "
            "and a long run on one side means that the model misses something.",
        )
        page.figures(_residuals(fit))
    if "demography" in fit.tables:
        page.section(
            "Growth and age structure",
            "Intrinsic growth is the yearly multiplier of an uncrowded population. Shares are the stable age structure "
            "of pups and females; the last age includes all older ones.",
        )
        growth = fit.tables["growth"]
        figure, axes = panel("Year", "Adults over the year before's")
        axes.axhline(1, color=GREY, linewidth=0.8)
        axes.plot(growth["year"], growth["mean"], **line(0))
        axes.fill_between(
            *(growth[name].astype(float) for name in ("year", "lower", "upper")), color=COLOURS[0], alpha=0.2, lw=0
        )
        page.figures([("Growth rate", figure)])
        page.table(fit.tables["demography"].drop(columns="ess"))


def _residuals(fit: Fit) -> Iterator[tuple[str, Figure]]:
    for region, rows in list(fit.tables["residuals"].groupby("region", sort=False))[:MAX_REGIONS_SHOWN]:
        figure, axes = panel("Year", "Residual (SDs)", height=2.0)
        axes.axhspan(-1.96, 1.96, color=GREY, alpha=0.15, lw=0)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.plot(rows["year"], rows["residual"], "o", ms=3, color=COLOURS[0])
        yield str(region), figure


def pair_plot(posterior: Posterior) -> Figure:
    """One set of axes holds every panel, which draws far faster than a grid of them."""
    labels = list(posterior.parameters)[:MAX_PAIRED]
    values, weights = np.stack([posterior[label] for label in labels]), posterior.weights.normalised
    with np.errstate(all="ignore"):
        covariance = np.cov(values, aweights=weights, bias=True)
        correlation = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    points = values[:, posterior.evenly(PAIR_DRAWS)]
    low, high = points.min(axis=1), points.max(axis=1)
    points = 0.05 + 0.9 * (points - low[:, None]) / (high - low + 1e-300)[:, None]
    size, figure = len(labels), Figure(figsize=(8, 8))
    axes = figure.add_axes((0.22, 0.22, 0.77, 0.77))
    rows, columns = np.tril_indices(size, -1)
    x, y = points[columns] + columns[:, None], points[rows] + (size - 1 - rows)[:, None]
    axes.plot(x.ravel(), y.ravel(), ".", ms=1.5, alpha=0.5, color=COLOURS[0], rasterized=True)
    for row, column in zip(rows, columns, strict=True):
        r = correlation[row, column]
        axes.text(
            row + 0.5,
            size - 0.5 - column,
            f"{r:.2f}",
            ha="center",
            va="center",
            weight="bold" if abs(r) > 0.5 else None,
        )
    names = [
        f"{label}\n{start:,.5g} to {end:,.5g}"
        for label, start, end in zip(labels, *(map(_rounded, side) for side in (low, high)), strict=True)
    ]
    axes.set_xticks(np.arange(size) + 0.5, names, rotation=90, fontsize=9, parse_math=False)
    axes.set_yticks(np.arange(size) + 0.5, names[::-1], fontsize=9, parse_math=False)
    axes.hlines(range(size), 0, size, GREY, linewidth=0.4)
    axes.vlines(range(size), 0, size, GREY, linewidth=0.4)
    axes.set(xlim=(0, size), ylim=(0, size))
    return figure


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
