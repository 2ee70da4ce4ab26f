"""What a failure looks like. Each usual bug is planted in our own filter, to see if it gives the same errors."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from sealpop.compare.validate.answers import Answer, Cloud, pooled, run_cloud
from sealpop.compare.validate.reference import DRAWS, EVIDENCE, FILTERING, PAIRED
from sealpop.compare.validate.sequential import STAYS, Trial
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.smc.weights import Weights

PARTICLES = 4096
# A planted bug is named if it accounts for this share of the squared errors. Reweighted draws are noisier.
EXPLAINED, EXPLAINED_IN_DRAWS = 0.93, 0.8
# In SDs: about the error of our filter at that size.
BLUR = 0.02
# Large biases are matched to within this share of themselves, so that no one of them decides.
SLACK = 0.1
# A suspect whose share is this near to the best is named too. An offset may miss by this many errors.
TIE, MISMATCH = 0.005, 5.0
# In the logarithm of a parameter: the step that finds a slope, and the longest that follows it.
NUDGE, LEAP = 0.1, 1.5
FADES = (
    "The bias fades as particles are added, but the evidence should have none at any number. Unless it is approximate "
    "by design, look for N − 1 in place of N, or resampling that favours some particles."
)

# What it would give on a trial's data.
type Suspect = Callable[[Trial], Answer]
# What it adds to the log evidence, given each row's term, how many values each row has, and the particles.
type Offset = Callable[[np.ndarray, np.ndarray, int], float]

OFFSETS: dict[str, Offset] = {
    "the first term is missing from the evidence": lambda terms, used, n: -terms[(used > 0).argmax()],
    "the last term is missing from the evidence": lambda terms, used, n: -terms[-1],
    "the weights are summed and not averaged": lambda terms, used, n: np.count_nonzero(used) * np.log(n),
    "the normal density lacks its constant": lambda terms, used, n: used.sum() * np.log(2 * np.pi) / 2,
    "the log evidence has the wrong sign": lambda terms, used, n: -2 * terms.sum(),
}


class _LosesWeights(Cloud):
    def resample(self) -> None:
        """Even weights keep every particle, and sort them as the next row's noise needs."""
        if np.square(self.weights).sum(axis=1).max() <= 2 / self.shape[1]:
            self.weights = np.full_like(self.weights, 1 / self.shape[1])
        super().resample()


class _StandsStillInGaps(Cloud):
    def advance(self, t: int) -> None:
        if t == 0 or self.model.observed.counts.seen[t].any():
            super().advance(t)


class _StepsFirst(Cloud):
    def advance(self, t: int) -> None:
        super().advance(t)
        if t == 0:
            self.weigh(0, np.zeros(self.shape))
            self.resample()
            super().advance(1)


class _Predicts(Cloud):
    def quantities(self) -> dict[str, np.ndarray]:
        return {k: np.broadcast_to(x.mean(axis=1, keepdims=True), self.shape) for k, x in super().quantities().items()}


def likely_cause(trials: Sequence[Trial]) -> str:
    """A sentence, or nothing."""
    wrong = pd.concat([trial.table[trial.wrong] for trial in trials])
    judged = [trial for trial in trials if not trial.brief]
    if not len(wrong):
        return ""
    if trials[0].reference.theta is not None and set(wrong["kind"]) != {DRAWS}:
        match = _best_match(judged)
    else:
        match = _reweighted(judged)
    return f"Likely cause: {match}." if match else _by_pattern(trials, wrong)


def _filtered(
    trial: Trial, kind: type[Cloud] = Cloud, model: Model | None = None, factors: np.ndarray | float = 1.0
) -> Answer:
    assert trial.reference.theta is not None
    cloud = kind(model or trial.reference.settled, factors * trial.reference.theta, PARTICLES, generator(0))
    return pooled([run_cloud(cloud)], PARTICLES)


def _misread(change: Callable[[np.ndarray, np.ndarray], np.ndarray], trial: Trial) -> Answer:
    """`change` takes the data and where the likelihood uses them."""
    model = trial.reference.settled
    observed, real = model.observed, model.observed.counts.values
    values = np.where(observed.in_first_prior, real, change(real, observed.in_likelihood))
    return _filtered(trial, model=replace(Model.with_values(model, values), surveys=model.surveys))


