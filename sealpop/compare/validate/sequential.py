"""The sequential test: batches of runs, each held against the exact answer, in stages."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from sealpop.compare.validate.reference import DRAWS, EVIDENCE, FILTERING, Layout, Reference
from sealpop.engines.algorithm import Algorithm, Output, run_algorithm, run_seed
from sealpop.errors import FitError
from sealpop.models import Model
from sealpop.results.discrepancy import Gap
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.pools import processor_seconds

# Independent runs of the algorithm on one data set, each reduced at once to its statistics.

RUNS_A_TASK = 4


@dataclass(frozen=True, eq=False)
class Batch:
    """`values` is (run, statistic). `seconds` and the number of `draws` are those of a typical run."""

    particles: int
    values: np.ndarray
    seconds: float
    draws: float

    @property
    def runs(self) -> int:
        return len(self.values)

    def joined(self, other: "Batch") -> "Batch":
        return Batch(self.particles, np.concatenate([self.values, other.values]), other.seconds, other.draws)


class Caller:
    """Numbers the runs as it goes, so that no two in a validation share a seed."""

    def __init__(self, algorithm: Algorithm, fixed: Mapping[str, float], seed: int, runner: Runner) -> None:
        self.algorithm, self.fixed, self.seed, self.runner = algorithm, dict(fixed), seed, runner
        # Run 0 is kept for `once`.
        self.runs, self.particles = 1, 0

    def once(self, model: Model, particles: int, run: int = 0) -> tuple[Output, float]:
        """In this process and unsaved, with its seconds."""
        self.particles = particles
        return _timed(self.algorithm, model, self.fixed, particles, self.seed, run)

    def batch(self, name: str, model: Model, layout: Layout, particles: int, runs: int) -> Batch:
        first, self.runs, self.particles = self.runs, self.runs + runs, particles
        task = partial(_some_runs, self.algorithm, model, self.fixed, layout, particles, self.seed)
        starts = range(first, first + runs, RUNS_A_TASK)
        done = dict(self.runner.run(f"{name}-{particles}", task, starts, f"{name}, {particles:,} particles"))
        values, seconds, draws = (np.concatenate([done[k][key] for k in starts]) for key in _SAVED)
        return Batch(particles, values, float(np.median(seconds)), float(np.median(draws)))


_SAVED = ("values", "seconds", "draws")


def _some_runs(
    algorithm: Algorithm, model: Model, fixed: dict[str, float], layout: Layout, particles: int, seed: int, first: int
) -> Arrays:
    rows = []
    for run in range(first, first + RUNS_A_TASK):
        output, seconds = _timed(algorithm, model, fixed, particles, seed, run)
        if missing := _missing(layout, output):
            raise FitError(
                f"In run {run} (seed {run_seed(seed, run)}), {algorithm.name} did not return {missing}, as run 0 did."
            )
        rows.append((layout(output), seconds, 0 if output.draws is None else len(output.draws)))
    return dict(zip(_SAVED, map(np.array, zip(*rows, strict=True)), strict=True))


def _missing(layout: Layout, output: Output) -> str:
    missing = ["log_evidence"] * (layout.evidence and output.log_evidence is None)
    missing += [f"filtering of {name}" for name, _ in layout.series if name not in output.filtering]
    if layout.features and output.log_evidence != -np.inf:
        given = () if output.draws is None else output.draws.columns
        missing += [f"draws of {label}" for label in layout.features.labels if label not in given]
    return missing[0] if missing else ""


def _timed(
    algorithm: Algorithm, model: Model, fixed: dict[str, float], particles: int, seed: int, run: int
) -> tuple[Output, float]:
    """Processor seconds, which a busy machine does not change. Work that is done elsewhere shows only as waiting."""
    started, clock = processor_seconds(), time.perf_counter()
    output = Output.of(run_algorithm(algorithm, model, fixed, particles, seed, run))
    return output, max(processor_seconds() - started, (time.perf_counter() - clock) / 10)


# Holds one batch of runs against the exact answer.
#
# A right filter's means are biased too, by at most the SD of its runs times that of its evidence ratio. And its
# evidence seems low when the rare high runs are missed. So a bias counts only beyond an allowance, which is a share
# of the runs' SD, and only where the runs are steady enough for that to hold.

# The chance that a right algorithm fails anywhere, shared among at most this many judgements.
FALSE_ALARM, JUDGEMENTS = 0.002, 80
LEVEL = FALSE_ALARM / JUDGEMENTS
# The chance that one batch of a right algorithm raises a doubt, which costs only time.
DOUBT = 0.03
# A normal deviate for catching a bias nine times in ten.
POWER = 1.28
ALLOWANCE = 0.5
# Biases below this, in SDs or in log evidence, are never held against anyone. Nor is single precision.
NEGLIGIBLE, ROUNDING = 0.003, 2e-6
# The most that steady runs scatter: in log evidence, and in SDs of the filtering distribution or posterior.
STEADY = {EVIDENCE: 0.6, FILTERING: 0.15, DRAWS: 0.3}
# A row is hard if it leaves a bootstrap filter fewer effective particles than the first, and easy above the second.
HARD, EASY = 20, 200
# Runs that scatter less than this have no Monte Carlo error to speak of.
EXACT = 1e-6
# Where runs collapse at an easy row, only a bias beyond this counts.
GROSS = {EVIDENCE: 5.0, FILTERING: 2.0, DRAWS: np.inf}


def judged(batch: Batch, truth: pd.DataFrame, sudden: bool = False) -> pd.DataFrame:
    """`truth`, with each statistic's bias in units of its scale, and what follows from it.

    `sudden` says that the evidence is steady without the last row.
    """
    kind, scale, runs = truth["kind"], truth["scale"].to_numpy(), batch.runs
    is_evidence = (kind == EVIDENCE).to_numpy()
    with np.errstate(all="ignore"):
        gaps = ((batch.values - truth["value"].to_numpy()) / scale).clip(-1e9, 1e9)
        found = Gap.of_runs(gaps, truth["error"].to_numpy() / scale)
        for k in np.flatnonzero(is_evidence):
            # It is the evidence that is unbiased, and not its logarithm.
            ratios = Gap.of_runs(np.exp(gaps[:, k] - gaps[:, k].max()), 0.0)
            found.size[k], found.own_error[k] = gaps[:, k].max() + np.log(ratios.size), ratios.own_error / ratios.size
        # As an SD, but deaf to a few wild runs.
        scatter = np.subtract(*np.quantile(gaps, [0.75, 0.25], axis=0)) / 1.349
    bias, error, sd = found.size, found.error, found.own_error * np.sqrt(runs)
    freedom = np.nan_to_num(found.freedom(runs - 1, truth["freedom"].to_numpy()), nan=runs)
    floor = NEGLIGIBLE + ROUNDING * np.abs(truth["value"].to_numpy()) / scale
    table = truth.assign(bias=bias, mcse=error, scatter=scatter, reference_error=found.reference_error)
    steady, collapses = _steadiness(table, batch.particles, sudden)
    gross = np.where(collapses, kind.map(GROSS) + scatter, np.inf)
    allowance = np.where(truth["sound"] & truth["defined"], np.where(steady, ALLOWANCE * sd + floor, gross), np.inf)

    # Each kind has an equal part of the level, which its statistics share.
    tests = 2 * kind.nunique() * kind.map(kind.value_counts()).to_numpy()
    sure, doubtful = (-stdtrit(freedom, level / tests) for level in (LEVEL, DOUBT))
    excess = np.abs(bias) - np.where(steady & np.isfinite(allowance), floor, allowance)
    impossible = [is_evidence[k] and _impossible(gaps[:, k], table.iloc[k]) for k in range(len(truth))]
    return table.assign(
        allowance=allowance,
        error_freedom=freedom,
        doubted=excess > doubtful * error,
        significant=np.abs(bias) - allowance > sure * error,
        # Missed runs can only make the evidence seem low, so a high one needs no allowance.
        high=is_evidence & (bias > 0) & (excess > sure * error),
        impossible=impossible,
        detectable=np.where(steady, allowance + (sure + POWER) * error, np.inf),
    )


def _steadiness(table: pd.DataFrame, particles: int, sudden: bool) -> tuple[np.ndarray, np.ndarray]:
    """Which statistics are steady, and which are the first to collapse although their row is easy."""
    kind, row, scatter = (table[name].to_numpy() for name in ("kind", "row", "scatter"))
    effective = particles * table["share"].to_numpy()
    steady = scatter <= table["kind"].map(STEADY).to_numpy()
    # In a hard row, runs can agree with one another and all be far out. Steady evidence rules that out.
    vouched = ((kind == EVIDENCE) & (scatter <= STEADY[EVIDENCE] / 3)).any()
    steady &= (effective >= HARD) | (scatter < EXACT) | vouched
    # A filter that has lost the state may take many rows to find it again.
    lost = min(row[(kind == FILTERING) & ~steady], default=np.inf)
    steady &= (kind != FILTERING) | (row <= lost)
    first = ((kind == FILTERING) & (row == lost)) | ((kind == EVIDENCE) & sudden)
    return steady, first & ~steady & (effective >= EASY)


def _impossible(log_ratios: np.ndarray, truth: pd.Series) -> bool:
    """Whether the evidence is too high for any unbiased estimate, however noisy.

    If ratios have a mean of 1, so has the product of (1 + ratio)/2, and Markov's inequality bounds it.
    """
    margin = 7 * truth["error"] + NEGLIGIBLE + ROUNDING * abs(truth["value"])
    return bool(truth["sound"] and (np.logaddexp(0, log_ratios - margin) - np.log(2)).sum() > -np.log(LEVEL))


# Tests one data set in stages, each with fresh runs and four times the particles of the last.
#
# A bug's bias stays as particles are added, while that of a right filter fades. So a doubt is never a failure,
# but a reason to climb. Climbing also stops once the biases that could be missed are small, or the work runs out.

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
