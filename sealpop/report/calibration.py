"""The report of a calibration."""

from collections.abc import Iterator

import numpy as np

from sealpop.compare.calibration import FALSE_ALARM, Calibration
from sealpop.engines import engine_name
from sealpop.report.chart import Chart
from sealpop.report.page import Page
from sealpop.report.posteriors import caption


def calibration_page(calibration: Calibration) -> Page:
    page = Page(f"Calibration of {engine_name(calibration.engine)}", calibration.findings, calibration.problems)
    page.section(
        "Ranks of the truth",
        "Each line is the ranks' empirical distribution function minus the uniform one, and should stay in the grey "
        "band. A hump means biased estimates. Rising and then falling below zero means intervals that are too narrow; "
        f"the reverse, too wide. A correct engine fails some test here at most {FALSE_ALARM:.0%} of the time.",
    )
    model = calibration.model
    page.figures((caption(label, model), chart) for label, chart in rank_figures(calibration))
    page.section("Coverage", "How often the central 50% and 95% intervals hold the truth.")
    page.table(calibration.table[[name for name in calibration.table if not name.endswith(("0_p", "5_p"))]], model)
    return page


def rank_figures(calibration: Calibration) -> Iterator[tuple[str, Chart]]:
    grid = np.linspace(0, 1, 201)
    for label, ranks in calibration.ranks.dropna().items():
        chart = Chart("Rank of the truth", "Share below, less expected", height=2.2, x_limits=(0, 1))
        chart.stripe(-calibration.band, calibration.band)
        chart.line(grid, np.searchsorted(np.sort(ranks), grid, side="right") / len(ranks) - grid)
        yield str(label), chart
