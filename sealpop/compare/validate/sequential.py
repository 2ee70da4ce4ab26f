"""The sequential test: batches of runs, each held against the exact answer, with more work each time."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from sealpop.compare.validate.calling import Caller, RunBatch, Size
from sealpop.compare.validate.reference import (
    DRAWS,
    EVIDENCE,
    FILTERING,
    LEAST_PARTICLES,
    FewRows,
    FirstRows,
    Reference,
    Returned,
)
from sealpop.compare.validate.stress import shortened
from sealpop.engines.algorithm.output import BY_ROW
from sealpop.errors import AlgorithmError, FitError
from sealpop.models import Model
from sealpop.results.discrepancy import Gap
from sealpop.runs import Runner


def by_kind(evidence: float, by_row: float, draws: float) -> dict[str, float]:
    return {EVIDENCE: evidence, **dict.fromkeys(BY_ROW, by_row), DRAWS: draws}


# Holds one batch of runs against the exact answer.
#
# A right filter's means are biased too, by at most the SD of its runs times that of its evidence ratio, and a chain's
# by its start. So a bias counts only beyond an allowance, which is a share of the runs' SD, and only where the runs
# are steady enough for that to hold. An identity that holds at any size needs no such allowance.

# The chance that a right algorithm fails anywhere, shared among at most this many judgements.
FALSE_ALARM, JUDGEMENTS = 0.002, 80
LEVEL = FALSE_ALARM / JUDGEMENTS
# The chance that one batch of a right algorithm raises a doubt, which costs only time.
DOUBT = 0.03
# A normal deviate for catching a bias nine times in ten.
POWER = 1.28
ALLOWANCE = 0.5
# Evidence seems low when its rare high runs are missed. This many more of the highest are allowed for.
MISSED = 4
# Biases below this, in SDs or in log evidence, are never held against anyone. Nor is single precision.
NEGLIGIBLE, ROUNDING = 0.003, 2e-6
# The most that steady runs scatter: in log evidence, and in SDs of the exact distribution.
STEADY = by_kind(0.6, 0.15, 0.3)
# Many small runs' evidence is steady if they count as this share of their number, and chains up to this R-hat.
STEADY_SHARE, STEADY_RHAT = 0.15, 1.1
# A row is hard if it leaves a bootstrap filter fewer effective particles than the first, and easy above the second.
HARD, EASY = 20, 200
# Runs that scatter less than this have no Monte Carlo error to speak of.
EXACT = 1e-6
# Where runs collapse at an easy row, only a bias beyond this counts.
GROSS = by_kind(5.0, 2.0, np.inf)


def judged(batch: RunBatch, truth: pd.DataFrame, identity: bool = False, sudden: bool = False) -> pd.DataFrame:
    """`truth`, with each statistic's bias in units of its scale, and what follows from it.

    An `identity` holds at any size. `sudden` says that the evidence is steady without the last row.
    """
    kind, scale, runs = truth["kind"], truth["scale"].to_numpy(), batch.runs
    is_evidence, exact = (kind == EVIDENCE).to_numpy(), truth["value"].to_numpy()
    missed, effective = np.zeros(len(truth)), np.ones(len(truth))
    with np.errstate(all="ignore"):
        gaps = ((batch.values - exact) / scale).clip(-1e9, 1e9)
        if "starts" in batch.arrays:
            # Each end is paired with its start, as far as it remembers it.
            starts = batch.arrays["starts"] - exact
            gaps = gaps - np.nan_to_num((gaps * starts).mean(axis=0) / np.square(starts).mean(axis=0)) * starts
        gap = Gap.of_runs(gaps, truth["error"].to_numpy() / scale)
        for k in np.flatnonzero(is_evidence):
            # It is the evidence that is unbiased, and not its logarithm.
            ratios = np.exp(gaps[:, k] - gaps[:, k].max())
            mean = Gap.of_runs(ratios, 0.0)
            gap.size[k], gap.own_error[k] = gaps[:, k].max() + np.log(mean.size), mean.own_error / mean.size
            missed[k], effective[k] = np.log1p(MISSED * (1 / mean.size - 1) / runs), mean.size**2 / np.mean(ratios**2)
        # As an SD, but deaf to a few wild runs.
        scatter = np.subtract(*np.quantile(gaps, [0.75, 0.25], axis=0)) / 1.349
    bias, error = gap.size, gap.error
    freedom = np.nan_to_num(gap.freedom(runs - 1, truth["freedom"].to_numpy()), nan=runs)
    floor = NEGLIGIBLE + ROUNDING * np.abs(exact) / scale
    table = truth.assign(bias=bias, mcse=error, scatter=scatter, reference_error=gap.reference_error)
    if identity:
        steady, collapses, allowed = effective >= STEADY_SHARE, np.zeros(len(truth), bool), missed * (bias < 0)
    else:
        (steady, collapses), allowed = _steadiness(table, batch, sudden), ALLOWANCE * gap.own_error * np.sqrt(runs)
    gross = np.where(collapses, kind.map(GROSS) + scatter, np.inf)
    allowance = np.where(truth["sound"] & truth["defined"], np.where(steady, allowed + floor, gross), np.inf)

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


def _steadiness(table: pd.DataFrame, batch: RunBatch, sudden: bool) -> tuple[np.ndarray, np.ndarray]:
    """Which statistics are steady, and which are the first to collapse although their row is easy."""
    kind, row, scatter = (table[name].to_numpy() for name in ("kind", "row", "scatter"))
    effective, filters = batch.particles * table["share"].to_numpy(), table["kind"].str.startswith(FILTERING).to_numpy()
    steady = scatter <= table["kind"].map(STEADY).to_numpy()
    if "within" in batch.arrays:
        return steady & (split_rhat(batch, table) <= STEADY_RHAT), np.zeros_like(steady)
    # In a hard row, runs can agree with one another and all be far out. Steady evidence rules that out.
    vouched = ((kind == EVIDENCE) & (scatter <= STEADY[EVIDENCE] / 3)).any()
    steady &= (effective >= HARD) | (scatter < EXACT) | vouched
    # Particles that are all copies of one agree that its SD is zero, but not on its mean.
    pairs = [table["kind"].str.removesuffix("_sd"), table["quantity"], table["row"]]
    steady &= (table["feature"] != "SD").to_numpy() | pd.Series(steady).groupby(pairs).transform("all").to_numpy()
    # A filter that has lost the state may take many rows to find it again.
    lost = min(row[filters & ~steady], default=np.inf)
    steady &= ~filters | (row <= lost)
    first = ((kind == FILTERING) & (row == lost)) | ((kind == EVIDENCE) & sudden)
    return steady, first & ~steady & (effective >= EASY)


@np.errstate(all="ignore")
def split_rhat(batch: RunBatch, table: pd.DataFrame) -> float:
    """The largest over the quantities. It is infinite if one never moves."""
    means = batch.values[:, (table["feature"] == "mean").to_numpy()]
    between = means.var(axis=0) + batch.arrays["between"].mean(axis=0)
    return float(np.nan_to_num(np.sqrt(1 + between / batch.arrays["within"].mean(axis=0)), nan=np.inf).max())


def _impossible(log_ratios: np.ndarray, truth: pd.Series) -> bool:
    """Whether the evidence is too high for any unbiased estimate, however noisy.

    If ratios have a mean of 1, so has the product of (1 + ratio)/2, and Markov's inequality bounds it.
    """
    margin = 7 * truth["error"] + NEGLIGIBLE + ROUNDING * abs(truth["value"])
    return bool(truth["sound"] and (np.logaddexp(0, log_ratios - margin) - np.log(2)).sum() > -np.log(LEVEL))


# Tests one data set in stages, each with four times the work of the last.
#
# A bug's bias stays as the work grows, while that of a right algorithm fades. So a doubt is never a failure, but a
# reason for another stage. Stages also end once the biases that could be missed are small, or the time runs out.

STEP = 4
# Runs in a stage: the first of these that time allows. An identity starts with more.
RUNS, SMALL_RUNS = (48, 24, 12), (1024, 256, 64, 16)
MOST_RUNS, MOST_SMALL_RUNS = 192, 4096
# The bias that we aim to catch, and the largest with which a pass means anything.
GOAL, SMALL_GOAL, USEFUL = by_kind(0.05, 0.06, 0.25), by_kind(0.02, 0.0, 0.08), by_kind(0.6, 0.3, 0.6)
# The most particles or iterations that the goal is worth. A doubt is worth TO_SETTLE times the time, and its square
# times these.
MOST_EFFORT, TO_SETTLE = 16_384, 4
# The most of the job's remaining time that one stage may take.
LIONS_SHARE = 0.75
LARGEST_REFERENCE = 65_536
# A bias that keeps this share of itself from one stage to the next is not fading. A right filter's keeps a quarter.
STAYS = 0.7
# Errors fall as particles to the power −1/2. A slower fall than the first is a doubt, and than the second a failure.
SLOW, STALLED = -0.25, -0.125
# The SD of the log of an interquartile range, times the root of the sample's size.
SCATTER_ERROR = 1.17

type Grows = Literal["particles", "iterations", "runs"]


@dataclass(eq=False)
class Trial:
    """One data set. `words` finish "on ...", and `seconds` is its part of the time limit.

    What `grows` from stage to stage is what the algorithm needs more of to be right. If it should be right at any
    size, only the runs grow. `small` runs are of a few particles on a few rows. `easy` data test the rate at which
    errors fall. A `brief` trial seeks only gross faults. A `sudden` one is steady without its last row.
    """

    name: str
    words: str
    reference: Reference
    layout: Returned
    seconds: float
    grows: Grows = "particles"
    small: bool = False
    easy: bool = False
    brief: bool = False
    sudden: bool = False
    batches: list[RunBatch] = field(default_factory=list)
    tables: list[pd.DataFrame] = field(default_factory=list)
    reference_size: int = LEAST_PARTICLES

    def run(self, caller: Caller, size: Size, runs: int) -> None:
        """More runs of the same size join the last stage. The reference is made to keep up with them."""
        batch, started = caller.batch(self.name, self.reference, self.layout, size, runs), caller.spent
        if self.batches and self.batches[-1].size == size:
            batch = self.batches.pop().joined(batch)
            self.tables.pop()
        largest = LARGEST_REFERENCE if self.grows == "runs" else min(STEP * batch.particles, LARGEST_REFERENCE)
        while True:
            truth = self.reference.truth(self.layout, self.reference_size)
            table = judged(batch, truth, self.grows == "runs", self.sudden)
            filtered = table[table["by_filters"]]
            lagging = not filtered["sound"].all() or (filtered["reference_error"] / filtered["mcse"]).median() > 0.7
            affordable = (STEP + 1) * (caller.spent - started) < LIONS_SHARE * caller.left
            if self.brief or not (lagging and affordable) or self.reference_size >= largest:
                break
            self.reference_size *= STEP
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
            return (now["significant"] | now["high"] | now["impossible"]).to_numpy() & (self.grows == "runs")
        stays = (now["bias"].abs() >= STAYS * before["bias"].abs()) | ~self.gains
        high = now["high"] & before["doubted"] & (before["bias"] > 0) & (self.reference.theta is not None)
        return ((now["significant"] & stays) | high | now["impossible"] | self.recedes).to_numpy()

    @property
    def recedes(self) -> pd.Series:
        """Evidence that is too low, and lower still with more particles. However noisy, a right filter's rises."""
        now, is_evidence = self.table, self.table["kind"] == EVIDENCE
        if len(self.batches) < 2 or self.brief or not (is_evidence & now["sound"] & (now["bias"] < -1)).any():
            return is_evidence & False
        earlier, later = (batch.values[:, 0] for batch in self.batches[-2:])
        # By ranks, since it may be zero. The variance is that of Mann and Whitney's statistic.
        lower = np.mean(np.sign(earlier[:, None] - later)) / 2
        sd = np.sqrt((len(earlier) + len(later) + 1) / (12 * len(earlier) * len(later)))
        return is_evidence & (lower > -ndtri(LEVEL) * sd)

    @property
    def gains(self) -> np.bool_:
        """Whether more work gave better draws. Particle MCMC of a fixed length soon gains nothing by particles."""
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
        filters = table["kind"].str.startswith(FILTERING)
        spare = filters & ~table["sound"] & (self.reference.theta is None and not filters.all())
        return table["defined"] & ~spare

    @property
    def next_seconds(self) -> float:
        """Of a run in the next stage. Its cost is taken to be a constant, and a part in proportion to its size."""
        last = self.batches[-1].seconds
        if len(self.batches) < 2:
            return last * (STEP if self.grows == "iterations" else 2)
        return last + STEP * max(last - self.batches[-2].seconds, 0.0)

    @property
    def _more_draws(self) -> bool:
        return self.batches[-1].draws > 2 * self.batches[-2].draws

    def _slope(self, kind: str, start: int) -> float:
        low, high = (table["scatter"][table["kind"] == kind] for table in (self.tables[start], self.table))
        ratios = (high / low)[(low > EXACT) & (high > 0)]
        span = np.log(STEP) * (len(self.batches) - 1 - start)
        return float(np.log(ratios.median()) / span) if len(ratios) else np.nan


