"""The budget's formula: a pilot's constants, the terms for each path, and their means."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sealpop.errors import FitError
from sealpop.job import FilterSettings
from sealpop.models import Model
from sealpop.results import Posterior
from sealpop.results.sample import Sample
from sealpop.smc.budget.paths import FilterTarget, Paths, PathSampler
from sealpop.smc.liu_west.filter import ParticleFilter, final_threshold
from sealpop.smc.liu_west.moves import Moves, block_size, look_ahead
from sealpop.smc.resampling import mapped
from sealpop.smc.weights import Jackknife

# A small run of the real filter, for the constants that scale its resampling, and its speed.


@dataclass(frozen=True, eq=False, kw_only=True)
class FixedMoves(Moves):
    """Every particle has these parameters."""

    theta: np.ndarray

    def prior(self, rng: np.random.Generator) -> np.ndarray:
        return self.theta[:, None].repeat(block_size(self.model), axis=1)


@dataclass(frozen=True, eq=False)
class Replay:
    """What the filter would do to each path, in logs.

    density: (year, path), among its unweighted particles, over that under the model alone.
    copies: (year, path), expected from the resampling that follows that year; 0 if none does.
    final: the factor by which the final rejection control raises the path's mean squared weight.
    """

    density: np.ndarray
    copies: np.ndarray
    final: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Pilot:
    """Each dictionary is by the year that a resampling leads to."""

    settings: FilterSettings
    # The year in which the first draws are weighed, and the share that pass the initial rejection control.
    first: int
    passing: float
    # Of the initial and the final rejection control.
    log_threshold: float | None
    log_final_threshold: float
    # What a particle's chance is divided by to give its expected copies.
    log_mean_chance: dict[int, float]
    # The share of the copies that are drawn at random.
    remainder: dict[int, float]
    # The factor that all the weights share.
    log_shared: dict[int, float]
    # The weights' ESS in the median year.
    ess: float
    # Processor time for one first draw, whether it passes or not, and for one particle in all the later years.
    seconds_first: float
    seconds_later: float

    @classmethod
    def run(cls, moves: Moves, settings: FilterSettings, particles: int, seed: int, index: int) -> "Pilot":
        run = ParticleFilter(moves.model, replace(settings, particles=particles), seed, index, moves=moves)
        steps, log_mean_chance, remainder = run.filter, {}, {}
        try:
            ess = [run.step().ess]
            first, passing, log_shared = run.t, particles * (run.t + 1) / run.particle_years, {run.t: steps.log_shared}
            # The first step may include compiling, so it is timed afterwards.
            started = time.process_time()
            for year in run:
                ess.append(year.ess)
                if steps.parents is not None:
                    log_mean_chance[run.t], log_shared[run.t] = steps.log_mean_chance, steps.log_shared
                    remainder[run.t] = float(np.mean(particles * steps.chances.normalised % 1))
        except FitError as error:
            raise FitError(f"There is no budget, since a pilot of {particles:,} particles failed. {error}") from None
        threshold, ended = final_threshold(settings), time.process_time()
        run.from_prior()
        return cls(
            settings=settings,
            first=first,
            passing=passing,
            log_threshold=run.log_threshold,
            log_final_threshold=run.weights.log_sum + np.log(threshold / particles) if threshold else -np.inf,
            log_mean_chance=log_mean_chance,
            remainder=remainder,
            log_shared=log_shared,
            ess=float(np.median(ess)),
            seconds_later=(ended - started) / particles,
            seconds_first=(time.process_time() - ended) / block_size(moves.model),
        )

    def replay(self, fit: np.ndarray, ahead: np.ndarray) -> Replay:
        """From each year's log likelihood and look-ahead, as (year, path)."""
        settings, density, copies = self.settings, np.zeros_like(fit), np.zeros_like(fit)
        log_weight = fit[: self.first + 1].sum(axis=0)
        if self.log_threshold is not None:
            density[self.first] = np.minimum(log_weight - self.log_threshold, 0.0) - np.log(self.passing)
            log_weight = np.maximum(log_weight, self.log_threshold)
        log_weight = log_weight + self.log_shared[self.first]
        for t in range(self.first + 1, len(fit)):
            if t in self.log_mean_chance:
                looked = ahead[t] if settings.look_ahead else np.zeros_like(log_weight)
                copies[t - 1] = settings.log_chance(log_weight, looked) - self.log_mean_chance[t]
                log_weight = settings.log_inherited(log_weight, looked) + self.log_shared[t]
            density[t] = density[t - 1] + copies[t - 1]
            log_weight = log_weight + fit[t]
        return Replay(density, copies, np.fmax(self.log_final_threshold - log_weight, 0.0))


# The formula, path by path. With m the expected copies after year t, and φ′ a quantity on a fresh branch:
#
#     Σₜ ρₜ·(1 − ⌊m⌋/m²)·φ·φ′, the last year's factor being the final rejection control's.
#
# `averages` centres φ, averages over the paths, and takes off the terms of order one.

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
    sampler: PathSampler,
    filtered: Any,
    labels: Sequence[str],
    draws: np.ndarray,
    years: list[int],
    rng: np.random.Generator,
) -> Branched:
    """`filtered` is the model as the filter runs it: the target's, or that with its precision integrated out."""
    paths, target = Paths(sampler, draws, rng), sampler.target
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


