"""Coordinates in which NUTS does not diverge, and a change of them that is learned from pilot chains."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, special

from sealpop.models import Beta, Model
from sealpop.models.arrays import Array
from sealpop.models.priors import Coordinates, Priors, Ridge

# Coordinates in which NUTS does not diverge. They change no model, only how it is sampled.
#
# Counts fix the growth rate, and so confine survival and fecundity to a thin ridge. Measuring pup
# survival from that ridge, as `sealpop.models.priors` does, leaves a wall where it would have to
# pass 1. Here the growth rate is itself a coordinate, and the rates slide up or down together on their
# logit scales until they give it. One that nears its bound hardly moves, and the others make up for it.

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


# A change of coordinates, learned from pilot chains, under which the posterior is nearly a standard normal.
#
# Each parameter's scale is bent so that its marginal is normal, which softens a wall such as the least
# capacity that a growing region allows. Then each, and the first year's noise, is measured from its
# regression on those before it. The density has the map's Jacobian, so a poor pilot costs only speed.

# The normal scores at which a marginal's quantiles are matched. Its slope changes near the inner ones.
SCORES = np.array([-2.5, -1.8, -1.0, 0.0, 1.0, 1.8, 2.5])
SOFTNESS = 0.3
# A tail that the pilot hardly saw must stay within reach.
LEAST_SLOPE = 0.1
GRID = np.linspace(-40, 40, 4001)


@dataclass(frozen=True, eq=False)
class Frame:
    """Its `settings` are data, so learning them compiles nothing. A point is the parameters, then the first noise."""

    model: Model

    @property
    def free(self) -> int:
        return len(self.model.priors.labels)

    @cached_property
    def predictors(self) -> dict[int, list[int]]:
        """Of each entry: the earlier parameters that are shared or of its own region. Shared ones come first."""
        regions = list(range(len(self.model.counts.regions)))
        owners = [r for parameter in self.model.priors.free for r in (regions if parameter.regional else [-1])]
        owners += regions * self.model.sizes[1]
        order = sorted(range(len(owners)), key=lambda row: owners[row] >= 0)
        return {
            row: [other for other in order[: min(place, self.free)] if owners[other] in (-1, owners[row])]
            for place, row in enumerate(order)
        }

    @cached_property
    def unchanged(self) -> np.ndarray:
        """The settings that leave a point as it is."""
        bends = np.tile([0.0, *np.ones(len(SCORES) - 1)], self.free)
        return np.append(bends, np.zeros(sum(map(len, self.predictors.values()))))

    def apply(self, point: Array, settings: Array) -> tuple[Array, Array]:
        """The plain coordinates of each column, and the log Jacobian."""
        bends, weights = self._split(settings)
        rows, weights = list(point), iter(weights)
        for row, others in self.predictors.items():
            rows[row] = sum((next(weights) * rows[other] for other in others), rows[row])
        bent, slopes = zip(*map(_bend, rows, bends), strict=False)
        return np.stack([*bent, *rows[self.free :]]), sum(np.log(slope) for slope in slopes)

    def learn(self, plain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The settings that suit these draws, and the draws as points under them."""
        quantiles = np.quantile(plain[: self.free], special.ndtr(SCORES), axis=1).T
        slopes = np.diff(quantiles) / np.diff(SCORES)
        slopes = np.maximum(slopes, LEAST_SLOPE * slopes.mean(axis=1, keepdims=True) + 1e-9)
        bends, scores = np.column_stack([np.median(plain[: self.free], axis=1), slopes]), plain.copy()
        for row, bend in enumerate(bends):
            scores[row] = np.interp(plain[row], _bend(GRID, bend)[0], GRID)
        centred, points, weights = scores - scores.mean(axis=1, keepdims=True), scores.copy(), list[float]()
        for row, others in self.predictors.items():
            found = np.linalg.lstsq(centred[others].T, centred[row])[0]
            points[row] -= found @ scores[others]
            weights.extend(found)
        return np.append(bends, weights), points

    def _split(self, settings: Array) -> tuple[Array, Array]:
        end = self.free * len(SCORES)
        return settings[:end].reshape(self.free, len(SCORES), *settings.shape[1:]), settings[end:]


def _bend(score: Array, bend: Array) -> tuple[Array, Array]:
    """A rounded broken line through the median, `bend[0]`, with the slopes that follow it; and its own slope."""
    value, slope = bend[0] + bend[1] * score, bend[1] + 0 * score
    for knot, before, after in zip(SCORES[1:-1], bend[1:-1], bend[2:], strict=True):
        root = np.sqrt((score - knot) ** 2 + SOFTNESS**2)
        value = value + (after - before) / 2 * (score + root - np.hypot(knot, SOFTNESS))
        slope = slope + (after - before) / 2 * (1 + (score - knot) / root)
    return value, slope
