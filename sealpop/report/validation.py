"""The report of a validation."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sealpop.compare.validation.ladder import Trial
from sealpop.compare.validation.reference import DRAWS, EVIDENCE, FILTERING
from sealpop.compare.validation.result import Validation
from sealpop.report.chart import COLOURS, GREY, Chart
from sealpop.report.page import Page
from sealpop.report.posteriors import over_time
from sealpop.results.wording import capitalised


def validation_page(validation: Validation) -> Page:
    verdict, *rest = validation.findings
    answers = [verdict, *(text for text in rest if text == validation.cause)]
    page = Page(f"Validation of {validation.algorithm} on {validation.model.name}", answers)
    page.text(*(text for text in rest if text not in answers), *validation.notes)
    if not validation.trials:
        return page
    fixed = ", ".join(f"{name} = {value:g}" for name, value in validation.parameters.items())
    page.section(
        "The tests",
        f"{f'It was given {fixed}. ' if fixed else ''}The reference on your data is {validation.method}.",
        "Each row has the bias that is the most errors from zero, in log evidence or in SDs of the exact distribution. "
        "Its error includes the reference's. The last figure is the bias that would have been caught anywhere.",
    )
    page.table(validation.table)
    if figures := list(filtering_figures(validation)):
        page.section("Filtering means", "The bias in each row, with two errors either side. Gaps are shaded.")
        page.figures(figures)
    if figures := list(evidence_figures(validation)):
        page.section(
            "Evidence",
            "The log of the runs' mean evidence, less the exact one, with two errors either side. It should be zero "
            "with any number of particles, but seems low when there are too few.",
        )
        page.figures(figures)
    means = validation.statistics.query(f"kind == '{DRAWS}' and feature == 'mean' and data == 'data'")
    if len(means):
        page.section("Posterior means", "On your data, in posterior SDs. validation.csv has their shapes and pairs.")
        page.table(means[["quantity", "bias", "mcse", "fails"]].rename(columns={"bias": "bias_sd"}), validation.model)
    return page


def filtering_figures(validation: Validation) -> Iterator[tuple[str, Chart]]:
    """For each data set, the series that strays the most."""
    for trial in validation.trials:
        table = trial.table.assign(fails=trial.wrong).query(f"kind == '{FILTERING}' and sound and defined")
        table = table[np.isfinite(table["bias"])]
        if trial.brief or not len(table):
            continue
        quantity = table["quantity"][(table["bias"].abs() / (table["mcse"] + 1e-9)).idxmax()]
        table, counts = table[table["quantity"] == quantity], trial.reference.model.observed.counts
        times = counts.as_numbers[table["row"]]
        chart = over_time(counts.shown, f"Bias of {quantity}, in SDs", height=2.2)
        half = np.diff(counts.as_numbers).min() / 2 if len(counts.years) > 1 else 0
        for time in counts.as_numbers[~counts.seen.all(axis=1)]:
            chart.area([time - half, time + half], -np.inf, np.inf, GREY, 0.15)
        _biases(chart, times, table)
        yield _caption(trial), chart


def evidence_figures(validation: Validation) -> Iterator[tuple[str, Chart]]:
    for trial in validation.trials:
        if trial.layout.evidence and not (trial.brief or trial.small):
            table = pd.concat([stage[stage["kind"] == EVIDENCE] for stage in trial.tables])
            table["fails"] = [False] * (len(table) - 1) + [trial.wrong[0]]
            ticks = {float(k): f"{batch.particles:,}" for k, batch in enumerate(trial.batches)}
            chart = Chart("Particles", "Bias of the log evidence", height=2.2, x_ticks=ticks)
            _biases(chart, np.array(list(ticks)), table)
            yield capitalised(trial.words), chart


def _biases(chart: Chart, x: np.ndarray, table: pd.DataFrame) -> None:
    bias, error, fails = (table[name].to_numpy() for name in ("bias", "mcse", "fails"))
    chart.level(0)
    for chosen, colour, label, marker in ((~fails, COLOURS[0], "Bias", "o"), (fails, COLOURS[1], "Fails", "s")):
        if chosen.any():
            chart.bars((x[chosen], x[chosen]), ((bias - 2 * error)[chosen], (bias + 2 * error)[chosen]), colour)
            chart.points(x[chosen], bias[chosen], colour, label, marker=marker)


def _caption(trial: Trial) -> str:
    return f"{capitalised(trial.words)}: {trial.batches[-1].runs} runs of {trial.batches[-1].particles:,} particles"