def run_sequentially(trial: Trial, caller: Caller, size: Size, seconds_a_run: float) -> None:
    """From this size, until the trial is settled. If there is no time for it, it is left with no stage."""
    started, choices = caller.spent, SMALL_RUNS if trial.grows == "runs" else RUNS
    runs = affordable(trial.seconds / STEP, seconds_a_run, choices)
    runs = runs or affordable(
        trial.seconds if trial.small else LIONS_SHARE * caller.left / 2, seconds_a_run, choices[-1:]
    )
    runs = runs if caller.left > runs * seconds_a_run else 0
    stage = (size, runs) if runs else None
    while stage:
        trial.run(caller, *stage)
        stage = _next_stage(trial, caller, caller.spent - started)


def _next_stage(trial: Trial, caller: Caller, spent: float) -> tuple[Size, int] | None:
    """Its size and its runs, unless the trial is settled or its time is up."""
    last, table = trial.batches[-1], trial.table
    first = len(trial.batches) == 1 and trial.grows != "runs"
    doubt = table["doubted"].any() or trial.rate[0] > SLOW
    if trial.wrong.any() or not (first or doubt or trial.short_of(SMALL_GOAL if trial.small else GOAL).any()):
        return None
    # More runs cannot mend a reference, and one that rests on filters has already been made as large as is useful.
    unsound = table[~table["sound"] & trial.needed]
    hopeless = not unsound["by_filters"].all() or (len(unsound) and trial.reference_size == LARGEST_REFERENCE)
    if not first and (trial.brief or hopeless):
        return None
    spare = TO_SETTLE if doubt or (trial.short_of(USEFUL).any() and not trial.small) else 1
    most = LIONS_SHARE * caller.left
    left = min(spare * trial.seconds - spent, most)
    if trial.grows == "runs":
        useful = (table["reference_error"] / table["mcse"]).median() < 0.9
        runs = min((STEP - 1) * last.runs, spare**2 * MOST_SMALL_RUNS - last.runs, int(left / last.seconds))
        return (last.size, runs) if useful and runs >= last.runs / 2 else None

    effort, least = (getattr(batch.size, trial.grows) for batch in (last, trial.batches[0]))
    if STEP * effort <= spare**2 * max(MOST_EFFORT, STEP * least) and trial.gains:
        runs = affordable(left / (1 + first), trial.next_seconds)
        # A bias can be seen to stay only in a second stage, which therefore may take more than its share.
        if runs := runs or (affordable(most, trial.next_seconds, RUNS[-1:]) if first else 0):
            return last.size._replace(**{trial.grows: STEP * effort}), runs
    again = (spare > 1 or last.runs < RUNS[0]) and last.runs < MOST_RUNS and last.runs * last.seconds <= left
    return (last.size, last.runs) if again else None


