"""The trend of every series in a table, and of their total, as in section 2.3 of Russell et al. (2019)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sealpop.data import Counts
from sealpop.data.pups import DOUBTFUL_ZERO
from sealpop.errors import InputError
from sealpop.field.regressions import FEWEST_FOR_NEGATIVE_BINOMIAL, Regression, Step, find_steps, fit_series
from sealpop.results.posterior import TOTAL
from sealpop.results.tables import Shown
from sealpop.results.wording import rounded
from sealpop.runs.runner import progress_bar

COLUMNS = (
    "series model percent_a_year lower upper from to counts errors theta edf aicc_constant aicc_exponential "
    "aicc_smooth smooth_percent_a_year smooth_lower smooth_upper note peak_year peak recent_from "
    "recent_percent_a_year recent_lower recent_upper"
)
RECENT_YEARS = 5
MOST_NAMED = 5
# The chance of warning of a step that is not there: in the total, and again in the other series together.
FALSE_STEPS = 0.05


@dataclass(frozen=True, eq=False)
class Trend:
    """`model` is "none" if no trend could be fitted, and `note` says why."""

    years: np.ndarray
    counts: np.ndarray
    model: str = "none"
    fits: dict[str, Regression] = field(default_factory=dict)
    note: str = ""

    @classmethod
    def of(cls, years: np.ndarray, counts: np.ndarray, changes: Sequence[int] = ()) -> "Trend":
        """`changes` are the years, in order, in which the method of counting changed."""
        if len(years) < 2:
            return cls(years, counts, note=f"{'one count' if len(years) else 'no counts'} in this period")
        if not (counts[1:].any() and counts[:-1].any()):
            return cls(years, counts, note="no pups, or pups in the first or last year only, so there is no rate")
        # Changes with no count between them make one step.
        steps = {int(np.searchsorted(years, year)): year for year in changes if years[0] < year <= years[-1]}
        parts = np.split(counts, list(steps))
        if not (all(map(np.any, parts)) and any(x[1:].any() for x in parts) and any(x[:-1].any() for x in parts)):
            return cls(years, counts, note="too few counts of pups by each method to tell a rate from a step")
        try:
            model, fits = fit_series(years.astype(float), counts, *steps.values())
        except (ArithmeticError, ValueError):
            return cls(years, counts, note="the fit did not converge, so there is no rate")
        note = "two counts give a rate but no interval" if len(years) - len(steps) == 2 else ""
        if (zeros := (counts == 0).sum()) >= len(years) / 2 and counts.max() >= DOUBTFUL_ZERO:
            note = (
                f"{zeros} of its {len(years)} counts are 0, so a rate describes it poorly. "
                "If those years were not surveyed, give --zeros missing"
            )
        return cls(years, counts, model, fits, note)

    @property
    def recent_from(self) -> int:
        """A counted year, or the recent rate would be the curve's guess about a gap."""
        return self.years[self.years <= max(self.years[-1] - RECENT_YEARS, self.years[0])][-1]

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
            size = len(self.years) - len(self.fits["exponential"].steps)
            errors = "quasi-Poisson" if size < FEWEST_FOR_NEGATIVE_BINOMIAL else "negative binomial"
            row |= {"errors": errors, "theta": self.fits["exponential"].theta, "edf": self.fits[self.model].edf}
        if self.model == "smooth":
            smooth, first, recent, last = self.fits["smooth"], self.years[0], self.recent_from, self.years[-1]
            row["peak_year"], row["peak"] = smooth.peak(first, last)
            labels = ["recent_from", "recent_percent_a_year", "recent_lower", "recent_upper"]
            row |= zip(labels, (recent, *smooth.percent_a_year(recent, last)), strict=True)
        return row


