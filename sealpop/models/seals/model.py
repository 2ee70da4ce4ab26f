"""The age-structured seal model of Thomas et al. (2019), and its relatives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from sealpop.data import Counts
from sealpop.data.grids import Source
from sealpop.errors import InputError
from sealpop.models.arrays import Array, Params, State
from sealpop.models.coordinates import Ridge
from sealpop.models.curves import Curves
from sealpop.models.distributions import Beta
from sealpop.models.draws import Draws
from sealpop.models.model import Model
from sealpop.models.seals import advice
from sealpop.models.seals.demography import demography, growth_rates
from sealpop.models.seals.figures import seal_curves
from sealpop.models.seals.harvest import Harvest, removal_rows
from sealpop.models.seals.processes import Breed, Process, SurviveAndAge, recruits
from sealpop.models.seals.rates import (
    breeders,
    crowding_at_capacity,
    fecundity_behind,
    maturity,
    pup_survival_for_growth,
)

FIRST_YEAR_SPREAD = 1.3
# A region first counted k years late may have changed by this factor in each of them.
LATE_START_SPREAD = 1.1
# Where the ridge coordinate is centred. It affects the speed of sampling, never the answer.
TYPICAL_GROWTH = 1.07


def can_grow(params: Params, breeding_age: int) -> Array:
    """The condition that truncates the prior: without it there is no carrying capacity."""
    return crowding_at_capacity(params, breeding_age) > 0


def _growth_ridge(params: Params, breeding_age: int) -> tuple[Array, Array]:
    return (
        pup_survival_for_growth(1.0, params, breeding_age),
        pup_survival_for_growth(TYPICAL_GROWTH, params, breeding_age),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class SealModel(Model):
    """Pups and females by age in each region, stepped through `processes` once a year."""

    breeding_age: int = 6
    crowded: str = "pup_survival"
    processes: tuple[Process, ...] = (SurviveAndAge(), Breed())
    # For a year, the share of all pups that were born in these regions.
    monitored_shares: tuple[tuple[int, float], ...] = field(default=(), metadata={"describe": False})
    # What `sealpop.models.seals.building` made it from, if it did.
    description: dict[str, Any] = field(default_factory=dict, repr=False, metadata={"describe": False})
    # Builds it again from that description, for other counts and with the surveys up to a year.
    remake: Callable[[dict[str, Any], Counts, int], Any] | None = field(
        default=None, repr=False, metadata={"describe": False}
    )
    whole_numbers = True
    path_type = np.float32

    def __post_init__(self) -> None:
        super().__post_init__()
        counts = self.counts
        for r, (region, t) in enumerate(zip(counts.regions, self._first_counted, strict=True)):
            if not counts.seen[t, r]:
                raise InputError(f"{counts.source} has no count for {region}; the model needs one to start from.")
            if counts.values[t, r] <= 0:
                raise InputError(
                    f"{counts.source}, {counts.years[t]}, {region}: the first count is zero, and an empty "
                    "region stays empty in this model. Mark it NA to start from the first pups."
                )

    @cached_property
    def _first_counted(self) -> np.ndarray:
        return self.counts.seen.argmax(axis=0)

    @cached_property
    def in_likelihood(self) -> np.ndarray:
        """Each region's first count builds its prior, so it is not used again."""
        return super().in_likelihood & ~self.in_first_prior

    @cached_property
    def in_first_prior(self) -> np.ndarray:
        return np.arange(len(self.counts.years))[:, None] == self._first_counted

    @property
    def coupled(self) -> bool:
        return any(process.couples_regions for process in self.processes)

    @property
    def can_decline(self) -> bool:
        """For any reason but crowding and harvest."""
        return False

    @property
    def closed(self) -> bool:
        """Whether no seal arrives from outside its regions."""
        return True

    @property
    def crowding(self) -> str:
        """The name under which the crowded rate finds g."""
        return "pup_crowding" if self.crowded == "pup_survival" else "breeding_crowding"

    @property
    def ridge(self) -> Ridge | None:
        prior = next(p.prior for p in self.priors.parameters if p.name == "max_pup_survival")
        if not isinstance(prior, Beta) or prior.lower > 0:
            return None
        return Ridge("max_pup_survival", partial(_growth_ridge, breeding_age=self.breeding_age))

    def without_surveys(self) -> Self:
        described = self.description and self.description | {"surveys": []}
        if "unmatched" in described:
            described["unmatched"] = described["unmatched"] | {"surveys": []}
        return replace(self, surveys=(), description=described)

    def known_in(self, year: int) -> Self:
        """Also without regions not yet counted, and with priors that follow the counts made from the earlier ones."""
        counts, described, last = self.counts, self.description, int(self.counts.years[-1])
        unchanged = self.remake and "unmatched" in described and self.remake(described, counts, last).describe()
        if self.remake is None or unchanged != self.describe():
            return super().known_in(year)
        counts = replace(counts, values=np.where(counts.years[:, None] > year, np.nan, counts.values))
        started = [region for region, seen in zip(counts.regions, counts.seen.T, strict=True) if seen.any()]
        return self.remake(described, counts.select(started), year)

    def extended(self, years: int, covariates: Any = None) -> Self:
        model = super().extended(years, covariates)
        span = len(model.counts.years)
        return replace(model, processes=tuple(p.through(span) if isinstance(p, Harvest) else p for p in self.processes))

    def removals(self, given: float | Source | None, span: range, sizes: dict[str, float]) -> list[list[Any]]:
        """Rows of removals in these years. By default, whatever the model's own harvest table has for them."""
        if given is None:
            return [row for row in self.description.get("harvest", ()) if row[0] in span]
        return removal_rows(given, span, sizes)

    def removing(self, rows: list[list[Any]]) -> Self:
        """The same model with these removals in place of its own."""
        harvest = replace(Harvest.of(rows, self.counts.years, len(self.counts.regions)), by_chance=True)
        return replace(self, processes=(harvest, *(p for p in self.processes if not isinstance(p, Harvest))))

    def taken(self, population: dict[str, np.ndarray], t: int) -> np.ndarray:
        """For each draw, how many of its removals after year t are there to take."""
        harvest = next(process for process in self.processes if isinstance(process, Harvest))
        pups, adults = (population[name][t].astype(float) for name in ("pups", "adults"))
        return (pups + adults - sum(harvest.left(pups, adults, t + 1))).clip(0).sum(axis=0)

    @property
    def plain_names(self) -> dict[str, str]:
        whole = "seals aged 1 and over in {}, all colonies"
        return advice.NAMES | {f"adults_{year}_all_colonies": whole.format(year) for year, _ in self.monitored_shares}

    def warnings(self) -> list[str]:
        return list(advice.seen_in_counts(self)) if self.power > 0 else []

    def remedy(self, check: str, year: int) -> str:
        return advice.remedy(self, check, year)

    @property
    def main_quantity(self) -> str:
        return "adults"

    @property
    def separate_series(self) -> dict[str, int]:
        return {}

    def curves(self, params: Params, population: dict[str, np.ndarray]) -> list[Curves]:
        return seal_curves(self.counts.regions, self.counts.years, params, population)

    def integrated(self) -> Model:
        # It subclasses this class.
        from sealpop.models.seals.precision import IntegratedPrecision

        return IntegratedPrecision.of(self)

    def tables(self, posterior: Any) -> dict[str, pd.DataFrame]:
        return {"growth": growth_rates(posterior), "demography": demography(self, posterior)}

    def derive(self, params: Params) -> Params:
        return params | {self.crowding: crowding_at_capacity(params, self.breeding_age)}

    def shear(self, params: Params) -> Params:
        """Counts fix the density at which crowding halves a rate, and χ only through that and g."""
        if not self.moves_together:
            return {}
        g = crowding_at_capacity(params, self.breeding_age)
        return {"capacity": np.log(g) / params["density_shape"] - np.log1p(g) * (self.crowded == "fecundity")}

    def first_state(self, params: Params, draw: Draws) -> State:
        params = self.in_year(0, params, draw.xp)
        return self.implied_by(draw.scattered(*self.first_estimate(params, draw.xp)), params, draw)

    def first_estimate(self, params: Params, xp: Any) -> tuple[Array, Array, Array]:
        """Each region's first count, its SD, and the factor by which the pups scatter around it."""
        cell = self._first_counted, np.arange(len(self.counts.regions))
        count = self.counts.values[cell][:, None]
        sd = self.observation.sd(count, params, self.errors(slice(None))[cell], xp)
        return count, sd, FIRST_YEAR_SPREAD * LATE_START_SPREAD ** self._first_counted[:, None]

    def implied_by(self, pups: Array, params: Params, draw: Draws) -> State:
        """The pups, and the older classes that they imply."""
        young = [recruits(pups, params, draw)]
        for _ in range(2, self.breeding_age):
            young.append(draw.binomial(young[-1], params["adult_survival"]))
        oldest = pups + draw.negative_binomial(pups, fecundity_behind(pups, params, draw.xp))
        if maturity(params):
            # Younger mothers account for some of the pups.
            oldest = draw.whole(draw.xp.maximum(oldest - breeders([*young, 0.0], params), 0.0))
        return [pups, *young, oldest]

    def next_state(self, state: State, params: Params, draw: Draws, t: Any) -> State:
        params = self.in_year(t, params, draw.xp)
        for process in self.processes:
            state = process(state, params, draw, t)
        return state

    def track(self, state: State) -> State:
        return [state[0], sum(state[2:], state[1])]

    def quantities(self, path: Array, params: Params) -> dict[str, Array]:
        pups, adults = path[:, 0], params["adults_per_female"] * path[:, 1]
        return {"pups": pups, "adults": adults, "total": pups + adults}
