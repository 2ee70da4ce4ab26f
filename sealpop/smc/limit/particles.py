"""What a run does with its particles: moves them, sums their states out, and tabulates each year."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sealpop.data.counts import TOTAL
from sealpop.models import Model
from sealpop.models.priors import SPARE
from sealpop.montecarlo.readings import Random
from sealpop.results import Posterior
from sealpop.results.posterior import over_regions
from sealpop.results.sample import Sample
from sealpop.smc import kalman
from sealpop.smc.core import Filter, Particles
from sealpop.smc.inner import Followed, Inner, Lines, Walk, log_likelihood
from sealpop.smc.limit.target import Drift
from sealpop.smc.linearise import Batch
from sealpop.smc.resampling import systematic
from sealpop.smc.sampler import Half
from sealpop.smc.weights import Weights, log_mean_with_error

# Crank-Nicolson moves around a normal fitted to other particles.
#
# Such a move leaves that normal unchanged, so it is refused only for the way that the target differs from
# it, however many dimensions there are. The jitter's prior is N(0, I), and the counts inform only a few
# directions of it. In hundreds of dimensions a sample covariance is mostly noise, so only slow changes over
# the years are examined, and a variance that noise could explain (Marchenko and Pastur) is taken to be 1.

# As many dimensions as half a run's particles can estimate, and the most cosines over the years for any one jitter.
MOST_EXAMINED, MOST_WAVES = 120, 30


@dataclass(frozen=True, eq=False)
class FittedNormal:
    """x = mean + w stretched by `scales` along `directions`, with its first rows then multiplied by `root`."""

    mean: np.ndarray
    root: np.ndarray
    directions: np.ndarray
    scales: np.ndarray

    def whitened(self, x: np.ndarray) -> np.ndarray:
        w = x - self.mean
        w[: len(self.root)] = np.linalg.solve(self.root, w[: len(self.root)])
        return w + self.directions @ ((1 / self.scales - 1) * (self.directions.T @ w))

    def coloured(self, w: np.ndarray) -> np.ndarray:
        x = w + self.directions @ ((self.scales - 1) * (self.directions.T @ w))
        x[: len(self.root)] = self.root @ x[: len(self.root)]
        return np.add(x, self.mean, out=x)


def fit_normals(
    x: np.ndarray, weights: np.ndarray, halves: list[Half], head: int, each_year: int
) -> list[FittedNormal]:
    """For each half, a normal fitted to the other.

    `x` is `head` rows of parameters, and then `each_year` rows of jitter for each year.
    """
    years, most = (len(x) - head) // max(each_year, 1), max(MOST_EXAMINED // max(each_year, 1), 1)
    basis = _slow_changes(head, each_year, years, min(years, most, MOST_WAVES))
    return [_fitted(x[:, others], weights[others] + 1e-12, basis, head) for _, others in halves]


def _fitted(x: np.ndarray, weights: np.ndarray, basis: np.ndarray, head: int) -> FittedNormal:
    """To weighted particles along the `basis`. In every other direction it is the prior."""
    weights = weights / weights.sum()
    ess, along = 1 / np.square(weights).sum(), basis.T @ x
    mean = along @ weights
    covariance = ((along - mean[:, None]) * weights) @ (along - mean[:, None]).T
    leading, whiten = covariance[:head, :head], np.eye(len(along))
    root = np.linalg.cholesky(leading + np.diag(np.diag(leading) / (10 * ess) + 1e-14))
    whiten[:head, :head] = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(whiten @ covariance @ whiten.T)
    real = np.abs(np.sqrt(values.clip(0)) - 1) > np.sqrt(len(along) / ess)
    return FittedNormal(
        (basis @ mean)[:, None], root, basis @ vectors[:, real], np.sqrt(values[real].clip(1e-6))[:, None]
    )


def _slow_changes(head: int, each_year: int, years: int, waves: int) -> np.ndarray:
    """Orthonormal columns: the parameters themselves, and the first few cosines over the years of each jitter."""
    cosines = np.cos(np.pi * np.outer(np.arange(years) + 0.5, np.arange(waves)) / max(years, 1))
    basis = np.zeros((head + years * each_year, head + waves * each_year))
    basis[:head, :head] = np.eye(head)
    basis[head:, head:] = np.kron(cosines / np.linalg.norm(cosines, axis=0), np.eye(each_year))
    return basis


def squares(x: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", x, x)


# Two ways to sum the states out of a particle, and to draw them again exactly.


@dataclass(frozen=True, eq=False)
class Likelihoods:
    """Each particle's log likelihood through the year `before` and through this year, `now`.

    `carried` is a Kalman filter's state. With inner particle filters, `walk` holds them, and `earlier` what they were
    a year ago, less their history.
    """

    before: np.ndarray
    now: np.ndarray
    walk: Walk | None = None
    earlier: Walk | None = None
    carried: np.ndarray | None = None


@dataclass(frozen=True)
class ByKalman:
    """Quick and approximate. Exact paths from twisted filters, weighted by the ratio of the likelihoods, correct it."""

    inner: Inner

    def afresh(self, batch: Batch, rng: np.random.Generator) -> Likelihoods:
        return self._after(kalman.sweep(batch, batch.years[:-1]), batch)

    def extended(self, batch: Batch, last_year: Likelihoods, rng: np.random.Generator) -> Likelihoods:
        return self._after(last_year.carried, batch)

    def reweighed(self, batch: Batch, this_year: Likelihoods, rng: np.random.Generator) -> Likelihoods:
        """By a rule that differs in this year alone."""
        return self.afresh(batch, rng)

    def exactly(self, batch: Batch, known: Likelihoods, rng: np.random.Generator) -> tuple[Followed, np.ndarray]:
        """A path for each particle, and the log weight that makes it exact."""
        paths = self.inner.follow(batch, rng)
        return paths, paths.log_likelihood + batch.weighing.of_path(batch, paths.path) - known.now

    def _after(self, before: np.ndarray | None, batch: Batch) -> Likelihoods:
        after = kalman.kalman_year(batch, batch.years[-1], before)
        earlier = np.zeros(batch.size) if before is None else kalman.log_likelihood(before)
        return Likelihoods(earlier, kalman.log_likelihood(after), carried=after)


@dataclass(frozen=True)
class ByParticles:
    """A bootstrap filter inside each particle, which makes the run SMC² (Chopin et al. 2013)."""

    inner: Inner

    def afresh(self, batch: Batch, rng: np.random.Generator) -> Likelihoods:
        filters = self.inner.filter(batch, rng)
        return self._after(filters.run(filters.start(), batch.years[:-1]), batch, rng)

    def extended(self, batch: Batch, last_year: Likelihoods, rng: np.random.Generator) -> Likelihoods:
        assert last_year.walk
        return self._after(last_year.walk, batch, rng)

    def reweighed(self, batch: Batch, this_year: Likelihoods, rng: np.random.Generator) -> Likelihoods:
        walk, earlier = this_year.walk, this_year.earlier
        assert walk and earlier
        lines = Lines(earlier.state.now, walk.state.tracked[:-1], walk.state.parents[:-1])
        return self._after(replace(earlier, state=lines), batch, rng)

    def exactly(self, batch: Batch, known: Likelihoods, rng: np.random.Generator) -> tuple[Followed, np.ndarray]:
        assert known.walk
        return self.inner.filter(batch, rng).pick(known.walk), np.zeros(batch.size)

    def _after(self, walk: Walk, batch: Batch, rng: np.random.Generator) -> Likelihoods:
        after = self.inner.filter(batch, rng).step(batch.years[-1], walk)
        earlier = replace(walk, state=Lines(walk.state.now))
        return Likelihoods(log_likelihood(walk), log_likelihood(after), after, earlier)


# What a sequential fit learns on the way: each year's filtering distribution, prediction and share of the evidence.

# Each run keeps this many equally weighted draws of each year.
DRAWS = 96
# Exact paths run from the first row. Past so many rows, they are drawn only each time the series grows by this factor.
MOST_ROWS_IN_FULL, GROWTH = 100, 1.1
# In the rows between, a bootstrap filter of this size carries them on, for as long as it keeps this ESS.
CARRIED, LEAST_CARRIED_ESS = 1024, 160


def exact_rows(model: Model, growth: float) -> set[int]:
    """The rows in which a run must draw exact paths."""
    rows = [len(model.counts.years) - 1]
    growth = max(growth, GROWTH) if rows[0] >= MOST_ROWS_IN_FULL else growth
    while rows[-1]:
        rows.append(min(int(rows[-1] / growth), rows[-1] - 1))
    return set(rows)


@dataclass(eq=False)
class Drifting(Filter[Sample]):
    """The limit's own model, as a bootstrap filter. A state is draws with this year's end of their paths."""

    model: Model
    drift: Drift
    rng: np.random.Generator
    size: int = CARRIED

    def move(self, t: int, particles: Particles[Sample], parents: np.ndarray | None) -> tuple[Sample, np.ndarray]:
        assert parents is not None
        model, before = self.model, particles.state.take(parents)
        theta = self.drift.once(before.theta, t, self.rng)
        params, shape = model.params(theta), (len(model.counts.regions), self.size)
        state = model.next_state(list(before.last_state.astype(float)), params, Random(self.rng, self.size), t)
        state = [np.broadcast_to(x, shape) for x in state]
        gain = np.where(np.isfinite(state).all(axis=0), model.state_log_likelihood(t, state, params), np.nan)
        return replace(before, theta=theta, path=np.array([model.track(state)]), last_state=np.array(state)), gain.sum(
            0
        )

    def carried_on(self, t: int, before: Sample) -> Sample | None:
        """None if too few would count."""
        after = self.step(t, Particles(before, before.log_weight))
        if after.log_weight.max() == -np.inf or Weights(after.log_weight).ess < LEAST_CARRIED_ESS:
            return None
        return replace(after.state, log_weight=after.log_weight)


def _evenly(sample: Sample) -> Sample:
    return sample.take(systematic(Weights(sample.log_weight).normalised, DRAWS))


def filtering_draws(model: Model, sample: Sample) -> np.ndarray:
    """(row, draw): the parameters, and then the latest year of each quantity, region by region."""
    even = _evenly(sample)
    latest = model.quantities(even.path[-1:], model.params(even.theta))
    return np.vstack([even.theta, *(values[0] for values in latest.values())])


def predicted_counts(model: Model, t: int, before: Sample | None, drift: Drift, rng: np.random.Generator) -> np.ndarray:
    """(region, draw): year t's counts, simulated from what was known the year before."""
    draw = Random(rng, DRAWS)
    if before is None:
        params = model.params(model.priors.sample(rng, DRAWS))
        state = model.first_state(params, draw)
    else:
        even = _evenly(before)
        params = model.params(drift.once(even.theta, t, rng))
        state = model.next_state(list(even.last_state.astype(float)), params, draw, t)
    counted = model.observed.signals([np.broadcast_to(x, (len(model.counts.regions), DRAWS)) for x in state])
    return model.observed.sample_counts(t, counted, params, rng)


