"""Exact paths drawn under the guide, and the unbiased likelihood that their weights give.

Large populations are so nearly linear that one path will do. Small ones need several, resampled
when their prospects diverge, which makes this a particle filter for each parameter draw.
"""

import numpy as np
from scipy.special import logsumexp

from sealpop.exact.guide import Steering, relinearise, steer
from sealpop.exact.lanes import log_determinant, product, solve
from sealpop.exact.linearise import Batch, extended_kalman
from sealpop.exact.space import Space
from sealpop.kernels.normals import standard_normal
from sealpop.kernels.readings import Quantiles
from sealpop.models.draws import Expected
from sealpop.results.sample import Sample, refuse_nan

# A share of the noise ignores the guide, which bounds the weights where the guide is wrong.
# The more paths there are, the more of them can be spared; but the more regions a path
# spans, the less often luck helps.
UNGUIDED_PER_PATH = 0.01
MOST_UNGUIDED = 0.15
# Likewise, a share of the resampling ignores how promising the guide thinks each path is.
EVEN_SHARE = 0.15


def guided_sample(space: Space, points: np.ndarray, paths: int, rng: np.random.Generator, passes: int = 1) -> Sample:
    """One path for each column of `points`, weighted by an unbiased estimate of its likelihood.

    Each of the `passes` is a Gauss-Newton step towards the likeliest path.
    """
    batch = Batch(space, points)
    with np.errstate(all="ignore"):
        years = extended_kalman(batch)[1]
        for _ in range(passes):
            years = relinearise(batch, years[0], steer(batch, years))
        return _follow(batch, years[0].mean, steer(batch, years), paths, rng)


def _follow(batch: Batch, first_mean: np.ndarray, plan: list[Steering], paths: int, rng: np.random.Generator) -> Sample:
    model, layout = batch.model, batch.layout
    log_weight, state = np.zeros((paths, layout.lanes)), None
    unguided = min(UNGUIDED_PER_PATH * paths, MOST_UNGUIDED) / layout.width
    history: list[tuple[np.ndarray, np.ndarray | None]] = []
    for t, steering in enumerate(plan):
        expected, parents = batch.step(t, state, Expected(), paths) if t else first_mean, None
        if state is not None and paths > 1:
            parents, log_weight = _resample(log_weight, steering.promise(expected), rng)
            state, expected = (np.take_along_axis(x, parents[None], axis=1) for x in (state, expected))
        noise, log_ratio = _propose(steering, expected, paths, unguided, rng)
        draw = Quantiles(layout.to_model(noise))
        state = batch.step(t, state, draw, paths)
        counted = batch.counted(state)
        terms = model.log_likelihood(t, counted, batch.params) + draw.log_correction
        refuse_nan(terms, model, t, batch.theta, counted)
        log_weight += log_ratio + layout.from_model([terms], paths).sum(axis=0)
        history.append((layout.from_model(batch.tracked(state), paths).astype(np.float32), parents))

    def chosen(x: np.ndarray) -> np.ndarray:
        return layout.to_model(np.take_along_axis(x, pick[None], axis=1))[:, 0]

    pick = (log_weight + rng.gumbel(size=log_weight.shape)).argmax(axis=0)[None]
    last_state, years = chosen(np.asarray(state)).astype(np.float32), []
    for tracked, parents in history[::-1]:
        years.append(chosen(tracked))
        pick = pick if parents is None else np.take_along_axis(parents, pick, axis=0)
    path = np.stack(years[::-1])
    log_likelihood = layout.per_draw(logsumexp(log_weight, axis=0) - np.log(paths))
    log_likelihood += model.log_survey(path, batch.params)
    return Sample(batch.theta, path, last_state, log_likelihood, np.arange(layout.draws))


def _propose(
    steering: Steering, expected: np.ndarray, paths: int, unguided: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Noise, and the log ratio of its prior density to that of the proposal."""
    root, shift = steering.root, steering.shift(expected)
    plain = standard_normal(rng, (len(root), paths, root.shape[-1]))
    noise = solve(root, shift + plain, flip=True)
    # Where the linearisation has broken down, the guide is not used at all.
    sound = np.isfinite(noise.sum(axis=0))
    np.copyto(noise, plain, where=~sound | (rng.random(sound.shape) < unguided))
    residual = product(root, noise, flip_a=True) - shift
    log_guide = log_determinant(root) + (np.square(noise) - np.square(residual)).sum(axis=0) / 2
    return noise, np.where(sound, -np.logaddexp(np.log1p(-unguided) + log_guide, np.log(unguided)), 0.0)


def _resample(log_weight: np.ndarray, promise: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Systematic resampling of the lanes whose paths have become uneven; parents and new weights."""
    paths = len(log_weight)
    parents = np.repeat(np.arange(paths)[:, None], log_weight.shape[1], axis=1)
    chance = log_weight + promise
    chance = np.exp(chance - chance.max(axis=0))
    chance /= chance.sum(axis=0)
    uneven = np.flatnonzero(np.square(chance).sum(axis=0) > 2 / paths)
    if len(uneven):
        chance, lane = (1 - EVEN_SHARE) * chance[:, uneven] + EVEN_SHARE / paths, np.arange(len(uneven))
        # Shifting each lane along by one lets a single search serve them all.
        edges = np.cumsum(chance, axis=0)
        points = (np.arange(paths)[:, None] + rng.random(len(uneven))) / paths
        found = np.searchsorted((edges / edges[-1] + lane).T.ravel(), points + lane, side="right") - paths * lane
        parents[:, uneven] = found = found.clip(max=paths - 1)
        log_weight[:, uneven] = log_weight[found, uneven] - np.log(paths * chance[found, lane])
    return parents, log_weight