def affordable(seconds: float, seconds_a_run: float, choices: Sequence[int] = RUNS) -> int:
    return next((runs for runs in choices if runs * seconds_a_run <= seconds), 0)


def closer_look(trial: Trial, caller: Caller) -> Trial:
    """A trial that failed early, again with as many particles as time allows. It shows where the failure begins."""
    size, seconds = trial.batches[-1].size, trial.next_seconds
    while size.particles < MOST_EFFORT and RUNS[1] * seconds <= min(trial.seconds, caller.left) / 2:
        size, seconds = size._replace(particles=STEP * size.particles), STEP * seconds
    if size == trial.batches[-1].size:
        return trial
    closer = replace(trial, layout=replace(trial.layout, features=None), batches=[], tables=[])
    closer.run(caller, size, RUNS[1])
    return closer


# The first row at which an algorithm goes wrong.
#
# Filtering means show it directly. The evidence is one number, so it is found by bisection on the data's first rows.

# The failure is certain by now. This is the chance of naming too early a row.
TOO_EARLY = 0.002
# So many rows before the first bad one must all be right.
LOOK_BACK = 6

type Cut = Callable[[Model, int], Model]


def _departs(table: pd.DataFrame) -> pd.Series:
    threshold = -stdtrit(table["error_freedom"], TOO_EARLY / (2 * max(len(table), 5)))
    return (table["bias"].abs() - table["allowance"] / 3 > threshold * table["mcse"]) | table["impossible"]


