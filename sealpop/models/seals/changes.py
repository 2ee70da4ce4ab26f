"""How a vital rate departs from its parameter: by region, by drifting, or with a covariate.

Departures add up on the rate's own unbounded scale. Those that are random are real-valued state
classes, so that engines sum them out with the animals, and regions stay independent.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sealpop.models.arrays import Array, Params, State
from sealpop.models.draws import Draws
from sealpop.models.observations import Survey
from sealpop.models.seals.processes import LARGEST_EFFECT, Harvest, Process

# By symbol: the name that sub-processes read, and the name that outputs give it year by year.
RATES = {
    "phi_a": ("adult_survival", "adult_survival_rate"),
    "phi_pmax": ("max_pup_survival", "pup_survival_rate"),
    "alpha": ("fecundity", "fecundity_rate"),
    "chi": ("capacity", "capacity"),
    "immigration": ("immigration", "immigration_rate"),
}
PROBABILITIES = ("phi_a", "phi_pmax", "alpha")
# Far beyond any colony. It keeps a wild draw from overflowing.
MOST_BREEDERS = 1e9
# Breeders come in groups, so a colony smaller than this is no more changeable than one of this size.
SMALL_COLONY = 25


def shifted(symbol: str, params: Params, shift: Array, xp: Any = None) -> Array:
    """The rate moved by `shift`: on the logit or the log scale, or as it is for immigration."""
    if symbol == "immigration":
        return params["immigration"] + shift
    if xp is None:  # Plain arithmetic serves every kind of array, but slowly.
        inside = (shift < LARGEST_EFFECT) * (shift > -LARGEST_EFFECT)
        factor = math.e ** (shift * inside + LARGEST_EFFECT * (1.0 - inside) * (2.0 * (shift > 0) - 1))
    else:
        factor = xp.exp(xp.minimum(xp.maximum(shift, -LARGEST_EFFECT), LARGEST_EFFECT))
    rate = params["precision" if symbol == "psi" else RATES[symbol][0]]
    return rate * factor / (rate * factor + (1 - rate)) if symbol in PROBABILITIES else rate * factor


@dataclass(frozen=True)
class Effect:
    """A region's own departure in one rate: lasting ("regional"), a random "walk" from zero, or a stationary "ar1"."""

    rate: str
    kind: str

    def first(self, zero: Array, params: Params, draw: Draws) -> Array:
        if self.kind == "walk":
            return zero
        if self.kind == "regional":
            return draw.normal(zero, params[f"region_sd_{self.rate}"])
        kept = params[f"persistence_{self.rate}"]
        return draw.normal(zero, params[f"drift_sd_{self.rate}"] / draw.xp.sqrt(1 - kept * kept))

    def next(self, value: Array, params: Params, draw: Draws) -> Array:
        if self.kind == "regional":
            return value
        centre = value if self.kind == "walk" else params[f"persistence_{self.rate}"] * value
        return draw.normal(centre, params[f"drift_sd_{self.rate}"])


@dataclass(frozen=True)
class Slope:
    """A covariate's effect on one rate, for each `scale` that it lies above `centre`."""

    rate: str
    covariate: str
    parameter: str
    centre: float
    scale: float

    def __call__(self, params: Params) -> Array:
        return params[self.parameter] * ((params[self.covariate] - self.centre) / self.scale)


@dataclass(frozen=True)
class Exchange(Process):
    """Breeders come from, and go to, a population that nobody counts: n′ ~ Poisson(n·exp(m + s·z) + arrivals).

    m is net immigration. s² = σ² + τ²/(1 + n/25), since a few newcomers matter more to a small colony.
    """

    def __call__(self, state: State, params: Params, draw: Draws, t: Any) -> State:
        xp, breeders = draw.xp, state[-1]
        sd = xp.sqrt(params["exchange_sd"] ** 2 + params["turnover"] ** 2 / (1 + breeders / SMALL_COLONY))
        gain = xp.exp(xp.minimum(draw.normal(params["immigration"] + 0 * breeders, sd), LARGEST_EFFECT))
        return [*state[:-1], draw.poisson(xp.minimum(breeders * gain + params["arrivals"], MOST_BREEDERS))]


@dataclass(frozen=True)
class ScaledSurvey(Survey):
    """One of several surveys that share an uncertain factor, such as the share of seals hauled out."""


@dataclass(frozen=True)
class Changes:
    """The parts of a seal model that the published ones lack. Each of `effects` adds a real number to the state."""

    effects: tuple[Effect, ...] = ()
    slopes: tuple[Slope, ...] = ()
    method_changes: tuple[int, ...] = ()
    # Whether a region stands still until its first count, rather than starting vaguely with the others.
    waits: bool = False
    # Other readings of Thomas et al. (2011).
    crowded_by_births: bool = False
    first_error_factor: float = 1.0
    first_harvest: Harvest | None = None

    def lasting_rates(self, values: State, params: Params, xp: Any) -> Params:
        """The rates that differ by region, given the effects' values."""
        regional = [(e.rate, x) for e, x in zip(self.effects, values, strict=True) if e.kind == "regional"]
        return {RATES[rate][0]: shifted(rate, params, x, xp) for rate, x in regional}

    def passing_rates(self, values: State, params: Params, xp: Any) -> Params:
        """The rates that drift or follow covariates, as they are in the year of `params`."""
        shifts = [(e.rate, x) for e, x in zip(self.effects, values, strict=True) if e.kind != "regional"]
        shifts += [(slope.rate, slope(params)) for slope in self.slopes]
        totals = {rate: sum(x for other, x in shifts if other == rate) for rate, _ in shifts}
        return {RATES[rate][0]: shifted(rate, params, total, xp) for rate, total in totals.items()}

    def reported_rates(self, values: State, params: Params) -> dict[str, Array]:
        """Each rate that has effects, as it would be at the covariates' means."""
        shifts = list(zip(self.effects, values, strict=True))
        totals = {e.rate: sum(x for other, x in shifts if other.rate == e.rate) for e in self.effects}
        return {RATES[rate][1]: shifted(rate, params, total) for rate, total in totals.items()}

    def count_ratio(self, years: np.ndarray | int, params: Params) -> Array:
        """What these years' counts are, over what the first method would give."""
        later = {year: 1.0 * (years >= year) for year in self.method_changes}
        return math.prod(new * params[f"count_ratio[{year}]"] + (1 - new) for year, new in later.items())
