"""Names a cause only where a planted bug gives the same errors as the algorithm does."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from sealpop.compare.validate import suspects
from sealpop.compare.validate.answers import Answer
from sealpop.compare.validate.sequential import Trial
from sealpop.compare.validate.statistics import DRAWS, EVIDENCE, FILTERING
from sealpop.models.transitions import has_transition_density
from sealpop.results import Posterior
from sealpop.smc.weights import Weights

# A planted bug is named if it accounts for this share of the squared errors, and misses none by so many of its SDs.
EXPLAINED, MISMATCH = 0.9, 4.5
# A suspect whose share is this near to the best is named too.
TIE = 0.005
# In SDs or log evidence: about the error of our own filter or sampler. A large bias may be missed by a share of itself.
BLUR, SLACK = 0.02, 0.03
# In the logarithm of a parameter: the step that finds a slope, and the longest that follows it.
NUDGE, LEAP = 0.1, 1.5
# Rows.
SHORT = 12

# A suspect's value of each of a trial's statistics, or NaN where it says nothing.
type Prediction = Callable[[Trial], np.ndarray]


def likely_cause(trials: Sequence[Trial]) -> str:
    """A sentence, or nothing."""
    trials = [trial for trial in trials if not (trial.brief or trial.sudden)]
    wrong = {kind for trial in trials for kind in trial.table["kind"][trial.wrong]}
    if not wrong:
        return ""
    if trials[0].reference.theta is None:
        scores = _in_the_target(trials)
    elif any(kind.startswith((EVIDENCE, FILTERING)) for kind in wrong):
        scores = _in_the_filter(trials)
    else:
        scores = _in_the_paths(trials)
    least = max(EXPLAINED, max((score for _, score in scores), default=0.0) - TIE)
    named = dict.fromkeys(words for words, score in scores if score >= least)
    return f"Likely cause: {'; or '.join(named)}." if named else ""


def _errors(trials: Sequence[Trial], predict: Prediction, blur: float = BLUR) -> tuple[np.ndarray, np.ndarray]:
    """The algorithm's biases and the suspect's, in units of their error, wherever both are known."""
    parts = []
    for trial in trials:
        table = trial.table
        expected = (predict(trial) - table["value"]) / table["scale"]
        error = np.hypot(table["mcse"], blur or 1e-3) + (SLACK if blur else 0.0) * table["bias"].abs()
        known = (np.isfinite(table["allowance"]) | trial.wrong) & expected.notna()
        parts.append(np.array([table["bias"] / error, expected / error])[:, known])
    seen, expected = np.nan_to_num(np.hstack(parts), nan=1e6).clip(-1e9, 1e9)
    return seen, expected


def _score(seen: np.ndarray, expected: np.ndarray) -> float:
    """The share explained, of what stands out in either. It is none if anything is plainly unexplained."""
    clear = np.maximum(np.abs(seen), np.abs(expected)) > 2
    if not clear.any() or np.abs(seen - expected).max() > MISMATCH:
        return 0.0
    return float(1 - np.square(seen - expected)[clear].sum() / np.square(seen)[clear].sum().clip(1e-12))


def _scores(
    trials: Sequence[Trial], each: Iterable[tuple[str, Prediction]], blur: float = BLUR
) -> list[tuple[str, float]]:
    return [(words, _score(*_errors(trials, predict, blur))) for words, predict in each]


def _laid_out(
    trial: Trial, evidence: float, by_row: Callable[[str, str], np.ndarray | None], draws: object
) -> np.ndarray:
    layout, values = trial.layout, np.full(len(trial.table), np.nan)
    values[: layout.evidence] = evidence
    for k, (kind, name, column) in enumerate(layout.series):
        if (found := by_row(kind, name)) is not None:
            values[layout.evidence + k * len(found) :][: len(found)] = found[:, column]
    values[(trial.table["kind"] == DRAWS).to_numpy()] = draws
    return values


def _of_filter(suspect: Callable[[Trial], Answer], trial: Trial) -> np.ndarray:
    answer = suspect(trial)

    def by_row(kind: str, name: str) -> np.ndarray | None:
        exact = answer.filtering[name]
        return {FILTERING: np.nan_to_num(exact.mean), "filtering_sd": np.nan_to_num(exact.sd)}.get(kind)

    return _laid_out(trial, np.nan_to_num(answer.log_evidence[-1]), by_row, np.nan)


def _in_the_filter(trials: Sequence[Trial]) -> list[tuple[str, float]]:
    """An offset is known exactly, at any number of particles. The other suspects are filters of many."""
    offsets = ((words, partial(_of_filter, partial(suspects.evidence_plus, x))) for words, x in suspects.OFFSETS)
    scores, large = _scores(trials, offsets, blur=0.0), [trial for trial in trials if not trial.small]
    if not any(trial.wrong.any() for trial in large):
        return scores
    filters = suspects.in_filters(trials[0].reference.settled)
    scores += _scores(large, ((words, partial(_of_filter, suspect)) for words, suspect in filters))
    return scores if max(score for _, score in scores) >= EXPLAINED else [_wrong_parameter(large)]


def _wrong_parameter(trials: Sequence[Trial]) -> tuple[str, float]:
    """The parameter whose effect is most like the errors, and the factor on it, by the secant method."""
    labels = trials[0].reference.settled.priors.labels

    def effect(row: int, log_factor: float) -> tuple[np.ndarray, np.ndarray]:
        factors = np.exp(log_factor * (np.arange(len(labels)) == row))
        return _errors(trials, partial(_of_filter, partial(suspects.filtered, factors=factors)))

    # Downward, where a chance stays below 1.
    seen, plain = effect(0, 0.0)
    slopes = [(plain - effect(row, -NUDGE)[1]) / NUDGE for row in range(len(labels))]
    row = int(np.argmax([abs(slope @ seen) / (np.linalg.norm(slope) + 1e-12) for slope in slopes]))
    at, errors, slope = 0.0, plain, slopes[row]
    for _ in range(6):
        step = float(np.clip(slope @ (seen - errors) / (slope @ slope + 1e-12), -LEAP, LEAP))
        if abs(step) < 0.002:
            break
        moved = effect(row, at + step)[1]
        at, errors, slope = at + step, moved, (moved - errors) / step
    return f"it behaves as if {labels[row]} were {np.exp(at):.3g} times its value", _score(seen, errors)


def _of_paths(sweep: suspects.Sweep, trial: Trial) -> np.ndarray:
    paths: Posterior = suspects.drawn(sweep, trial)

    def by_row(kind: str, name: str) -> np.ndarray | None:
        draws = paths.population[name]
        return {"smoothing": draws.mean(axis=-1), "smoothing_sd": draws.std(axis=-1)}.get(kind)

    features = trial.layout.features
    return _laid_out(trial, np.nan, by_row, features(paths).mean(axis=1) if features else np.nan)


def _in_the_paths(trials: Sequence[Trial]) -> list[tuple[str, float]]:
    """On one of the data sets that fail, since these suspects are slow. They need it to be short and easy."""
    failed = [trial for trial in trials if trial.wrong.any()]
    trial = min(failed, key=lambda one: (not one.small, one.reference.rows > SHORT, -one.table["share"].min()))
    conditional = trial.grows != "particles"
    if conditional != trial.small or not has_transition_density(trial.reference.held):
        return []
    each = ((words, partial(_of_paths, sweep)) for words, sweep in suspects.in_paths(conditional))
    return _scores([trial], each, BLUR / 3 if conditional else 2 * BLUR)


def _reweighted(term: str, trial: Trial) -> np.ndarray:
    """The exact draws, without one term of their log density."""
    exact, priors, features = trial.reference.fit.posterior, trial.reference.held.priors, trial.layout.features
    points = priors.unbound(exact.theta) if term == "log_jacobian" else exact.theta
    left_out = sum(getattr(one, term)(x) for one, x in zip(priors.distributions, points, strict=True))
    means = features(exact) @ Weights(exact.log_weight - left_out).normalised if features else np.nan
    return _laid_out(trial, np.nan, lambda kind, name: None, means)


def _in_the_target(trials: Sequence[Trial]) -> list[tuple[str, float]]:
    missing = {"log_jacobian": "a Jacobian is missing, for parameters that it samples on an unbounded scale"}
    missing["log_density"] = "the prior is missing from its target"
    sampled = [trial for trial in trials if trial.layout.features]
    return _scores(sampled, ((words, partial(_reweighted, term)) for term, words in missing.items())) if sampled else []
