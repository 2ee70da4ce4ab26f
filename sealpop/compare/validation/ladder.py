"""Tests one data set in stages, each with fresh runs and four times the particles of the last.

A bug's bias stays as particles are added, while that of a right filter fades. So a doubt is never a failure,
but a reason to climb. Climbing also stops once the biases that could be missed are small, or the work runs out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from sealpop.compare.validation.batches import Batch, Caller
from sealpop.compare.validation.judging import EXACT, LEVEL, judged
from sealpop.compare.validation.reference import DRAWS, EVIDENCE, FILTERING, Layout, Reference

STEP = 4
# Runs in a stage: the first of these that time allows.
RUNS = (48, 24, 12)
MOST_RUNS, MOST_STAGES = 192, 10
# The bias that we aim to catch, and the largest with which a pass means anything.
GOAL = {EVIDENCE: 0.05, FILTERING: 0.06, DRAWS: 0.25}
USEFUL = {EVIDENCE: 0.6, FILTERING: 0.3, DRAWS: 0.6}
# The most particles that the goal is worth. A doubt is worth TO_SETTLE times the time, and its square times these.
MOST_PARTICLES, TO_SETTLE = 16_384, 4
LARGEST_REFERENCE = 65_536
# A bias that keeps this share of itself from one stage to the next is not fading. A right filter's keeps a quarter.
STAYS = 0.7
# Errors fall as particles to the power −1/2. A slower fall than the first is a doubt, and than the second a failure.
SLOW, STALLED = -0.25, -0.125
# The SD of the log of an interquartile range, times the root of the sample's size.
SCATTER_ERROR = 1.17


@dataclass(eq=False)
class Trial:
    """One data set. `words` finish "on ...", and `seconds` is its part of the time limit.

    `easy` data test the rate at which errors fall. A `brief` trial seeks only gross faults. A `sudden` one is steady
    without its last row. A `small` one has one stage, of many small runs, whose evidence must be unbiased even so.
    """

    name: str
    words: str
    reference: Reference
    layout: Layout
    seconds: float
    easy: bool = False
    brief: bool = False
    sudden: bool = False
    small: bool = False
    batches: list[Batch] = field(default_factory=list)
    tables: list[pd.DataFrame] = field(default_factory=list)
    reference_size: int = 0

    def add(self, batch: Batch) -> None:
        """More runs of the same size join the last stage. The reference is made to keep up with them."""
        if self.batches and self.batches[-1].particles == batch.particles:
            batch = self.batches.pop().joined(batch)
            self.tables.pop()
        table = judged(batch, self.reference.truth(self.layout, self.reference_size), self.sudden)
        filtered = table[table["kind"] != DRAWS]
        lagging = ~filtered["sound"] | (filtered["reference_error"] > 0.6 * filtered["mcse"])
        if lagging.any() and not self.brief:
            self.reference_size = min(batch.particles, LARGEST_REFERENCE)
            table = judged(batch, self.reference.truth(self.layout, self.reference_size), self.sudden)
        self.batches.append(batch)
        self.tables.append(table)

    @property
    def table(self) -> pd.DataFrame:
        return self.tables[-1]

    @property
    def wrong(self) -> np.ndarray:
        """Which statistics fail."""
        now, before = self.table, self.tables[max(len(self.tables) - 2, 0)]
        if len(self.tables) < 2:
            return (now["significant"] | now["high"] | now["impossible"]).to_numpy() & self.small
        stays = (now["bias"].abs() >= STAYS * before["bias"].abs()) | ~self.gains_by_particles
        high = now["high"] & before["doubted"] & (before["bias"] > 0) & (self.reference.theta is not None)
        return ((now["significant"] & stays) | high | now["impossible"]).to_numpy()

    @property
    def gains_by_particles(self) -> np.bool_:
        """Particle MCMC of a fixed length stops gaining once its likelihood is steady."""
        if len(self.batches) < 2 or set(self.table["kind"]) != {DRAWS}:
            return np.True_
        return np.bool_(self._more_draws or self._slope(DRAWS, len(self.batches) - 2) < SLOW)

    @property
    def rate(self) -> tuple[float, float]:
        """The power of the particles by which errors fall, over up to four stages, and its error. NaN if untested."""
        kinds = set(self.table["kind"])
        if not self.easy or len(self.batches) < 2 or (DRAWS in kinds and not self._more_draws):
            return np.nan, np.nan
        start = max(len(self.batches) - 4, 0)
        low, high = self.batches[start], self.batches[-1]
        error = SCATTER_ERROR * np.sqrt(1 / low.runs + 1 / high.runs) / np.log(high.particles / low.particles)
        return float(np.fmax.reduce([self._slope(kind, start) for kind in kinds])), float(error)

    @property
    def stalled(self) -> bool:
        slope, error = self.rate
        return slope > max(STALLED, -0.5 - ndtri(LEVEL) * error)

    @property
    def failed(self) -> bool:
        return bool(self.wrong.any() or self.stalled)

    def short_of(self, bounds: dict[str, float]) -> np.ndarray:
        """Which statistics could hide a bias larger than these."""
        return (~(self.table["detectable"] <= self.table["kind"].map(bounds)) & self.needed).to_numpy()

    @property
    def needed(self) -> pd.Series:
        """The statistics that a pass rests on. With free parameters, the later means may be beyond any plain filter."""
        table = self.table
        is_mean = table["kind"] == FILTERING
        spare = is_mean & ~table["sound"] & (self.reference.theta is None and not is_mean.all())
        return table["defined"] & ~spare

    @property
    def _more_draws(self) -> bool:
        return self.batches[-1].draws > 2 * self.batches[-2].draws

    def _slope(self, kind: str, start: int) -> float:
        low, high = (table["scatter"][table["kind"] == kind] for table in (self.tables[start], self.table))
        ratios = (high / low)[(low > EXACT) & (high > 0)]
        span = np.log(self.batches[-1].particles / self.batches[start].particles)
        return float(np.log(ratios.median()) / span) if len(ratios) else np.nan


def climb(trial: Trial, caller: Caller, particles: int, seconds_a_run: float) -> None:
    """From this many particles, until the trial is settled."""
    model, spent = trial.reference.model, 0.0
    runs = affordable(trial.seconds / 4, seconds_a_run) or RUNS[-1]
    for _ in range(MOST_STAGES):
        batch = caller.batch(trial.name, model, trial.layout, particles, runs)
        trial.add(batch)
        spent += runs * batch.seconds
        first = len(trial.batches) == 1
        if trial.wrong.any() or (trial.brief and not first):
            return
        if not first and trial.reference_size == LARGEST_REFERENCE and not trial.table["sound"][trial.needed].all():
            return
        doubt = trial.table["doubted"].any() or trial.rate[0] > SLOW
        if not (first or doubt or trial.short_of(GOAL).any()):
            return
        spare = TO_SETTLE if doubt or trial.short_of(USEFUL).any() else 1
        left, done = spare * trial.seconds - spent, trial.batches[-1].runs
        room = STEP * particles <= spare**2 * max(MOST_PARTICLES, STEP * trial.batches[0].particles)
        more = affordable(left / (1 + first), _next_seconds(trial.batches)) if room and trial.gains_by_particles else 0
        if more or first:
            particles, runs = STEP * particles, more or RUNS[-1]
        elif (spare > 1 or done < RUNS[0]) and done < MOST_RUNS and done * batch.seconds <= left:
            runs = done
        else:
            return


def affordable(seconds: float, seconds_a_run: float, choices: Sequence[int] = RUNS) -> int:
    return next((runs for runs in choices if runs * seconds_a_run <= seconds), 0)


def closer_look(trial: Trial, caller: Caller) -> Trial:
    """A trial that failed early, again with as many particles as time allows. It shows where the failure begins."""
    particles, seconds = trial.batches[-1].particles, _next_seconds(trial.batches)
    while particles < MOST_PARTICLES and RUNS[1] * seconds <= trial.seconds / 2:
        particles, seconds = STEP * particles, STEP * seconds
    if particles == trial.batches[-1].particles:
        return trial
    closer = replace(trial, layout=replace(trial.layout, features=None), batches=[], tables=[])
    closer.add(caller.batch(trial.name, trial.reference.model, closer.layout, particles, RUNS[1]))
    return closer


def _next_seconds(batches: list[Batch]) -> float:
    """A run's cost is taken to be a constant, and a part in proportion to its particles."""
    last = batches[-1].seconds
    return 2 * last if len(batches) < 2 else last + STEP * max(last - batches[-2].seconds, 0.0)
