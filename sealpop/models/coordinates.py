"""Coordinates in which a posterior is nearly elliptical. They change no model, only how it is sampled.

Counts fix the population's growth rate, which ties pup survival to adult survival and fecundity
along a thin, curved ridge. Measuring pup survival relative to that ridge straightens it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sealpop.models.arrays import NUMPY, Array, Params
from sealpop.models.priors import Priors

# The map is proportional until a value is within about 1/SHARPNESS of its upper bound, then bends.
SHARPNESS = 8.0


@dataclass(frozen=True)
class Ridge:
    """`guide(params)` gives the parameter's least allowed value and its value on the ridge.

    Both must depend on other parameters only. The parameter needs a beta prior.
    """

    parameter: str
    guide: Callable[[Params], tuple[Array, Array]]


def from_ridge(u: Array, lower: Array, typical: Array, upper: float, xp: Any = NUMPY) -> tuple[Array, Array]:
    """Map u to lower + (typical − lower)·eᵘ, bent to stay below `upper`; and the log Jacobian."""
    stretched = SHARPNESS * (u + xp.log((typical - lower) / (upper - lower)))
    log_excess = xp.log(upper - lower) - xp.softplus(-stretched) / SHARPNESS
    return lower + xp.exp(log_excess), log_excess - xp.softplus(stretched)


def to_ridge(x: Array, lower: Array, typical: Array, upper: float, xp: Any = NUMPY) -> Array:
    log_share = xp.log((x - lower) / (upper - lower))
    return xp.log((x - lower) / (typical - lower)) - xp.log(-xp.expm1(SHARPNESS * log_share)) / SHARPNESS


class Coordinates:
    """The unbounded scale of the priors, with the ridge's parameter measured from the ridge."""

    def __init__(self, priors: Priors, ridge: Ridge | None) -> None:
        self.priors, self.ridge = priors, ridge

    def from_theta(self, theta: np.ndarray) -> np.ndarray:
        u = self.priors.unbound(theta)
        if self.ridge is not None:
            row, *frame = self._frame(self.ridge, theta)
            u[row] = to_ridge(theta[row], *frame)
        return u

    def to_theta(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters, and the prior's log density in these coordinates (−∞ outside it)."""
        theta = self.priors.bound(u)
        jacobians = [d.log_jacobian(row) for d, row in zip(self.priors.distributions, u, strict=True)]
        with np.errstate(all="ignore"):
            if self.ridge is not None:
                row, *frame = self._frame(self.ridge, theta)
                theta[row], jacobians[row] = from_ridge(u[row], *frame)
            log_prior = self.priors.log_density(theta) + sum(jacobians)
        return theta, np.where(np.isfinite(log_prior), log_prior, -np.inf)

    def _frame(self, ridge: Ridge, theta: np.ndarray) -> tuple[Any, ...]:
        row: Any = self.priors.rows[ridge.parameter]
        return row, *ridge.guide(self.priors.unpack(theta)), self.priors.distributions[row].upper
