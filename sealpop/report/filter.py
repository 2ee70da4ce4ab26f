"""The reports on the filter: its bias, and its budget. A comparison shows a short panel of each."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from sealpop.compare.bias import BiasStudy
from sealpop.data.times import on_axis
from sealpop.report.chart import BLACK, COLOURS, MARKERS, Chart, against
from sealpop.report.fit import model_title
from sealpop.report.page import Page
from sealpop.report.posteriors import caption, over_time
from sealpop.results.wording import capitalised, duration, many, plain_name
from sealpop.smc.budget.result import ASYMPTOTIC, Budget, Tuning

# Each one's column of errors, axis, ideal value and range.
MEASURES = {
    "bias_sd": ("mcse", "Bias in the mean (SDs)", 0.0, (-np.inf, np.inf)),
    "sd_ratio": ("sd_ratio_mcse", "SD over the true SD", 1.0, (0.0, np.inf)),
    "coverage": ("coverage_mcse", "Coverage of the 95% interval", 0.95, (0.0, 1.0)),
    "distortion": ("mcse", "Change in correlation", 0.0, (-2.0, 2.0)),
    "total_error": ("total_error_mcse", "Total error (SDs)", 0.0, (0.0, np.inf)),
}
KERNELS = {"liu-west": "Liu and West's kernel", "printed": "the kernel as the 2019 paper prints it"}


def bias_page(study: BiasStudy) -> Page:
    whose = f"the bias of {study.algorithm}" if study.algorithm else "the filter's bias"
    page = Page(f"{model_title(study.reference)}: {whose}", study.answers, study.problems)
    page.files = {"bias": study.table, "correlations": study.correlations, "discounts": study.settings}
    page.files |= {"limit": study.the_limit.table} if study.the_limit else {}
    model, smooth, setting = study.model, study.the_limit or study, "particles" if study.algorithm else "discount"
    data = f"{study.replicates} simulated data sets, averaged" if study.replicates else "the data given"
    method = study.algorithm or f"The filter, with {KERNELS[study.jitter]}, in which lower discounts smooth more,"
    page.section(
        f"Bias against {setting}",
        f"{method} is held against the exact posterior on {data}. "
        + ("The limit is the filter with infinitely many particles. " if smooth.is_limit else "")
        + "Bars and bands are two Monte Carlo errors each way, where those can be trusted.",
        *study.findings,
    )
    labels = study.headline["quantity"].unique()
    page.figures((caption(label, model), bias_chart(study, label)) for label in labels)
    page.section(f"Spread against {setting}")
    page.figures((caption(label, model), bias_chart(study, label, "sd_ratio")) for label in labels)
    page.section("Total error", "The root mean square error of the main means and SDs, in true posterior SDs.")
    page.table(study.overview)
    if study.algorithm:
        return page
    page.figures([] if study.is_limit else [("Smoothing buys less noise with more bias", total_error(study))])
    page.section(
        "The states over time",
        f"{'In the limit' if smooth.is_limit else 'With the most particles studied'}, at each discount. Coverage is "
        "how much of the true posterior the filter's interval holds.",
    )
    page.figures(_bias_by_year(smooth))
    last = study.reference.headline[-1]
    page.section(
        "Correlation between parameters and states",
        f"Smoothing moves a particle's parameters but not its population. This is each parameter's correlation with "
        f"{plain_name(last, model)}, minus the true one; correlations.csv has every time.",
    )
    groups = study.with_limit("correlations").query("quantity == @last").groupby("parameter", sort=False)
    page.figures((caption(str(name), model), _by_setting(study, group, "distortion")) for name, group in groups)
    if not study.is_limit:
        _add_causes(page, study)
    return page


def _add_causes(page: Page, study: BiasStudy) -> None:
    rows = study.trusted(study.headline[study.headline["particles"] == study.headline["particles"].max()])
    how = "Smoothing bias is the limit's. Too few particles is the filter minus its limit."
    parts = {"limit": "smoothing_bias", "too_few": "too_few_particles"}
    if study.limit is None:
        how = "Smoothing bias is the change from discount 1, and finite-particle bias that of one run at discount 1."
        parts = {"smoothing": "smoothing_bias", "finite_particle": "finite_particle_bias"}
    page.section(
        "Where the error comes from",
        f"In true posterior SDs, with {rows['particles'].max():,} particles. {how} Noise is the SD between runs.",
    )
    shown: dict[str, str] = {}
    for part, name in (parts | {"run_noise": "noise"}).items():
        shown |= {f"{part}_sd": name, f"{part}_mcse": f"{name}_mcse"}
    page.table(rows.filter(["discount", "quantity", *shown]).rename(columns=shown), study.model)


def add_bias_panel(page: Page, study: BiasStudy) -> None:
    page.section(
        f"What smoothing does, on one region: {study.reference.posterior.regions[0]}",
        "On one region the filter keeps enough ancestors to come near its limit. The command sealpop bias runs the "
        "full study.",
        *study.findings,
        *study.problems,
    )
    worst = study.headline.groupby("quantity")["bias_sd"].agg(lambda bias: bias.abs().max()).nlargest(3).index
    page.figures((caption(label, study.model), bias_chart(study, label)) for label in worst)


def bias_chart(study: BiasStudy, label: str, measure: str = "bias_sd") -> Chart:
    return _by_setting(study, study.with_limit("table").query("quantity == @label"), measure)


def _by_setting(study: BiasStudy, rows: pd.DataFrame, measure: str) -> Chart:
    """The limit is a line, and finite filters are points beside it. Without a limit, they are joined up."""
    (error, y_label, ideal, within), setting = MEASURES[measure], "particles" if study.algorithm else "discount"
    values = sorted(rows[setting].unique(), reverse=not study.algorithm)
    chart = replace(against(values, capitalised(setting), y_label, ideal), y_within=within)
    series = [(0, rows)] if study.algorithm else list(rows.groupby("particles"))[::-1]
    for index, (size, group) in enumerate(series):
        name = study.algorithm or ("limit" if size == np.inf else f"{size:,.0f} particles")
        x, joined = group[setting].map(values.index) + 0.08 * index, size == np.inf or study.the_limit is None
        chart.estimates(x, group[measure], group[error], index, name, joined)
    return chart


def total_error(study: BiasStudy) -> Chart:
    """Against the setting; or for a finite filter, as each discount's bias against its noise."""
    if study.is_limit or study.algorithm:
        return _by_setting(study, study.with_limit("settings"), "total_error")
    chart = Chart("Noise: Monte Carlo SD (posterior SDs)", "Bias (posterior SDs)")
    chart.x_limits = (0.0, 1.3 * np.nan_to_num(study.settings["noise"].max(), nan=1.0))
    chart.level(0.0)
    for index, row in enumerate(study.settings.itertuples()):
        size = f", {row.particles:,} particles" if study.settings["particles"].nunique() > 1 else ""
        chart.estimates(row.noise, row.bias, np.nan, index, f"discount {row.discount:.10g}{size}", size=6.0)
    return chart


