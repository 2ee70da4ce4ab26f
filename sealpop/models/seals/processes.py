"""The sub-processes of a seal's year, each written once against the draw interface.

A state is [pups, females aged 1, ..., females of breeding age and over]. Pups are of both sexes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from sealpop.models.arrays import Array, Params, State
from sealpop.models.draws import Draws
from sealpop.models.seals.rates import FEMALE_SHARE, breeders, fecundity, maturity, pup_survival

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
