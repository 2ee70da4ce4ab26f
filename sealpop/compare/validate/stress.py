"""Short data sets that reach the usual bugs, and the first row at which an algorithm goes wrong."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from sealpop.compare.validate.answers import Cloud
from sealpop.compare.validate.reference import FILTERING, FirstRows, Layout
from sealpop.compare.validate.sequential import RUNS, Caller, Trial, affordable
from sealpop.errors import AlgorithmError, FitError
from sealpop.models import Model

# Short data sets that reach the usual bugs.
#
# Each value is chosen with a filter running, among those that the model could give next, by how many particles
# it leaves effective. So the data are legal, and as hard as they are meant to be, for any model. The user's own
# gaps stay, and so do values that the model starts from.

PARTICLES = 2048
# An outlier leaves at least this share of the particles effective, and costs at most this much log likelihood.
OUTLIER_SHARE, OUTLIER_COST = 0.04, 25.0
# A weak row leaves at least this share effective, if any value can. Filters resample at a half.
WEAK_SHARE = 0.75
# The exponential of anything under −745 is zero in double precision.
UNDERFLOW = -2000.0
LEVELS = np.linspace(0.1, 0.9, 9)
# Multiples of the distance from the median to the 10% or 90% point.
OUTWARD = 1.2 ** np.arange(60)


@dataclass(frozen=True)
class Plan:
    """`rows` has a letter for each row: usual, gap, weak, outlier or far. `words` finish "data with ..."."""

    words: str
    rows: str


PLANS = {
    "gaps": Plan("gaps", "uugouggug"),
    "outlier": Plan("an outlier", "uuouuu"),
    "first-row": Plan("a telling first row", "ouu"),
    "weak-rows": Plan("rows too weak to trigger resampling", "wwwwwwwwww"),
    "far-outlier": Plan("an outlier so far out that its likelihood underflows", "uuf"),
}
# Where each data set needs a fit of its own, one serves for all.
MIXED = {"mixed": Plan("a telling first row, weak rows, gaps and an outlier", "owwwguggou")}


def shortened(model: Model, rows: int) -> Model:
    """The first rows, with any surveys in them."""
    kept = tuple(survey for survey in model.surveys if survey.year < model.counts.first_year + rows)
    return replace(model if kept else model.without_surveys(), surveys=kept).with_tables(lambda table: table.head(rows))


def blanked(model: Model, rows: int) -> Model:
    """The same data, with gaps after the first rows."""
    later = (np.arange(len(model.counts.years)) >= rows)[:, None] & model.observed.in_likelihood
    surveys = shortened(model, rows).surveys
    emptied = Model.with_values(model, np.where(later, np.nan, model.observed.counts.values))
    return replace(emptied if surveys else emptied.without_surveys(), surveys=surveys)


def stressed(model: Model, theta: np.ndarray, plan: Plan, rng: np.random.Generator) -> Model | None:
    """The model with such data, or None if it cannot give them."""
    used = np.flatnonzero(model.observed.in_likelihood.any(axis=1))[: len(plan.rows)]
    # A state that is pinned to exact data cannot be run before those data are chosen.
    if not len(used) or model.generative is not model:
        return None
    # They are no longer than the user's data. If those are short, the usual rows at the start make way.
    spare = len(plan.rows) - len(used)
    kinds = dict(zip(used.tolist(), plan.rows[:spare].lstrip("u") + plan.rows[spare:], strict=False))
    last = max([used[-1], *np.flatnonzero(model.observed.in_first_prior.any(axis=1))])
    model = shortened(model.without_surveys(), last + 1)
    values, cloud = model.observed.counts.values.astype(float), Cloud(model, theta, PARTICLES, rng)
    with np.errstate(all="ignore"):
        for t in range(len(values)):
            cloud.advance(t)
            for column in np.flatnonzero(model.observed.in_likelihood[t]).tolist():
                values[t, column] = _chosen(cloud, t, column, _kind(kinds.get(t, "u"), column, t))
            terms = model.power * model.observed.count_log_density(
                t, values[t][:, None], model.observed.signals(cloud.state), cloud.params
            )
            if kinds.get(t) == "f" and not -np.inf < terms[0].max() <= UNDERFLOW:
                return None
            terms = np.where((model.observed.in_likelihood[t] & ~np.isnan(values[t]))[:, None], terms, 0.0)
            cloud.weigh(t, terms.reshape(-1, *cloud.shape).sum(axis=0))
            cloud.resample()
    return model.with_values(values)


def _kind(kind: str, column: int, t: int) -> str:
    """An outlier is in one column. So is every other gap, since a row that is partly missing has bugs of its own."""
    return "u" if column and (kind in "of" or (kind == "g" and t % 2)) else kind


def _chosen(cloud: Cloud, t: int, column: int, kind: str) -> float:
    model, rng = cloud.model, cloud.rng
    if kind == "g":
        return np.nan
    predicted = model.observed.sample_counts(t, model.observed.signals(cloud.state), cloud.params, rng)[column]
    usual = np.nanquantile(predicted, LEVELS, method="nearest")
    candidates = _legal(model, column, usual)
    if not len(candidates):
        return model.observed.counts.values[t, column]
    if kind == "u":
        return rng.choice(candidates)
    if kind == "w":
        share, _ = _effect(cloud, t, column, candidates)
        return rng.choice(candidates[share >= min(WEAK_SHARE, 0.95 * share.max())])
    middle = usual[len(usual) // 2]
    # Upward, since many kinds of data are bounded below.
    outward = _legal(model, column, middle + (usual[-1] - middle or predicted.std() or 1.0) * OUTWARD)
    candidates = np.append(candidates[-1], outward)
    share, best = _effect(cloud, t, column, candidates)
    fits = best > -np.inf
    if kind == "f":
        fits[1:] &= best[:-1] > UNDERFLOW
    else:
        fits &= (share >= OUTLIER_SHARE) & (best >= best[0] - OUTLIER_COST)
    return candidates[max(np.logical_and.accumulate(fits).sum() - 1, 0)]


def _legal(model: Model, column: int, candidates: np.ndarray) -> np.ndarray:
    """Counts of animals stay whole and above zero, even where the model's errors are normal."""
    stream = model.streams[column // len(model.counts.regions)]
    support, seen = stream.observation.support, stream.counts.values[stream.counts.seen]
    counted = support == "real" and model.whole_numbers and (seen % 1 == 0).all() and (seen > 0).all()
    candidates = np.rint(candidates) if counted or support == "whole" else candidates
    return candidates[np.isfinite(candidates) & ((candidates > 0) | (not counted and support != "positive"))]


def _effect(cloud: Cloud, t: int, column: int, candidates: Sequence[float] | np.ndarray) -> np.ndarray:
    """For each, the share of particles left effective, and the best particle's log likelihood."""
    model, effects = cloud.model, []
    for value in candidates:
        row = np.full((model.observed.counts.values.shape[1], 1), value)
        terms = (
            model.power
            * model.observed.count_log_density(t, row, model.observed.signals(cloud.state), cloud.params)[column]
        )
        terms = np.where(np.isnan(terms), -np.inf, terms)
        weights = np.exp(terms - terms.max())
        effects.append((np.nan_to_num(weights.mean() ** 2 / np.square(weights).mean()), terms.max()))
    return np.array(effects).T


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
    means = trial.table[trial.table["kind"] == FILTERING]
    rows = means["row"][_departs(means)]
    return int(rows.min()) if len(rows) else None


def first_rows(trial: Trial, rows: int, cut: Cut) -> Trial:
    """A trial of the evidence alone, on the first rows of another's data."""
    whole, name = trial.reference, f"{trial.name}-rows{rows}"
    reference = FirstRows(whole, cut(whole.model, rows), rows)
    words = f"{trial.words} up to time {whole.model.counts.shown[rows - 1]}"
    return Trial(name, words, reference, Layout(True, [], None), trial.seconds / 2, sudden=True)


def first_bad_term(trial: Trial, caller: Caller, cut: Cut, rows: int) -> tuple[int, bool]:
    """The first of so many rows with which the evidence is wrong or unsteady, or else `rows`; and if it is wrong."""
    batch, wrong = trial.batches[max(len(trial.batches) - 2, 0)], {}
    runs = min(affordable(trial.seconds / 4, batch.seconds) or RUNS[-1], RUNS[1])

    def is_bad(row: int) -> bool:
        part = first_rows(trial, row + 1, cut)
        try:
            part.add(caller.batch(part.name, part.reference.model, part.layout, batch.particles, runs))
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


def first_fault(model: Model, caller: Caller, error: AlgorithmError) -> int | None:
    """The first row with which a run raises an error or returns NaN, unless it does so with any."""
    if error.row is not None or error.timed_out or (run := error.run) is None:
        return error.row
    rows = len(model.counts.years)

    def fails(row: int) -> bool:
        try:
            caller.once(shortened(model, row + 1), caller.particles, run)
        except FitError:
            return True
        return False

    # Some algorithms need two rows.
    row = bisect_left(range(rows), True, lo=1, key=fails)
    return row if row < rows and (row > 1 or not fails(0)) else None