def _bias_by_year(study: BiasStudy) -> Iterator[tuple[str, Chart]]:
    truth = study.reference.posterior
    table = study.trusted(study.table[study.table["particles"] == study.table["particles"].max()])
    for name, measure in product(list(truth.population)[:2], ("bias_sd", "sd_ratio", "coverage")):
        years, (error, y_label, ideal, within) = {f"{name}_{year}": year for year in truth.years}, MEASURES[measure]
        chart = replace(over_time(truth.years, y_label), y_within=within)
        chart.level(ideal)
        for index, (discount, group) in enumerate(table[table["quantity"].isin(years)].groupby("discount", sort=False)):
            x, value, reach = group["quantity"].map(years), group[measure], 2 * group[error]
            chart.area(x, value - reach, value + reach, COLOURS[index % len(COLOURS)], 0.12)
            chart.line(x, value, index, f"discount {discount:.10g}")
        yield capitalised(plain_name(name, study.model)), chart


# The report of a budget.

PER_DRAW = "Particles for each draw"
SETTINGS_SHOWN = 12


def budget_page(budget: Budget) -> Page:
    answers, regions, tuning = budget.findings, budget.model.counts.regions, budget.tuning
    where = f", {regions[0]}" if len(regions) == 1 and budget.model.whole_numbers else ""
    page = Page(f"{budget.model.title}{where}: the particles that the filter needs", answers[:2], budget.problems)
    page.files = {"budget": budget.table, "costs": budget.costs} | ({"tuning": tuning.table} if tuning else {})
    page.text(*answers[2:], *budget.notes)
    page.section(
        "Each quantity",
        "The figure is the number of particles times the variance of the filter's estimate, in posterior variances. "
        "For the evidence it is the relative variance. budget.csv has every quantity at every time.",
    )
    page.table(budget.shown_table, budget.model)
    page.figures(_budget_by_year(budget))
    page.section(
        "Where the noise comes from",
        "Each step's share of the evidence's variance, as in costs.csv. Propagation draws the states and weighs them "
        "by the counts. Bars are two Monte Carlo errors each way.",
    )
    page.figures([("By time and step", by_step(budget))])
    if tuning:
        page.section(
            "Bias against noise",
            "Errors are root mean squares over the main quantities, in posterior SDs. Bias is that of the limit's "
            "means and SDs, and noise that of the filter's means. Noise over 1 means under one effective draw.",
        )
        page.figures([(f"The settings tried, in {duration(tuning.seconds)}", trade_off(tuning))])
        page.table(_settings_table(tuning))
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


def _budget_by_year(budget: Budget) -> list[tuple[str, Chart]]:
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
        chart.estimates(x, scale * rows["particles_per_draw"], scale * rows["mcse"], index, str(step), size=4.0)
    return chart


def trade_off(tuning: Tuning) -> Chart:
    """Each setting's total error against its noise. The height above the diagonal is what bias adds."""
    table = tuning.table
    chart = Chart("Noise (posterior SDs)", "Total error (posterior SDs)", 3.2, 6.5, log_x=True, log_y=True)
    ends, given = table["noise"].agg(["min", "max"]), table[table["as_set"]]
    chart.line(ends, ends, 1, "no bias", colour=BLACK, size=0.8)
    for index, (discount, rows) in enumerate(list(table.groupby("discount"))[::-1]):
        chart.estimates(rows["noise"], rows["error"], np.nan, index, f"discount {discount:.10g}")
    chart.points(given["noise"], given["error"], BLACK, "as set", size=7.0, marker=MARKERS[-1])
    return chart
