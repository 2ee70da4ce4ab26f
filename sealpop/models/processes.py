"""The sub-processes of a seal's year, each written once against the draw interface.

A state is [pups, females aged 1, ..., females of breeding age and over]. Pups are of both sexes.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from sealpop.models.arrays import Array, Params, State
from sealpop.models.draws import Draws

FEMALE_SHARE = 0.5


class Process(ABC):
    """One step of the year. Subclass it as a frozen dataclass, so that its repr describes it."""

    couples_regions: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, state: State, params: Params, draw: Draws, t: Any) -> State:
        """The state after this step of year t. The state passed in must not be changed."""


def pup_survival_for_growth(growth: float, params: Params, breeding_age: int) -> Array:
    """The pup survival at which the population is multiplied by `growth` each year.

    This is the Euler-Lotka equation. At growth = 1 it is φpcc, pup survival at carrying capacity.
    """
    survival = params["adult_survival"]
    # Several times quicker than a power.
    discounted = math.prod([survival / growth] * (breeding_age - 1))
    return (growth - survival) / (FEMALE_SHARE * params["fecundity"] * discounted)


def crowding_at_capacity(params: Params, breeding_age: int) -> Array:
    """g = φpmax/φpcc − 1, which is positive if and only if a small population grows."""
    return params["max_pup_survival"] / pup_survival_for_growth(1.0, params, breeding_age) - 1


def pup_survival(pups: Array, params: Params) -> Array:
    """φp = φpmax / (1 + g·(n/χ)^ρ), so that pup production settles at χ."""
    crowding = params["crowding"] * (pups / params["capacity"]) ** params["density_shape"]
    return params["max_pup_survival"] / (1 + crowding)


def recruits(pups: Array, params: Params, draw: Draws) -> Array:
    """Pups that survive their first year and are female: two binomial thinnings in one."""
    return draw.binomial(pups, FEMALE_SHARE * pup_survival(pups, params))


@dataclass(frozen=True)
class SurviveAndAge(Process):
    """Survivors move up an age class, and the last class keeps its own. No pups remain.

    The two classes that merge are thinned together: a sum of binomials with one p is binomial.
    """

    def __call__(self, state: State, params: Params, draw: Draws, t: Any) -> State:
        pups, *young, last_young, breeders = state
        yearlings = recruits(pups, params, draw)
        older = [draw.binomial(n, params["adult_survival"]) for n in [*young, last_young + breeders]]
        return [0 * pups, yearlings, *older]


@dataclass(frozen=True)
class Breed(Process):
    """Each female in the last class has a pup with probability α."""

    def __call__(self, state: State, params: Params, draw: Draws, t: Any) -> State:
        return [draw.binomial(state[-1], params["fecundity"]), *state[1:]]
