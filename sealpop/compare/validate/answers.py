"""What a right filter converges to: by a Kalman filter where that is exact, or else by many bootstrap filters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from sealpop.models import Model
from sealpop.models.arrays import Params, State, stack
from sealpop.montecarlo.readings import Quantiles, generator
from sealpop.montecarlo.variates import standard_normal
from sealpop.results.discrepancy import MeanAndSD
from sealpop.runs.folder import Arrays
from sealpop.smc.resampling import systematic

# By quantity. Each array is (row, region).
type ByRow = dict[str, MeanAndSD]


@dataclass(frozen=True, eq=False)
class Answer:
    """Rows lead in every array.

    log_evidence: of the data up to and including each row.
    smoothing: given all the data, which only the Kalman filter finds.
    share: of a bootstrap filter's particles that are effective in each row, which says how hard the row is.
    reach: how many rows passed the reference's own checks.
    freedom: the errors' degrees of freedom.
    """

    method: str
    reach: int
    freedom: float
    share: np.ndarray
    log_evidence: np.ndarray
    log_evidence_error: np.ndarray
    filtering: ByRow
    smoothing: ByRow | None = None

    def head(self, rows: int) -> "Answer":
        """The answer for the first rows of the data, which later rows do not change."""
        share, evidence, error = (x[:rows] for x in (self.share, self.log_evidence, self.log_evidence_error))
        filtering = {name: MeanAndSD(*(x[:rows] for x in moments)) for name, moments in self.filtering.items()}
        return Answer(self.method, min(self.reach, rows), self.freedom, share, evidence, error, filtering)


def reported(model: Model, state: State, params: Params) -> dict[str, np.ndarray]:
    """Each quantity in one row, as (region, particle)."""
    path = stack(model.track(state))[None]
    return {name: np.broadcast_to(x, path[:, 0].shape)[0] for name, x in model.quantities(path, params).items()}


# The exact filter of any model that turns out to be linear and Gaussian, whatever its code looks like.
#
# The state is kept as centre + root·z, with z standard normal. In each row the model's own code is run at
# scattered values of z and of its noise. If the new state and the quantities are linear in them, and the log
# likelihood quadratic, to within rounding, then the Kalman filter's update is exact.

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
    terms, shares, rows, links = [], [], [], []
    for t in range(len(model.counts.years)):
        z, draw = _probes(root.shape[1], rng), _Probing(regions, rng)
        before = list((centre + root @ z).reshape(-1, regions, PROBES))
        state = model.next_state(before, params, draw, t) if t else model.first_state(params, draw)
        state = [np.broadcast_to(x, (regions, PROBES)) for x in state]
        centre, root = _linear(np.concatenate([z, *draw.noise]), stack(state).reshape(-1, PROBES))
        # With no more columns than the state has entries. The old z and the noise are turn·(new z), and more noise.
        turn, narrow = np.linalg.qr(root.T)
        root, back = narrow.T, turn[: len(z)]
        if root.shape[1] > MOST_DIMENSIONS:
            raise _NotLinear

        z = _probes(root.shape[1], rng)
        state = list((centre + root @ z).reshape(-1, regions, PROBES))
        level, slope, curvature = _quadratic(z, model.state_log_likelihood(t, state, params).sum(axis=0))
        terms.append(_log_mean(level, slope, curvature))
        shares.append(np.exp(2 * terms[-1] - _log_mean(2 * level, 2 * slope, 2 * curvature)))
        covariance = np.linalg.inv(np.eye(len(z)) + curvature)
        shift, shrink = covariance @ slope[:, None], np.linalg.cholesky(covariance)

        lines = {name: _linear(z, x) for name, x in reported(model, state, params).items()}
        rows.append({name: (a + b @ shift, b @ shrink) for name, (a, b) in lines.items()})
        links.append((back @ shift, back @ shrink, np.eye(len(back)) - back @ back.T))
        centre, root = centre + root @ shift, root @ shrink

    # Each row's z is standard normal given the data so far. The smoother carries its moments back from the last row.
    filtered = [(np.zeros((link.shape[1], 1)), np.eye(link.shape[1])) for _, link, _ in links]
    smoothed = filtered[-1:]
    for offset, link, noise in links[:0:-1]:
        mean, covariance = smoothed[0]
        smoothed.insert(0, (offset + link @ mean, link @ covariance @ link.T + noise))
    evidence, moments = np.cumsum(terms), (_moments(rows, of_z) for of_z in (filtered, smoothed))
    return Answer("the Kalman filter", len(rows), np.inf, np.array(shares), evidence, 0 * evidence, *moments)


def _moments(
    rows: list[dict[str, tuple[np.ndarray, np.ndarray]]], of_z: Sequence[tuple[np.ndarray, np.ndarray]]
) -> ByRow:
    """Of quantities that are a + b·z in each row, from the mean and covariance of z."""
    moments = {}
    for name in rows[0]:
        lines = [(*row[name], *z) for row, z in zip(rows, of_z, strict=True)]
        mean = np.array([(a + b @ centre)[:, 0] for a, b, centre, _ in lines])
        sd = np.sqrt([np.vecdot(b @ covariance, b).clip(0) for _, b, _, covariance in lines])
        moments[name] = MeanAndSD(mean, 0 * mean, sd, 0 * sd)
    return moments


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


# The reference for any model: many independent bootstrap filters, which assume nothing about it.
#
# Each sorts its particles and gives them evenly spread noise, as in sequential quasi-Monte Carlo (Gerber and
# Chopin 2015). That leaves it unbiased, and makes it far steadier where the state has one dimension.

# Multiples of these, modulo 1, are as even as any. Later draws in a step are plainly random.
STRIDES = ((5**0.5 - 1) / 2, 2**0.5 - 1)
# The reference's own checks, in every row: the SD of the filters' log evidences, and their median ESS.
STEADY, LEAST_ESS = 0.5, 25


class _Even(Quantiles):
    """A random shift makes each particle's noise exactly standard normal."""

    def __init__(self, shape: tuple[int, int], strides: Sequence[float], rng: np.random.Generator) -> None:
        super().__init__(None)
        self.shape, self.strides, self.rng = shape, list(strides), rng

    def next_noise(self) -> np.ndarray:
        if not self.strides:
            return standard_normal(self.rng, self.shape)
        points = self.strides.pop(0) * np.arange(self.shape[1]) + self.rng.random((self.shape[0], 1))
        return ndtri((points - np.floor(points)).clip(1e-16))


