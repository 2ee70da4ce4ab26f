"""The report of a budget."""

import numpy as np
import pandas as pd

from sealpop.data.times import on_axis
from sealpop.report.chart import BLACK, COLOURS, MARKERS, Chart
from sealpop.report.page import Page
from sealpop.report.posteriors import over_time
from sealpop.results.wording import capitalised, duration, many, plain_name
from sealpop.smc.budget.result import ASYMPTOTIC, Budget, Tuning

PER_DRAW = "Particles for each draw"
# The last is kept for the filter as it was set.
SERIES_MARKERS, AS_SET = MARKERS[:-1], MARKERS[-1]
SETTINGS_SHOWN = 12


def budget_page(budget: Budget) -> Page:
    answers, regions = budget.findings, budget.model.counts.regions
    where = f", {regions[0]}" if len(regions) == 1 and budget.model.whole_numbers else ""
    page = Page(f"{budget.model.title}{where}: the particles that the filter needs", answers[:2], budget.problems)
    page.text(*answers[2:], *budget.notes)
    page.section(
        "Each quantity",
        "The figure is the number of particles times the variance of the filter's estimate, in posterior variances. "
        "For the evidence it is the relative variance. budget.csv has every quantity at every time.",
    )
    page.table(budget.shown_table, budget.model)
    page.figures(by_year(budget))
    page.section(
        "Where the noise comes from",
        "Each step's share of the evidence's variance, as in costs.csv. Propagation draws the states and weighs them "
        "by the counts. Bars are two Monte Carlo errors each way.",
    )
    page.figures([("By time and step", by_step(budget))])
    if budget.tuning is not None:
        page.section(
            "Bias against noise",
            "Errors are root mean squares over the main quantities, in posterior SDs. Bias is that of the limit's "
            "means and SDs, and noise that of the filter's means. Noise over 1 means under one effective draw.",
        )
        page.figures([(f"The settings tried, in {duration(budget.tuning.seconds)}", trade_off(budget.tuning))])
        page.table(_settings_table(budget.tuning))
    return page


def add_budget_panel(page: Page, budget: Budget) -> None:
    """For a comparison."""
    page.text(
        budget.costliest,
        f"{ASYMPTOTIC} The file budget.csv has each main quantity's, and `sealpop budget` gives them more precisely.",
        *budget.notes,
    )
    page.figures([("By time and step", by_step(budget))])


def _settings_table(tuning: Tuning) -> pd.DataFrame:
    """The best few, the best at each discount, and the one that was set."""
    table = tuning.table
    rows = table[(table.index < SETTINGS_SHOWN) | table["as_set"] | ~table.duplicated("discount")]
    settings = {name: rows[name].map("{:.10g}".format) for name in ("discount", "tempering", "initial_rejection")}
    figures = {name: rows[name].map(many) for name in ("particles_per_draw", "noise", "bias")}
    return rows.drop(columns=["mcse", "particles"]).assign(**settings, **figures)


def _powers_of_ten(chart: Chart, values: pd.Series) -> None:
    """A logarithmic x axis, for values drawn as their logarithms."""
    low, high = int(np.floor(np.log10(values.min()))), int(np.ceil(np.log10(values.max())))
    chart.x_ticks = {power: many(10.0**power) for power in range(low, high + 1, 1 + (high - low) // 6)}
    chart.x_limits = (low - 0.05, high + 0.05)


def by_year(budget: Budget) -> list[tuple[str, Chart]]:
    """Each quantity's total over the regions."""
    table, years, charts = budget.table.set_index("quantity"), budget.model.counts.shown, []
    stems = [label.removesuffix(f"_{years[-1]}") for label in table.index if label.endswith(f"_{years[-1]}")]
    for name in stems:
        rows = table.reindex([f"{name}_{year}" for year in years])
        # Long numbers would crowd the axis.
        power = 3 * max(int(np.log10(max(rows["particles_per_draw"].max(), 1.0)) // 3), 0)
        value, reach = (rows[column] / 10.0**power for column in ("particles_per_draw", "mcse"))
        chart = over_time(years, PER_DRAW + (f" (× {many(10.0**power)})" if power > 0 else ""))
        chart.y_limits = (0.0, None)
        chart.area(years, (value - 2 * reach).clip(lower=0), value + 2 * reach, COLOURS[0])
        chart.line(years, value)
        charts.append((capitalised(plain_name(name, budget.model)), chart))
    return charts


def by_step(budget: Budget) -> Chart:
    costs = budget.costs
    chart = over_time(budget.model.counts.shown, "Share of the variance (%)")
    chart.width, apart = 6.5, 0.12 * np.diff(budget.model.counts.as_numbers).min(initial=1.0)
    chart.level(0.0)
    scale = 100 / (costs["particles_per_draw"].sum() or 1.0)
    for index, (step, rows) in enumerate(costs.groupby("step", sort=False)):
        x = on_axis(rows["year"]) + apart * (index - 1.5)
        y, reach = scale * rows["particles_per_draw"], 2 * scale * rows["mcse"]
        chart.bars((x, x), (y - reach, y + reach), COLOURS[index])
        chart.points(x, y, COLOURS[index], str(step), size=4.0, marker=MARKERS[index])
    return chart


def trade_off(tuning: Tuning) -> Chart:
    """Each setting's total error against its noise. The height above the diagonal is what bias adds."""
    table = tuning.table
    chart = Chart("Noise (posterior SDs)", "Total error (posterior SDs)", width=6.5, height=3.2, log_y=True)
    _powers_of_ten(chart, table["noise"])
    ends = np.array([table["noise"].min(), table["noise"].max()])
    chart.line(np.log10(ends), ends, 1, "no bias", colour=BLACK, size=0.8)
    for index, (discount, rows) in enumerate(
        table.sort_values("discount", ascending=False).groupby("discount", sort=False)
    ):
        look = {"size": 5.0, "marker": SERIES_MARKERS[index % len(SERIES_MARKERS)]}
        chart.points(np.log10(rows["noise"]), rows["error"], COLOURS[index], f"discount {discount:.10g}", **look)
    given = table[table["as_set"]]
    chart.points(np.log10(given["noise"]), given["error"], BLACK, "as set", size=7.0, marker=AS_SET)
    return chart
