"""A seal's year: the vital rates, the sub-processes that use them, and what can be counted."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sealpop.data.counts import pick_regions
from sealpop.data.covariates import read_harvest
from sealpop.data.grids import name_of
from sealpop.errors import InputError
from sealpop.models.arrays import NUMPY, Array, Params, State
from sealpop.models.draws import Draws
from sealpop.models.observations import Observation
from sealpop.options import Source

# The vital rates: how crowding lowers them, and where they balance.
#
# Crowding acts on pup survival or on fecundity. `params` has "pup_crowding" or "breeding_crowding"
# accordingly, and either is g, the factor beyond 1 by which the rate falls from empty to capacity.

FEMALE_SHARE = 0.5


def maturity(params: Params) -> list[Array]:
    """The fecundity of the two classes below the last, as shares of the last's; none if they do not breed.

    The 2011 paper's logistic in age, centred between those two classes.
    """
    if "maturation" not in params:
        return []
    younger = 1 / (1 + math.e ** (params["maturation"] / 2))
    return [younger, 1 - younger]


def breeders(state: State, params: Params) -> Array:
    """The females, each counted in proportion to her fecundity."""
    return sum((share * n for share, n in zip(maturity(params), state[-3:-1], strict=False)), state[-1])


def pup_survival_for_growth(growth: Array, params: Params, breeding_age: int) -> Array:
    """The pup survival at which the population is multiplied by `growth` each year.

    This is the Euler-Lotka equation. At growth = 1 it is φpcc, pup survival at carrying capacity.
    """
    survival = params["adult_survival"]
    ratio = survival / growth
    # Several times quicker than a power.
    discounted = math.prod([ratio] * (breeding_age - 1))
    if shares := maturity(params):
        discounted = discounted * (1 + (1 - ratio) * (shares[0] / ratio + shares[1]) / ratio)
    return (growth - survival) / (FEMALE_SHARE * params["fecundity"] * discounted)


def crowding_at_capacity(params: Params, breeding_age: int) -> Array:
    """g = φpmax/φpcc − 1, which is positive if and only if a small population grows."""
    return params["max_pup_survival"] / pup_survival_for_growth(1.0, params, breeding_age) - 1


def pup_survival(pups: Array, params: Params) -> Array:
    """φp = φpmax / (1 + g·(n/χ)^ρ), so that pup production settles at χ. n is the pups, or else params["crowd"]."""
    if "pup_crowding" not in params:
        return params["max_pup_survival"]
    density = params.get("crowd", pups) / params["capacity"]
    return params["max_pup_survival"] / (1 + _crowding(params["pup_crowding"], density, params))


def fecundity(females: Array, params: Params) -> Array:
    """α = αmax / (1 + g·(B/B*)^ρ), where B* = χ·(1 + g)/αmax breeders have χ pups; and then any year effect."""
    if "breeding_crowding" not in params:
        return _after_year_effect(params["fecundity"], params)
    g = params["breeding_crowding"]
    density = females * params["fecundity"] / (params["capacity"] * (1 + g))
    return _after_year_effect(params["fecundity"] / (1 + _crowding(g, density, params)), params)


def fecundity_behind(pups: Array, params: Params, xp: Array) -> Array:
    """The fecundity at which this many pups are born. Exact at ρ = 1, and first-order in crowding otherwise."""
    # A rate that varies on the logit scale can come so near zero that the females behind any pups would overflow.
    rate = xp.maximum(params["fecundity"], 1e-5)
    if "breeding_crowding" in params:
        g = params["breeding_crowding"]
        share = 1 - _crowding(g, pups / (params["capacity"] * (1 + g)), params)
        # Far above capacity, no number of females has that many pups.
        rate = rate * xp.maximum(share, xp.maximum(0.5 / (1 + g), 0.001))
    return xp.maximum(_after_year_effect(rate, params), 1e-3 * rate) if "breeding_odds_ratio" in params else rate


def fitness(state: State, params: Params) -> Array:
    """Whichever rate crowding lowers, in each region."""
    return pup_survival(state[0], params) if "pup_crowding" in params else fecundity(breeders(state, params), params)


def _after_year_effect(rate: Array, params: Params) -> Array:
    if "breeding_odds_ratio" not in params:
        return rate
    odds = rate * params["breeding_odds_ratio"]
    return odds / (odds + (1 - rate))


def _crowding(g: Array, density: Array, params: Params) -> Array:
    """g·density^ρ. Where g is 0 the power is 1 instead, since it may overflow, and 0·∞ is NaN."""
    return g * density ** (params["density_shape"] * (g > 0))


# The sub-processes of a seal's year, each written once against the draw interface.
#
# A state is [pups, females aged 1, ..., females of breeding age and over]. Pups are of both sexes.

# Keeps the odds finite at absurd parameters, which samplers do try.
LARGEST_EFFECT = 30.0


class Process(ABC):
    """One step of the year. Subclass it as a frozen dataclass, so that its repr describes it."""

    @property
    def couples_regions(self) -> bool:
        """Whether it mixes regions or gives them shared noise. If so, it must say so."""
        return False

    @abstractmethod
    def __call__(self, state: State, params: Params, draw: Draws, t: Any) -> State:
        """The state after this step of year t. The state passed in must not be changed."""


def recruits(pups: Array, params: Params, draw: Draws) -> Array:
    """Pups that survive their first year and are female: two binomial thinnings in one."""
    return draw.binomial(pups, FEMALE_SHARE * pup_survival(pups, params))


@dataclass(frozen=True)
class SurviveAndAge(Process):
    """Survivors move up an age class, and the last class keeps its own.

    The two classes that merge are thinned together: a sum of binomials with one p is binomial.
    Last year's number of pups stays in the state until breeding, since movement responds to it.
    """

    def __call__(self, state: State, params: Params, draw: Draws, t: Any) -> State:
        pups, *young, last_young, oldest = state
        yearlings = recruits(pups, params, draw)
        older = [draw.binomial(n, params["adult_survival"]) for n in [*young, last_young + oldest]]
        return [pups, yearlings, *older]


@dataclass(frozen=True)
class Breed(Process):
    """Each female of breeding age has a pup with probability α.

    A year effect adds N(0, σ²) to logit α, for each region or shared by all.
    """

    year_effect: str = "none"

    @property
    def couples_regions(self) -> bool:
        return self.year_effect == "shared"

    def with_year_effect(self, pups: Array, params: Params, draw: Draws) -> Params:
        """The model calls this once a year, so that births and pregnancies find the same effect in `params`."""
        if self.year_effect == "none":
            return params
        effect = draw.xp.minimum(draw.normal(0 * pups, params["fecundity_sd"]), LARGEST_EFFECT)
        return params | {"breeding_odds_ratio": draw.xp.exp(effect[..., :1, :] if self.couples_regions else effect)}

    def __call__(self, state: State, params: Params, draw: Draws, t: Any) -> State:
        rate = fecundity(breeders(state, params), params)
        pups = draw.binomial(state[-1], rate)
        for share, females in zip(maturity(params), state[-3:-1], strict=False):
            pups = pups + draw.binomial(females, share * rate)
        return [pups, *state[1:]]


# Known removals, in the three categories of Thomas et al. (2011).

# Keeps an empty region from dividing by zero.
NOBODY = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Harvest(Process):
    """`taken[t]` is (pups, adults, all ages) by region, removed on the way to year t.

    Adults of each age and sex go in proportion to their numbers, and then so do all ages from what
    is left. No more are taken than there are. What is left of each class is rounded: to the nearest
    animal, or `by_chance`, so that on average even a very few removals count in full.
    """

    taken: np.ndarray
    by_chance: bool = False

    @classmethod
    def of(cls, rows: Iterable[Sequence[Any]], years: np.ndarray, regions: int) -> "Harvest":
        """A row is a year, a region's position and three numbers. It is taken after that year's breeding."""
        taken = np.zeros((len(years), 3, regions, 1))
        for year, region, *numbers in rows:
            if years[0] <= year < years[-1]:
                taken[year - years[0] + 1, :, region, 0] += numbers
        return cls(taken)

    def through(self, years: int) -> "Harvest":
        """For this many years, with nothing taken in those that are new."""
        return Harvest(np.concatenate([self.taken, np.zeros((years, *self.taken.shape[1:]))])[:years])

    def __call__(self, state: State, params: Params, draw: Draws, t: Any) -> State:
        pups, *females = state
        before = params["adults_per_female"] * sum(females[1:], females[0]) + NOBODY
        pups, adults = self.left(pups, before, t, draw.xp)
        left = [pups, *(n * (adults / before) for n in females)]
        return [np.floor(n) + draw.binomial(1.0, n % 1) if self.by_chance else draw.whole(n) for n in left]

    def left(self, pups: Array, adults: Array, t: Any, xp: Any = NUMPY) -> tuple[Array, Array]:
        """Those of each that remain, on the way to year t."""
        taken = xp.as_tensor(self.taken)[t]
        pups, adults = xp.maximum(pups - taken[0], 0.0), xp.maximum(adults - taken[1], NOBODY)
        spared = xp.maximum(1 - taken[2] / (pups + adults), 0.0)
        return pups * spared, adults * spared

    def __repr__(self) -> str:
        return f"Harvest({self.taken.sum():.0f} in all, {hashlib.sha256(self.taken.tobytes()).hexdigest()[:16]})"


def removal_rows(removals: float | Source, span: range, sizes: dict[str, float]) -> list[list[Any]]:
    """As `Harvest.of` takes them, from a harvest table, or a yearly number shared among regions by their `sizes`."""
    regions = tuple(sizes)
    if isinstance(removals, str | Path | pd.DataFrame):
        rows = [row for row in read_harvest(removals, [], regions=regions) if row[0] in span]
        if not rows:
            raise InputError(f"{name_of(removals)} has no removals from {span[0]} to {span[-1]}.")
        return [[year, *pick_regions([region], regions, "The fit"), *taken] for year, region, *taken in rows]
    if not 0 <= removals < 1e12:
        raise InputError(f"Removals must be zero or more, not {removals}.")
    shares = [size + NOBODY for size in sizes.values()]
    return [[year, r, 0, 0, removals * share / sum(shares)] for year in span for r, share in enumerate(shares)]


# Young females move to regions where the crowded rate is higher. Neither process changes how many there are.


def _along(values: Array, steps: int, regions: int, xp: Any) -> Array:
    """For each region, the value of the one `steps` further round the list."""
    steps %= regions
    return xp.concatenate([values[..., steps:, :], values[..., :steps, :]], axis=-2)


def _gains(state: State, params: Params, regions: int, xp: Any) -> list[Array]:
    """For steps of 1, 2, ... round the list, how much better that region is than this one."""
    here = fitness(state, params)
    return [xp.maximum(_along(here, steps, regions, xp) - here, 0.0) for steps in range(1, regions)]


def _arrivals(leaving: list[Array], xp: Any) -> Array:
    """`leaving[k]` goes k regions round the list, so the first stays."""
    return sum((_along(n, -steps, len(leaving), xp) for steps, n in enumerate(leaving[1:], 1)), leaving[0])


@dataclass(frozen=True)
class MoveByDistance(Process):
    """Females about to breed for the first time stay with weight γsf, or go with γdd·gain/exp(γdist·distance).

    It comes before survival, where those females are still a class of their own. Survival is the
    same everywhere, so the order makes no difference to the distribution.
    """

    distances: tuple[tuple[float, ...], ...]
    couples_regions = True

    def __call__(self, state: State, params: Params, draw: Draws, t: Any) -> State:
        xp, regions = draw.xp, len(self.distances)
        weights = []
        for steps, gain in enumerate(_gains(state, params, regions, xp), 1):
            distance = np.array([row[(r + steps) % regions] for r, row in enumerate(self.distances)])[:, None]
            weights.append(params["mobility"] * gain * xp.exp(-params["distance_decay"] * distance))
        *movers, stayers = draw.multinomial(state[-2], [*weights, params["site_fidelity"]])
        return [*state[:-2], _arrivals([stayers, *movers], xp), state[-1]]


@dataclass(frozen=True)
class MovePooled(Process):
    """Thomas et al. (2011), equations 2 to 4: all females of one age are shared out in one multinomial.

    Each stays with weight 1 or goes with weight γ·gain, and a region's share is what that makes expected.
    """

    age: int
    regions: int
    couples_regions = True

    def __call__(self, state: State, params: Params, draw: Draws, t: Any) -> State:
        xp, females = draw.xp, state[self.age]
        weights = [params["mobility"] * gain for gain in _gains(state, params, self.regions, xp)]
        staying = females / sum(weights, 1.0)
        expected = _arrivals([staying, *(staying * weight for weight in weights)], xp)
        rows = [expected[..., r : r + 1, :] for r in range(self.regions)]
        # Every region's row of noise makes a draw; only the first is kept.
        drawn = draw.multinomial(females.sum(axis=-2, keepdims=True) + 0 * females, rows)
        moved = xp.concatenate([n[..., :1, :] for n in drawn], axis=-2)
        return [*state[: self.age], moved, *state[self.age + 1 :]]


# What a seal model's streams can measure besides pups: the seals hauled out, and the share that are pregnant.

PUPS, HAULED_OUT, PREGNANT = "pups", "hauled_out", "pregnancy_rate"


def signal(name: str, animals: State, at_breeding: State, params: Params) -> Array:
    """From the animals at the end of a year's step, and as they were when they bred."""
    if name == PREGNANT:
        return fecundity(breeders(at_breeding, params), params) + 0 * animals[0]
    if name == HAULED_OUT:
        return params["ashore"] * params["adults_per_female"] * sum(animals[2:], animals[1])
    return animals[0]


@dataclass(frozen=True)
class AshoreErrors(Observation):
    """y ~ N(n, 1 + (cv·n)² + se²). The CV is the yearly change in the share ashore, and se any that the table gives."""

    has_errors: bool = False

    def sd(self, true: Array, params: Params, se: Array, xp: Any = NUMPY) -> Array:
        return xp.sqrt(1 + (params["cv_ashore"] * true) ** 2 + (se * se if self.has_errors else 0.0))
