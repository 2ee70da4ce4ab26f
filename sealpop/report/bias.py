"""The report of a bias study, and the short panel of one that a comparison shows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sealpop.compare.bias_result import BiasStudy, ParticleStudy
from sealpop.engines import engine_name
from sealpop.report.chart import BLACK, COLOURS, MARKERS, Chart
from sealpop.report.fit import model_title
from sealpop.report.page import Page
from sealpop.report.posteriors import caption, over_time
from sealpop.results.wording import capitalised, plain_name

MEASURES = {
    "bias_sd": ("mcse", "Bias in the mean (SDs)", 0.0),
    "sd_ratio": ("sd_ratio_mcse", "SD over the true SD", 1.0),
    "coverage": ("coverage_mcse", "Coverage of the 95% interval", 0.95),
    "distortion": ("mcse", "Change in correlation", 0.0),
}
RANGES = {"sd_ratio": (0.0, np.inf), "coverage": (0.0, 1.0), "distortion": (-2.0, 2.0)}
KERNELS = {"liu-west": "Liu and West's kernel", "printed": "the kernel as the 2019 paper prints it"}


def bias_page(study: BiasStudy) -> Page:
    if isinstance(study, ParticleStudy):
        return _particles_page(study)
    model, smooth = study.model, study.the_limit or study
    page = Page(f"{model_title(study.reference)}: the filter's bias", study.answers, study.problems)
    data = f"{study.replicates} simulated data sets, averaged" if study.replicates else "the data given"
    truth = "a Kalman filter" if study.reference.engine == "kalman" else engine_name(study.reference.engine)
    page.section(
        "Bias against discount",
        f"The filter, with {KERNELS[study.jitter]}, against {truth} on {data}. Lower discounts smooth more. "
        + ("The limit is the filter with infinitely many particles. " if smooth.is_limit else "")
        + "Bars and bands are two Monte Carlo errors each way, where those can be trusted.",
        *study.findings,
    )
    page.figures(by_discount(study, "bias_sd"))
    page.section("Spread against discount", "Smoothing usually widens a posterior before it moves it.")
    page.figures(by_discount(study, "sd_ratio"))
    page.section(
        "The states over time",
        f"{'In the limit' if smooth.is_limit else 'With the most particles studied'}, at each discount. Coverage is "
        "how much of the true posterior the filter's interval holds.",
    )
    page.figures(by_year(smooth))
    page.section(
        "Total error",
        "This is the root mean square error of the means and SDs of the main quantities, in true posterior SDs. In a "
        "finite filter, smoothing buys less noise with more bias.",
    )
    page.figures([] if study.is_limit else [("Each point is a discount", trade_off(study))])
    page.table(study.overview)
    last = study.reference.headline[-1]
    page.section(
        "Correlation between parameters and states",
        f"Smoothing moves a particle's parameters but not its population. This is each parameter's correlation with "
        f"{plain_name(last, model)}, minus the true one; correlations.csv has every time.",
    )
    rows = _with_limit(study, "correlations").query("quantity == @last")
    groups = rows.groupby("parameter", sort=False)
    page.figures((caption(str(name), model), against_discount(own, "distortion")) for name, own in groups)
    if not study.is_limit:
        _add_causes(page, study)
    return page


def _particles_page(study: ParticleStudy) -> Page:
    page = Page(f"{model_title(study.reference)}: the bias of {study.engine}", study.answers, study.problems)
    data = f"{study.replicates} simulated data sets, averaged" if study.replicates else "the data given"
    text = f"Against the exact posterior, on {data}. Bars are two Monte Carlo errors each way."
    page.section("Bias against particles", text, *study.findings)
    page.figures(by_discount(study, "bias_sd"))
    page.section("Spread against particles")
    page.figures(by_discount(study, "sd_ratio"))
    page.section("Total error", "The root mean square error of the main means and SDs, in true posterior SDs.")
    page.table(study.overview)
    return page


def against_particles(rows: pd.DataFrame, measure: str) -> Chart:
    error, y_label, ideal = MEASURES[measure]
    chart = Chart("Particles", y_label, height=2.3, y_within=RANGES.get(measure, (-np.inf, np.inf)))
    x, y = np.arange(len(rows)), rows[measure]
    chart.x_ticks, chart.x_limits = dict(enumerate(rows["particles"].map("{:,}".format))), (-0.4, len(rows) - 0.6)
    chart.level(ideal)
    chart.bars((x, x), (y - 2 * rows[error], y + 2 * rows[error]), COLOURS[0])
    chart.points(x, y, COLOURS[0], size=4.0)
    return chart


def _against(study: BiasStudy, rows: pd.DataFrame, measure: str) -> Chart:
    return (against_particles if isinstance(study, ParticleStudy) else against_discount)(rows, measure)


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
    region = study.reference.posterior.regions[0]
    page.section(
        f"What smoothing does, on one region: {region}",
        "On one region the filter keeps enough ancestors to come near its limit. The command sealpop bias runs the "
        "full study.",
        *study.findings,
        *study.problems,
    )
    worst = study.headline.groupby("quantity")["bias_sd"].agg(lambda bias: bias.abs().max()).nlargest(3).index
    page.figures((caption(label, study.model), bias_chart(study, label)) for label in worst)


def _with_limit(study: BiasStudy, table: str) -> pd.DataFrame:
    return pd.concat([one.trusted(getattr(one, table)) for one in (study.limit, study) if one is not None])


def by_discount(study: BiasStudy, measure: str) -> Iterator[tuple[str, Chart]]:
    for label in study.headline["quantity"].unique():
        yield caption(label, study.model), bias_chart(study, label, measure)


def bias_chart(study: BiasStudy, label: str, measure: str = "bias_sd") -> Chart:
    rows = _with_limit(study, "table")
    return _against(study, rows[rows["quantity"] == label], measure)


def against_discount(rows: pd.DataFrame, measure: str) -> Chart:
    """The limit is a line, and finite filters are points beside it. Without a limit, they are joined up."""
    error, y_label, ideal = MEASURES[measure]
    discounts = sorted(rows["discount"].unique(), reverse=True)
    chart = Chart("Discount", y_label, height=2.3, y_within=RANGES.get(measure, (-np.inf, np.inf)))
    chart.x_ticks = {place: f"{discount:.10g}" for place, discount in enumerate(discounts)}
    chart.x_limits = (-0.3, len(discounts) - 0.6)
    chart.level(ideal)
    sizes = sorted(rows["particles"].unique(), reverse=True)
    has_limit = bool(np.isinf(sizes[0]))
    for index, size in enumerate(sizes):
        own, finite = rows[rows["particles"] == size], index - has_limit
        x, y = own["discount"].map(discounts.index) + 0.08 * index, own[measure]
        colour = BLACK if finite < 0 else COLOURS[finite % len(COLOURS)]
        chart.bars((x, x), (y - 2 * own[error], y + 2 * own[error]), colour)
        if finite < 0 or not has_limit:
            chart.line(x, y, index, colour=colour, size=1.3)
        name = "limit" if finite < 0 else f"{size:,.0f} particles"
        chart.points(x, y, colour, name, size=4.0, marker=MARKERS[index % len(MARKERS)])
    return chart


def trade_off(study: BiasStudy) -> Chart:
    chart = Chart("Noise: Monte Carlo SD (posterior SDs)", "Bias (posterior SDs)")
    chart.x_limits = (0.0, 1.3 * np.nan_to_num(study.settings["noise"].max(), nan=1.0))
    chart.level(0.0)
    for index, row in enumerate(study.settings.itertuples()):
        size = f", {row.particles:,} particles" if study.settings["particles"].nunique() > 1 else ""
        look = {"size": 6.0, "marker": MARKERS[index % len(MARKERS)]}
        chart.points(row.noise, row.bias, COLOURS[index % len(COLOURS)], f"discount {row.discount:.10g}{size}", **look)
    return chart


def total_bias(study: BiasStudy) -> Chart:
    """The root mean square error of the main means and SDs, against the discount."""
    rows = _with_limit(study, "settings").rename(columns={"total_error": "bias_sd", "total_error_mcse": "mcse"})
    chart = _against(study, rows, "bias_sd")
    chart.y_label, chart.y_within = "Total error (SDs)", (0.0, np.inf)
    return chart


def by_year(study: BiasStudy) -> Iterator[tuple[str, Chart]]:
    truth = study.reference.posterior
    table = study.trusted(study.table[study.table["particles"] == study.table["particles"].max()])
    for name in list(truth.population)[:2]:
        years = {f"{name}_{year}": year for year in truth.years}
        rows = table[table["quantity"].isin(years)]
        for measure in ("bias_sd", "sd_ratio", "coverage"):
            error, y_label, ideal = MEASURES[measure]
            chart = over_time(truth.years, y_label)
            chart.y_within = RANGES.get(measure, chart.y_within)
            chart.level(ideal)
            for index, (discount, own) in enumerate(rows.groupby("discount", sort=False)):
                x, value, reach = own["quantity"].map(years), own[measure], 2 * own[error]
                if reach.notna().all():
                    chart.area(x, value - reach, value + reach, COLOURS[index % len(COLOURS)], 0.12)
                chart.line(x, value, index, f"discount {discount:.10g}")
            yield capitalised(plain_name(name, study.model)), chart