def _counting_first(trial: Trial) -> Answer:
    model = replace(trial.reference.settled)
    vars(model)["in_likelihood"] = model.counts.seen
    return _filtered(trial, model=model)


def _shifted(rows: np.ndarray, by: int) -> np.ndarray:
    return rows[(np.arange(len(rows)) - by).clip(0, len(rows) - 1)]


def _data_shifted(by: int, trial: Trial) -> Answer:
    return _misread(lambda y, used: _shifted(y, by), trial)


def _means_shifted(by: int, trial: Trial) -> Answer:
    answer = trial.reference.answer()
    return replace(answer, mean={name: _shifted(x, by) for name, x in answer.mean.items()})


def _evidence_plus(offset: Offset, trial: Trial) -> Answer:
    answer, used = trial.reference.answer(), trial.reference.model.observed.in_likelihood.sum(axis=1)
    added = offset(np.diff(answer.log_evidence, prepend=0), used, trial.batches[-1].particles)
    return replace(answer, log_evidence=answer.log_evidence + added)


def _suspects(model: Model) -> Iterator[tuple[str, Suspect]]:
    if model.in_first_prior.any():
        counted = "it weighs the first value, which this model starts from and so leaves out of the likelihood"
        yield f"{counted} (see task.model.used)", _counting_first
    yield "weights are lost in rows where it does not resample", partial(_filtered, kind=_LosesWeights)
    yield "the state is not stepped across a gap", partial(_filtered, kind=_StandsStillInGaps)
    yield "the state is stepped once too often before the first row", partial(_filtered, kind=_StepsFirst)
    yield "its means are taken before the row is weighed", partial(_filtered, kind=_Predicts)
    for by, when in ((1, "late"), (-1, "early")):
        yield f"its means are shifted, one row {when}", partial(_means_shifted, by)
        yield f"it reads the data shifted, one row {when}", partial(_data_shifted, by)
    yield "a gap is read as zero", partial(_misread, lambda y, used: np.nan_to_num(y))
    yield "a gap is filled with the value before it", partial(_misread, lambda y, _: pd.DataFrame(y).ffill().to_numpy())
    yield (
        "the first row of the likelihood is not weighed",
        partial(_misread, lambda y, used: np.where(used & (used.cumsum(axis=0) == 1), np.nan, y)),
    )


def _errors(trials: Sequence[Trial], suspect: Suspect | None = None, slack: float = SLACK) -> np.ndarray:
    """The algorithm's biases, or a suspect's, in units of their error. Untested ones are zero."""
    parts = []
    for trial in trials:
        table = trial.table[trial.table["kind"] != DRAWS]
        bias = table["bias"].to_numpy()
        if suspect is not None:
            answer, layout = suspect(trial), trial.layout
            means = [answer.mean[name][:, column] for name, column in layout.series]
            bias = (np.concatenate([answer.log_evidence[-1:][: layout.evidence], *means]) - table["value"]) / table[
                "scale"
            ]
        tested = np.isfinite(table["allowance"]) | table["impossible"]
        parts.append(np.where(tested, bias / (table["mcse"] + BLUR + slack * table["bias"].abs()), 0.0))
    return np.nan_to_num(np.concatenate(parts), nan=1e6).clip(-1e6, 1e6)


def _explained(seen: np.ndarray, expected: np.ndarray) -> float:
    return float(1 - np.square(seen - expected).sum() / max(np.square(seen).sum(), 1e-12))


def _best_match(trials: Sequence[Trial]) -> str:
    seen, model = _errors(trials), trials[0].reference.settled
    scores = {words: _explained(seen, _errors(trials, suspect)) for words, suspect in _suspects(model)}
    for words, offset in OFFSETS.items():
        # An offset is known exactly, so it must match within the error, and not merely in proportion.
        suspect = partial(_evidence_plus, offset)
        if np.abs(_errors(trials, slack=0) - _errors(trials, suspect, slack=0)).max() < MISMATCH:
            scores[words] = _explained(seen, _errors(trials, suspect))
    if max(scores.values()) < EXPLAINED:
        scores = _wrong_parameter(trials, seen)
    least = max(EXPLAINED, max(scores.values()) - TIE)
    return "; or ".join(words for words, score in scores.items() if score >= least)


