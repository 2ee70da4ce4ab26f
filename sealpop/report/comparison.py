"""The report of a comparison between engines."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from sealpop.compare import Comparison
from sealpop.report.bias import add_bias_panel
from sealpop.report.fit import add_diagnostics, add_posteriors, model_title
from sealpop.report.page import Page
from sealpop.report.priors import add_prior_checks
from sealpop.report.style import GREY, line, panel
from sealpop.results.words import answer

SHOWN = ["engine", "quantity", "difference_sd", "mcse", "sd_ratio", "overlap", "wasserstein_sd", "verdict"]


def comparison_page(comparison: Comparison) -> Page:
    reference, fits = comparison.reference, list(comparison.fits.values())
    page = Page(
        f"{model_title(reference)}: how far the engines agree",
        [*(comparison.sentence(fit.engine) for fit in comparison.others), answer(reference)],
        [f"{fit.engine}: {problem}" for fit in fits for problem in fit.problems] + reference.cautions,
    )
    page.section(
        "Agreement",
        f"Differences are from {reference.engine}, in its posterior SDs. An engine agrees only if it is shown to "
        f"have {comparison.margin}. Bars are two Monte Carlo errors each way, and the grey band is the margin. "
        "The file agreement.csv has every year and region.",
    )
    page.figures(_differences(comparison))
    page.table(comparison.headline[SHOWN])
    if comparison.bias is not None:
        add_bias_panel(page, comparison.bias)
    add_posteriors(page, fits)
    add_prior_checks(page, reference)
    add_diagnostics(page, fits)
    return page


def _differences(comparison: Comparison) -> Iterator[tuple[str, Figure]]:
    for index, fit in enumerate(comparison.others, 1):
        rows = comparison.headline[comparison.headline["engine"] == fit.engine]
        if rows.empty:
            continue
        figure, axes = panel("Difference in means (SDs)", "", height=0.8 + 0.19 * len(rows))
        box = axes.get_position()
        axes.set_position((0.36, box.y0, 0.6, box.height))
        axes.axvspan(-comparison.margin.mean, comparison.margin.mean, color=GREY, alpha=0.2, lw=0)
        places = -np.arange(len(rows))
        axes.errorbar(rows["difference_sd"], places, xerr=2 * rows["mcse"], fmt="o", ms=3, color=line(index)["color"])
        axes.set_yticks(places, rows["quantity"], parse_math=False)
        yield f"{fit.engine} minus {comparison.reference.engine}", figure
