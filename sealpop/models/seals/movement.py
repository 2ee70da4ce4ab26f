"""Young females move to regions where the crowded rate is higher. Neither process changes how many there are."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sealpop.models.arrays import Array, Params, State
from sealpop.models.draws import Draws
from sealpop.models.seals.processes import Process
from sealpop.models.seals.rates import fitness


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
