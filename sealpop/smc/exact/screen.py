"""The Kalman filter's likelihood, corrected by a regression on a few exact ones, as a stand-in for them.

Where it is close, the mixture can be fitted to far more draws than exact paths could be found for, and can
afford to roam: draws that the stand-in finds hopeless are screened out, and the survivors' weights raised.
"""

from dataclasses import dataclass

import numpy as np

# Every draw has this chance at least, which bounds the harm that the stand-in can do.
LEAST_CHANCE = 0.02
# A few paths that lost the data must not steer the regression, so gaps in the log likelihood are cut off here.
LARGEST_GAP = 6.0
# Ridge penalties, in draws. A square's coefficient does more harm far out, so it is held more firmly.
LINEAR_PENALTY, SQUARE_PENALTY = 5.0, 50.0
# The regression is not carried more than so many SDs beyond its data.
REACH = 3.0


@dataclass(frozen=True, eq=False)
class Screen:
    """Each coordinate has a column in `terms`: its centre and scale, and coefficients of itself and its square."""

    terms: np.ndarray

    @classmethod
    def fitted(cls, u: np.ndarray, gaps: np.ndarray) -> tuple["Screen", np.ndarray]:
        """To the exact log likelihoods less the approximate ones, at typical draws; and what it leaves of them."""
        gaps = (gaps - np.median(gaps)).clip(-LARGEST_GAP, LARGEST_GAP)
        centre, scale = u.mean(axis=1), u.std(axis=1) + 1e-12
        z = _standardised(u, centre, scale)
        design = np.vstack([z, z * z - 1, np.ones(len(gaps))])
        penalty = np.diag([*[LINEAR_PENALTY] * len(z), *[SQUARE_PENALTY] * len(z), 0.0])
        found = np.linalg.solve(design @ design.T + penalty, design @ gaps)
        return cls(np.vstack([centre, scale, found[:-1].reshape(2, -1)])), gaps - found @ design

    def correction(self, u: np.ndarray) -> np.ndarray:
        z = _standardised(u, *self.terms[:2])
        return self.terms[2] @ z + self.terms[3] @ (z * z)


def _standardised(u: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return ((u - centre[:, None]) / scale[:, None]).clip(-REACH, REACH)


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
