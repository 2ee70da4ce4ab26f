"""Refuses data that a model can fit with no noise at all, where that leaves no posterior to sample.

Shrink every scale by a factor s. If the noise-free model passes through n values, their density grows as s⁻ⁿ.
The m other unknowns that this pins down must then lie in a volume sᵐ, and the prior gives scales that small a mass
sᵃ. So the posterior has infinite mass at zero unless n < m + a.
"""

from functools import lru_cache

import numpy as np

from sealpop.errors import InputError
from sealpop.models.arrays import stack
from sealpop.models.draws import Relaxed
from sealpop.models.model import Model
from sealpop.models.probing import fixed_stream, some_parameters

# Factors on a scale: one that shows how it acts, and one that leaves only rounding errors.
SMALL, VANISHING = 1e-6, 1e-14
# A fit is exact if it misses by less than these shares of the data's range and of their size.
EXACT, ROUNDING = 1e-9, 1e-13
# For the Gauss-Newton search: its finite difference, the shares of a step that it tries, and its patience.
NUDGE, STRIDES, STEPS = 1e-6, 0.5 ** np.arange(8), 40


@lru_cache(maxsize=1)
def require_proper(model: Model) -> None:
    """Looks for an exact fit with all the scales near zero, and then with those of each series alone."""
    if model.observation.support == "whole" or not model.in_likelihood.any():
        return  # A probability is at most 1.
    theta, labels = some_parameters(model), model.priors.labels
    with np.errstate(all="ignore"):
        orders = _scales(model, theta[:, :1])
        shared = [row for row in orders if row in model.priors.rows.values()]
        each = [[*shared, *(row for row in orders if labels[row].endswith(f"[{x}]"))] for x in model.counts.regions]
        for rows in dict.fromkeys(tuple(sorted(rows)) for rows in (orders, *each) if rows):
            start = _shrunk(theta, list(rows), VANISHING)
            cells = _noiseless(model, theta[:, :1], start[:, :1])
            pinned = _exact_fit(model, start, rows, cells) if cells.any() else None
            if pinned is not None and model.power * cells.sum() >= pinned + sum(orders[row] for row in rows) - 1e-3:
                series = ", ".join(np.array(model.counts.regions)[cells.any(axis=0)])
                scales = " and ".join(labels[row] for row in rows)
                raise InputError(
                    f"{model.counts.source}: {model.name} can fit {series} exactly, so the likelihood grows without "
                    f"limit as {scales} {'go' if rows[1:] else 'goes'} to zero, and the posterior is improper. Check "
                    "the data. If they are right but rounded, fix the error's SD at about a third of their last "
                    "digit, or give it a prior that stays above zero."
                )


def _shrunk(theta: np.ndarray, rows: int | list[int], factor: float) -> np.ndarray:
    theta = theta.copy()
    theta[rows] *= factor
    return theta


def _means(model: Model, theta: np.ndarray, first_noise: np.ndarray | None = None, noise: float = 0.0) -> np.ndarray:
    """Of the data, as (year, region, particle), when every later draw is `noise` SDs from its mean."""
    params, shape = model.params(theta), (len(model.counts.regions), theta.shape[1])
    state = model.first_state(
        params, Relaxed(np.zeros((model.sizes[1], *shape)) if first_noise is None else first_noise)
    )
    later, means = noise * fixed_stream(0).uniform(0.5, 1, (model.sizes[2], 1, 1)) * np.ones(shape), []
    for t in range(len(model.counts.years)):
        state = model.next_state(state, params, Relaxed(later), t) if t else state
        means.append(np.broadcast_to(model.count_moments(t, state[0], params)[0], shape))
    return np.stack(means)


def _error_sds(model: Model, theta: np.ndarray) -> np.ndarray:
    """As (year, region), for a state that is at the data."""
    values = model.counts.values[..., None]
    return np.broadcast_to(model.count_moments(slice(None), values, model.params(theta))[1], values.shape)[..., 0]


