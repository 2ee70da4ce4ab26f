"""Coordinates in which a posterior is nearly elliptical. They change no model, only how it is sampled.

Counts fix the population's growth rate, which ties pup survival to adult survival and fecundity
along a thin, curved ridge. Measuring pup survival relative to that ridge straightens it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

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


class Bijection(Protocol):
    """A change of coordinates, on arrays with a column for each point."""

    def forward(self, v: Array) -> tuple[Array, Array]:
        """The image of each point, and the log of the Jacobian's determinant there."""

    def inverse(self, u: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Coordinates:
    """A point goes through `changes` in turn, and then from the priors' unbounded scale to the parameters.

    On that scale, the parameter of a `ridge` is measured from the ridge.
    """

    priors: Priors
    ridge: Ridge | None = None
    changes: tuple[Bijection, ...] = ()

    def after(self, change: Bijection) -> "Coordinates":
        return replace(self, changes=(change, *self.changes))

    def from_theta(self, theta: np.ndarray) -> np.ndarray:
        u = self.priors.unbound(theta)
        if self.ridge is not None:
            row, *frame = self._frame(self.ridge, theta)
            u[row] = to_ridge(theta[row], *frame)
        for change in reversed(self.changes):
            u = change.inverse(u)
        return u

    def to_theta(self, u: Array) -> tuple[Array, Array]:
        """The parameters, and the prior's log density in these coordinates (−∞ outside it)."""
        with np.errstate(all="ignore"):
            log_jacobian: Array = 0.0
            for change in self.changes:
                u, term = change.forward(u)
                log_jacobian = log_jacobian + term
            theta = self.priors.bound(u)
            terms = [d.log_jacobian(row) for d, row in zip(self.priors.distributions, u, strict=True)]
            if self.ridge is not None:
                row, *frame = self._frame(self.ridge, theta)
                theta[row], terms[row] = from_ridge(u[row], *frame)
            log_prior = self.priors.log_density(theta) + sum(terms) + log_jacobian
            return theta, np.where(np.isfinite(log_prior), log_prior, -np.inf)

    def _frame(self, ridge: Ridge, theta: np.ndarray) -> tuple[Any, ...]:
        row: Any = self.priors.rows[ridge.parameter]
        return row, *ridge.guide(self.priors.unpack(theta)), self.priors.distributions[row].upper
