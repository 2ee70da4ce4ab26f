"""A whole validation: the algorithm's randomness, the user's data, and then the stress tests."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from sealpop.compare.validate.causes import likely_cause
from sealpop.compare.validate.reference import Layout, Reference
from sealpop.compare.validate.result import Validation
from sealpop.compare.validate.sequential import EXACT, HARD, LEVEL, STEP, Caller, Trial, affordable, climb, closer_look
from sealpop.compare.validate.stress import (
    MIXED,
    PLANS,
    Cut,
    blanked,
    first_bad_mean,
    first_bad_term,
    first_fault,
    first_rows,
    shortened,
    stressed,
)
from sealpop.engines.algorithm import Algorithm, Output
from sealpop.errors import AlgorithmError, FitError, InputError
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.results.posterior import weighted_quantiles
from sealpop.runs import Runner

# Checks that different seeds give independent runs, and that one seed gives one answer.

ADVICE = "Take every random number from task.rng, or from a generator seeded with task.seed."
# In SDs or log evidence. A deterministic method that changes by less from one stage to the next has converged.
SETTLED = 0.02


def unrepeatable(first: Output, again: Output) -> Iterator[str]:
    """Sums may be added in another order, so they need agree only to within rounding."""
    one, other = ({k: x for k, x in output.arrays().items() if x.dtype.kind == "f"} for output in (first, again))
    if one.keys() != other.keys() or not all(
        x.shape == other[key].shape and np.allclose(x, other[key], rtol=1e-9, atol=0, equal_nan=True)
        for key, x in one.items()
    ):
        yield f"One seed gave two answers: run 0 changed when it was repeated. {ADVICE} Keep nothing between runs."


def ignores_seed(trial: Trial) -> Iterator[str]:
    batch, scatter = trial.batches[0], trial.tables[0]["scatter"]
    values = batch.values[np.isfinite(batch.values).all(axis=1)]
    distinct = len(np.unique(values, axis=0))
    if distinct == 1 and len(values) > 1:
        if (trial.table["bias"] - trial.tables[-2]["bias"]).abs().max() > SETTLED:
            yield f"Its runs are not independent: every seed gave the same answer, which has not converged. {ADVICE}"
    # Numbers that were rounded on their way here may be equal by chance.
    elif distinct < len(values) - 1 and (values.shape[1] > 3 or (values != values.astype(np.float32)).any()):
        if values.shape[1] > 3 or (values != values.round(5)).any():
            yield f"Its runs are not independent: {len(values)} seeds gave only {distinct} different answers. {ADVICE}"
    elif (scatter > EXACT).any() and _follow_on(trial):
        yield f"Its runs are not independent: each is correlated with the one before. {ADVICE}"


def _follow_on(trial: Trial) -> bool:
    """By the ranks of the noisiest statistic in each stage, whose lag-one correlation has a variance of about 1/n."""
    column, deviates = int(np.nanargmax(trial.tables[0]["scatter"])), []
    for batch in trial.batches:
        ranks = batch.values[:, column].argsort().argsort() - (batch.runs - 1) / 2
        tied = len(np.unique(batch.values[:, column])) < batch.runs
        deviates.append(0.0 if tied else (ranks[1:] @ ranks[:-1] / (ranks @ ranks) + 1 / batch.runs) * batch.runs**0.5)
    return abs(sum(deviates)) / len(deviates) ** 0.5 > -special.ndtri(LEVEL / 2)


# A whole validation: the user's data, then the stress data, then where and why anything failed.

YOURS = "data"
WEAK = "weak-rows"
# The first stage's particles. Weak rows start lower, to show the rate at which errors fall.
FIRST, FIRST_IF_WEAK, LARGEST_FIRST = 256, 16, 4096
# How many small runs seek a bias of order 1/N in the evidence: the first of these that time allows.
SMALL_RUNS = (512, 128, 48)
# The first stage leaves at least this many effective in each row, so that they do not all die.
SURVIVORS = 12
# Of the time limit. The stress data share the rest.
YOUR_SHARE = 0.4


@dataclass(eq=False)
class Bench:
    """The data sets and their references. Several algorithms may be tested on one bench."""

    model: Model
    fixed: Mapping[str, float]
    seed: int
    runner: Runner
    made: dict[str, Reference | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.yours = self._reference(YOURS, self.model)

    def stress(self, name: str) -> Reference | None:
        if name not in self.made:
            yours, plans = self.yours, PLANS | MIXED
            model, theta = (yours.settled, yours.theta) if yours.theta is not None else (yours.held, self._medians())
            data = stressed(model, theta, plans[name], generator(self.seed, 0, list(plans).index(name)))
            self.made[name] = None
            if data is not None:
                short = shortened(self.model.without_surveys(), len(data.counts.years))
                self.made[name] = self._reference(name, short.with_values(data.observed.counts.values))
        return self.made[name]

    def at_medians(self) -> "Bench":
        """With every free parameter fixed at its posterior median, to four digits."""
        medians = dict(zip(self.yours.held.priors.labels, self._medians(), strict=True))
        fixed = {**self.fixed, **{label: float(f"{value:.4g}") for label, value in medians.items()}}
        return Bench(self.model, fixed, self.seed, self.runner.within("medians"))

    def _medians(self) -> np.ndarray:
        exact = self.yours.fit.posterior
        return np.array([weighted_quantiles(x, exact.weights.normalised, 0.5) for x in exact.theta])

    def _reference(self, name: str, model: Model) -> Reference:
        stream = self.seed, 1 + [YOURS, *PLANS, *MIXED].index(name)
        return Reference(model, self.fixed, stream, self.runner.within(name))


@dataclass(eq=False)
class Procedure:
    """`particles` is the least to use, if the user has said."""

    algorithm: Algorithm
    bench: Bench
    seconds: float
    particles: int | None = None
    skip: Collection[str] = ()
    trials: list[Trial] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def run(self) -> Validation:
        faults, row, running = list[str](), None, self.bench.yours
        try:
            first, seconds_a_run = self._first_run()
            for trial in self._planned(first):
                running = trial.reference
                climb(trial, self.caller, self._first_size(trial), seconds_a_run)
                self.trials.append(trial)
                if trial.name == WEAK and trial.layout.evidence and not trial.failed:
                    self._small_runs(trial)
            running = self.bench.yours
            again, _ = self.caller.once(self.bench.model, self.particles or FIRST)
            faults += [*ignores_seed(self.trials[0]), *unrepeatable(first, again)]
        except AlgorithmError as error:
            row = first_fault(running.model, self.caller, error) if not self.trials else None
            faults.append(self._fault(str(error), running))
        else:
            row = None if faults else self._first_bad_row()
        cause = likely_cause(self.trials) if self.trials and not faults else ""
        yours = self.bench.yours
        return Validation(self.algorithm.name, yours.model, yours.fixed, self.trials, faults, row, cause, self.notes)

    def _first_run(self) -> tuple[Output, float]:
        """A filter that cannot run with free parameters is given fixed ones."""
        try:
            return self._tried()
        except FitError as error:
            if self.bench.yours.theta is not None or (isinstance(error, AlgorithmError) and error.timed_out):
                raise
            given, refusal = self.bench.fixed, error
        self.bench = self.bench.at_medians()
        chosen = ", ".join(f"{name} = {value:g}" for name, value in self.bench.fixed.items() if name not in given)
        self.notes.append(
            f"It did not run with free parameters, so they were fixed at their posterior medians: {chosen}. "
            f"To choose others, give `parameters` or --set. With them free: {refusal}"
        )
        return self._tried()

    def _tried(self) -> tuple[Output, float]:
        """The second run is timed, since the first may compile."""
        bench, size = self.bench, self.particles or FIRST
        self.caller = Caller(self.algorithm, bench.fixed, bench.seed, bench.runner)
        return self.caller.once(bench.model, size)[0], self.caller.once(bench.model, size)[1]

    def _planned(self, first: Output) -> Iterator[Trial]:
        yours, example, size = self.bench.yours, first, self.particles or FIRST
        # A run whose particles all died does not show its draws.
        while example.log_evidence == -np.inf and (size := STEP * size) <= STEP * LARGEST_FIRST:
            example, _ = self.caller.once(yours.model, size)
        self.notes += example.notes
        layout = yours.layout(example)
        if not (layout.evidence or layout.series or layout.features):
            raise InputError(f"{self.algorithm.name} returns only what is fixed, so there is nothing to test.")
        plans = dict(PLANS) if yours.theta is not None and (layout.evidence or layout.series) else {}
        plans = {name: plan for name, plan in plans.items() if name not in self.skip}
        if (yours.theta is None or layout.features) and not set(self.skip) - {"far-outlier"}:
            plans |= MIXED
        yield Trial(YOURS, "your data", yours, layout, self.seconds * (YOUR_SHARE if plans else 1))
        for name, plan in plans.items():
            if reference := self.bench.stress(name):
                seconds = self.seconds * (1 - YOUR_SHARE) / len(plans)
                easy, brief = name in (WEAK, *MIXED), name == "far-outlier"
                words = f"data with {plan.words}"
                own = reference.layout(example) if name in MIXED else replace(layout, features=None)
                yield Trial(name, words, reference, own, seconds, easy, brief)

    def _first_size(self, trial: Trial) -> int:
        size = self.particles or (FIRST_IF_WEAK if trial.name == WEAK else FIRST)
        if trial.reference.theta is not None and not trial.brief and trial.layout.features is None:
            while size * trial.reference.answer().share.min() < SURVIVORS and size < LARGEST_FIRST:
                size *= STEP
        return size

    def _small_runs(self, weak: Trial) -> None:
        size, share = self.particles or FIRST_IF_WEAK, weak.reference.answer().share.min()
        while size * share < HARD and size < LARGEST_FIRST:
            size *= 2
        if runs := affordable(weak.seconds, weak.batches[0].seconds, SMALL_RUNS):
            words = "data with weak rows, in many small runs"
            trial = Trial("small-runs", words, weak.reference, Layout(True, [], None), weak.seconds, small=True)
            trial.add(self.caller.batch(trial.name, trial.reference.model, trial.layout, size, runs))
            self.trials.append(trial)

    def _fault(self, message: str, running: Reference) -> str:
        if not self.trials or running is self.bench.yours:
            return message
        name = next(name for name, reference in self.bench.made.items() if reference is running)
        values = running.model.observed.counts.values
        shown = ", ".join(f"{value:.6g}" for value in values[:, 0]) + " in the first column" * (values.shape[1] > 1)
        return (
            f"On data with {(PLANS | MIXED)[name].words} ({shown}), with {self.caller.particles:,} particles: "
            f"{message} To test the rest without these data, give --skip {name if name in PLANS else 'gaps'}."
        )

    def _first_bad_row(self) -> int | None:
        """In the user's data. Evidence that is too noisy as a whole may still fail on the first rows."""
        yours, failed = self.trials[0], any(trial.wrong.any() for trial in self.trials)
        can_cut = yours.layout.evidence and yours.reference.theta is not None
        closer = closer_look(yours, self.caller) if failed and (can_cut or yours.layout.series) else yours
        row, rows = first_bad_mean(closer) if failed else None, len(yours.reference.model.counts.years)
        if not can_cut:
            return row
        evidence = closer.table.iloc[0]
        unsteady = evidence["sound"] and not np.isfinite(evidence["detectable"])
        if not (unsteady or (failed and (evidence["doubted"] or yours.wrong[0]))):
            return row
        # Gaps leave the data's length as it was, but only a filter that handles them may be given more.
        sound_gaps = any(trial.name == "gaps" and not trial.failed for trial in self.trials)
        cut: Cut = blanked if sound_gaps else shortened
        term, wrong = first_bad_term(closer, self.caller, cut, rows if row is None else row)
        if wrong and not failed:
            part = first_rows(yours, term + 1, cut)
            climb(part, self.caller, yours.batches[-2].particles, yours.batches[-2].seconds)
            if not part.failed:
                return None
            self.trials.append(part)
        return term if wrong else row