# The means of the `terms` over the paths, less the terms of order one, with errors from a jackknife.
#
# Arrays come with their paths as (group, path). A mean has the jackknife's replicates on its last axis.

EVIDENCE = "log_evidence"
# A resampling that leaves less than this share to chance is no more than rounding.
LEAST_REMAINDER = 1e-6
# The bulk of the posterior is this share of the paths, those that the filter finds most easily.
BULK = 0.95


def _leaving_out(by_group: np.ndarray) -> np.ndarray:
    groups = by_group.shape[-1]
    return np.moveaxis(Jackknife(np.zeros(groups), np.arange(groups)).means(by_group), 0, -1)


def _mean(by_path: np.ndarray) -> np.ndarray:
    return _leaving_out(by_path.mean(axis=-1))


def _error(means: np.ndarray) -> np.ndarray:
    return Jackknife.error(np.moveaxis(means, -1, 0))


@dataclass(frozen=True, eq=False)
class Averages:
    target: FilterTarget
    pilots: Sequence[Pilot]
    terms: Terms

    def by_quantity(self, labels: Sequence[str], values: np.ndarray) -> pd.DataFrame:
        """`Demand.table`, from each quantity's `values` on the paths. One that never varies has no row."""
        varies = np.ptp(values, axis=(1, 2)) > 0
        centre = values[varies].mean(axis=(1, 2), keepdims=True)
        total = self.terms.total.mean(axis=0)
        values, weighted = values[varies] - centre, self.terms.weighted[varies] - centre * total
        mean = _mean(values)
        variance = _mean(values * values) - mean**2
        gross = _mean(values * weighted) - mean * _mean(values * total + weighted) + mean**2 * _mean(total)

        # The resampling draws a fixed number of copies, which takes away the variance of their count.
        by_chance = _mean(self.terms.by_chance)
        products = np.einsum("tgp,qgp->tqg", self.terms.by_chance, values) / values.shape[-1]
        covariances = _leaving_out(products) - by_chance[:, None] * mean
        fixed_count = np.tensordot(self._per_remainder, covariances**2, 1)
        with np.errstate(invalid="ignore", divide="ignore"):
            gross = np.vstack([_mean(total), gross / variance])
            net = gross - np.vstack([self.passing + self._per_remainder @ by_chance**2, fixed_count / variance])

        easy = total <= np.quantile(total, BULK)
        bulk = [total[easy].mean(), *(values * weighted)[:, easy].mean(axis=1) / variance[:, 0]]
        final, sd = self.terms.noise[-1], np.sqrt(variance.clip(min=0))
        figures = {
            "quantity": [EVIDENCE, *np.array(labels, dtype=object)[varies]],
            "particles_per_draw": net[:, 0].clip(min=0),
            "mcse": np.hypot(_error(net), self._scale_error * gross[:, 0]),
            "bulk": np.clip(bulk, 0, net[:, 0].clip(min=0)),
            "final": [final.mean(), *_mean(final * values * values)[:, 0] / variance[:, 0]],
        }
        moments = {"mean": centre.ravel(), "mean_mcse": _error(mean), "sd": sd[:, 0], "sd_mcse": _error(sd)}
        return pd.DataFrame(figures | {name: [np.nan, *column] for name, column in moments.items()})

    def by_step(self) -> pd.DataFrame:
        """The evidence's figure. Years that no resampling separates count as one step, in the last of them."""
        ratio, passed_on = _mean(self.terms.ratio), _mean(self.terms.passed_on)
        noise = _mean(self.terms.noise) - self._per_remainder[:, None] * _mean(self.terms.by_chance) ** 2
        years = self.target.model.counts.shown
        steps, step = [], "first draws"
        before: np.ndarray | float = self.passing
        for t in self.pilots[0].remainder:
            steps += [(years[t - 1], step, ratio[t - 1] - before), (years[t], "resampling", noise[t - 1])]
            before, step = passed_on[t - 1], "propagation"
        steps += [(years[-1], step, ratio[-1] - before), (years[-1], "final rejection", noise[-1])]
        rows = [(year, step, means[0], _error(means)) for year, step, means in steps]
        return pd.DataFrame(rows, columns=["year", "step", "particles_per_draw", "mcse"])

    @property
    def passing(self) -> float:
        return float(np.mean([pilot.passing for pilot in self.pilots]))

    @cached_property
    def _per_remainder(self) -> np.ndarray:
        """By the year before a resampling: one over the share drawn at random, or 0 if none is."""
        years = range(1, len(self.terms.ratio) + 1)
        shares = np.mean([[pilot.remainder.get(t, 0.0) for t in years] for pilot in self.pilots], axis=0)
        return np.divide(1, shares, out=np.zeros(len(years)), where=shares > LEAST_REMAINDER)

    @property
    def _scale_error(self) -> float:
        """Relative, of every ρ at once: that of the evidence, and of the pilots' constants."""
        totals = self.terms.total.mean(axis=(1, 2))
        scatter = totals.std(ddof=1) / totals.mean() / np.sqrt(len(totals)) if len(totals) > 1 else 0.0
        return float(np.hypot(self.target.log_evidence_mcse, scatter))
