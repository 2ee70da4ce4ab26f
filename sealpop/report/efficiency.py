"""The report of error against processor time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sealpop.compare.efficiency.result import Efficiency
from sealpop.engines import engine_label, engine_name
from sealpop.report.chart import BLACK, COLOURS, GREY, MARKERS, Chart
from sealpop.report.fit import model_title
from sealpop.report.page import Page
from sealpop.results.wording import capitalised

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
        "headline states. Each point is from independent fits at one effort, and its bar is two Monte Carlo errors "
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
    chart = replace(_axes(table), width=6.5, height=3.8)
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
    chart, x = _axes(efficiency.overall), np.log10(rows["cpu_seconds"])
    chart.line(x, rows["rmse_sd"], 0, "error", colour=BLACK)
    for index, (part, y) in enumerate({"noise": rows["noise_sd"], "bias": rows["bias_sd"][rows["bias_shown"]]}.items()):
        if len(y):
            chart.line(x[y.index], y, index, size=0.8, dash="--")
            chart.points(x[y.index], y, COLOURS[index], part, size=5.0, marker=MARKERS[index])
    floor = efficiency.floors.set_index("engine").loc[engine]
    if floor["basis"] in FOUND:
        chart.line([-np.inf, np.inf], floor["floor_sd"], 0, "floor", colour=GREY, dash=":")
    return chart


def _axes(rows: pd.DataFrame) -> Chart:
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
