"""The regression adjustment: moves each accepted simulation to where it would be had its data been the real ones."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtr

from sealpop.engines.abc.features import MOST_WINDOWS, SPAN, normal_scores
from sealpop.engines.abc.network import Linear, Network
from sealpop.engines.abc.simulated import Simulated, space_of
from sealpop.engines.abc.summaries import WIDTH, Summaries, defined

# A state's local regression uses this share of the table, and at least this many simulations.
NEAR_SHARE = 0.15
FEWEST_NEAR = 400
# Where windows help, a network reads this many years about each state.
STATE_SPAN = 13
STATE_STEPS = 16_000


def adjusted_parameters(summaries: Summaries, accepted: Simulated) -> tuple[np.ndarray, np.ndarray]:
    """`theta`, adjusted in mean and spread (Blum and François 2010); and which of them the prior allows."""
    estimator, described = summaries.estimator, summaries.describe(accepted)
    (estimates, sds), (estimate, sd) = estimator(described), estimator(summaries.real)
    errors = (accepted.particle.T - estimates) @ estimator.residual / sds
    # The network has not seen these simulations, so a linear fit to them finds what it has wrong.
    gaps = summaries.gaps(described)
    errors -= gaps @ Linear.fitted(gaps, errors).slopes
    particles = estimate + errors * sd @ np.linalg.inv(estimator.residual)
    point, log_prior = space_of(summaries.model).to_point(particles.T)
    return point[: len(summaries.model.priors.labels)], log_prior > -np.inf


def adjusted_states(
    summaries: Summaries, table: Simulated, accepted: Simulated, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The paths and last states, by regressions on the simulations in `table`.

    Each result becomes the nearest value that its series took in any simulation. So a state keeps its
    support, and whole numbers stay whole, with no word from the model.
    """
    known = summaries.describe(table)
    table = table.take(np.flatnonzero(defined(known)))
    size, both = len(table), Simulated.join([table, accepted])
    # In every array of inputs, the table comes first, then the accepted simulations, and the real data last.
    described = np.vstack([known[defined(known)], summaries.describe(accepted), summaries.real])
    gaps = summaries.gaps(described).astype(np.float32)
    shared = np.hstack([summaries.estimator.scale(described), gaps])
    counts = np.concatenate([both.counts, summaries.real_counts], axis=-1)

    # (class, region, year, simulation). The last state's classes are series of one year.
    path, last_state = both.path.transpose(1, 2, 0, 3), both.last_state[:, :, None]
    adjusted = []
    for states in (path, last_state):
        # A window reads a state from the one column that belongs to it.
        one_each = states is path and not summaries.model.other_streams
        windows = summaries.features.windows if summaries.features and one_each else None
        scale = normal_scores if windows else _logged
        scores = np.apply_along_axis(scale, -1, states.reshape(*states.shape[:2], -1)).reshape(states.shape)
        linear = Linear.fitted(shared[:size], scores[..., :size].reshape(-1, size).T)
        means = linear(shared).T.reshape(*states.shape[:3], -1)
        sds = np.ones_like(means)
        if windows:
            inputs = partial(windows.inputs, summaries.model, span=STATE_SPAN)
            means, sds = _by_network(inputs, counts, gaps, means, scores[..., :size], rng)
        moved = np.empty((*states.shape[:3], len(accepted)), states.dtype)
        for series in np.ndindex(states.shape[:2]):
            ordered, marks = np.sort(states[series], axis=None), np.sort(scores[series], axis=None)
            between = (marks[1:] + marks[:-1]) / 2
            for t, own in enumerate(scores[series]):
                year, reach = t + len(counts) - states.shape[2], SPAN // 2
                # The user's own summaries are all that is known of the counts.
                nearby = counts[max(year - reach, 0) : year + reach + 1 if summaries.features else 0]
                x = np.hstack([gaps, nearby[:, series[1] :: states.shape[1]].reshape(-1, len(gaps)).T])
                found = _locally_adjusted(own, means[series][t], sds[series][t], x, size)
                moved[series][t] = ordered[np.searchsorted(between, found.astype(between.dtype))]
        adjusted.append(moved)
    # Where a path keeps a class of the state, a forecast must start from that same value.
    for tracked, whole in np.ndindex(len(path), len(last_state)):
        if np.array_equal(path[tracked, :, -1], last_state[whole, :, 0]):
            adjusted[1][whole, :, 0] = adjusted[0][tracked, :, -1]
    return adjusted[0].transpose(2, 0, 1, 3), adjusted[1][:, :, 0]


def _logged(values: np.ndarray) -> np.ndarray:
    """Sizes change by proportions. Anything that can be negative is left as it is."""
    return values if values.min() < 0 else np.log(values + 0.01 * values.mean() + 1e-30)


def _by_network(
    inputs: Callable[[np.ndarray], np.ndarray],
    counts: np.ndarray,
    gaps: np.ndarray,
    linear: np.ndarray,
    scores: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Each state's mean and SD, from the window about it, the summaries and its `linear` prediction."""
    classes, cells = len(scores), counts[..., 0].size

    def rows(some: np.ndarray) -> np.ndarray:
        windows = inputs(counts[..., some])
        summaries = np.broadcast_to(gaps[some, None, None] / 2, (*windows.shape[:3], gaps.shape[1]))
        return np.concatenate([windows, summaries, linear[..., some].T], axis=-1).reshape(len(some) * cells, -1)

    taught = np.arange(min(scores.shape[-1], MOST_WINDOWS // cells + 1))
    x, y = rows(taught), scores[..., taught].T.reshape(-1, classes)
    steps = int(STATE_STEPS * min(scores.shape[-1] / 10_000, 1)) + 1
    network = Network.untrained(x.shape[1], WIDTH, classes, rng).trained(x, y, steps, rng)
    parts = np.array_split(np.arange(len(gaps)), min(counts.size // 10_000 + 1, len(gaps)))
    means, sds = (
        np.vstack(found).reshape(linear.T.shape).T for found in zip(*(network(rows(p)) for p in parts), strict=True)
    )
    return means, sds


def _locally_adjusted(scores: np.ndarray, means: np.ndarray, sds: np.ndarray, x: np.ndarray, size: int) -> np.ndarray:
    """One state's scores, from the simulations in the table whose predictions are nearest the real one.

    A state can be known well after a large count and hardly at all after a zero, so only those have errors
    of the right shape. The accepted simulations take their quantiles, each by the rank of its own error,
    which keeps the dependence among states and parameters.
    """
    errors = (scores - means[:-1]) / sds[:-1]
    near = np.argsort(np.abs(means[:size] - means[-1]))[: max(int(NEAR_SHARE * size), FEWEST_NEAR)]
    x = np.column_stack([means[near] - means[-1], x[near] - x[-1]])
    local = np.sort(errors[near] - x @ Linear.fitted(x, errors[near]).slopes)
    return means[-1] + sds[-1] * local[(ndtr(normal_scores(errors[size:])) * len(local)).astype(int)]