class Cloud:
    """Particles at the parameters `theta`, or with None, at draws from the prior.

    Regions that are independent have a row of weights each, and are resampled apart.
    """

    def __init__(self, model: Model, theta: np.ndarray | None, size: int, rng: np.random.Generator) -> None:
        self.model, self.rng, self.shape = model, rng, (len(model.counts.regions), size)
        self.theta = model.priors.sample(rng, size) if theta is None else theta[:, None]
        self.params = model.params(self.theta)
        self.apart = theta is not None and not (model.moves_together or model.surveys)
        self.state: State = []
        self.log_weight = self.weights = np.zeros((self.shape[0] if self.apart else 1, size))

    def advance(self, t: int) -> None:
        model, draw = self.model, _Even(self.shape, STRIDES * (len(self.weights) == self.shape[0]), self.rng)
        state = model.next_state(self.state, self.params, draw, t) if t else model.first_state(self.params, draw)
        self.state = [np.broadcast_to(x, self.shape) for x in state]
        self.log_weight = self._grouped(draw.log_correction)

    def weigh(self, t: int, log_likelihood: np.ndarray | None = None) -> float:
        """By row t's data, unless another likelihood is given. Returns that row's term of the log evidence."""
        model = self.model
        if log_likelihood is None:
            log_likelihood = model.state_log_likelihood(t, self.state, self.params)
        log_weight = self.log_weight + self._grouped(log_likelihood)
        log_weight = log_weight + model.survey_log_likelihood(t, self.state, self.params)
        log_weight = np.nan_to_num(log_weight, nan=-1e300, neginf=-1e300)
        top = log_weight.max(axis=1, keepdims=True)
        weights = np.exp(log_weight - top)
        self.weights = weights / (total := weights.sum(axis=1, keepdims=True))
        return float((top + np.log(total / self.shape[1])).sum())

    def quantities(self) -> dict[str, np.ndarray]:
        """As (region, particle). Free parameters have filtering means too."""
        free = zip(self.model.priors.labels, self.theta, strict=True) if self.theta.shape[1] > 1 else ()
        return reported(self.model, self.state, self.params) | {k: np.broadcast_to(x, self.shape) for k, x in free}

    def resample(self) -> None:
        orders = np.argsort(self.state[-1][: len(self.weights)], axis=1)
        parents = [order[systematic(w[order], len(w), self.rng)] for order, w in zip(orders, self.weights, strict=True)]
        self.descend(np.array(parents))

    def descend(self, parents: np.ndarray) -> None:
        """`parents` has a row for each row of weights."""
        self.state = [np.take_along_axis(part, parents, axis=1) for part in self.state]
        if self.theta.shape[1] > 1:
            self.theta = self.theta[:, parents[0]]
            self.params = self.model.params(self.theta)

    def _grouped(self, terms: np.ndarray | float) -> np.ndarray:
        terms = np.broadcast_to(terms, self.shape)
        return terms if self.apart else terms.sum(axis=0, keepdims=True)


