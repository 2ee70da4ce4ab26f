"""The report of a bias study, and the short panel of one that a comparison shows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sealpop.compare.study import BiasStudy
from sealpop.report.fit import model_title
from sealpop.report.page import Page
from sealpop.report.style import GREY, legend, line, panel

MEASURES = {
    "bias_sd": ("mcse", "Bias in the mean (SDs)", 0.0),
    "sd_ratio": ("sd_ratio_mcse", "SD over the true SD", 1.0),
    "coverage": ("coverage_mcse", "Coverage of the 95% interval", 0.95),
    "distortion": ("mcse", "Change in correlation", 0.0),
}


def bias_page(study: BiasStudy) -> Page:
    page = Page(f"{model_title(study.reference)}: the filter's bias", [study.recommendation], study.problems)
    data = f"{study.replicates} simulated data sets, averaged" if study.replicates else "the data given"
    page.section(
        "Bias against discount",
        f"The filter, with the {study.jitter} kernel, against the {study.reference.engine} posterior on {data}. "
        "Lower discounts smooth more. Bars and bands are two Monte Carlo errors each way.",
        *study.findings,
    )
    page.figures(by_discount(study, "bias_sd"))
    page.section(
        "Bias against variance",
        "Smoothing buys less noise with more bias. Total error is the root mean square error of the means and SDs of "
        "the quantities above, in true posterior SDs.",
    )
    page.figures([("Each point is a discount", trade_off(study))])
    page.table(_readable(study.settings.drop(columns="errors_hold")))
    page.section("The states, year by year", "Coverage is how much of the true posterior the filter's interval holds.")
    page.figures(by_year(study))
    page.section("Spread of the parameters")
    page.figures(by_discount(study, "sd_ratio"))
    last = study.reference.headline[-1]
    page.section(
        "Correlation between parameters and states",
        f"Smoothing moves a particle's parameters but not its population. This is each parameter's correlation with "
        f"{last}, minus the true one; correlations.csv has every year.",
    )
    rows = study.correlations[study.correlations["quantity"] == last]
    page.figures(
        (str(name), against_discount(own, "distortion")) for name, own in rows.groupby("parameter", sort=False)
    )
    page.section(
        "Where the error comes from",
        "Smoothing bias is the change from discount 1. Finite-particle bias is that of one run at discount 1, which "
        "pooling runs reduces. Noise is the SD between single runs. The first two need discount 1 in the study.",
    )
    shown = ["discount", "particles", "quantity", "bias_sd", "mcse", "smoothing_sd", "smoothing_mcse"]
    shown += ["finite_particle_sd", "finite_particle_mcse", "run_noise_sd"]
    page.table(_readable(study.headline.filter(shown)))
    return page


def add_bias_panel(page: Page, study: BiasStudy) -> None:
    region = study.reference.posterior.regions[0]
    page.section(
        f"What smoothing does, on one region: {region}",
        "On one region the filter keeps enough ancestors for its bias to be measured against the exact posterior. "
        "The command sealpop bias runs the full study.",
        *study.findings,
        *study.problems,
    )
    worst = study.headline.groupby("quantity")["bias_sd"].agg(lambda bias: bias.abs().max()).nlargest(3).index
    page.figures(figure for figure in by_discount(study, "bias_sd") if figure[0] in worst)


def by_discount(study: BiasStudy, measure: str) -> Iterator[tuple[str, Figure]]:
    for label, rows in study.headline.groupby("quantity", sort=False):
        yield str(label), against_discount(rows, measure)


def against_discount(rows: pd.DataFrame, measure: str) -> Figure:
    error, y_label, ideal = MEASURES[measure]
    figure, axes = panel("Discount", y_label, height=2.3)
    discounts = list(rows["discount"].unique())
    axes.axhline(ideal, color=GREY, linewidth=0.8)
    for index, (size, own) in enumerate(rows.groupby("particles")):
        places = own["discount"].map(discounts.index) + 0.06 * index
        axes.errorbar(
            places, own[measure], 2 * own[error], marker="o", ms=3, label=f"{size:,} particles", **line(index)
        )
    axes.set_xticks(range(len(discounts)), [f"{discount:.10g}" for discount in discounts])
    if rows["particles"].nunique() > 1:
        legend(axes)
    return figure


def trade_off(study: BiasStudy) -> Figure:
    figure, axes = panel("Noise: Monte Carlo SD (posterior SDs)", "Bias (posterior SDs)")
    for index, row in enumerate(study.settings.itertuples()):
        size = f", {row.particles:,}" if study.settings["particles"].nunique() > 1 else ""
        marker = "osD^vPX"[index % 7]
        axes.plot(
            row.noise, row.bias, marker, color=line(index)["color"], label=f"{row.discount:.10g}{size}", clip_on=False
        )
    axes.set_xlim(0, 1.5 * np.nan_to_num(study.settings["noise"].max(), nan=1.0))
    axes.set_ylim(bottom=0)
    # Framed, so that its markers are not taken for points.
    axes.legend(fontsize=8, title="Discount", title_fontsize=8)
    return figure


def by_year(study: BiasStudy) -> Iterator[tuple[str, Figure]]:
    truth = study.reference.posterior
    table = study.table[study.table["particles"] == study.table["particles"].max()]
    for name in list(truth.population)[:2]:
        rows = table[table["quantity"].isin([f"{name}_{year}" for year in truth.years])]
        for measure in ("bias_sd", "sd_ratio", "coverage"):
            error, y_label, ideal = MEASURES[measure]
            figure, axes = panel("Year", y_label)
            axes.axhline(ideal, color=GREY, linewidth=0.8)
            for index, (discount, own) in enumerate(rows.groupby("discount", sort=False)):
                style, value, reach = line(index), own[measure], 2 * own[error]
                axes.plot(truth.years, value, label=f"{discount:.10g}", **style)
                axes.fill_between(truth.years, value - reach, value + reach, color=style["color"], alpha=0.12, lw=0)
            legend(axes, columns=2)
            yield (
                f"{name.capitalize()}: {y_label[0].lower() + y_label[1:] if measure != 'sd_ratio' else y_label}",
                figure,
            )


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(discount=table["discount"].map("{:.10g}".format))
