"""The report of a calibration."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from sealpop.compare.calibration import FALSE_ALARM, Calibration
from sealpop.report.page import Page
from sealpop.report.style import GREY, line, panel


def calibration_page(calibration: Calibration) -> Page:
    page = Page(f"Calibration of {calibration.engine}", calibration.findings, calibration.problems)
    page.section(
        "Ranks of the truth",
        "Each line is the ranks' empirical distribution function minus the uniform one, and should stay in the grey "
        "band. A hump means biased estimates. Rising and then falling below zero means intervals that are too narrow; "
        f"the reverse, too wide. A correct engine fails some test here at most {FALSE_ALARM:.0%} of the time.",
    )
    page.figures(rank_figures(calibration))
    page.section("Coverage", "How often the central 50% and 95% intervals hold the truth.")
    page.table(calibration.table[[name for name in calibration.table if not name.endswith(("0_p", "5_p"))]])
    return page


def rank_figures(calibration: Calibration) -> Iterator[tuple[str, Figure]]:
    grid = np.linspace(0, 1, 201)
    for label, ranks in calibration.ranks.dropna().items():
        figure, axes = panel("Rank of the truth", "ECDF minus uniform", height=2.2)
        axes.axhspan(-calibration.band, calibration.band, color=GREY, alpha=0.2, lw=0)
        axes.plot(grid, np.searchsorted(np.sort(ranks), grid, side="right") / len(ranks) - grid, **line(0))
        yield str(label), figure
