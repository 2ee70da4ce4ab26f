"""The Kalman filter's likelihood, corrected by a regression on a few exact ones, as a stand-in for them.

Where it is close, the mixture can be fitted to far more draws than exact paths could be found for, and can
afford to roam: draws that the stand-in finds hopeless are screened out, and the survivors' weights raised.
"""

from dataclasses import dataclass

import numpy as np

# Every draw has this chance at least, which bounds the harm that the stand-in can do.
LEAST_CHANCE = 0.02


@dataclass(frozen=True, eq=False)
class Screen:
    """Each coordinate has a column in `terms`: its centre and scale, and coefficients of itself and its square."""

    terms: np.ndarray

    @classmethod
    def fitted(cls, u: np.ndarray, gaps: np.ndarray) -> tuple["Screen", np.ndarray]:
        """To the exact log likelihoods less the approximate ones, at typical draws; and what it leaves of them."""
        gaps = (gaps - np.median(gaps)).clip(-6, 6)
        centre, scale = u.mean(axis=1), u.std(axis=1) + 1e-12
        z = _standardised(u, centre, scale)
        design = np.vstack([z, z * z - 1, np.ones(len(gaps))])
        penalty = np.diag([*[5.0] * len(z), *[50.0] * len(z), 0.0])
        found = np.linalg.solve(design @ design.T + penalty, design @ gaps)
        return cls(np.vstack([centre, scale, found[:-1].reshape(2, -1)])), gaps - found @ design

    def correction(self, u: np.ndarray) -> np.ndarray:
        z = _standardised(u, *self.terms[:2])
        return self.terms[2] @ z + self.terms[3] @ (z * z)


def _standardised(u: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The regression is not carried far beyond its data."""
    return ((u - centre[:, None]) / scale[:, None]).clip(-3, 3)


def log_leverage(points: np.ndarray, weights: np.ndarray, power: float = 0.6) -> np.ndarray:
    """How much each draw matters to the means and SDs, beyond its weight. Far tails are worth oversampling.

    A `power` of ½ would be best for the means, and 1 for the SDs.
    """
    squares = np.square(points - (points @ weights)[:, None])
    return power * np.log1p(
        (squares / (squares @ weights + 1e-20 * np.square(points[:, 0]) + 1e-300)[:, None]).max(axis=0) / 3
    )


def log_chances(log_weight: np.ndarray, points: np.ndarray, wanted: float) -> np.ndarray:
    """Of each draw's passing the screen: in proportion to how much it matters, so that about `wanted` do."""
    if not np.isfinite(top := log_weight.max(initial=-np.inf)):
        return np.zeros(len(log_weight))
    weights = np.exp(log_weight - top)
    worth = weights * np.exp(log_leverage(points, weights / weights.sum()))
    scale = wanted / worth.sum()
    for _ in range(6):
        scale *= wanted / (scale * worth).clip(LEAST_CHANCE, 1).sum()
    return np.log((scale * worth).clip(LEAST_CHANCE, 1))
