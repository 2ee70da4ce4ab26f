"""The reports of birth curves and of trends."""

from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np

from sealpop.field.births.counts import born_by
from sealpop.field.births.misfit import advice
from sealpop.field.births.production import Production
from sealpop.report.chart import COLOURS, GREY, Chart
from sealpop.report.page import Page
from sealpop.results.wording import capitalised

if TYPE_CHECKING:
    from sealpop.field.trends.result import Trends

MOST_FIGURES = 36
MOST_ROWS = 200
# The later findings of a trend analysis are of one series each.
HEADLINES = 2


def births_page(result: Production) -> Page:
    table = result.table
    flags = [flag for flag in table["flag"] if flag]
    flagged = [f"The table flags {len(flags):,} of the {len(table):,} seasons, and says why."] * bool(flags)
    problems = " ".join([*flagged, *advice(flags, result.constants)])
    page = Page("Pup production from aerial counts", result.findings, filter(None, [problems]))
    # Flagged seasons first, and then the latest.
    order = table.assign(sound=table["flag"] == "").sort_values(["sound", "year"], ascending=[True, False]).index
    shown = [index for index in sorted(order[:MOST_FIGURES]) if result.seasons[index].dates]
    some = f" These are {len(shown)} of the {len(table):,} seasons: flagged ones, then the latest." * (
        len(table) > MOST_FIGURES
    )
    page.section("Production", "Intervals are from the likelihood ratio. production.csv has every season and column.")
    rows = table.loc[sorted(order[:MOST_ROWS])]
    page.table(rows[["colony", "year", "production", "cv", "lower", "upper"]], remarks=map(capitalised, rows["flag"]))
    page.section("Timing of births", "The SD is in days.")
    page.table(rows[["colony", "year", "mean_birth_date", "birth_sd", "flights"]])
    page.section(
        "Counts over the fitted curves",
        f"Points are counts, lines are what the fit expects, and the grey hill is the fitted birth curve.{some}",
    )
    page.figures((f"{table['colony'][i]}, {table['year'][i]}", birth_curve(result, i)) for i in shown)
    page.section("Regions", "This is regions.csv, which sealpop fit --pups takes as it is.")
    page.table(result.regions.head(MOST_ROWS))
    constants = ", ".join(f"{name.replace('_', ' ')} {value:g}" for name, value in asdict(result.constants).items())
    page.section(
        "What was assumed", f"These are taken as known, and the intervals leave out their errors: {constants}."
    )
    page.text(*result.notes)
    return page


def birth_curve(result: Production, index: int) -> Chart:
    season, found = result.seasons[index], result.estimates[index]
    fitted = np.isfinite(found.birth_mean)
    chart = Chart(f"Days from 1 October {season.origin.year}", "Pups", y_limits=(0, None))
    days, expected = result.curves(index) if fitted else (np.empty(0), np.empty((0, 2)))
    if fitted:
        fine = np.linspace(days[0], days[-1], 120)
        by = born_by(fine + np.array([[-3.5], [3.5]]), *np.array([found.birth_mean, found.birth_sd, found.shape]))
        chart.area(fine, 0, found.production * (by[1] - by[0]), GREY, 0.25, "births a week")
    for kind, (name, marker) in enumerate((("whitecoats", "o"), ("moulted", "s"))):
        chart.line(days, expected[:, kind], kind)
        chart.points(season.days, season.counts[:, kind], COLOURS[kind], f"{name} counted", marker=marker, size=4.5)
    return chart


def trends_page(result: "Trends") -> Page:
    page = Page("Trends in pup production", result.findings[:HEADLINES], result.problems)
    page.text(*result.findings[HEADLINES:])
    page.section(
        "Percent change a year",
        "The rate is always that of the exponential model. Where a smooth model is chosen, the rate was not steady: "
        "--from and --to give it for a shorter period.",
    )
    page.table(result.brief.filter(regex="^(?!peak|recent_)").head(MOST_ROWS))
    if len(peaked := result.table.dropna(subset="peak")):
        page.section("Peak and recent rate", "For the series whose rate was not steady.")
        page.table(peaked.filter(regex="^(series|peak|recent_)").head(MOST_ROWS))
    if len(result.steps):
        page.section("Changes of method", "The ratio is of the counts from that year on to the earlier ones.")
        page.table(result.steps.head(MOST_ROWS))
    page.section("The chosen models", "Bands are 95% confidence intervals for the mean.")
    shown = [name for name, trend in result.series.items() if len(trend.years)][-2 * MOST_FIGURES :]
    page.figures((f"{name}: {result.series[name].model}", trend_figure(result, name)) for name in shown)
    page.section("Choosing between them", "The least AICc is chosen. A smooth that is a straight line has none.")
    page.table(result.table.filter(regex="^(series|aicc_|edf|theta)").head(MOST_ROWS))
    if result.notes:
        page.section("What was assumed", *result.notes)
    return page


def trend_figure(result: "Trends", name: str) -> Chart:
    trend, rows = result.series[name], result.fitted[result.fitted["series"] == name]
    chart = Chart("Year", "Pups", y_limits=(0, None), y_within=(0, 2 * trend.counts.max() + 1))
    chart.band(rows["year"], rows.rename(columns={"fitted": "mean"}), label="fitted trend")
    chart.points(trend.years, trend.counts, label="counts")
    if len(trend.years) == 1:
        chart.x_limits = (trend.years[0] - 2, trend.years[0] + 2)
    return chart
