"""Pup production: every season's estimate, and colonies added up to regions."""

import datetime
from dataclasses import asdict, dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from sealpop.field.births import Constants, Flights, SeasonEstimate, advice, estimate
from sealpop.field.flights import Season
from sealpop.results.tables import Shown
from sealpop.results.wording import error_text, rounded
from sealpop.runs import Runner
from sealpop.runs.pools import Pool
from sealpop.runs.runner import progress_bar

# Colonies added up to regions, as a table that `fit --pups` takes.

# A region's total is given only if colonies that had to be filled in make up no more than this share.
MOST_FILLED = 0.2
# The CV of a filled-in colony, for each year to its nearest estimate. It is an assumption.
FILLED_CV = 0.25
INDEPENDENT = (
    "A region's standard error assumes that the errors of its colonies are independent. An error in detection, or in "
    "the ages of moulting and leaving, is shared by them all and is left out, so it is a lower bound, and "
    "--se-scale 1 would trust these totals too much. Without --se-scale, a fit estimates their precision itself."
)


def regional_totals(production: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The table in regions.csv, and what was assumed."""
    rows, notes = [], [INDEPENDENT]
    for region, colonies in production.groupby("region", sort=False):
        pups, cv = (colonies.pivot(index="year", columns="colony", values=name) for name in ("production", "cv"))
        if len(never := pups.columns[pups.isna().all()]):
            notes.append(f"The totals of {region} leave out {', '.join(never)}, with no estimate in any year.")
        pups = pups.drop(columns=never)
        variance = (pups * cv[pups.columns].fillna(0)) ** 2
        for year in pups.index:
            filled = [_filled(pups, colony, year) for colony in pups.columns[pups.loc[year].isna()]]
            extra, extra_variance = np.sum(filled, axis=0) if filled else (0.0, 0.0)
            total, se = pups.loc[year].sum() + extra, np.sqrt(variance.loc[year].sum() + extra_variance)
            if len(filled) == pups.shape[1] or extra > MOST_FILLED * total:
                total = se = np.nan
            rows.append((year, region, np.rint(total), se, pups.shape[1] - len(filled), len(filled)))
    table = pd.DataFrame(rows, columns=["year", "region", "pups", "se", "colonies", "filled"])
    if patched := (table["pups"].notna() & (table["filled"] > 0)).sum():
        notes.append(f"In {patched} regional totals, a colony without an estimate was filled in from its nearest year.")
    if blank := table["pups"].isna().sum():
        notes.append(f"{blank} regional totals are blank, as over {MOST_FILLED:.0%} of their pups had no estimate.")
    return table, notes


def _filled(pups: pd.DataFrame, colony: str, year: int) -> tuple[float, float]:
    """The colony's nearest estimate, changed as the rest of the region has changed; and its variance."""
    known = pups[colony].dropna()
    nearest = known.index[np.abs(known.index - year).argmin()]
    now, then = pups.loc[[year, nearest]].dropna(axis=1).sum(axis=1)
    value = known[nearest] * (now / then if now and then else 1.0)
    return value, (FILLED_CV * value) ** 2 * abs(year - nearest)


# Every season's estimate, and the tables made from them.

SEASONS_A_TASK = 40
FLAGS_LISTED = 10


@dataclass(frozen=True, eq=False, repr=False)
class Production(Shown):
    """Pup production of each colony and season, and of each region."""

    seasons: list[Season]
    estimates: list[SeasonEstimate]
    constants: Constants
    assumed: list[str]

    @cached_property
    def table(self) -> pd.DataFrame:
        """The table in production.csv. `birth_mean` is in days from 1 October."""
        rows = []
        for season, fitted in zip(self.seasons, self.estimates, strict=True):
            known = np.isfinite(fitted.birth_mean)
            date = (season.origin + datetime.timedelta(round(fitted.birth_mean))).isoformat() if known else ""
            extras = {"region": season.region, "flights": len(season.dates), "mean_birth_date": date}
            rows.append({"colony": season.colony, "year": season.year, **asdict(fitted), **extras})
        return pd.DataFrame(rows)

    @cached_property
    def regions(self) -> pd.DataFrame:
        """The table in regions.csv, which `fit` takes as its `pups`."""
        return self._totals[0]

    @property
    def notes(self) -> list[str]:
        return self.assumed + self._totals[1]

    @property
    def findings(self) -> list[str]:
        known = self.table.dropna(subset="production")
        sentences = [f"Production is estimated for {len(known):,} of {len(self.table):,} colony-seasons."]
        if len(known):
            last = known[known["year"] == known["year"].max()]
            se = np.sqrt(((last["production"] * last["cv"]) ** 2).sum())
            where = last["colony"].iloc[0] if len(last) == 1 else f"the {len(last)} colonies with an estimate"
            error = f"standard error {error_text(se)}" + (" if their errors are independent" if len(last) > 1 else "")
            born = f"{rounded(last['production'].sum(), max(se, 10))} pups"
            sentences = [f"In {last['year'].iloc[0]}, {born} were born at {where} ({error}). {sentences[0]}"]
        return sentences

    @property
    def problems(self) -> list[str]:
        flagged = [f"{row.colony}, {row.year}: {row.flag}." for row in self.table.itertuples() if row.flag]
        more = len(flagged) - FLAGS_LISTED
        rest = [f"{more} more seasons are flagged in production.csv."] if more > 0 else []
        return [*flagged[:FLAGS_LISTED], *rest, *advice(self.table["flag"].tolist(), self.constants)]

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        return self.findings, self.table.iloc[:, :8]

    def curves(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Days, and the fitted whitecoat and moulted counts on each, for season `index`."""
        fitted, flown = self.estimates[index], self.seasons[index].days
        days = np.arange(min(flown[0], np.floor(fitted.birth_mean - 3 * fitted.birth_sd)) - 3, flown[-1] + 20, 3)
        flights = Flights(days, self.constants)
        daily = flights.daily(*np.array([fitted.birth_mean, fitted.birth_sd, fitted.shape])[:, None, None])
        return days, (fitted.production * daily @ flights.once).reshape(-1, 2)

    @cached_property
    def _totals(self) -> tuple[pd.DataFrame, list[str]]:
        return regional_totals(self.table)


def estimate_all(seasons: list[Season], constants: Constants, runner: Runner) -> list[SeasonEstimate]:
    flown = [(season.days, season.counts) for season in seasons]
    starts, by_start = range(0, len(flown), SEASONS_A_TASK), dict[int, list[SeasonEstimate]]()
    with progress_bar(f"Fitting {len(flown):,} birth curves", len(starts), runner.progress) as advance:
        pool = runner.pool if len(starts) > 3 else Pool()  # Workers take longer to start than a few seasons to fit.
        for start, estimates in pool.map(partial(_estimate_some, flown, constants), starts):
            by_start[start] = estimates
            advance(len(by_start))
    return [one for start in starts for one in by_start[start]]


def _estimate_some(
    flown: list[tuple[np.ndarray, np.ndarray]], constants: Constants, start: int
) -> list[SeasonEstimate]:
    return [estimate(days, counts, constants) for days, counts in flown[start : start + SEASONS_A_TASK]]