def _wrong_parameter(trials: Sequence[Trial], seen: np.ndarray) -> dict[str, float]:
    """The parameter whose effect is most like the errors, and the factor on it, by the secant method."""
    labels = trials[0].reference.settled.priors.labels

    def effect(row: int, log_factor: float) -> np.ndarray:
        return _errors(trials, partial(_filtered, factors=np.exp(log_factor * (np.arange(len(labels)) == row))))

    # Downward, where a chance stays below 1.
    plain = effect(0, 0.0)
    slopes = [(plain - effect(row, -NUDGE)) / NUDGE for row in range(len(labels))]
    row = int(np.argmax([abs(slope @ seen) / (np.linalg.norm(slope) + 1e-12) for slope in slopes]))
    at, errors, slope = 0.0, plain, slopes[row]
    for _ in range(6):
        step = float(np.clip(slope @ (seen - errors) / (slope @ slope + 1e-12), -LEAP, LEAP))
        if abs(step) < 0.002:
            break
        moved = effect(row, at + step)
        at, errors, slope = at + step, moved, (moved - errors) / step
    return {f"it behaves as if {labels[row]} were {np.exp(at):.3g} times its value": _explained(seen, errors)}


def _reweighted(trials: Sequence[Trial]) -> str:
    """Two bugs in the target, which the exact draws show once they are weighted to match."""
    missing = {"log_jacobian": "a Jacobian is missing, for parameters that it samples on an unbounded scale"}
    missing["log_density"] = "the prior is missing from its target"
    seen, expected = list[np.ndarray](), {term: list[np.ndarray]() for term in missing}
    for trial in trials:
        if (features := trial.layout.features) is None or trial.reference.theta is not None:
            return ""
        table = trial.table[trial.table["kind"] == DRAWS]
        exact, priors = trial.reference.fit.posterior, trial.reference.held.priors
        seen.append((table["bias"] / table["mcse"]).to_numpy())
        for term in missing:
            points = priors.unbound(exact.theta) if term == "log_jacobian" else exact.theta
            left_out = sum(getattr(one, term)(x) for one, x in zip(priors.distributions, points, strict=True))
            means = features(exact) @ Weights(exact.log_weight - left_out).normalised
            expected[term].append(((means - table["value"]) / table["mcse"]).to_numpy())
    scores = {term: _explained(np.concatenate(seen), np.concatenate(expected[term])) for term in missing}
    term = max(scores, key=scores.__getitem__)
    return missing[term] if scores[term] >= EXPLAINED_IN_DRAWS else ""


def _by_pattern(trials: Sequence[Trial], wrong: pd.DataFrame) -> str:
    """Where no planted bug matches, what the failures have in common."""
    failed, kinds = [trial for trial in trials if trial.wrong.any()], set(wrong["kind"])
    if all(trial.small for trial in failed):
        return FADES
    gaps = [not trial.reference.model.observed.counts.seen.all() for trial in trials]
    if all(has == (trial in failed) for trial, has in zip(trials, gaps, strict=True)) and not all(gaps):
        return "Only data with a gap fail, so look at what it does in a row with no value."
    if all("outlier" in trial.name for trial in failed):
        return "Only outliers fail, so look for weights that are clipped, floored or left out."
    if kinds == {EVIDENCE}:
        biases = [abs(table["bias"].iloc[0]) for table in failed[0].tables[-2:]]
        if biases[-1] < STAYS * biases[0]:
            return FADES
        return "Its filtering means pass, so look at how the evidence is added up." * bool(failed[0].layout.series)
    if kinds == {FILTERING} and failed[0].layout.evidence:
        return "Its evidence passes, so look at how the means are taken from the particles."
    if kinds == {DRAWS} and set(wrong["feature"]) == {PAIRED}:
        return "Each quantity passes alone, so look for columns that were resampled or sorted apart."
    if kinds == {DRAWS} and not failed[0].layout.evidence:
        return "Check that its target has the prior and the Jacobian of any change of scale, and its warm-up."
    return ""
