"""The report section on what a sequential fit knew in each year."""

from collections.abc import Iterator

import pandas as pd

from sealpop.report.chart import Chart
from sealpop.report.page import Page
from sealpop.report.posteriors import MAX_REGIONS_SHOWN, caption, natural_range, over_time
from sealpop.results import Fit


def add_years(page: Page, fit: Fit) -> None:
    if "filtering" in fit.tables and fit.posterior.labels:
        page.section("As the data came in", "Each parameter, given the data up to that time, and no survey.")
        page.figures(_learning(fit))
    if "predictions" in fit.tables:
        page.text("Each value, as predicted from the data before it.")
        page.figures(_predictions(fit))


def _learning(fit: Fit) -> Iterator[tuple[str, Chart]]:
    table = fit.tables["filtering"]
    for label in fit.posterior.labels[:MAX_REGIONS_SHOWN]:
        yield caption(label, fit.model), _banded(table[table["quantity"] == label], label, "estimate")


def _predictions(fit: Fit) -> Iterator[tuple[str, Chart]]:
    for region, rows in list(fit.tables["predictions"].groupby("region", sort=False))[:MAX_REGIONS_SHOWN]:
        chart = _banded(rows, "Data", "prediction")
        chart.points(rows["year"], rows["count"], label="data")
        yield str(region), chart


def _banded(rows: pd.DataFrame, y_label: str, name: str) -> Chart:
    chart = over_time(rows["year"].tolist(), y_label, height=2.2)
    chart.band(rows["year"], rows, label=name)
    chart.y_within = natural_range(rows.filter(["lower", "upper", "count"]).to_numpy())
    return chart
