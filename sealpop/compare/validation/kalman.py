"""The exact filter of any model that turns out to be linear and Gaussian, whatever its code looks like.

The state is kept as centre + root·z, with z standard normal. In each row the model's own code is run at
scattered values of z and of its noise. If the new state and the quantities are linear in them, and the log
likelihood quadratic, to within rounding, then the Kalman filter's update is exact.
"""

import numpy as np

from sealpop.compare.validation.answer import Answer, reported
from sealpop.models import Model
from sealpop.models.arrays import stack
from sealpop.montecarlo.readings import Quantiles, generator

# A quadratic in more dimensions than this has too many terms to fit quickly.
MOST_DIMENSIONS = 16
PROBES = 400
# In SDs. So far out, they find any threshold that the data could push the state across.
FARTHEST = 30.0
ROUNDING = 1e-9


class _NotLinear(Exception):
    pass


class _Probing(Quantiles):
    """Scattered noise, of which it keeps a record."""

    def __init__(self, regions: int, rng: np.random.Generator) -> None:
        super().__init__([])
        self.regions, self.rng = regions, rng

    def next_noise(self) -> np.ndarray:
        self.noise.append(_probes(self.regions, self.rng))
        return self.noise[-1]


def kalman_answer(model: Model, theta: np.ndarray) -> Answer | None:
    """None unless the model is linear and Gaussian at these parameters."""
    if model.surveys:
        return None
    try:
        with np.errstate(all="ignore"):
            return _filter(model, theta)
    except (_NotLinear, np.linalg.LinAlgError):
        return None


def _filter(model: Model, theta: np.ndarray) -> Answer:
    params, regions, rng = model.params(theta[:, None]), len(model.counts.regions), generator(0)
    centre, root = np.empty((0, 1)), np.empty((0, 0))
    terms, shares, means, sds = [], [], [], []
    for t in range(len(model.counts.years)):
        z, draw = _probes(root.shape[1], rng), _Probing(regions, rng)
        before = list((centre + root @ z).reshape(-1, regions, PROBES))
        state = model.next_state(before, params, draw, t) if t else model.first_state(params, draw)
        state = [np.broadcast_to(x, (regions, PROBES)) for x in state]
        centre, root = _linear(np.concatenate([z, *draw.noise]), stack(state).reshape(-1, PROBES))
        root = _narrowed(root)

        z = _probes(root.shape[1], rng)
        state = list((centre + root @ z).reshape(-1, regions, PROBES))
        level, slope, curvature = _quadratic(z, model.state_log_likelihood(t, state, params).sum(axis=0))
        terms.append(_log_mean(level, slope, curvature))
        shares.append(np.exp(2 * terms[-1] - _log_mean(2 * level, 2 * slope, 2 * curvature)))
        covariance = np.linalg.inv(np.eye(len(z)) + curvature)
        shift, shrink = covariance @ slope[:, None], np.linalg.cholesky(covariance)

        lines = {name: _linear(z, x) for name, x in reported(model, state, params).items()}
        means.append({name: (a + b @ shift)[:, 0] for name, (a, b) in lines.items()})
        sds.append({name: np.linalg.norm(b @ shrink, axis=1) for name, (_, b) in lines.items()})
        centre, root = centre + root @ shift, root @ shrink
    mean, sd = ({name: np.stack([row[name] for row in rows]) for name in rows[0]} for rows in (means, sds))
    exact = {name: np.zeros_like(x) for name, x in mean.items()}
    rows = len(terms)
    return Answer(
        "the Kalman filter", rows, np.inf, np.array(shares), np.cumsum(terms), np.zeros(rows), mean, exact, sd
    )


def _probes(dimensions: int, rng: np.random.Generator) -> np.ndarray:
    return rng.uniform(-1, 1, (dimensions, PROBES)) * np.geomspace(0.3, FARTHEST, PROBES)


def _fitted(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The coefficients of a constant and these terms, for each row of `values`, which they must fit perfectly."""
    design = np.concatenate([np.ones((1, PROBES)), terms])
    if len(design) > PROBES / 2 or not np.isfinite(values).all():
        raise _NotLinear
    coefficients = np.linalg.lstsq(design.T, values.T)[0].T
    rounding = ROUNDING * np.ptp(values, axis=1) + 1e-13 * np.abs(values).max(axis=1)
    if (np.abs(coefficients @ design - values).max(axis=1) > rounding).any():
        raise _NotLinear
    return coefficients


def _linear(z: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    coefficients = _fitted(z, values)
    return coefficients[:, :1], coefficients[:, 1:]


def _quadratic(z: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """As level + slope·z − z·curvature·z/2."""
    size = len(z)
    i, j = np.triu_indices(size)
    coefficients = _fitted(np.concatenate([z, z[i] * z[j]]), np.broadcast_to(values, (1, PROBES)))[0]
    upper = np.zeros((size, size))
    upper[i, j] = coefficients[1 + size :]
    return coefficients[0], coefficients[1 : 1 + size], -(upper + upper.T)


def _log_mean(level: float, slope: np.ndarray, curvature: np.ndarray) -> float:
    """Of the exponential of that quadratic, over standard normal z."""
    precision = np.eye(len(slope)) + curvature
    return level + (slope @ np.linalg.solve(precision, slope) - np.linalg.slogdet(precision)[1]) / 2


def _narrowed(root: np.ndarray) -> np.ndarray:
    """A root of the same covariance, with no more columns than the state has."""
    root = np.linalg.qr(root.T, mode="r").T if root.shape[1] > len(root) else root
    if root.shape[1] > MOST_DIMENSIONS:
        raise _NotLinear
    return root
