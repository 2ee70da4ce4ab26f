"""The reports of a calibration, of error against cost, of a validation and of a likelihood."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from sealpop.compare.calibration import FALSE_ALARM, Calibration
from sealpop.compare.efficiency import Efficiency
from sealpop.compare.likelihood import DROP, Profile
from sealpop.compare.validate.result import TESTED, Validation
from sealpop.compare.validate.sequential import Trial
from sealpop.compare.validate.statistics import DRAWS, EVIDENCE
from sealpop.engines import engine_label, engine_name
from sealpop.report.chart import BLACK, COLOURS, GREY, MARKERS, Chart
from sealpop.report.fit import model_title
from sealpop.report.page import Page
from sealpop.report.posteriors import caption, over_time
from sealpop.results.wording import capitalised, named

# The report of a calibration.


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


# The report of error against processor time.

# Beyond the least and greatest times, in powers of ten. It leaves room for two ticks.
MARGIN = 0.35
# The kinds of floor that are drawn. The others are only bounds.
FOUND = ("its limit", "levelled off")


def efficiency_page(efficiency: Efficiency) -> Page:
    lead, *each = efficiency.findings
    page = Page(f"{model_title(efficiency.reference)}: error against cost", [lead], efficiency.problems)
    page.text(*each)
    page.section(
        "Every engine",
        "The error is that of the posterior means, in posterior SDs, as a root mean square over the parameters and the "
        "main states. Each point is from independent fits at one effort, and its bar is two Monte Carlo errors "
        "each way. Times leave out start-up and compiling.",
    )
    page.figures([("Lower and further left is better", all_engines(efficiency))])
    page.section(
        "Bias and noise",
        "Noise is the scatter between fits. Bias is how far their average lies from the reference, and is drawn only "
        "where it is beyond chance. A floor is the bias that more effort would leave.",
    )
    page.figures((capitalised(engine_name(name)), one_engine(efficiency, name)) for name in efficiency.floors["engine"])
    page.table(efficiency.floors)
    page.section("Each effort", "efficiency.csv has each quantity on its own.")
    page.table(efficiency.overall)
    return page


def all_engines(efficiency: Efficiency, quantity: str | None = None) -> Chart:
    """Of one quantity, or of all together."""
    table = efficiency.overall if quantity is None else efficiency.table[efficiency.table["quantity"] == quantity]
    chart = replace(cost_axes(table), width=6.5, height=3.8)
    for index, (engine, rows) in enumerate(table.groupby("engine", sort=False)):
        x, y, colour = np.log10(rows["cpu_seconds"]), rows["rmse_sd"], COLOURS[index % len(COLOURS)]
        if quantity is None:
            # On the log scale, where a bar never reaches zero.
            reach = np.exp(2 * rows["rmse_mcse"] / y)
            chart.bars((x, x), (y / reach, y * reach), colour, 0.7)
        chart.line(x, y, index, size=1.2)
        chart.points(x, y, colour, engine_label(str(engine)), size=6.0, marker=MARKERS[index % len(MARKERS)])
    return chart


def one_engine(efficiency: Efficiency, engine: str) -> Chart:
    rows = efficiency.overall[efficiency.overall["engine"] == engine]
    chart, x = cost_axes(efficiency.overall), np.log10(rows["cpu_seconds"])
    chart.line(x, rows["rmse_sd"], 0, "error", colour=BLACK)
    for index, (part, y) in enumerate({"noise": rows["noise_sd"], "bias": rows["bias_sd"][rows["bias_shown"]]}.items()):
        if len(y):
            chart.line(x[y.index], y, index, size=0.8, dash="--")
            chart.points(x[y.index], y, COLOURS[index], part, size=5.0, marker=MARKERS[index])
    floor = efficiency.floors.set_index("engine").loc[engine]
    if floor["basis"] in FOUND:
        chart.line([-np.inf, np.inf], floor["floor_sd"], 0, "floor", colour=GREY, dash=":")
    return chart


def cost_axes(rows: pd.DataFrame) -> Chart:
    """Logarithmic, and wide enough for all these rows. The times are drawn as their logarithms."""
    low, high = np.log10(rows["cpu_seconds"].agg(["min", "max"])) + np.array([-MARGIN, MARGIN])
    ticks = [digit * 10.0**power for power in range(-4, 8) for digit in ((1, 3) if high - low > 1.5 else (1, 2, 5))]
    return Chart(
        "Processor seconds",
        "Error (posterior SDs)",
        x_limits=(low, high),
        y_limits=(rows["noise_sd"].min() / 2, 2 * rows["rmse_sd"].max()),
        x_ticks={float(np.log10(tick)): f"{tick:,g}" for tick in ticks if low <= np.log10(tick) <= high},
        log_y=True,
    )


# The report of a validation.


def validation_page(validation: Validation) -> Page:
    verdict, *rest = validation.findings
    answers = [verdict, *(text for text in rest if text == validation.cause)]
    page = Page(f"Validation of {validation.algorithm} on {validation.model.name}", answers)
    page.text(*(text for text in rest if text not in answers), *validation.notes)
    if validation.test:
        page.section("The smallest failing case, as a test")
        page.code(validation.test)
    if not validation.trials:
        return page
    fixed = ", ".join(f"{name} = {value:g}" for name, value in validation.parameters.items())
    page.section(
        "The tests",
        f"{f'It was given {fixed}. ' if fixed else ''}The reference is {validation.method}.",
        "Each row has the bias that is the most errors from zero, in log evidence or in SDs of the exact distribution. "
        "Its error includes the reference's. The last figure is the bias that would have been caught anywhere.",
    )
    page.table(validation.table)
    if figures := list(filtering_figures(validation)):
        page.section("Means and SDs", "The bias in each row, with two errors either side. Gaps are shaded.")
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
        table = trial.table.assign(fails=trial.wrong).query("row >= 0 and sound and defined")
        table = table[np.isfinite(table["bias"])]
        if trial.brief or not len(table):
            continue
        kind, quantity = table.loc[(table["bias"].abs() / (table["mcse"] + 1e-9)).idxmax(), ["kind", "quantity"]]
        table = table[(table["kind"] == kind) & (table["quantity"] == quantity)]
        counts = trial.reference.model.observed.counts
        times = counts.as_numbers[table["row"]]
        chart = over_time(counts.shown, f"Bias of {quantity}, in SDs", height=2.2)
        half = np.diff(counts.as_numbers).min() / 2 if len(counts.years) > 1 else 0
        for time in counts.as_numbers[~counts.seen.all(axis=1)]:
            chart.area([time - half, time + half], -np.inf, np.inf, GREY, 0.15)
        _biases(chart, times, table)
        yield f"{_caption(trial)}; its {TESTED[kind]}", chart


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


# The figure of a slice or profile of the likelihood.


def profile_chart(profile: Profile) -> Chart:
    table, name = profile.table[np.isfinite(profile.table["log_likelihood"])], named(profile.parameter, profile.model)
    x, heights, errors = table[profile.parameter], table["log_likelihood"], 2 * table["mcse"].fillna(0)
    chart = Chart(
        name if name == profile.parameter else capitalised(name),
        "Profile log likelihood" if profile.maximised else "Log likelihood",
    )
    chart.line(x, heights)
    chart.points(x, heights, COLOURS[0], "Estimate ± 2 errors")
    chart.bars((x, x), (heights - errors, heights + errors), COLOURS[0])
    chart.line([-np.inf, np.inf], heights.max() - DROP, label=f"{DROP} below the highest", colour=GREY, size=0.8)
    return chart
