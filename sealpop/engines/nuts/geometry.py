"""Coordinates in which NUTS does not diverge. They change no model, only how it is sampled.

Counts fix the growth rate, and so confine survival and fecundity to a thin ridge. Measuring pup
survival from that ridge, as `sealpop.models.coordinates` does, leaves a wall where it would have to
pass 1. Here the growth rate is itself a coordinate, and the rates slide up or down together on their
logit scales until they give it. One that nears its bound hardly moves, and the others make up for it.
"""

import math
from typing import Any

import numpy as np
from scipy import linalg, special

from sealpop.models import Beta, Model
from sealpop.models.arrays import Array
from sealpop.models.coordinates import Coordinates, Ridge
from sealpop.models.priors import Priors

# The slide is found within this distance by bisection, and then polished by Newton's method.
REACH, HALVINGS, POLISHES = 32.0, 13, 2
NUDGE = 1e-4
TRIAL_DRAWS = 200


class Slide:
    """A `Bijection` onto the priors' unbounded scale.

    The first of `rows` holds the logit of the level, and the others hold contrasts, which sliding leaves alone.
    """

    def __init__(self, priors: Priors, ridge: Ridge, rows: list[int]) -> None:
        self.priors, self.ridge, self.rows = priors, ridge, rows
        self.contrasts = linalg.helmert(len(rows))

    def forward(self, v: Array) -> tuple[Array, Array]:
        theta, share = self.priors.bound(v), v[self.rows[0]]
        centred, highest = self.contrasts.T @ v[self.rows[1:]], self._highest(theta)
        slide, slope = self._slide(theta, centred, highest * special.expit(share))
        u = v.copy()
        u[self.rows] = centred + slide
        stretch = np.log(math.sqrt(len(self.rows)) * highest / slope)
        return u, stretch + special.log_expit(share) + special.log_expit(-share)

    def inverse(self, u: np.ndarray) -> np.ndarray:
        theta, v = self.priors.bound(u), u.copy()
        share = _level(self.priors, self.ridge, theta) / self._highest(theta)
        v[self.rows] = [special.logit(share), *self.contrasts @ u[self.rows]]
        return v

    def _slide(self, theta: Array, centred: Array, wanted: Array) -> tuple[Array, Array]:
        """How far to slide to reach that level, and the level's slope there."""

        def gap(slide: Array) -> Array:
            rates = [self.priors.distributions[row].bound(x + slide) for row, x in zip(self.rows, centred, strict=True)]
            return self._level_with(theta, rates) - wanted

        def around(slide: Array) -> tuple[Array, Array]:
            above, below = gap(slide + NUDGE), gap(slide - NUDGE)
            return (above + below) / 2, (above - below) / (2 * NUDGE)

        slide: Array = 0.0
        for halving in range(1, HALVINGS + 1):
            slide = slide + np.where(gap(slide) < 0, 1.0, -1.0) * (REACH / 2**halving)
        for _ in range(POLISHES):
            left, slope = around(slide)
            slide = slide - left / slope
        return slide, around(slide)[1]

    def _highest(self, theta: Array) -> Array:
        betas: list[Any] = [self.priors.distributions[row] for row in self.rows]
        return self._level_with(theta, [beta.upper for beta in betas])

    def _level_with(self, theta: Array, rates: list[Array]) -> Array:
        changed = theta.copy()
        for row, rate in zip(self.rows, rates, strict=True):
            changed[row] = rate
        return _level(self.priors, self.ridge, changed)


def _level(priors: Priors, ridge: Ridge, theta: Array) -> Array:
    """0 at the ridge parameter's least allowed value, and 1 on the ridge: nearly in proportion to growth."""
    params = priors.unpack(theta)
    lower, typical = ridge.guide(params)
    return (params[ridge.parameter] - lower) / (typical - lower)


def sampling_coordinates(model: Model) -> Coordinates:
    """Every beta-distributed parameter that raises the level slides, if draws of the prior then map there and back."""
    priors, ridge = model.priors, model.ridge
    plain = Coordinates(priors, ridge)
    if ridge is None:
        return plain
    theta = priors.sample(np.random.default_rng(0), TRIAL_DRAWS)
    level, raised = _level(priors, ridge, theta), np.eye(len(theta))[..., None] * 1e-6
    rows = [
        row
        for row, prior in enumerate(priors.distributions)
        if isinstance(prior, Beta) and (_level(priors, ridge, theta + raised[row]) > level).all()
    ]
    if len(rows) < 2:
        return plain
    rows.sort(key=lambda row: row != priors.rows[ridge.parameter])
    sliding = Coordinates(priors).after(Slide(priors, ridge, rows))
    return sliding if np.allclose(sliding.to_theta(sliding.from_theta(theta))[0], theta, atol=0) else plain
