"""Every season's estimate, and the tables made from them."""

import datetime
from dataclasses import asdict, dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from sealpop.data.flights import Season
from sealpop.field.births.counts import Constants, Flights
from sealpop.field.births.estimate import Estimate, estimate
from sealpop.field.births.misfit import advice
from sealpop.field.births.regions import regional_totals
from sealpop.results.shown import Shown
from sealpop.results.wording import error_text, rounded
from sealpop.runs import Runner
from sealpop.runs.pools import Pool
from sealpop.runs.progress import progress_bar

SEASONS_A_TASK = 40
FLAGS_LISTED = 10


@dataclass(frozen=True, eq=False, repr=False)
class Production(Shown):
    """Pup production of each colony and season, and of each region."""

    seasons: list[Season]
    estimates: list[Estimate]
    constants: Constants
    assumed: list[str]

    @cached_property
    def table(self) -> pd.DataFrame:
        """The table in production.csv. `birth_mean` is in days from 1 October."""
        rows = []
        for season, found in zip(self.seasons, self.estimates, strict=True):
            known = np.isfinite(found.birth_mean)
            date = (season.origin + datetime.timedelta(round(found.birth_mean))).isoformat() if known else ""
            extras = {"region": season.region, "flights": len(season.dates), "mean_birth_date": date}
            rows.append({"colony": season.colony, "year": season.year, **asdict(found), **extras})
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
            error = f"standard error {error_text(se)}" + " if their errors are independent" * (len(last) > 1)
            born = f"{rounded(last['production'].sum(), max(se, 10))} pups"
            sentences = [f"In {last['year'].iloc[0]}, {born} were born at {where} ({error}). {sentences[0]}"]
        return sentences

    @property
    def problems(self) -> list[str]:
        flagged = [f"{row.colony}, {row.year}: {row.flag}." for row in self.table.itertuples() if row.flag]
        more = len(flagged) - FLAGS_LISTED
        rest = [f"{more} more seasons are flagged in production.csv."] * (more > 0)
        return [*flagged[:FLAGS_LISTED], *rest, *advice(self.table["flag"].tolist(), self.constants)]

    def curves(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Days, and the fitted whitecoat and moulted counts on each, for season `index`."""
        found, flown = self.estimates[index], self.seasons[index].days
        days = np.arange(min(flown[0], np.floor(found.birth_mean - 3 * found.birth_sd)) - 3, flown[-1] + 20, 3)
        flights = Flights(days, self.constants)
        daily = flights.daily(*np.array([found.birth_mean, found.birth_sd, found.shape])[:, None, None])
        return days, (found.production * daily @ flights.once).reshape(-1, 2)

    @cached_property
    def _totals(self) -> tuple[pd.DataFrame, list[str]]:
        return regional_totals(self.table)


def estimate_all(seasons: list[Season], constants: Constants, runner: Runner) -> list[Estimate]:
    flown = [(season.days, season.counts) for season in seasons]
    starts, found = range(0, len(flown), SEASONS_A_TASK), dict[int, list[Estimate]]()
    with progress_bar(f"Fitting {len(flown):,} birth curves", len(starts), runner.progress) as advance:
        pool = runner.pool if len(starts) > 3 else Pool()  # Workers take longer to start than a few seasons to fit.
        for start, estimates in pool.map(partial(_estimate_some, flown, constants), starts):
            found[start] = estimates
            advance(len(found))
    return [one for start in starts for one in found[start]]


def _estimate_some(flown: list[tuple[np.ndarray, np.ndarray]], constants: Constants, start: int) -> list[Estimate]:
    return [estimate(days, counts, constants) for days, counts in flown[start : start + SEASONS_A_TASK]]