def yearly_tables(model: Model, names: list[str], runs: list[dict[str, np.ndarray]], evidence: bool) -> dict[str, Any]:
    """Columns by table. `names` are the model's quantities. No survey has a part in the first two."""
    years, regions, labels = model.counts.shown, model.counts.regions, model.priors.labels
    filtering, predicted = (np.concatenate([run[name] for run in runs], axis=-1) for name in ("filtering", "predicted"))
    pooled = Posterior({}, np.zeros(DRAWS * len(runs)), np.arange(len(runs)).repeat(DRAWS), "runs")
    tables: dict[str, list[dict[str, Any]]] = {"filtering": [], "predictions": [], "evidence": []}
    data = model.observed.counts
    for t, year in enumerate(years):
        rows = filtering[t].astype(float)
        named = [(label, "", row) for label, row in zip(labels, rows, strict=False) if label != SPARE.symbol]
        for name, by_region in zip(names, rows[len(labels) :].reshape(len(names), len(regions), -1), strict=True):
            named += [(name, region, row) for region, row in zip(regions, by_region, strict=True)]
            named.append((name, TOTAL, over_regions(name, by_region)))
        tables["filtering"] += [{"quantity": q, "year": year, "region": r, **pooled.estimate(x)} for q, r, x in named]
        for r in np.flatnonzero(model.observed.in_likelihood[t]):
            row = {"year": year, "region": data.regions[r], "count": data.values[t, r]}
            tables["predictions"].append(row | pooled.estimate(predicted[t, r].astype(float)))
    if evidence:
        tables["evidence"] = _shares(model, np.array([run["evidence"] for run in runs]))
    return {name: {key: [row[key] for row in rows] for key in rows[0]} for name, rows in tables.items() if rows}


def _shares(model: Model, so_far: np.ndarray) -> list[dict[str, Any]]:
    """From each run's log evidence after each year, and last after any surveys. They add up to the whole."""
    pooled = np.diff([log_mean_with_error(column)[0] for column in so_far.T], prepend=0.0)
    errors = np.diff(so_far, prepend=0.0).std(axis=0, ddof=1) / np.sqrt(len(so_far))
    data = [*map(str, model.counts.shown), "surveys"]
    return [{"data": name, "log_evidence": x, "mcse": e} for name, x, e in zip(data, pooled, errors, strict=False)]
