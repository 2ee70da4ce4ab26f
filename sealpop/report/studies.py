"""The reports that judge methods: a calibration, error against cost, a validation, a likelihood and a study."""

import io
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sealpop.compare.calibration import FALSE_ALARM, Calibration
from sealpop.compare.efficiency import Efficiency
from sealpop.compare.likelihood import DROP, Profile
from sealpop.compare.study.result import LOG_EVIDENCE, Study
from sealpop.compare.validate.reference import DRAWS, EVIDENCE
from sealpop.compare.validate.result import TESTED, Validation
from sealpop.engines import engine_label, engine_name
from sealpop.report.chart import BLACK, GREY, Chart, against
from sealpop.report.fit import model_title
from sealpop.report.page import Page
from sealpop.report.posteriors import caption, over_time
from sealpop.results.tables import readable
from sealpop.results.wording import capitalised, named
from sealpop.runs.folder import write_bytes

# The report of a calibration.


def calibration_page(calibration: Calibration) -> Page:
    page = Page(f"Calibration of {engine_name(calibration.engine)}", calibration.findings, calibration.problems)
    page.files = {"calibration": calibration.table, "ranks": calibration.ranks}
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

# The kinds of floor that are drawn. The others are only bounds.
FOUND = ("its limit", "levelled off")


def efficiency_page(efficiency: Efficiency) -> Page:
    lead, *each = efficiency.findings
    page = Page(f"{model_title(efficiency.reference)}: error against cost", [lead], efficiency.problems)
    page.files = {"efficiency": efficiency.table, "overall": efficiency.overall, "floors": efficiency.floors}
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
    return cost_chart(table, table["engine"].map(engine_label))


def one_engine(efficiency: Efficiency, engine: str) -> Chart:
    rows = efficiency.overall[efficiency.overall["engine"] == engine]
    chart = _cost_axes(efficiency.overall["cpu_seconds"], efficiency.overall[["noise_sd", "rmse_sd"]])
    chart.line(rows["cpu_seconds"], rows["rmse_sd"], 0, "error", colour=BLACK)
    for index, (part, group) in enumerate({"noise": rows, "bias": rows[rows["bias_shown"]]}.items()):
        chart.estimates(
            group["cpu_seconds"], group[f"{part}_sd"], np.nan, index, part if len(group) else None, joined=True
        )
    floor = efficiency.floors.set_index("engine").loc[engine]
    if floor["basis"] in FOUND:
        chart.line([-np.inf, np.inf], floor["floor_sd"], 0, "floor", colour=GREY, dash=":")
    return chart


def cost_chart(rows: pd.DataFrame, series: Any) -> Chart:
    """Error against processor time. A line joins the rows of each of the `series`."""
    chart = replace(_cost_axes(rows["cpu_seconds"], rows["rmse_sd"]), width=6.0, height=3.6)
    for index, (name, group) in enumerate(rows.groupby(np.array(series), sort=False)):
        error = group.get("rmse_mcse", np.nan)
        chart.estimates(group["cpu_seconds"], group["rmse_sd"], error, index, str(name), joined=True, size=5.5)
    return chart


def _cost_axes(seconds: pd.Series, errors: pd.Series | pd.DataFrame) -> Chart:
    x, y = ((np.nanmin(values) / 2.2, np.nanmax(values) * 2.2) for values in (seconds, errors))
    return Chart("Processor seconds", "Error (posterior SDs)", x_limits=x, y_limits=y, log_x=True, log_y=True)


# The report of a validation.


def validation_page(validation: Validation) -> Page:
    verdict, *rest = validation.findings
    answers = [verdict, *(text for text in rest if text == validation.cause)]
    page = Page(f"Validation of {validation.algorithm} on {validation.model.name}", answers)
    page.files = {"validation": validation.statistics, "stress": validation.stress_data}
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
        chart.level(0)
        _biases(chart, times, table)
        size = f"{trial.batches[-1].runs} runs of {trial.batches[-1].particles:,} particles"
        yield f"{capitalised(trial.words)}: {size}; its {TESTED[kind]}", chart


def evidence_figures(validation: Validation) -> Iterator[tuple[str, Chart]]:
    for trial in validation.trials:
        if trial.layout.evidence and not (trial.brief or trial.small):
            table = pd.concat([stage[stage["kind"] == EVIDENCE] for stage in trial.tables])
            table["fails"] = [False] * (len(table) - 1) + [trial.wrong[0]]
            chart = against([batch.particles for batch in trial.batches], "Particles", "Bias of the log evidence")
            _biases(chart, np.arange(len(table)), table)
            yield capitalised(trial.words), chart


def _biases(chart: Chart, x: np.ndarray, table: pd.DataFrame) -> None:
    bias, error, fails = (table[name].to_numpy() for name in ("bias", "mcse", "fails"))
    for index, (label, chosen) in enumerate({"Bias": ~fails, "Fails": fails}.items()):
        if chosen.any():
            chart.estimates(x[chosen], bias[chosen], error[chosen], index, label, size=3.0)


