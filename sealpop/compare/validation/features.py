"""A posterior as the means of bounded functions of its draws, which test it jointly.

Besides its mean, each quantity gives Legendre polynomials of its rank in the exact posterior, as in Neyman's smooth
test. Pairs give the product of their ranks. Each has an SD of about 1, and no tail to upset a t test.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from sealpop.results.posterior import Posterior, weighted_quantiles

SHAPES = ("mean", "spread", "skew", "tails")
PAIRED = "correlation"
LEVELS = np.linspace(0, 1, 65)
# In SDs. A mean that heeded draws beyond this could hang on a few of them.
FARTHEST = 5.0


@dataclass(frozen=True, eq=False)
class Features:
    """`knots` and `ranks` trace each label's distribution function."""

    labels: list[str]
    pairs: list[tuple[int, int]]
    centres: list[float]
    sds: list[float]
    knots: list[np.ndarray]
    ranks: list[np.ndarray]

    @classmethod
    def of(cls, exact: Posterior, labels: Sequence[str]) -> "Features":
        """Every two parameters are paired, and each state with the next. Constants are left out."""
        labels = [label for label in labels if np.ptp(exact[label]) > 0]
        parameters = [k for k, label in enumerate(labels) if label in exact.parameters]
        states = sorted(set(range(len(labels))) - set(parameters), key=lambda k: _series_first(exact, labels[k]))
        pairs = [*combinations(parameters, 2), *pairwise(states), *((k, j) for k in parameters for j in states[-1:])]
        knots, ranks = [], []
        for label in labels:
            values, which = np.unique(
                weighted_quantiles(exact[label], exact.weights.normalised, LEVELS), return_inverse=True
            )
            knots.append(values)
            ranks.append(np.bincount(which, LEVELS) / np.bincount(which))
        centres, sds = ([of(exact[label]) for label in labels] for of in (exact.mean, exact.sd))
        return cls(labels, pairs, centres, sds, knots, ranks)

    @property
    def names(self) -> list[tuple[str, str]]:
        """What each is a feature of, and which feature."""
        singles = [(label, shape) for label in self.labels for shape in SHAPES]
        return singles + [(f"{self.labels[i]} and {self.labels[j]}", PAIRED) for i, j in self.pairs]

    def __call__(self, draws: Mapping[str, Any] | Posterior) -> np.ndarray:
        """As (feature, draw)."""
        rows, ranks = [], []
        for k, label in enumerate(self.labels):
            values = np.asarray(draws[label])
            u = 2 * np.interp(values, self.knots[k], self.ranks[k]) - 1
            square = u * u
            ranks.append(3**0.5 * u)
            rows += [
                ((values - self.centres[k]) / self.sds[k]).clip(-FARTHEST, FARTHEST),
                5**0.5 / 2 * (3 * square - 1),
                7**0.5 / 2 * (5 * square - 3) * u,
                3 / 8 * ((35 * square - 30) * square + 3),
            ]
        return np.array(rows + [ranks[i] * ranks[j] for i, j in self.pairs])


def _series_first(exact: Posterior, label: str) -> tuple[str, str, int]:
    name, year, region = exact.cells[label]
    return name, region, year
