"""Short data sets that reach the usual bugs.

Each value is chosen with a filter running, among those that the model could give next, by how many particles it leaves
effective. So the data are legal, and as hard as they are meant to be, for any model. The user's own gaps stay, and so
do values that the model starts from.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sealpop.compare.validate.answers import Cloud
from sealpop.models import Model

PARTICLES = 2048
# An outlier leaves at least this share of the particles effective, and costs at most this much log likelihood.
OUTLIER_SHARE, OUTLIER_COST = 0.04, 25.0
# A telling row leaves at least this share.
TELLING_SHARE = 0.45
# A weak row leaves at least this share effective, if any value can. Filters resample at a half.
WEAK_SHARE = 0.75
# The exponential of anything under −745 is zero in double precision.
UNDERFLOW = -2000.0
LEVELS = np.linspace(0.1, 0.9, 9)
# Multiples of the distance from the median to the 10% or 90% point.
OUTWARD = 1.2 ** np.arange(60)


@dataclass(frozen=True)
class Stress:
    """`rows` has a letter for each row: usual, gap, weak, telling, outlier or far. `words` finish "data with ..."."""

    words: str
    rows: str


PLANS = {
    "gaps": Stress("gaps", "uugouggug"),
    "outlier": Stress("an outlier", "uuouuu"),
    "first-row": Stress("an informative first row", "ouu"),
    "weak-rows": Stress("rows too weak to trigger resampling", "wwwwwwwwww"),
    "far-outlier": Stress("an outlier so far out that its likelihood underflows", "uuf"),
}
# Where each data set needs a fit of its own, one serves for all.
MIXED = {"mixed": Stress("an informative first row, weak rows, gaps and an outlier", "owwwguggou")}
# For runs of a few particles. A fault in the resampling after a telling row shows in the next row.
TINY = {"tiny": Stress("a few informative rows and a gap", "tutgu")}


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


def stressed(model: Model, theta: np.ndarray, plan: Stress, rng: np.random.Generator) -> Model | None:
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
    return "u" if column and (kind in "tof" or (kind == "g" and t % 2)) else kind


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
    candidates = np.append(candidates[len(candidates) // 2 if kind == "t" else -1 :], outward)
    share, best = _effect(cloud, t, column, candidates)
    fits = best > -np.inf
    if kind == "f":
        fits[1:] &= best[:-1] > UNDERFLOW
    else:
        fits &= (share >= (TELLING_SHARE if kind == "t" else OUTLIER_SHARE)) & (best >= best[0] - OUTLIER_COST)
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