# The figure of a slice or profile of the likelihood.


def profile_chart(profile: Profile) -> Chart:
    table, name = profile.table[np.isfinite(profile.table["log_likelihood"])], named(profile.parameter, profile.model)
    heights, y_label = table["log_likelihood"], "Profile log likelihood" if profile.maximised else "Log likelihood"
    chart = Chart(name if name == profile.parameter else capitalised(name), y_label)
    chart.estimates(table[profile.parameter], heights, table["mcse"], 0, "Estimate ± 2 errors", joined=True)
    chart.line([-np.inf, np.inf], heights.max() - DROP, label=f"{DROP} below the highest", colour=GREY, size=0.8)
    return chart


# A study's report, and its figures and table for a paper.

MOST_PANELS = 12
# What LaTeX would read as markup, or may have no glyph for.
LATEX = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {"±": r"$\pm$", "–": "--", "−": "$-$", "<": "$<$", ">": "$>$"}
LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "[": "{[}"}


def write_for_a_paper(study: Study, folder: Path) -> None:
    from sealpop.report.drawing import figure  # It needs matplotlib, which is slow to import.

    charts = {"study-cost": against_cost(study)}
    if study.varied:
        charts["study-bias"] = against_setting(study, study.varied[0])
    for name, chart in charts.items():
        for kind in ("svg", "pdf"):
            figure(chart).savefig(content := io.BytesIO(), format=kind)
            write_bytes(folder / f"{name}.{kind}", content.getvalue())
    write_bytes(folder / "study.tex", latex(study.shown).encode())


def latex(table: pd.DataFrame) -> str:
    """A `tabular` that needs the package booktabs."""
    shown = readable(table)
    rows = (shown.columns, *shown.to_numpy())
    head, *body = (" & ".join(cell.translate(str.maketrans(LATEX)) for cell in row) + r" \\" for row in rows)
    columns = "".join("l" if is_text else "r" for is_text in shown.attrs["is_text"])
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", head, r"\midrule", *body, r"\bottomrule"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def study_page(study: Study) -> Page:
    page = Page(f"{study.model.title}: a study of methods", study.findings, study.problems)
    page.files, sets = {"study": study.table, "averages": study.averages}, study.table["dataset"]
    data = f"the real data and {sets.nunique() - 1} simulated sets" if sets.any() else "the real data"
    page.section(
        "One run of each method",
        f"Each method was run several times on {data}. Errors are those of its posterior means, in SDs of the exact "
        "posterior, as root mean squares over the main quantities. Bias is how far the runs' average lies from the "
        "exact mean, and noise is their scatter. Coverage is how often a 95% interval holds the true value, in "
        "simulated data. Bars are two Monte Carlo errors each way.",
        *study.notes,
    )
    page.table(study.shown)
    page.figures([("Error against cost: lower and further left is better", against_cost(study))])
    labels = [label for label in study.table["quantity"].unique() if label != LOG_EVIDENCE][:MOST_PANELS]
    for setting in study.varied:
        page.section(f"Bias against {setting}", "These are on the real data. The file study.csv has every data set.")
        page.figures((caption(label, study.model), against_setting(study, setting, label)) for label in labels)
    with page.folded("Each quantity, averaged over the data sets"):
        page.table(study.averages.dropna(axis=1, how="all"))
    return page


def against_setting(study: Study, setting: str, quantity: str | None = None) -> Chart:
    """On the real data. By default it is of the quantity with the largest bias."""
    rows = study.table.query("dataset == 0").dropna(subset=[setting, "bias_sd"])
    judged = rows[rows["quantity"] != LOG_EVIDENCE]
    quantity = quantity or (judged["quantity"][judged["bias_sd"].abs().idxmax()] if len(judged) else "")
    rows = rows[rows["quantity"] == quantity]
    values = list(dict.fromkeys(rows[setting].sort_values() if rows[setting].dtype.kind in "if" else rows[setting]))
    y_label = "Bias in the log evidence" if quantity == LOG_EVIDENCE else f"Bias in {quantity} (posterior SDs)"
    chart = replace(against(values, capitalised(setting.replace("_", " ")), y_label, height=3.0), width=4.4)
    series = rows.groupby(np.array([study.name_of(row, setting) for _, row in rows.iterrows()]), sort=False)
    for index, (name, group) in enumerate(series):
        group = group.assign(x=group[setting].map(values.index) + 0.2 * index / len(series)).sort_values("x")
        chart.estimates(group["x"], group["bias_sd"], group["bias_mcse"], index, str(name), joined=True)
    return chart


def against_cost(study: Study, quantity: str | None = None) -> Chart:
    """Of one quantity, or of all together. A line joins a method's sizes."""
    rows = study.overall if quantity is None else study.averages[study.averages["quantity"] == quantity]
    rows = rows[(rows["cpu_seconds"] > 0) & (rows["rmse_sd"] > 0)]
    effort = "particles" if "ess" not in study.varied else "ess"
    return cost_chart(rows, [study.name_of(row, effort) for _, row in rows.iterrows()])
