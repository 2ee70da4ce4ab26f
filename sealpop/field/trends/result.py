"""The trend of every series in a table, and of their total."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sealpop.data import Counts
from sealpop.errors import InputError
from sealpop.field.trends.regressions import FEWEST_FOR_NEGATIVE_BINOMIAL, Regression, fit_series
from sealpop.results.posterior import TOTAL
from sealpop.results.shown import Shown
from sealpop.runs.progress import progress_bar

COLUMNS = (
    "series model percent_a_year lower upper from to counts errors theta edf aicc_constant aicc_exponential "
    "aicc_smooth smooth_percent_a_year smooth_lower smooth_upper note"
)


@dataclass(frozen=True, eq=False)
class Trend:
    """`model` is "none" if no trend could be fitted, and `note` says why."""

    years: np.ndarray
    counts: np.ndarray
    model: str = "none"
    fits: dict[str, Regression] = field(default_factory=dict)
    note: str = ""

    @classmethod
    def of(cls, years: np.ndarray, counts: np.ndarray) -> "Trend":
        if len(years) < 2:
            return cls(years, counts, note=f"{'one count' if len(years) else 'no counts'} in this period")
        if not (counts[1:].any() and counts[:-1].any()):
            return cls(years, counts, note="no pups, or pups in the first or last year only, so there is no rate")
        note = "two counts give a rate but no interval" if len(years) == 2 else ""
        return cls(years, counts, *fit_series(years.astype(float), counts), note)

    def row(self) -> dict[str, Any]:
        row: dict[str, Any] = {"model": self.model, "counts": len(self.years), "note": self.note, "errors": ""}
        if len(self.years):
            row |= {"from": self.years[0], "to": self.years[-1]}
        for name, fit in self.fits.items():
            row[f"aicc_{name}"] = fit.aicc
            if name != "constant":
                labels = [("smooth_" if name == "smooth" else "") + x for x in ("percent_a_year", "lower", "upper")]
                row |= zip(labels, fit.percent_a_year(self.years[0], self.years[-1]), strict=True)
        if self.fits:
            errors = "quasi-Poisson" if len(self.years) < FEWEST_FOR_NEGATIVE_BINOMIAL else "negative binomial"
            row |= {"errors": errors, "theta": self.fits["exponential"].theta, "edf": self.fits[self.model].edf}
        return row


@dataclass(frozen=True, eq=False, repr=False)
class Trends(Shown):
    """`percent_a_year` is always the exponential model's rate; `model` says whether that model describes the series."""

    series: dict[str, Trend]
    notes: list[str]

    @cached_property
    def table(self) -> pd.DataFrame:
        """The table in trends.csv."""
        rows = [{"series": name, **trend.row()} for name, trend in self.series.items()]
        return pd.DataFrame(rows, columns=COLUMNS.split()).astype({"from": "Int64", "to": "Int64"})

    @cached_property
    def fitted(self) -> pd.DataFrame:
        """The table in fitted.csv: the chosen model's mean in each year, with 95% limits."""
        rows = [
            (name, year, *band)
            for name, trend in self.series.items()
            if trend.fits
            for years in [np.arange(trend.years[0], trend.years[-1] + 1)]
            for year, band in zip(years, trend.fits[trend.model].band(years).T, strict=True)
        ]
        return pd.DataFrame(rows, columns=["series", "year", "fitted", "lower", "upper"])

    @property
    def findings(self) -> list[str]:
        rated = self.table.dropna(subset="lower")
        if rated.empty:
            return ["No series has enough counts for a rate with an interval."]
        rising, falling = (rated["lower"] > 0).sum(), (rated["upper"] < 0).sum()
        tally = f"Of {len(self.table)} series, {rising} clearly rose and {falling} clearly fell."
        if len(rated) > 1 and rated["series"].iloc[-1] != TOTAL:
            return [tally]
        row = rated.iloc[-1]
        caveat = " The rate was not steady: a smooth curve fits better." if row["model"] == "smooth" else ""
        change = f"{row['percent_a_year']:+.1f}% a year (95% interval {row['lower']:+.1f} to {row['upper']:+.1f})"
        sentence = f"From {row['from']} to {row['to']}, {row['series']} changed by {change}.{caveat}"
        return [sentence, *[tally] * (len(self.table) > 1)]

    @property
    def problems(self) -> list[str]:
        return [f"{name}: {trend.note}." for name, trend in self.series.items() if trend.note]


def fit_trends(counts: Counts, first: int | None, last: int | None, progress: bool) -> Trends:
    first, last = counts.years[0] if first is None else first, counts.years[-1] if last is None else last
    within = (counts.years >= first) & (counts.years <= last)
    if not counts.seen[within].any():
        span = f"{counts.years[0]} to {counts.years[-1]}"
        raise InputError(f"{counts.source} has no counts from {first} to {last}; it runs from {span}.")
    columns, notes = dict(zip(counts.regions, counts.values.T, strict=True)), list(counts.notes)
    if len(columns) > 1 and counts.seen[within].all(axis=1).sum() > 2:
        columns[TOTAL] = counts.values.sum(axis=1)
        notes.append("The total is fitted to the years in which every series was counted.")
    series = {}
    with progress_bar("Fitting trends", len(columns), progress) as advance:
        for name, values in columns.items():
            used = within & ~np.isnan(values)
            series[name] = Trend.of(counts.years[used], values[used])
            advance(len(series))
    return Trends(series, notes)
