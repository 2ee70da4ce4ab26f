"""The usual bugs, planted in filters of our own. One is named only if it gives the same errors as the algorithm."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from sealpop.compare.validate.answers import Answer, Cloud, pooled, run_cloud
from sealpop.compare.validate.reference import DRAWS, EVIDENCE, FILTERING
from sealpop.compare.validate.sequential import Trial
from sealpop.engines.algorithm import ParticleModel
from sealpop.models import Model
from sealpop.models.draws import Expected
from sealpop.models.transitions import has_transition_density
from sealpop.montecarlo.readings import Random, generator
from sealpop.results import Posterior
from sealpop.results.discrepancy import MeanAndSD
from sealpop.smc.weights import Weights

# Bugs in a filter, as they show with many particles.

PARTICLES = 4096
# A proposal that heeds the data is imitated by a choice among so many of the model's own steps.
CANDIDATES = 24

type Suspect = Callable[[Trial], Answer]
# What it adds to the log evidence, given each row's term, how many values each row has, and the particles.
type Offset = Callable[[np.ndarray, np.ndarray, int], float]

LESS_ONE = "the weights' total is divided by N − 1, and not by N"
OFFSETS: list[tuple[str, Offset]] = [
    ("the first term is missing from the evidence", lambda terms, used, n: -terms[(used > 0).argmax()]),
    ("the last term is missing from the evidence", lambda terms, used, n: -terms[-1]),
    ("the weights are summed and not averaged", lambda terms, used, n: np.count_nonzero(used) * np.log(n)),
    (LESS_ONE, lambda terms, used, n: np.count_nonzero(used) * np.log(n / (n - 1))),
    (LESS_ONE, lambda terms, used, n: len(used) * np.log(n / (n - 1))),
    ("the normal density lacks its constant", lambda terms, used, n: used.sum() * np.log(2 * np.pi) / 2),
    ("the log evidence has the wrong sign", lambda terms, used, n: -2 * terms.sum()),
]


def _is_even(cloud: Cloud) -> bool:
    """Whether a filter that resamples only at half the ESS would not."""
    return bool(np.square(cloud.weights).sum(axis=1).max() <= 2 / cloud.shape[1])


class _LosesWeights(Cloud):
    def resample(self) -> None:
        """Even weights keep every particle, and sort them as the next row's noise needs."""
        if _is_even(self):
            self.weights = np.full_like(self.weights, 1 / self.shape[1])
        super().resample()


class _KeepsWeights(Cloud):
    kept: np.ndarray | float = 1.0

    def advance(self, t: int) -> None:
        super().advance(t)
        self.log_weight = self.log_weight + np.log(self.kept)

    def descend(self, parents: np.ndarray) -> None:
        kept = np.take_along_axis(self.weights, parents, axis=1)
        self.kept = kept / kept.mean(axis=1, keepdims=True)
        super().descend(parents)


class _SometimesKeepsWeights(_KeepsWeights):
    def resample(self) -> None:
        if _is_even(self):
            self.descend(np.argsort(self.state[-1][: len(self.weights)], axis=1))
        else:
            super().resample()


class _KeepsLookAhead(Cloud):
    def advance(self, t: int) -> None:
        expected = self.model.next_state(self.state, self.params, Expected(), t) if t else None
        super().advance(t)
        if expected is not None:
            self.log_weight = self.log_weight + self._grouped(self.model.state_log_likelihood(t, expected, self.params))


class _ForgetsItsProposal(Cloud):
    """It draws each step given the row's data, which is the best proposal, and then weighs by those data again."""

    def advance(self, t: int) -> None:
        model, params, before = self.model, self.params, self.state
        super().advance(t)
        if t:
            others = (model.next_state(before, params, Random(self.rng, PARTICLES), t) for _ in range(CANDIDATES - 1))
            fits = [self._grouped(model.state_log_likelihood(t, state, params)) for state in (self.state, *others)]
            self.log_weight = self.log_weight + fits[0] - np.logaddexp.reduce(fits) + np.log(CANDIDATES)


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
        """Shifted, so that their weighted mean is their plain one."""
        quantities = super().quantities().items()
        return {k: x + (x.mean(axis=1) - np.vecdot(x, self.weights))[:, None] for k, x in quantities}


def filtered(
    trial: Trial, kind: type[Cloud] = Cloud, model: Model | None = None, factors: np.ndarray | float = 1.0
) -> Answer:
    """By a filter of this `kind`, on this `model`, with the parameters multiplied by these `factors`."""
    assert trial.reference.theta is not None
    cloud = kind(model or trial.reference.settled, factors * trial.reference.theta, PARTICLES, generator(0))
    return pooled([run_cloud(cloud)], PARTICLES)