def _spreads(model: Model, theta: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """The errors' SDs, and how far each draw of the last year's step moves the state that `usual` starts from."""
    regions, draws, t = len(model.counts.regions), model.sizes[2], len(model.counts.years) - 1
    state = model.first_state(model.params(usual), Relaxed(np.zeros((model.sizes[1], regions, 1))))
    noises = np.eye(draws + 1, draws)[..., None, None] * np.ones((regions, 1))
    *moved, still = (stack(model.next_state(state, model.params(theta), Relaxed(noise), t)) for noise in noises)
    return np.concatenate([_error_sds(model, theta)[model.in_likelihood], *(np.abs(x - still).ravel() for x in moved)])


def _scales(model: Model, theta: np.ndarray) -> dict[int, float]:
    """The rows of `theta` that only set the size of some noise, and can reach zero, each with its share of a."""
    priors, sds = model.priors.distributions, _error_sds(model, theta)
    rows = [row for row, prior in enumerate(priors) if np.isfinite(prior.log_density(theta[row] * VANISHING)).all()]
    if not any((_error_sds(model, _shrunk(theta, row, SMALL)) < np.sqrt(SMALL) * 2 * sds).any() for row in rows):
        return {}  # The errors never vanish, so the likelihood is bounded.
    trials = [_shrunk(theta, row, factor) for row in rows for factor in (SMALL, VANISHING)]
    means, spreads, orders = _means(model, np.hstack(trials)), _spreads(model, theta, theta), {}
    for k, row in enumerate(rows):
        shrinkage = _spreads(model, trials[2 * k], theta) / spreads
        # 1 for an SD, and a half for a variance.
        power = np.round(2 * np.log(np.min(shrinkage, where=shrinkage > 0, initial=1)) / np.log(SMALL)) / 2
        if power > 0 and np.allclose(means[..., 2 * k], means[..., 2 * k + 1], rtol=EXACT, atol=0, equal_nan=True):
            near, nearer = (priors[row].log_density(theta[row, 0] * VANISHING * factor) for factor in (1, np.exp(-1)))
            orders[row] = float(1 + near - nearer) / power
    return orders


def _noiseless(model: Model, usual: np.ndarray, shrunk: np.ndarray) -> np.ndarray:
    """The cells of the likelihood, in the series that these scales leave with neither errors nor process noise."""
    still = _means(model, shrunk)
    before, after = _means(model, usual, noise=1) - _means(model, usual), _means(model, shrunk, noise=1) - still
    steady = np.abs(after) <= SMALL * np.abs(before) + ROUNDING * np.abs(still)
    exact = _error_sds(model, shrunk) < SMALL * _error_sds(model, usual)
    return model.in_likelihood & ((steady[..., 0] & exact) | ~model.in_likelihood).all(axis=0)


def _exact_fit(model: Model, theta: np.ndarray, scales: tuple[int, ...], cells: np.ndarray) -> int | None:
    """How many of the other parameters and the first state's draws an exact fit pins down; None if none is found."""
    priors, data = model.priors, model.counts.values[cells]
    free, regions = [row for row in range(len(theta)) if row not in scales], len(model.counts.regions)
    size = np.abs(data).max() or 1.0
    tolerance = EXACT * np.ptp(data) + ROUNDING * size

    def misses(points: np.ndarray) -> np.ndarray:
        trial = np.repeat(theta[:, :1], points.shape[1], axis=1)
        for row, unbounded in zip(free, points, strict=False):
            trial[row] = priors.distributions[row].bound(unbounded)
        first_noise = points[len(free) :].reshape(model.sizes[1], regions, points.shape[1])
        return np.nan_to_num(_means(model, trial, first_noise)[cells] - data[:, None], nan=np.inf).clip(-1e100, 1e100)

    points = np.vstack([priors.unbound(theta)[free], np.zeros((model.sizes[1] * regions, theta.shape[1]))])
    worst = np.inf
    for _ in range(STEPS):
        point = points[:, [np.square(misses(points)).sum(axis=0).argmin()]]
        nudged = misses(point + NUDGE * np.eye(len(point), len(point) + 1))
        miss = nudged[:, -1]
        slopes = (nudged[:, :-1] - miss[:, None]) / NUDGE
        if np.abs(miss).max() <= tolerance:
            return int(np.linalg.matrix_rank(slopes, tol=NUDGE * size)) if slopes.size else 0
        if not slopes.size or np.linalg.norm(miss) > 0.99 * worst:
            break
        worst = float(np.linalg.norm(miss))
        points = point - np.linalg.lstsq(slopes, miss, rcond=EXACT)[0][:, None] * STRIDES
    return None
