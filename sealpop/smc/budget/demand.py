"""The particles for each effective draw: runs the pilots, draws the paths, and averages the formula over them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from sealpop import limits
from sealpop.job import FilterSettings
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.runs import Runner
from sealpop.smc.budget.formula import EVIDENCE, Averages, FixedMoves, Pilot, Terms, branched, terms
from sealpop.smc.budget.paths import FilterTarget, PathSampler
from sealpop.smc.liu_west.compiled import moves_for
from sealpop.smc.liu_west.moves import Moves
from sealpop.smc.resampling import mapped, systematic
from sealpop.smc.weights import Weights

# Errors come from leaving out each of these groups of paths.
GROUPS = 32
# Every path branches in this many first years, whose terms are the largest.
EARLY = 12
# A task holds about this many numbers, of which the twist takes about so many paths' worth.
NUMBERS_AT_ONCE, TWIST_PATHS = 12_000_000, 16
# Keeps the paths' random numbers apart from the filter's.
STREAM = 11


@dataclass(frozen=True)
class PathCounts:
    """As many paths as `work` allows, in the exact engine's units, between `least` and `most`; and the pilots.

    A path branches in about so many `later` years, and other paths take the years between.
    """

    work: float = 2.5e7
    least: int = 384
    most: int = 6144
    later: int = 12
    pilots: int = 4
    particles: int = 50_000


@dataclass(frozen=True, eq=False)
class Demand:
    """One setting's. `table` has the evidence and then each quantity, and `years` splits the evidence's figure.

    Beside the figure and its error, `table` has the figure for the `bulk` of the posterior alone, the part that is
    the `final` rejection control's, and each quantity's `mean` and `sd` with their errors.
    `evenness` is that of the paths' candidates. The share `passing` the initial rejection control, the times and
    `pilot_ess` are the pilots'.
    """

    settings: FilterSettings
    table: pd.DataFrame = field(repr=False)
    years: pd.DataFrame = field(repr=False)
    paths: int
    passing: float
    seconds_first: float
    seconds_later: float
    evenness: float
    pilot_ess: float

    @property
    def seconds(self) -> float:
        """The processor time of one particle."""
        return self.seconds_first / self.passing + self.seconds_later

    def __getitem__(self, quantity: str) -> tuple[float, float]:
        """Its particles for each effective draw, and their error."""
        row = self.table[self.table["quantity"] == quantity].iloc[0]
        return float(row["particles_per_draw"]), float(row["mcse"])


def demands(
    sampler: PathSampler,
    settings: Sequence[FilterSettings],
    labels: Sequence[str],
    size: PathCounts,
    seed: int,
    runner: Runner,
) -> list[Demand]:
    """Settings with one target share their paths. They must agree on integrating the precision."""
    target, runner = sampler.target, runner.saving_in(None)
    moves = _moves(target, settings[0])
    run_pilot = partial(_pilot, moves, settings, size, seed)
    ran = runner.gather("", run_pilot, range(len(settings) * size.pilots), "Budget: pilot runs")
    pilots = [ran[start : start + size.pilots] for start in range(0, len(ran), size.pilots)]

    # A year needs a branch only if a resampling follows it.
    years = sorted({t - 1 for first, *_ in pilots for t in first.remainder})
    schedule = _Schedule.of(sampler, years, len(labels), size)
    draw_paths = partial(_paths, sampler, moves.model, labels, pilots, schedule, seed)
    parts = runner.gather("", draw_paths, range(schedule.tasks), "Budget: posterior paths")
    values, evenness, by_setting = mapped(_grouped, *parts)
    results = []
    for alike, setting_terms in zip(pilots, by_setting, strict=True):
        averages = Averages(target, alike, setting_terms)
        demand = Demand(
            settings=alike[0].settings,
            table=averages.by_quantity(labels, values),
            years=averages.by_step(),
            paths=schedule.draws.size,
            passing=averages.passing,
            seconds_first=float(np.median([pilot.seconds_first for pilot in alike])),
            seconds_later=float(np.median([pilot.seconds_later for pilot in alike])),
            evenness=float(evenness.mean()),
            pilot_ess=float(np.median([pilot.ess for pilot in alike])),
        )
        results.append(demand)
    return results


@dataclass(frozen=True, eq=False)
class _Schedule:
    """The target's `draws` that get paths, as (group, path, task). A task takes every `stride`th of the later years."""

    draws: np.ndarray
    years: list[int]
    stride: int

    @classmethod
    def of(cls, sampler: PathSampler, years: list[int], quantities: int, size: PathCounts) -> "_Schedule":
        model, stride = sampler.target.model, max(len(years[EARLY:]) // size.later, 1)
        branches = len(years[:EARLY]) + len(years[EARLY:]) / stride
        paths = np.clip(size.work / sampler.cost(branches), size.least, size.most)
        states = model.counts.values.size * model.sizes[0] * (sampler.inner.particles + TWIST_PATHS)
        least_tasks = max(paths * (branches * quantities + states) / NUMBERS_AT_ONCE, min(size.pilots, 2))
        tasks = stride * int(np.ceil(least_tasks / stride))
        each = int(np.ceil(paths / tasks / GROUPS))
        # A group is a stretch of the target's draws, so it has all the copies of each, and a share in every task.
        draws = systematic(Weights(sampler.target.log_weight).normalised, GROUPS * each * tasks)
        return cls(draws.reshape(GROUPS, each, tasks), years, stride)

    @property
    def tasks(self) -> int:
        return self.draws.shape[-1]

    def years_of(self, task: int) -> list[int]:
        return self.years[:EARLY] + self.years[EARLY + task % self.stride :: self.stride]


def _moves(target: FilterTarget, settings: FilterSettings) -> Moves:
    if target.fixed:
        return FixedMoves(target.model, settings.binomial, theta=target.thetas[0, :, 0])
    return moves_for(target.model, settings)


def _pilot(moves: Moves, settings: Sequence[FilterSettings], size: PathCounts, seed: int, index: int) -> Pilot:
    return Pilot.run(moves, settings[index // size.pilots], size.particles, seed, index % size.pilots)


def _paths(
    sampler: PathSampler,
    filtered: Model,
    labels: Sequence[str],
    pilots: Sequence[Sequence[Pilot]],
    schedule: _Schedule,
    seed: int,
    task: int,
) -> tuple[np.ndarray, np.ndarray, tuple[Terms, ...]]:
    """The quantities on one task's paths, their candidates' evenness, and each setting's terms."""
    stands_for = np.ones(len(filtered.counts.years))
    stands_for[schedule.years[EARLY:]] = schedule.stride
    draws, rng = schedule.draws[..., task].ravel(), generator(seed, task, STREAM)
    with np.errstate(all="ignore"):
        paths = branched(sampler, filtered, labels, draws, schedule.years_of(task), rng)
        return paths.values[-1], paths.evenness, tuple(terms(paths, alike, stands_for) for alike in pilots)


def _grouped(*by_task: np.ndarray) -> np.ndarray:
    """All the tasks' paths, as (group, path)."""
    return np.concatenate([part.reshape(*part.shape[:-1], GROUPS, part.shape[-1] // GROUPS) for part in by_task], -1)


# The particles that particle MCMC needs.

BOOTSTRAP = FilterSettings(tempering=1, look_ahead=False, initial_rejection=0, final_rejection=0, discount=1)
# Good to about a fifth, which is all that a chain's efficiency can tell. With so few paths a call costs more than its
# work, so they all branch in every year, together.
ROUGH = PathCounts(work=4e6, least=64, most=512, later=limits.LONG, pilots=1, particles=10_000)


def bootstrap_particles(model: Model, theta: np.ndarray, seed: int = 0) -> int:
    """How many give a bootstrap filter's log likelihood a variance of about 1, at these free parameters.

    The filter holds all regions in each particle, and resamples residually in every year with counts.
    """
    sampler = PathSampler.at(model, np.asarray(theta, float), generator(seed))
    [demand] = demands(sampler, [BOOTSTRAP], [], ROUGH, seed, Runner(workers=1))
    return max(math.ceil(demand[EVIDENCE][0]), 2)
