"""The formula, path by path. With m the expected copies after year t, and φ′ a quantity on a fresh branch:

    Σₜ ρₜ·(1 − ⌊m⌋/m²)·φ·φ′, the last year's factor being the final rejection control's.

`averages` centres φ, averages over the paths, and takes off the terms of order one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sealpop.engines.liu_west.budget.paths import Guide, Paths
from sealpop.engines.liu_west.budget.pilot import Pilot
from sealpop.engines.liu_west.look_ahead import look_ahead
from sealpop.models import Model
from sealpop.montecarlo.columns import mapped
from sealpop.results import Posterior
from sealpop.results.sample import Sample

# Leaves room to multiply two, and square that.
LARGEST_LOG = 150.0


@dataclass(frozen=True, eq=False)
class Branched:
    """Each array ends with the paths. `years` are those branched from, and then the last.

    values: (year, quantity), on each branch. The last is the path itself.
    log_posterior: (year,), the path's density through that year, over that under the model alone.
    fit, ahead: (year,), for every year: the log likelihood and the look-ahead, as the filter would find them.
    """

    years: list[int]
    values: np.ndarray
    log_posterior: np.ndarray
    fit: np.ndarray
    ahead: np.ndarray
    evenness: np.ndarray


def branched(
    guide: Guide, filtered: Any, labels: Sequence[str], draws: np.ndarray, years: list[int], rng: np.random.Generator
) -> Branched:
    """`filtered` is the model as the filter runs it: the target's, or that with its precision integrated out."""
    paths, target = Paths(guide, draws, rng), guide.target
    # By type, since a worker may have been sent two copies of one model.
    integrated, states = type(filtered) is not type(target.model), paths.by_year
    params = [filtered.params(theta) for theta in paths.thetas]
    if integrated:
        states = filtered.with_squares(states, params[0], rng)
    fit, ahead = np.zeros((2, len(states), len(draws)))
    for t in np.flatnonzero(filtered.observed.informed).tolist():
        fit[t] = filtered.state_log_likelihood(t, states[t], params[t]).sum(axis=0)
        ahead[t] = look_ahead(filtered, t, states[t - 1], params[t - 1]).sum(axis=0) if t > 1 else 0.0
    so_far = np.cumsum(fit if integrated else paths.log_weights(), axis=0) - target.log_evidence

    values, log_posterior, last = [], [], len(states) - 1
    for t in [*years, last]:
        whole, theta, later = paths.states, paths.thetas[t], np.zeros(1)
        if t < last:
            if integrated:
                theta = theta.copy()
                filtered.restored(theta, np.stack(states[t]), rng, t)
            whole, theta, later = paths.branch(t, theta)
        values.append(quantities(target.model, labels, theta, paths.tracked(whole)))
        log_posterior.append(np.where(paths.possible, so_far[t] + later + paths.log_survey(whole, theta), -np.inf))
    # A branch of no weight may be undefined.
    defined = np.where(np.isfinite(log_posterior)[:, None], values, values[-1])
    return Branched([*years, last], defined, np.array(log_posterior), fit, ahead, paths.evenness)


def quantities(model: Model, labels: Sequence[str], theta: np.ndarray, path: np.ndarray) -> np.ndarray:
    """(label, path), as a fit would report them."""
    unused = np.zeros(theta.shape[1])
    posterior = Posterior.from_sample(model, Sample(theta, path, unused, unused, unused), unused, "independent")
    return np.array([posterior[label] for label in labels]).reshape(len(labels), len(unused))


@dataclass(frozen=True, eq=False)
class Terms:
    """One setting's. Each array ends with the paths.

    total: (pilot,), the sum with φ = φ′ = 1. weighted: (quantity,), the sum with φ′ alone.
    The rest are by year. ratio: ρ. passed_on: ρ/m, which the next year starts from.
    by_chance: the share of m that is drawn at random. noise: what that draw adds, or the final rejection control.
    """

    total: np.ndarray
    weighted: np.ndarray
    ratio: np.ndarray
    passed_on: np.ndarray
    by_chance: np.ndarray
    noise: np.ndarray


def terms(paths: Branched, pilots: Sequence[Pilot], stands_for: np.ndarray) -> Terms:
    """Averaged over the pilots, but for `total`. A branch `stands_for` those of its year that other paths lack."""
    each = [_terms(paths, pilot, stands_for) for pilot in pilots]
    mean = mapped(lambda *alike: np.mean(alike, axis=0), *each)
    return replace(mean, total=np.array([one.total for one in each]))


def _terms(paths: Branched, pilot: Pilot, stands_for: np.ndarray) -> Terms:
    replay, years = pilot.replay(paths.fit, paths.ahead), paths.years
    log_ratio = np.nan_to_num(paths.log_posterior - replay.density[years], nan=-np.inf)
    ratio = np.zeros_like(paths.fit)
    ratio[years] = np.exp(log_ratio.clip(max=LARGEST_LOG)) * stands_for[years, None]
    copies = np.exp(np.nan_to_num(replay.copies).clip(-LARGEST_LOG, LARGEST_LOG))
    by_chance = 1 - np.floor(copies) / copies
    passed_on = ratio / copies

    factor, noise = 1 - np.floor(copies) / copies**2, passed_on * by_chance
    factor[-1] = np.exp(replay.final.clip(max=LARGEST_LOG))
    noise[-1] = ratio[-1] * (factor[-1] - 1)
    shares = (ratio * factor)[years]
    return Terms(shares.sum(axis=0), np.einsum("tp,tqp->qp", shares, paths.values), ratio, passed_on, by_chance, noise)
