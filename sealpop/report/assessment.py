"""The sections of a fit's report that an assessment quotes: sizes by region and year, and recent trends."""

from itertools import batched

import pandas as pd

from sealpop.report.measurements import about_scale
from sealpop.report.page import Page
from sealpop.report.posteriors import axis_label
from sealpop.results import Fit
from sealpop.results.posterior import TOTAL
from sealpop.results.wording import NOTHING, error_text, probability, rounded_interval

ALL = "All regions"
SIZES = ("pups", "adults", "total")
MOST_YEARS = 40
MOST_REGIONS = 24
# More do not fit across a page.
REGIONS_ACROSS = 5


def add_regions(page: Page, fit: Fit) -> None:
    """Only a model that reports recent trends is of a population that can be assessed."""
    if "recent_trends" not in fit.tables:
        return
    last, regions = fit.posterior.years[-1], _regions(fit)
    rows = fit.population.query("year == @last and quantity in @SIZES and region in @regions")
    page.section(f"Numbers in {last}", _reading(fit, rows))
    latest = _cells(rows, "region", "quantity").reindex(index=regions, columns=SIZES, fill_value=NOTHING)
    page.grid(latest.rename(index={TOTAL: ALL}, columns=lambda name: axis_label(name, fit.model)), "Region")

    if len(trends := fit.tables["recent_trends"].query("region in @regions")):
        _add_trends(page, fit, trends)


def _add_trends(page: Page, fit: Fit, trends: pd.DataFrame) -> None:
    rate, chance = (error_text(trends[name].max()) for name in ("mcse", "probability_of_decline_mcse"))
    page.section(
        "Recent trends",
        "The steady change, in percent a year, that leads from the first year's number to the last one's, with its 95% "
        "interval. These are the model's trends, and they are only as good as its fit to the data."
        + f" Monte Carlo errors are at most {rate} in a rate and {chance} in a chance."
        * fit.errors_hold,
    )
    for name, rows in trends.groupby("quantity", sort=False):
        page.caption(axis_label(str(name), fit.model))
        rates = rows[["percent_a_year", "lower", "upper", "mcse"]].fillna({"mcse": 0.0}).to_numpy()
        cells = {
            "Years": [f"{row.from_year}–{row.to_year}" for row in rows.itertuples()],
            "% a year": ["{} ({} to {})".format(*rounded_interval(*row)).replace("-", "−") for row in rates],
            "Chance of a decline": [probability(value) for value in rows["probability_of_decline"]],
        }
        page.grid(pd.DataFrame(cells, index=rows["region"].replace(TOTAL, ALL)), "Region")


def add_years_by_region(page: Page, fit: Fit) -> None:
    if "recent_trends" not in fit.tables:
        return
    years, regions = fit.posterior.years[-MOST_YEARS:], _regions(fit)
    rows = fit.population[fit.population["year"].isin(years) & fit.population["region"].isin(regions)]
    rows = rows[rows["quantity"].isin(SIZES[:2])]
    some = f" These are the last {MOST_YEARS} years." * (len(fit.posterior.years) > MOST_YEARS)
    page.section("Numbers by region and year", f"{_reading(fit, rows)}{some} The file population.csv has them all.")
    for name in SIZES[:2]:
        page.caption(axis_label(name, fit.model))
        cells = _cells(rows[rows["quantity"] == name], "year", "region")
        for group in batched(regions, REGIONS_ACROSS):
            page.grid(cells[list(group)].rename(columns={TOTAL: ALL}), "Year")


def _regions(fit: Fit) -> list[str]:
    regions = fit.posterior.regions
    return [*regions[:MOST_REGIONS], *[TOTAL] * (len(regions) > 1)]


def _cells(rows: pd.DataFrame, down: str, across: str) -> pd.DataFrame:
    """Each estimate with its interval, as one piece of text."""
    numbers = rows[["mean", "lower", "upper", "mcse"]].fillna({"mcse": 0.0}).to_numpy()
    texts = ["{} ({}–{})".format(*rounded_interval(*row)) for row in numbers]
    return rows.assign(text=texts).pivot(index=down, columns=across, values="text").fillna(NOTHING)


def _reading(fit: Fit, rows: pd.DataFrame) -> str:
    sentences = ["Posterior means, with 95% intervals in brackets.", about_scale(fit)]
    if fit.errors_hold and (worst := (rows["mcse"] / rows["sd"]).max()) > 0:
        sentences.append(f"The largest Monte Carlo error is {worst:.2g} of a posterior SD.")
    if (size := len(fit.posterior.regions)) > MOST_REGIONS:
        sentences.append(f"These are the first {MOST_REGIONS} of {size} regions.")
    return " ".join(filter(None, sentences))