def _misread(change: Callable[[np.ndarray, np.ndarray], np.ndarray], trial: Trial) -> Answer:
    """`change` takes the data and where the likelihood uses them."""
    model = trial.reference.settled
    observed, real = model.observed, model.observed.counts.values
    values = np.where(observed.in_first_prior, real, change(real, observed.in_likelihood))
    return filtered(trial, model=replace(Model.with_values(model, values), surveys=model.surveys))


def _counting_first(trial: Trial) -> Answer:
    model = replace(trial.reference.settled)
    vars(model)["in_likelihood"] = model.counts.seen
    return filtered(trial, model=model)


def _shifted(rows: np.ndarray, by: int) -> np.ndarray:
    return rows[(np.arange(len(rows)) - by).clip(0, len(rows) - 1)]


def _data_shifted(by: int, trial: Trial) -> Answer:
    return _misread(lambda y, used: _shifted(y, by), trial)


def _reported_as(change: Callable[[MeanAndSD], MeanAndSD], trial: Trial) -> Answer:
    answer = trial.reference.answer()
    return replace(answer, filtering={name: change(moments) for name, moments in answer.filtering.items()})


def _means_shifted(by: int, trial: Trial) -> Answer:
    return _reported_as(lambda moments: MeanAndSD(*(_shifted(x, by) for x in moments)), trial)


def evidence_plus(offset: Offset, trial: Trial) -> Answer:
    answer, used = trial.reference.answer(), trial.reference.model.observed.in_likelihood.sum(axis=1)
    added = offset(np.diff(answer.log_evidence, prepend=0), used, trial.batches[-1].particles)
    return replace(answer, log_evidence=answer.log_evidence + added)


def in_filters(model: Model) -> Iterator[tuple[str, Suspect]]:
    if model.in_first_prior.any():
        counted = "it weighs the first value, which this model starts from and so leaves out of the likelihood"
        yield f"{counted} (see task.model.used)", _counting_first
    kinds: list[tuple[str, type[Cloud]]] = [
        ("weights are lost in rows where it does not resample", _LosesWeights),
        ("particles keep their weights after they are resampled", _KeepsWeights),
        ("particles keep their weights after they are resampled", _SometimesKeepsWeights),
        ("the look-ahead is not divided out of the new weights", _KeepsLookAhead),
        ("the weights are not corrected for a proposal that uses the data", _ForgetsItsProposal),
        ("the state is not stepped across a gap", _StandsStillInGaps),
        ("the state is stepped once too often before the first row", _StepsFirst),
        ("its means are taken before the row is weighed", _Predicts),
    ]
    yield from ((words, partial(filtered, kind=kind)) for words, kind in kinds)
    for by, when in ((1, "late"), (-1, "early")):
        yield f"its means are shifted, one row {when}", partial(_means_shifted, by)
        yield f"it reads the data shifted, one row {when}", partial(_data_shifted, by)
    yield "it gives variances in place of SDs", partial(_reported_as, lambda one: one._replace(sd=one.sd**2))
    if all(stream.observation.support != "positive" for stream in model.streams):
        yield "a gap is read as zero", partial(_misread, lambda y, used: np.nan_to_num(y))
    yield "a gap is filled with the value before it", partial(_misread, lambda y, _: pd.DataFrame(y).ffill().to_numpy())
    yield (
        "the first row of the likelihood is not weighed",
        partial(_misread, lambda y, used: np.where(used & (used.cumsum(axis=0) == 1), np.nan, y)),
    )


# Bugs in drawing a path: by a smoother, or by conditional SMC, whose bugs show only with few particles.

# A smoother is imitated by so many filters of so many particles, each of which draws one path.
SMOOTHERS, SMOOTHER_PARTICLES = 1000, 64
CHAINS = 4000
# Right sweeps that make the first paths exact, and the wrong ones of a chain, of which the later half count.
SETTLING, SWEEPS = 6, 40


@dataclass(frozen=True)
class Sweep:
    """One pass of a bootstrap filter, conditional on a path if it is given one, which ends by drawing a new path.

    A state's link to the row before is drawn `backward` once the filter has run; or as an `ancestor` of the given
    path while it runs; or else is left as resampling made it. A right link has both `weights` and `transition`.
    """

    backward: bool = False
    ancestor: bool = False
    weights: bool = True
    transition: bool = True
    keeps_path: bool = True

    def __call__(
        self, model: ParticleModel, shape: tuple[int, int], rng: np.random.Generator, given: np.ndarray | None = None
    ) -> np.ndarray:
        """Paths are (row, chain, state), and `shape` is (chain, particle)."""
        given, chains = given if self.keeps_path else None, np.arange(shape[0])[:, None]
        states, log_weights, parents = list[np.ndarray](), list[np.ndarray](), list[np.ndarray]()

        def linked(t: int, x: np.ndarray) -> np.ndarray:
            log_chance = log_weights[t - 1] * self.weights
            if self.transition:
                before, after = states[t - 1].reshape(-1, x.shape[-1]), np.repeat(x, shape[1], axis=0)
                log_chance = log_chance + model.log_transition(t, before, after).reshape(shape)
            return _picks(log_chance, 1, rng)

        for t in range(len(model.times)):
            if t:
                parents.append(_picks(log_weights[-1], shape[1], rng))
                if given is not None:
                    parents[-1][:, :1] = linked(t, given[t]) if self.ancestor else 0
                before = states[-1][chains, parents[-1]]
            x = model.step(t, before.reshape(-1, before.shape[-1])) if t else model.start(shape[0] * shape[1])
            states.append(np.ascontiguousarray(x).reshape(*shape, -1))
            if given is not None:
                states[-1][:, 0] = given[t]
            log_weights.append(model.weigh(t, states[-1].reshape(x.shape)).reshape(shape))
        pick, path = _picks(log_weights[-1], 1, rng), list[np.ndarray]()
        for t in reversed(range(len(states))):
            path.insert(0, states[t][chains, pick][:, 0])
            if t:
                pick = linked(t, path[0]) if self.backward else parents[t - 1][chains, pick]
        return np.array(path)