@dataclass(frozen=True, eq=False, repr=False)
class Trends(Shown):
    """`percent_a_year` is always the exponential model's rate; `model` says whether that model describes the series."""

    series: dict[str, Trend]
    notes: list[str]
    method_changes: tuple[int, ...] = ()
    as_read: str = ""

    @cached_property
    def table(self) -> pd.DataFrame:
        """The table in trends.csv."""
        rows = [{"series": name, **trend.row()} for name, trend in self.series.items()]
        return pd.DataFrame(rows, columns=COLUMNS.split()).astype(
            dict.fromkeys(("from", "to", "peak_year", "recent_from"), "Int64")
        )

    @property
    def brief(self) -> pd.DataFrame:
        """The columns to show, with the peak and the recent rate if any series is smooth."""
        shown = ["series", "model", "from", "to", "percent_a_year", "lower", "upper"]
        return self.table[shown + (["peak_year", "recent_percent_a_year"] if self.table["peak"].notna().any() else [])]

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        return self.findings, self.brief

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

    @cached_property
    def steps(self) -> pd.DataFrame:
        """The table in steps.csv: the counts after each change of method over those before, by the chosen model."""
        rows = [
            (name, year, *ratio)
            for name, trend in self.series.items()
            if (fit := trend.fits.get(trend.model))
            for year, ratio in zip(fit.steps, fit.ratios(), strict=True)
        ]
        return pd.DataFrame(rows, columns=["series", "year", "ratio", "lower", "upper"])

    @cached_property
    def _unexplained(self) -> dict[str, list[Step]]:
        """The steps in each series that no change of method was given for."""
        rated = {name: trend for name, trend in self.series.items() if trend.fits}
        sharing = {name: 1 if name == TOTAL else len(rated.keys() - {TOTAL}) for name in rated}
        return {
            name: find_steps(one.years, one.counts, self.method_changes, one.recent_from, FALSE_STEPS / sharing[name])
            for name, one in rated.items()
        }

    @property
    def findings(self) -> list[str]:
        rated = self.table.dropna(subset="lower")
        if rated.empty:
            return ["No series has enough counts for a rate with an interval."]
        rising, falling = (rated["lower"] > 0).sum(), (rated["upper"] < 0).sum()
        tally = f"Of {len(self.table)} series, {rising} clearly rose and {falling} clearly fell over the whole period."
        lead = rated.iloc[-1:] if len(rated) == 1 or rated["series"].iloc[-1] == TOTAL else rated.iloc[:0]
        # Those whose recent rate is the most unlike their average come first.
        smooth = rated.drop(lead.index).dropna(subset="peak")
        smooth = smooth.loc[
            (smooth["recent_percent_a_year"] - smooth["percent_a_year"]).abs().nlargest(MOST_NAMED).index
        ]
        first, others = ([_sentence(row) + self._caveat(row) for _, row in rows.iterrows()] for rows in (lead, smooth))
        return [*first, *([tally] if len(self.table) > 1 else []), *others]

    def _caveat(self, row: pd.Series) -> str:
        """A step in the total is taken to be in its parts, where it is harder to see."""
        start = row["recent_from" if row["model"] == "smooth" else "from"]
        steps = [*self._unexplained[row["series"]], *self._unexplained.get(TOTAL, ())]
        years = sorted({str(step.year) for step in steps if start < step.year <= row["to"]})
        return f" The rate includes the step in the counts in {' and '.join(years)}." if years else ""

    @property
    def problems(self) -> list[str]:
        sizes: dict[int, list[str]] = {}
        for name, steps in self._unexplained.items():
            for year, ratio in steps:
                sizes.setdefault(year, []).append(f"{ratio - 1:+.0%} in {name}")
        noted: dict[str, list[str]] = {}
        for name, trend in self.series.items():
            noted.setdefault(trend.note, []).append(name)
        return [f"{', '.join(names)}: {note}." for note, names in noted.items() if note] + [
            f"The counts step in {year}, by {', '.join(sizes[year])}. A rate that spans that year takes the step for "
            f"a trend. If the way of counting changed then, give --method-change {year}."
            for year in sorted(sizes)
        ]


def _sentence(row: pd.Series) -> str:
    def rate(kind: str) -> str:
        mean, lower, upper = (row[kind + name] for name in ("percent_a_year", "lower", "upper"))
        return f"{mean:+.1f}% a year (95% interval {lower:+.1f} to {upper:+.1f})"

    if row["model"] != "smooth":
        return f"From {row['from']} to {row['to']}, {row['series']} changed by {rate('')}."
    peak = "peaked in" if row["from"] < row["peak_year"] < row["to"] else "was highest in"
    return (
        f"{row['series']} {peak} {row['peak_year']}, at about {rounded(row['peak'])}, and from {row['recent_from']} to "
        f"{row['to']} changed by {rate('recent_')}. Its rate was not steady, so no one figure describes {row['from']} "
        f"to {row['to']}."
    )


def fit_trends(
    counts: Counts, first: int | None, last: int | None, progress: bool, changes: Sequence[int] = ()
) -> Trends:
    first, last = counts.years[0] if first is None else first, counts.years[-1] if last is None else last
    within = (counts.years >= first) & (counts.years <= last)
    if not counts.seen[within].any():
        span = f"{counts.years[0]} to {counts.years[-1]}"
        raise InputError(f"{counts.source} has no counts from {first} to {last}; it runs from {span}.")
    columns, notes = dict(zip(counts.regions, counts.values.T, strict=True)), list(counts.notes)
    if len(columns) > 1 and TOTAL not in columns and counts.seen[within].all(axis=1).sum() > 2:
        columns[TOTAL] = counts.values.sum(axis=1)
        notes.append("The total is fitted to the years in which every series was counted.")
    counted = counts.years[within & counts.seen.any(axis=1)]
    for year in changes:
        if not counted[0] < year <= counted[-1]:
            raise InputError(
                f"A change of method in {year} needs counts before it and from then on. Those used run from "
                f"{counted[0]} to {counted[-1]}."
            )
        notes.append(
            f"Each series has its own step in {year}, which its rates leave out. The counts cannot tell a change of "
            "method from a real jump in pups: this assumes the first. Peaks are as the earliest method would count."
        )
    series = {}
    with progress_bar("Fitting trends", len(columns), progress) as advance:
        for name, values in columns.items():
            used = within & ~np.isnan(values)
            series[name] = Trend.of(counts.years[used], values[used], changes)
            advance(len(series))
    return Trends(series, notes, tuple(changes), counts.as_read)