def first_bad_mean(trial: Trial) -> int | None:
    means = trial.table[trial.table["kind"].str.startswith(FILTERING)]
    rows = means["row"][_departs(means)]
    return int(rows.min()) if len(rows) else None


def first_rows(trial: Trial, rows: int, cut: Cut) -> Trial:
    """A trial of the evidence alone, on the first rows of another's data."""
    whole, name = trial.reference, f"{trial.name}-rows{rows}"
    reference = FirstRows(whole, cut(whole.model, rows), rows)
    words = f"{trial.words} up to time {whole.model.counts.shown[rows - 1]}"
    return Trial(name, words, reference, Returned(evidence=True), trial.seconds / 2, sudden=True)


def first_bad_term(trial: Trial, caller: Caller, cut: Cut, rows: int) -> tuple[int, bool]:
    """The first of so many rows with which the evidence is wrong or unsteady, or else `rows`; and if it is wrong."""
    batch, wrong = trial.batches[max(len(trial.batches) - 2, 0)], {}
    runs = min(affordable(trial.seconds / 4, batch.seconds) or RUNS[-1], RUNS[1])

    def is_bad(row: int) -> bool:
        part = first_rows(trial, row + 1, cut)
        if runs * batch.seconds > caller.left:
            return False
        try:
            part.run(caller, batch.size, runs)
        except FitError:
            return False  # An algorithm may need more rows than this.
        wrong[row] = bool(_departs(part.table).any())
        return wrong[row] or not np.isfinite(part.table["detectable"]).all()

    row = bisect_left(range(rows), True, key=is_bad)
    # Errors of either sign can cancel, so that the evidence is right for a few rows after it first went wrong.
    earlier = row - 2
    while wrong.get(row) and earlier >= max(row - LOOK_BACK, 0):
        if earlier not in wrong:
            is_bad(earlier)
        row, earlier = earlier if wrong.get(earlier) else row, earlier - 1
    return row, wrong.get(row, False)


def first_fault(caller: Caller, error: AlgorithmError) -> int | None:
    """The first row with which the latest call raises an error or returns NaN, unless it does so with any."""
    if error.row is not None or error.timed_out or (run := error.run) is None:
        return error.row
    whole, size = caller.last

    def fails(row: int) -> bool:
        try:
            caller.once(FewRows(shortened(whole.model, row + 1), whole.fixed, (caller.seed,), Runner(1)), size, run)
        except FitError:
            return True
        return False

    # Some algorithms need two rows.
    row = bisect_left(range(whole.rows), True, lo=1, key=fails)
    return row if row < whole.rows and (row > 1 or not fails(0)) else None
