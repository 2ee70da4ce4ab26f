"""A change of coordinates, learned from pilot chains, under which the posterior is nearly a standard normal.

Each parameter's scale is bent so that its marginal is normal, which softens a wall such as the least
capacity that a growing region allows. Then each, and the first year's noise, is measured from its
regression on those before it. The density has the map's Jacobian, so a poor pilot costs only speed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sealpop.models import Model
from sealpop.models.arrays import Array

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
