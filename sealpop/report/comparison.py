"""The report of a comparison between engines."""

import textwrap
from collections.abc import Iterator

import numpy as np
import pandas as pd

from sealpop.compare import Comparison
from sealpop.compare.agreement import SHOWN
from sealpop.compare.split import PARTS, trusted_split
from sealpop.engines import engine_label, engine_name
from sealpop.report.bias import add_bias_panel
from sealpop.report.budget import add_budget_panel
from sealpop.report.chart import COLOURS, MARKERS, Chart
from sealpop.report.fit import add_diagnostics, add_posteriors, model_title
from sealpop.report.page import Page
from sealpop.report.sections import add_prior_checks
from sealpop.report.words import answer, unconverged
from sealpop.results.wording import plain_name

MOST_ROWS = 30
# A longer label is wrapped, so that it need not shrink.
LABEL_LETTERS = 22


def comparison_page(comparison: Comparison) -> Page:
    reference, fits, findings = comparison.reference, list(comparison.fits.values()), comparison.findings
    verdicts = list(map(comparison.sentence, comparison.names))
    answers = [" ".join(comparison.needs), *([" ".join(findings)] if findings else verdicts)]
    page = Page(f"{model_title(reference)}: how far the engines agree", filter(None, answers))
    if findings:
        _add_split(page, comparison)
    problems = [unconverged(fit) for fit in fits if fit.model and fit.problems]
    page.warn(*comparison.notes, *problems, *reference.cautions)
    page.section(
        "Agreement",
        *(verdicts if findings else ()),
        answer(reference),
        f"Differences are from {engine_name(reference.engine)}, in its posterior SDs. An engine agrees only if it is "
        f"shown to have {comparison.margin}, and its shapes, tails and correlations show no material difference. "
        "The verdict is on the method, and allows for its Monte Carlo error, which is shown only where it holds; "
        "“these draws” is on this very sample. The file agreement.csv has every time and region.",
    )
    by_engine = {str(engine): rows for engine, rows in comparison.shown.groupby("engine", sort=False)}
    if not findings:
        series = {engine_label(k): rows.rename(columns={"difference_sd": "bias_sd"}) for k, rows in by_engine.items()}
        # An evidence is not measured in SDs.
        series = {k: kept for k, rows in series.items() if len(kept := rows[rows["quantity"] != "log_evidence"])}
        page.figures(gap_charts(series, comparison))
    for engine, rows in by_engine.items():
        page.text(f"Against {engine_name(reference.engine)}, {engine_name(engine)}:")
        page.table(rows[SHOWN].drop(columns="engine"), comparison.model)
    if comparison.budget:
        add_budget_panel(page, comparison.budget)
    if comparison.has_bias_panel and comparison.bias:
        add_bias_panel(page, comparison.bias)
    add_posteriors(page, fits)
    add_prior_checks(page, reference)
    add_diagnostics(page, fits)
    return page


def _add_split(page: Page, comparison: Comparison) -> None:
    rows = comparison.split[comparison.split["quantity"].isin(comparison.reference.headline)]
    parts = trusted_split(rows, comparison.reference, comparison.fits["limit"], comparison.fits.get("liu-west"))
    page.figures(gap_charts({PARTS[part]: rows for part, rows in parts.items()}, comparison))
    page.text(
        "Smoothing bias is the filter's limit, with infinitely many particles, minus the true posterior. Too few "
        "particles is the filter minus its limit. Bars are two Monte Carlo errors each way, where those can be "
        "trusted, and the grey band is the margin. The file split.csv has every time and region."
    )


def gap_charts(series: dict[str, pd.DataFrame], comparison: Comparison) -> Iterator[tuple[str, Chart]]:
    """A row for each quantity, and in it a point for each series: one panel for the means, and one for the SDs."""
    labels, margin = list(dict.fromkeys(x for rows in series.values() for x in rows["quantity"])), comparison.margin
    places = {label: -float(row) for row, label in enumerate(labels[-MOST_ROWS:])}
    names = {y: textwrap.fill(plain_name(label, comparison.model), LABEL_LETTERS) for label, y in places.items()}
    lines = max((name.count("\n") + 1 for name in names.values()), default=1)
    panels = {
        "Error in the mean": ("bias_sd", "mcse", "Posterior SDs", -margin.mean, margin.mean),
        "Error in the spread": ("sd_ratio", "sd_ratio_mcse", "Ratio of SDs", 1 / margin.sd_factor, margin.sd_factor),
    }
    for caption, (value, error, x_label, low, high) in panels.items() if places else ():
        chart = Chart(x_label, "", height=0.7 + (0.08 + 0.13 * lines) * len(places), width=4.6, y_ticks=names)
        chart.y_limits = (0.4 - len(places), 0.6)
        chart.x_within = (0.0 if value == "sd_ratio" else -np.inf, np.inf)
        chart.area([low, high], -np.inf, np.inf)
        for index, (name, rows) in enumerate(series.items()):
            rows, colour = rows[rows["quantity"].isin(places)], COLOURS[index % len(COLOURS)]
            x, y = rows[value], rows["quantity"].map(places) - 0.6 * ((index + 0.5) / len(series) - 0.5)
            if rows[error].notna().any():
                chart.bars((x - 2 * rows[error], x + 2 * rows[error]), (y, y), colour)
            chart.points(x, y, colour, name, size=4.5, marker=MARKERS[index % len(MARKERS)])
        yield caption, chart
