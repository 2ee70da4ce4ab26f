"""The particle filter of Thomas et al. (2019). The steps are numbered as in its section S3.

    result = run(model.COUNTS[["Outer Hebrides"]], 100_000, np.random.default_rng(1))

The paper standardises its weights, by divisors that all its runs share. We keep their logarithms and never
standardise, so the weights add up to an estimate of the evidence, and the draws of several runs pool as they stand.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray
from numpy.random import Generator
from scipy.special import expit, log_softmax, logit, logsumexp, softmax

from . import model

TEMPERING = 0.25  # The exponent of step 4c, which was lost in print.
FINAL_PARTICLES = 10_000  # Step 6 keeps about this many at most: the paper's threshold of 100, for its million.
LEAST_BATCH = 1000  # Enough for a steady threshold in step 2, however few the particles.


class Particles(NamedTuple):
    theta: ndarray  # (parameter, particle)
    n: ndarray  # this year's state: (age, region, particle)
    path: ndarray  # the pups and the females so far: (year, 2, region, particle)
    log_w: ndarray

    def take(self, which: ndarray) -> "Particles":
        return Particles(*(array[..., which] for array in self))


class Result(NamedTuple):
    log_evidence: float  # At a discount of 1, its exponential is unbiased for any number of particles.
    filtering: dict[str, ndarray]  # Mean pups and adults, given the counts up to each year: (year, region).
    draws: pd.DataFrame  # A row for each particle: its log weight, free parameters and path.


def run(
    counts: pd.DataFrame,
    size: int,
    rng: Generator,
    fixed: dict[str, float] | None = None,
    discount: float = 0.99997,
    survey: bool = False,
) -> Result:
    """Filter `counts` (year, region) with `size` particles. `fixed` holds parameters known, by their names in `priors`.

    A `discount` of 1 turns the smoothing off. `survey` adds the 2008 estimate, which needs all four regions.
    """
    model.check(counts, survey)
    y, priors, fixed = counts.to_numpy(float), model.priors(counts.columns), fixed or {}
    if unknown := fixed.keys() - priors.keys():
        raise ValueError(f"Cannot fix {sorted(unknown)}: the parameters are {list(priors)}.")
    if not 1 / 3 <= discount <= 1:
        raise ValueError("The discount must be between 1/3 and 1.")
    free = {row: prior.support() for row, (name, prior) in enumerate(priors.items()) if name not in fixed}

    def from_prior() -> Particles:
        """Step 1. Parameters at which the population cannot grow are no part of the prior, and are left out."""
        batch = max(size, LEAST_BATCH)
        theta = np.array([np.full(batch, fixed[k]) if k in fixed else p.rvs(batch, rng) for k, p in priors.items()])
        theta = theta[:, model.crowding(theta) > 0]
        if not theta.size:
            raise ValueError(f"The population cannot grow with {fixed}.")
        n = model.first_state(y[0], theta, rng)
        return Particles(theta, n, census(n), np.zeros(theta.shape[1]))

    # Step 2 takes its threshold from a pilot, so that it does not depend on the particles that it judges.
    pilot = from_prior()
    log_threshold = logsumexp(propagate(pilot, y[1], rng).log_w) - np.log(len(pilot.log_w))

    # Steps 2 and 3: repeat until `size` are retained. Counting the tries up to the next one keeps the sum unbiased.
    batches, retained = list[Particles](), np.zeros(0, bool)
    while retained.sum() <= size:
        batch, kept = rejection_control(propagate(from_prior(), y[1], rng), log_threshold, rng)
        batches.append(batch)
        retained = np.append(retained, kept)
    particles = Particles(*(np.concatenate(arrays, axis=-1)[..., :size] for arrays in zip(*batches, strict=True)))
    particles = particles._replace(log_w=particles.log_w - np.log(np.flatnonzero(retained)[size]))
    means = [filtered_mean(pilot), filtered_mean(particles)]

    # Steps 4 and 5: the auxiliary particle filter.
    for y_t in y[2:]:
        expected = model.next_state(particles.n, particles.theta, np.multiply)  # 4b
        look_ahead = particles.log_w + model.log_likelihood(y_t, expected, particles.theta)
        particles = resample(particles, log_softmax(TEMPERING * look_ahead), rng)  # 4c
        if free and discount < 1:
            particles = smooth(particles, free, discount, rng)  # 4d
        particles = propagate(particles, y_t, rng)  # 4e
        means.append(filtered_mean(particles))

    # Step 6, and then section 2.6.2: the survey re-weights the particles that remain.
    (theta, _, path, log_w), _ = rejection_control(particles, logsumexp(particles.log_w) - np.log(FINAL_PARTICLES), rng)
    pups, adults = path[:, 0], model.adults(path[:, 1], theta)
    if survey:
        log_w = log_w + model.SURVEY.logpdf(adults[counts.index.get_loc(model.SURVEY_YEAR)].sum(axis=0))

    draws = {"log_weight": log_w} | {name: x for name, x in zip(priors, theta, strict=True) if name not in fixed}
    for t, r in np.ndindex(y.shape):
        cell = f"{counts.index[t]}[{counts.columns[r]}]"
        draws |= {f"pups_{cell}": pups[t, r], f"adults_{cell}": adults[t, r]}
    mean_pups, mean_adults = np.stack(means, axis=1)
    return Result(float(logsumexp(log_w)), {"pups": mean_pups, "adults": mean_adults}, pd.DataFrame(draws))


def propagate(particles: Particles, y_t: ndarray, rng: Generator) -> Particles:
    """Steps 2a and 4e: each particle lives a year at random, and is weighed by that year's counts."""
    theta, n, path, log_w = particles
    n = model.next_state(n, theta, rng.binomial)
    return Particles(theta, n, np.concatenate([path, census(n)]), log_w + model.log_likelihood(y_t, n, theta))