class Remembering(Cloud):
    """Keeps each particle's path, as (row, tracked, region, particle). That suits only a few rows."""

    path: np.ndarray | None = None

    def descend(self, parents: np.ndarray) -> None:
        now = stack(self.model.track(self.state))[None]
        # Regions that were sorted apart would be correlated.
        parents = self.rng.permuted(parents, axis=1)
        path = now if self.path is None else np.concatenate([self.path, now])
        self.path = np.take_along_axis(path, parents[None, None], axis=-1)
        super().descend(parents)


def run_cloud(cloud: Cloud) -> Arrays:
    """One filter, row by row. Its means and variances are (row, quantity, region)."""
    model, terms, ess, means, variances = cloud.model, [], [], [], []
    with np.errstate(all="ignore"):
        for t in range(len(model.counts.years)):
            cloud.advance(t)
            terms.append(cloud.weigh(t))
            ess.append(1 / np.square(cloud.weights).sum(axis=1))
            quantities = cloud.quantities()
            values = np.where(cloud.weights > 0, np.stack(list(quantities.values())), 0.0)
            means.append(np.vecdot(values, cloud.weights))
            variances.append(np.vecdot(np.square(values - means[-1][..., None]), cloud.weights))
            cloud.resample()
    rows = {"log_evidence": np.cumsum(terms), "ess": ess, "mean": means, "variance": variances}
    return {name: np.array(x) for name, x in rows.items()} | {"quantities": np.array(list(quantities))}


def pooled(runs: Sequence[Arrays], size: int) -> Answer:
    """Each filter counts by its evidence so far, which removes the bias that its own means have."""
    log_evidence, ess, mean, variance = (
        np.stack([run[name] for run in runs]) for name in ("log_evidence", "ess", "mean", "variance")
    )
    count, top, ess = len(runs), log_evidence.max(axis=0), np.median(ess, axis=0)
    with np.errstate(all="ignore"):
        ratio = np.exp(log_evidence - top)
        weight = (ratio / ratio.sum(axis=0))[..., None, None]
        centre = (weight * mean).sum(axis=0)

        def error_of(departures: np.ndarray) -> np.ndarray:
            return np.sqrt(np.square(weight * departures).sum(axis=0) * count / max(count - 1, 1))

        squares = variance + np.square(mean - centre)
        sd = np.sqrt((weight * squares).sum(axis=0))
        sd_error = np.nan_to_num(error_of(squares - sd**2) / (2 * sd**2))
        sound = (log_evidence.std(axis=0) <= STEADY) & (ess.min(axis=1) >= LEAST_ESS) & (top > -1e299)
        moments = np.stack([centre, error_of(mean - centre), sd, sd_error])
    return Answer(
        method=f"{count} independent filters of {size:,} particles",
        reach=int(np.logical_and.accumulate(sound & np.isfinite(sd).all(axis=(1, 2))).sum()),
        freedom=count - 1,
        share=(ess / size).prod(axis=1),
        log_evidence=top + np.log(ratio.mean(axis=0)),
        log_evidence_error=ratio.std(axis=0) / ratio.mean(axis=0) / np.sqrt(max(count - 1, 1)),
        filtering={name: MeanAndSD(*moments[:, :, k]) for k, name in enumerate(runs[0]["quantities"].tolist())},
    )