def _picks(log_weight: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Independent picks from each row."""
    log_weight = np.nan_to_num(log_weight, nan=-1e300, neginf=-1e300)
    edges = np.exp(log_weight - log_weight.max(axis=1, keepdims=True)).cumsum(axis=1)
    rows = np.arange(len(edges))[:, None]
    places = np.searchsorted((edges / edges[:, -1:] + rows).ravel(), rng.random((len(edges), size)) + rows)
    return (places - rows * edges.shape[1]).clip(0, edges.shape[1] - 1)


def in_paths(conditional: bool) -> Iterator[tuple[str, Sweep]]:
    """Ancestor and backward sampling are so alike that their bugs cannot be told apart."""
    links = "ancestor or backward" if conditional else "backward"
    alike = ", as they do if the reference path's parent is resampled like any other" if conditional else ""
    for way in ({"backward": True}, {"ancestor": True})[: 1 + conditional]:
        yield f"its {links} weights leave out the filter's weights", Sweep(**way, weights=False)
        yield f"its {links} weights leave out the transition density{alike}", Sweep(**way, transition=False)
    if conditional:
        for backward in (False, True):
            yield "its conditional filter does not keep the reference path", Sweep(backward, keeps_path=False)


def drawn(sweep: Sweep, trial: Trial) -> Posterior:
    """The paths that it would give, as a smoother, or as the trial's own chain or kernel with as many particles."""
    model, batch, rng = trial.reference.held, trial.batches[-1], generator(0)
    on_particles = ParticleModel(model, {}, rng)
    if not trial.small:
        paths = [sweep(on_particles, (SMOOTHERS, SMOOTHER_PARTICLES), rng)]
    else:
        paths = [Sweep()(on_particles, (CHAINS, 8), rng)]
        for _ in range(SETTLING):
            paths = [Sweep(backward=True)(on_particles, (CHAINS, 8), rng, paths[0])]
        for _ in range(SWEEPS if trial.layout.chain else min(round(batch.draws), SWEEPS)):
            paths.append(sweep(on_particles, (CHAINS, batch.particles), rng, paths[-1]))
        paths = paths[SWEEPS // 2 :: 4] if trial.layout.chain else paths[1:]
    sample = on_particles.draws(None, np.concatenate(paths, axis=1).swapaxes(0, 1))
    return Posterior.from_sample(model, sample, sample.ancestor, "independent")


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
        if (estimates := by_row(kind, name)) is not None:
            values[layout.evidence + k * len(estimates) :][: len(estimates)] = estimates[:, column]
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
    offsets = ((words, partial(_of_filter, partial(evidence_plus, x))) for words, x in OFFSETS)
    scores, large = _scores(trials, offsets, blur=0.0), [trial for trial in trials if not trial.small]
    if not any(trial.wrong.any() for trial in large):
        return scores
    filters = in_filters(trials[0].reference.settled)
    scores += _scores(large, ((words, partial(_of_filter, suspect)) for words, suspect in filters))
    return scores if max(score for _, score in scores) >= EXPLAINED else [_wrong_parameter(large)]


def _wrong_parameter(trials: Sequence[Trial]) -> tuple[str, float]:
    """The parameter whose effect is most like the errors, and the factor on it, by the secant method."""
    labels = trials[0].reference.settled.priors.labels

    def effect(row: int, log_factor: float) -> tuple[np.ndarray, np.ndarray]:
        factors = np.exp(log_factor * (np.arange(len(labels)) == row))
        return _errors(trials, partial(_of_filter, partial(filtered, factors=factors)))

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


def _of_paths(sweep: Sweep, trial: Trial) -> np.ndarray:
    paths: Posterior = drawn(sweep, trial)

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
    each = ((words, partial(_of_paths, sweep)) for words, sweep in in_paths(conditional))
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