def rejection_control(particles: Particles, log_threshold: float, rng: Generator) -> tuple[Particles, ndarray]:
    """Steps 2b and 6: retain each with probability r = min(w/threshold, 1), at weight w/r. Also says which."""
    log_r = np.minimum(particles.log_w - log_threshold, 0)
    kept = rng.random(len(log_r)) < np.exp(log_r)
    return particles._replace(log_w=particles.log_w - log_r).take(kept), kept


def resample(particles: Particles, log_q: ndarray, rng: Generator) -> Particles:
    """Step 4c: residual resampling. A particle expects N·q copies, so dividing its weight by that changes no mean."""
    size = len(log_q)
    copies, remainder = np.divmod(np.round(size * np.exp(log_q), 9), 1)  # i. Rounded, so that 0.999... is one copy.
    if short := size - int(copies.sum()):  # ii
        copies += rng.multinomial(short, remainder / remainder.sum())  # iii
    parents = np.repeat(np.arange(size), copies.astype(int))
    return particles._replace(log_w=particles.log_w - log_q - np.log(size)).take(parents)


def smooth(particles: Particles, free: dict[int, tuple[float, float]], discount: float, rng: Generator) -> Particles:
    """Step 4d: move the copies apart. `free` has the bounds of each row of `theta` that may move.

    The kernel is Liu and West's (2001), which keeps the mean and the variance. The printed one shrinks the variance.
    """
    theta, w = particles.theta.copy(), softmax(particles.log_w)
    x = np.array([unbound(theta[row], *bounds) for row, bounds in free.items()]).T  # i
    a, covariance = (3 * discount - 1) / (2 * discount), np.atleast_2d(np.cov(x.T, aweights=w, ddof=0))
    x = a * x + (1 - a) * w @ x + rng.multivariate_normal(np.zeros(len(free)), (1 - a**2) * covariance, len(x))  # ii
    theta[list(free)] = [bound(column, *bounds) for column, bounds in zip(x.T, free.values(), strict=True)]  # iii
    # A particle that would no longer be able to grow stays where it was.
    return particles._replace(theta=np.where(model.crowding(theta) > 0, theta, particles.theta))


def unbound(value: ndarray, lower: float, upper: float) -> ndarray:
    return logit((value - lower) / (upper - lower)) if upper < np.inf else np.log(value - lower)


def bound(x: ndarray, lower: float, upper: float) -> ndarray:
    return lower + ((upper - lower) * expit(x) if upper < np.inf else np.exp(x))


def census(n: ndarray) -> ndarray:
    """One year of a path."""
    return np.array([[n[0], n[1:].sum(axis=0)]])


def filtered_mean(particles: Particles) -> ndarray:
    """Of the pups and the adults in the latest year, by region."""
    pups, females = particles.path[-1]
    return np.array([pups, model.adults(females, particles.theta)]) @ softmax(particles.log_w)
