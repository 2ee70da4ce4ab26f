"""A study's report, and its figures and table for a paper."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from sealpop.compare.study.result import EVIDENCE, Study, setting_text
from sealpop.report.chart import COLOURS, MARKERS, Chart
from sealpop.report.page import Page
from sealpop.report.posteriors import caption
from sealpop.report.studies import cost_axes
from sealpop.results.tables import readable
from sealpop.results.wording import capitalised
from sealpop.runs.folder import write_bytes

MOST_PANELS = 12
# What LaTeX would read as markup, or may have no glyph for.
LATEX = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {"±": r"$\pm$", "–": "--", "−": "$-$", "<": "$<$", ">": "$>$"}
LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "[": "{[}"}


def write_study(study: Study, folder: Path) -> None:
    from sealpop.report.drawing import figure  # It needs matplotlib, which is slow to import.

    charts = {"study-cost": against_cost(study)}
    if study.varied:
        charts["study-bias"] = against_setting(study, study.varied[0])
    for name, chart in charts.items():
        for kind in ("svg", "pdf"):
            figure(chart).savefig(content := io.BytesIO(), format=kind)
            write_bytes(folder / f"{name}.{kind}", content.getvalue())
    write_bytes(folder / "study.tex", latex(study.shown).encode())
    study_page(study).write(folder, study.as_read)


def latex(table: pd.DataFrame) -> str:
    """A `tabular` that needs the package booktabs."""
    shown = readable(table)
    rows = (shown.columns, *shown.to_numpy())
    head, *body = (" & ".join(map(_escaped, row)) + r" \\" for row in rows)
    columns = "".join("l" if is_text else "r" for is_text in shown.attrs["is_text"])
    lines = [
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        head,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _escaped(text: str) -> str:
    return "".join(LATEX.get(letter, letter) for letter in text)


def study_page(study: Study) -> Page:
    page = Page(f"{study.model.title}: a study of methods", study.findings, study.problems)
    sets = study.table["dataset"]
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
    labels = [label for label in study.table["quantity"].unique() if label != EVIDENCE][:MOST_PANELS]
    for setting in study.varied:
        page.section(f"Bias against {setting}", "These are on the real data. The file study.csv has every data set.")
        page.figures((caption(label, study.model), against_setting(study, setting, label)) for label in labels)
    with page.folded("Each quantity, averaged over the data sets"):
        page.table(study.averages.dropna(axis=1, how="all"))
    return page


def against_setting(study: Study, setting: str, quantity: str | None = None) -> Chart:
    """On the real data. By default it is of the quantity with the largest bias."""
    rows = study.table.query("dataset == 0").dropna(subset=[setting, "bias_sd"])
    judged = rows[rows["quantity"] != EVIDENCE]
    quantity = quantity or (judged["quantity"][judged["bias_sd"].abs().idxmax()] if len(judged) else "")
    rows = rows[rows["quantity"] == quantity]
    values = list(dict.fromkeys(rows[setting].sort_values() if rows[setting].dtype.kind in "if" else rows[setting]))
    y_label = "Bias in the log evidence" if quantity == EVIDENCE else f"Bias in {quantity} (posterior SDs)"
    chart = Chart(capitalised(setting.replace("_", " ")), y_label, 3.0, 4.4, x_limits=(-0.4, len(values) - 0.4))
    chart.x_ticks = {place: setting_text(value) for place, value in enumerate(values)}
    chart.level(0.0)
    series = rows.groupby(np.array([study.name_of(row, setting) for _, row in rows.iterrows()]), sort=False)
    for index, (name, own) in enumerate(series):
        own = own.assign(x=own[setting].map(values.index) + 0.2 * index / len(series)).sort_values("x")
        colour = COLOURS[index % len(COLOURS)]
        x, y, reach = own["x"], own["bias_sd"], 2 * own["bias_mcse"]
        chart.bars((x, x), (y - reach, y + reach), colour)
        chart.line(x, y, index, size=1.0)
        chart.points(x, y, colour, str(name), size=4.5, marker=MARKERS[index % len(MARKERS)])
    return chart


def against_cost(study: Study, quantity: str | None = None) -> Chart:
    """Of one quantity, or of all together. A line joins a method's sizes."""
    rows = study.overall if quantity is None else study.averages[study.averages["quantity"] == quantity]
    rows = rows[(rows["cpu_seconds"] > 0) & (rows["rmse_sd"] > 0)]
    chart = replace(cost_axes(rows.assign(noise_sd=rows["rmse_sd"])), width=5.5, height=3.5)
    effort = "particles" if "ess" not in study.varied else "ess"
    series = rows.groupby(np.array([study.name_of(row, effort) for _, row in rows.iterrows()]), sort=False)
    for index, (name, own) in enumerate(series):
        x, y, colour = np.log10(own["cpu_seconds"]), own["rmse_sd"], COLOURS[index % len(COLOURS)]
        # On the log scale, where a bar never reaches zero.
        reach = np.exp((2 * own["rmse_mcse"] / y).clip(upper=3))
        chart.bars((x, x), (y / reach, y * reach), colour, 0.7)
        chart.line(x, y, index, size=1.0)
        chart.points(x, y, colour, str(name), size=5.5, marker=MARKERS[index % len(MARKERS)])
    return chart
