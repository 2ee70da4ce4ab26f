"""The report of a comparison between engines."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sealpop.compare import Comparison, Margin
from sealpop.compare.agreement import SHOWN
from sealpop.compare.split import PARTS, part_of
from sealpop.report.bias import add_bias_panel
from sealpop.report.chart import COLOURS, Chart
from sealpop.report.fit import add_diagnostics, add_posteriors, model_title
from sealpop.report.page import Page
from sealpop.report.priors import add_prior_checks
from sealpop.results.wording import capitalised, engine_label, engine_name
from sealpop.results.words import answer

MOST_ROWS = 30
MARKERS = "osD^v"


def comparison_page(comparison: Comparison) -> Page:
    reference, fits, model = comparison.reference, list(comparison.fits.values()), comparison.model
    verdicts = [comparison.sentence(fit.engine) for fit in comparison.others]
    problems = [f"{capitalised(engine_name(fit.engine))}: {text}" for fit in fits if fit.model for text in fit.problems]
    warnings = [*comparison.notes, *problems, *reference.cautions]
    page = Page(
        f"{model_title(reference)}: how far the engines agree",
        [" ".join(said)] if (said := comparison.findings) else verdicts,
    )
    if said:
        rows = comparison.split[comparison.split["quantity"].isin(reference.headline)]
        parts = {name: part_of(rows, part) for part, name in PARTS.items() if f"{part}_sd" in rows}
        errors_hold = [fit.errors_hold for fit in fits if fit.engine == "liu-west"]
        page.figures(gap_charts(parts, comparison.margin, () if all(errors_hold) else [PARTS["too_few"]]))
        page.text(
            "Smoothing bias is the filter's limit, with infinitely many particles, minus the true posterior. Too few "
            "particles is the filter minus its limit. Bars are two Monte Carlo errors each way, where those can be "
            "trusted, and the grey band is the margin. The file split.csv has every year and region."
        )
    page.blocks += [("warning", text) for text in warnings]
    page.section(
        "Agreement",
        *(verdicts if said else ()),
        answer(reference),
        f"Differences are from {engine_name(reference.engine)}, in its posterior SDs. An engine agrees only if it is "
        f"shown to have {comparison.margin}. The verdict is on the method, and allows for its Monte Carlo error; "
        "“these draws” is on this very sample. The file agreement.csv has every year and region.",
    )
    headline = comparison.headline.assign(engine=comparison.headline["engine"].map(engine_label))
    if not said:
        rows = headline.rename(columns={"difference_sd": "bias_sd"})
        unsound = [engine_label(fit.engine) for fit in fits if not fit.errors_hold]
        page.figures(
            gap_charts({str(k): own for k, own in rows.groupby("engine", sort=False)}, comparison.margin, unsound)
        )
    for engine, rows in headline[SHOWN].groupby("engine", sort=False):
        page.text(f"{engine} minus {engine_label(reference.engine)}:")
        page.table(rows.drop(columns="engine"), model)
    if comparison.bias is not None:
        add_bias_panel(page, comparison.bias)
    add_posteriors(page, fits)
    add_prior_checks(page, reference)
    add_diagnostics(page, fits)
    return page


def gap_charts(series: dict[str, pd.DataFrame], margin: Margin, without_bars: Any = ()) -> Iterator[tuple[str, Chart]]:
    """A row for each quantity, and in it a point for each series: one panel for the means, and one for the SDs."""
    labels = list(dict.fromkeys(label for rows in series.values() for label in rows["quantity"]))
    places = {label: -float(row) for row, label in enumerate(labels[-MOST_ROWS:])}
    panels = {
        "Error in the mean": ("bias_sd", "mcse", "Posterior SDs", -margin.mean, margin.mean),
        "Error in the spread": ("sd_ratio", "sd_ratio_mcse", "Ratio of SDs", 1 / margin.sd_factor, margin.sd_factor),
    }
    for caption, (value, error, x_label, low, high) in panels.items() if places else ():
        chart = Chart(x_label, "", height=0.8 + 0.24 * len(places), width=4.6)
        chart.y_ticks, chart.y_limits = {y: label for label, y in places.items()}, (0.4 - len(places), 0.6)
        chart.x_within = (0.0 if value == "sd_ratio" else -np.inf, np.inf)
        chart.area([low, high], -np.inf, np.inf)
        for index, (name, rows) in enumerate(series.items()):
            rows, colour = rows[rows["quantity"].isin(places)], COLOURS[index % len(COLOURS)]
            x, y = rows[value], rows["quantity"].map(places) - 0.6 * ((index + 0.5) / len(series) - 0.5)
            if name not in without_bars:
                chart.bars((x - 2 * rows[error], x + 2 * rows[error]), (y, y), colour)
            chart.points(x, y, colour, name, size=4.5, marker=MARKERS[index % len(MARKERS)])
        yield caption, chart
