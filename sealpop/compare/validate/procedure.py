"""A whole validation: tiny runs, the user's data and the stress data, and then where and why anything failed."""

import os
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

import numpy as np
from scipy import special

from sealpop.compare.validate.calling import CHAIN, FILTER, KERNEL, Caller, Size
from sealpop.compare.validate.causes import likely_cause
from sealpop.compare.validate.reference import FILTERING, FewRows, Reference, Returned
from sealpop.compare.validate.result import YOURS, Fault, Validation
from sealpop.compare.validate.sequential import (
    EXACT,
    LEVEL,
    STEP,
    Cut,
    Grows,
    Trial,
    closer_look,
    first_bad_mean,
    first_bad_term,
    first_fault,
    first_rows,
    run_sequentially,
)
from sealpop.compare.validate.stress import MIXED, PLANS, TINY, blanked, shortened, stressed
from sealpop.compiler.native import cache_folder
from sealpop.engines.algorithm import Algorithm, Output
from sealpop.engines.algorithm.loading import Digest
from sealpop.engines.algorithm.task import ITERATIONS
from sealpop.errors import AlgorithmError, FitError, InputError
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.results.posterior import weighted_quantiles
from sealpop.runs import Runner
from sealpop.runs.pools import installed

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
    """A kernel's runs differ by their starts, whatever it does."""
    batch, scatter = trial.batches[0], trial.tables[0]["scatter"]
    values = batch.values[np.isfinite(batch.values).all(axis=1)]
    distinct = len(np.unique(values, axis=0))
    if distinct == 1 and len(values) > 1:
        if (trial.table["bias"] - trial.tables[-2:][0]["bias"]).abs().max() > SETTLED:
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


# The data sets, and their references.

STRESS = PLANS | MIXED | TINY
# The references of so many data sets stay on disk.
KEPT = 32


@dataclass(eq=False)
class Bench:
    """Several algorithms may be tested on one bench."""

    model: Model
    fixed: Mapping[str, float]
    seed: int
    runner: Runner
    made: dict[str | int, Reference | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        keeping = self.runner.saving_in(_kept_folder(self.model, self.fixed, self.seed))
        keeping.part = ""
        self.yours = Reference(self.model, self.fixed, (self.seed, 1), keeping)

    def stress(self, name: str) -> Reference | None:
        if name not in self.made:
            yours, place = self.yours, list(STRESS).index(name)
            model, theta = (yours.settled, yours.theta) if yours.theta is not None else (yours.held, self._medians())
            self.made[name] = None
            if data := stressed(model, theta, STRESS[name], generator(self.seed, 0, place)):
                short = shortened(self.model.without_surveys(), len(data.counts.years))
                self.made[name] = self._few_rows(short.with_values(data.observed.counts.values), 2 + place)
        return self.made[name]

    def head(self, rows: int) -> Reference:
        """The user's data, up to the last of so many rows that the likelihood uses."""
        rows = int(np.flatnonzero(self.model.observed.informed)[:rows][-1]) + 1
        self.made[rows] = made = self.made.get(rows) or self._few_rows(shortened(self.model, rows), 1, rows)
        return made

    def at_medians(self) -> "Bench":
        """With every free parameter fixed at its posterior median, to four digits."""
        medians = dict(zip(self.yours.held.priors.labels, self._medians(), strict=True))
        fixed = {**self.fixed, **{label: float(f"{value:.4g}") for label, value in medians.items()}}
        return Bench(self.model, fixed, self.seed, self.runner.within("medians"))

    def _medians(self) -> np.ndarray:
        exact = self.yours.fit.posterior
        return np.array([weighted_quantiles(x, exact.weights.normalised, 0.5) for x in exact.theta])

    def _few_rows(self, model: Model, *stream: int) -> Reference:
        """These are quicker to find again than to save."""
        return FewRows(model, self.fixed, (self.seed, *stream), self.runner.saving_in(None))


def _kept_folder(model: Model, fixed: Mapping[str, float], seed: int) -> Path | None:
    """A reference does not depend on the algorithm, so it is kept in the user's cache, to outlast edits to that."""
    code = [getattr(model, part.name) for part in fields(model) if part.metadata.get("code")]
    key = Digest([model, type(model), code, model.observation, sorted(fixed.items()), seed, installed()]).text
    with suppress(OSError):
        (folder := cache_folder() / "references" / key).mkdir(parents=True, exist_ok=True)
        os.utime(folder)
        for old in sorted(folder.parent.iterdir(), key=os.path.getmtime)[:-KEPT]:
            shutil.rmtree(old)
        return folder if os.access(folder, os.W_OK) else None
    return None


# A whole validation.

WEAK = "weak-rows"
# The first stage's particles. Weak rows start lower, to show the rate at which errors fall. So does a kernel.
FIRST, FIRST_IF_WEAK, LARGEST_FIRST = 256, 16, 4096
# A chain's first iterations, and all of a kernel's.
FIRST_ITERATIONS, KERNEL_ITERATIONS = 64, 12
# The first stage leaves at least this many effective in each row, so that they do not all die.
SURVIVORS = 12
# Tiny runs have so many rows; or for the evidence, more, while the log of its mean square ratio is under this.
FEW_ROWS, MOST_FEW_ROWS, STEADY_ROWS = 3, 16, 0.5
# The data and the particles of each set of tiny runs.
TINY_RUNS = {
    FILTER: (("first-rows", 16), ("first-rows", 2), ("tiny", 4)),
    KERNEL: (("first-rows", 4), ("tiny", 2)),
    CHAIN: (("first-rows", 4), ("tiny", 2)),
}
GROWS: dict[str, Grows] = {FILTER: "particles", CHAIN: "iterations", KERNEL: "runs"}
# Besides its share, each data set may start a program about this often.
CALLS = 2
# Shares of the time limit, while there is no doubt: the user's data, all the stress data, and each set of tiny runs.
YOUR_SHARE, STRESS_SHARE, TINY_SHARE = 0.2, 0.1, {FILTER: 0.025, KERNEL: 0.08, CHAIN: 0.12}


@dataclass(eq=False)
class Procedure:
    """`particles` is the least to use, and `kind` what the algorithm is, if the user has said."""

    algorithm: Algorithm
    bench: Bench
    seconds: float
    particles: int | None = None
    skip: Collection[str] = ()
    kind: str | None = None
    trials: list[Trial] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def run(self) -> Validation:
        try:
            first = self._first_run()
            for trial, size in self._planned(self._example(first)):
                self._climb(trial, size)
            self.trials.sort(key=lambda trial: trial.name != YOURS)
            again = self.caller.once(self.bench.yours, self.first_size)
            unseeded = ignores_seed(self.trials[0]) if self.trials and self.caller.kind != KERNEL else ()
            self.faults[:0] = map(Fault, [*unseeded, *unrepeatable(first, again)])
            sound = all(fault.data for fault in self.faults)
            row, cause = (self._first_bad_row(), likely_cause(self.trials)) if sound else (None, "")
        except AlgorithmError as error:
            self.faults.insert(0, Fault(str(error)))
            row, cause = first_fault(self.caller, error) if self.caller.last[0] is self.bench.yours else None, ""
        yours, settings = self.bench.yours, {"kind": self.kind, "particles": self.particles, "seed": self.bench.seed}
        return Validation(
            self.algorithm.name, yours.model, yours.fixed, self.trials, self.faults, row, cause, self.notes, settings
        )

    def _first_run(self) -> Output:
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

    def _tried(self) -> Output:
        """Finds what kind it is, and what a run costs. The clock starts after the first run, which may compile."""
        bench, kernel = self.bench, self.kind == KERNEL
        size = Size(
            self.particles or (FIRST_IF_WEAK if kernel else FIRST), KERNEL_ITERATIONS if kernel else FIRST_ITERATIONS
        )
        self.caller = caller = Caller(self.algorithm, self.kind or FILTER, bench.seed, bench.runner, self.seconds)
        first = caller.once(bench.yours, size)
        caller.restart_clock()
        if self.kind in (CHAIN, KERNEL) and first.draws is None:
            raise InputError(f"A {self.kind} must return draws, with a row for each iteration.")
        if self.kind == CHAIN or (self.kind is None and first.draws is not None and "chain" in first.draws):
            shorter = caller.once(bench.yours, size._replace(iterations=size.iterations // STEP))
            heeds = len(shorter.draws) < len(first.draws)  # type: ignore[arg-type]
            caller.kind = self.kind or (CHAIN if heeds else FILTER)
            if not heeds:
                self.notes.append(
                    "Its chain's length does not follow task.iterations, so "
                    + (
                        "a short warm-up would show as a bias."
                        if self.kind
                        else "it was tested only as its particles grow."
                    )
                )
        if caller.kind == FILTER and first.draws is not None:
            first = caller.once(bench.yours, size := size._replace(iterations=ITERATIONS))
        self.first_size, self.seconds_a_run = size, caller.seconds_a_run(bench.yours, size)
        return first

    def _example(self, output: Output) -> Output:
        """A run whose particles all died does not show its draws."""
        size = self.first_size
        while output.log_evidence == -np.inf and size.particles <= LARGEST_FIRST:
            output = self.caller.once(self.bench.yours, size := size._replace(particles=STEP * size.particles))
        self.notes += output.notes
        if self.caller.kind != FILTER and (output.log_evidence is not None or output.by_row):
            self.notes.append(f"Of what a {self.caller.kind} returns, only its draws are tested.")
            return Output(draws=output.draws)
        return output

    @property
    def _failed(self) -> bool:
        return any(trial.failed for trial in self.trials)

    def _layout(self, reference: Reference, example: Output) -> Returned:
        return replace(reference.layout(example), chain=self.caller.kind == CHAIN)

    def _planned(self, example: Output) -> Iterator[tuple[Trial, Size]]:
        yours, kind = self.bench.yours, self.caller.kind
        if not (layout := self._layout(yours, example)):
            raise InputError(f"{self.algorithm.name} returns only what is fixed, so there is nothing to test.")
        if "tiny" not in self.skip:
            yield from self._tiny(example, layout)
        # Once a sampler has failed in tiny runs, the whole data can add little.
        seconds = YOUR_SHARE * self.seconds / (STEP if self._failed and kind != FILTER else 1)
        trial = Trial(YOURS, "your data", yours, layout, seconds, GROWS[kind])
        yield trial, self._first_size(trial)
        plans = dict(PLANS) if yours.theta is not None and (layout.evidence or layout.series) else {}
        plans = {name: plan for name, plan in plans.items() if name not in self.skip}
        if kind == FILTER and (yours.theta is None or layout.features) and not set(self.skip) - {"far-outlier", "tiny"}:
            plans |= MIXED
        for name, plan in plans.items():
            if reference := self.bench.stress(name):
                returned = reference.layout(example) if name in MIXED else replace(layout, features=None)
                if (brief := name == "far-outlier") and not reference.kalman:
                    returned = replace(
                        returned, series=[one for one in returned.series if one.kind.startswith(FILTERING)]
                    )
                seconds, easy = STRESS_SHARE * self.seconds / len(plans), name in (WEAK, *MIXED)
                trial = Trial(name, f"data with {plan.words}", reference, returned, seconds, easy=easy, brief=brief)
                yield from [(trial, self._first_size(trial))] if returned else []

    def _tiny(self, example: Output, layout: Returned) -> Iterator[tuple[Trial, Size]]:
        """What must be right with any number of particles: a filter's evidence, or the draws of a chain or kernel."""
        kind, bench = self.caller.kind, self.bench
        if kind == FILTER and layout.features:
            self._hint_of_mcmc(example)
        if kind == FILTER and not layout.evidence:
            return
        for name, least in TINY_RUNS[kind]:
            if self._failed:
                return
            if self.caller.spent + CALLS * self.caller.start_up > self.seconds / 2:
                self.notes.append(f"There was no time for all the runs of {least} particles. Raise --seconds.")
                return
            size = self.first_size._replace(particles=max(least, self.particles or 0))
            reference = bench.stress(name) if name in TINY else bench.head(self._few_rows(size.particles))
            if reference and (
                returned := Returned(evidence=True) if kind == FILTER else self._layout(reference, example)
            ):
                words = (
                    f"data with {TINY[name].words}" if name in TINY else f"the first {reference.rows} rows of your data"
                )
                seconds, grows = TINY_SHARE[kind] * self.seconds, GROWS[CHAIN if kind == CHAIN else KERNEL]
                yield Trial(f"{name}-{least}", words, reference, returned, seconds, grows, small=True), size

    def _few_rows(self, particles: int) -> int:
        """As many as leave a bootstrap filter's evidence steady, since a bias grows with them faster than the noise."""
        if self.caller.kind != FILTER:
            return FEW_ROWS
        reference = self.bench.head(min(2 * particles, MOST_FEW_ROWS))
        share = reference.answer().share[reference.model.observed.informed].clip(1e-12)
        return max(int((np.log1p((1 / share - 1) / particles).cumsum() <= STEADY_ROWS).sum()), min(FEW_ROWS, particles))

    def _hint_of_mcmc(self, example: Output) -> None:
        """A filter's draws may be biased with few particles. But it may be particle MCMC that has not said so."""
        reference, size = self.bench.head(FEW_ROWS), self.first_size._replace(particles=self.particles or 2)
        layout = replace(reference.layout(example), evidence=False, series=())
        trial = Trial("few-draws", "", reference, layout, TINY_SHARE[FILTER] * self.seconds / STEP, "runs", small=True)
        with suppress(AlgorithmError):
            if layout:
                run_sequentially(trial, self.caller, size, self.seconds_a_run / STEP)
        if trial.batches and trial.failed:
            self.notes.append(
                f"With {size.particles} particles its draws are biased, as a filter's may be. In particle MCMC that "
                "would be a bug: to test for it, give kind='chain' or --kind chain."
            )

    def _first_size(self, trial: Trial) -> Size:
        size = self.particles or (FIRST_IF_WEAK if trial.name == WEAK else self.first_size.particles)
        if trial.reference.theta is not None and not trial.brief and trial.layout.features is None:
            while size * trial.reference.answer().share.min() < SURVIVORS and size < LARGEST_FIRST:
                size *= STEP
        return self.first_size._replace(particles=size)

    def _climb(self, trial: Trial, size: Size) -> None:
        """An error ends the whole test only on the user's data, or if a run hangs."""
        try:
            trial.seconds += CALLS * self.caller.start_up
            shorter = max(trial.reference.rows / self.bench.yours.rows, 1 / STEP)
            run_sequentially(trial, self.caller, size, self.seconds_a_run * shorter)
        except AlgorithmError as error:
            if trial.name == YOURS or error.timed_out:
                raise
            size = self.caller.last[1]
            with suppress(AlgorithmError):
                if trial.small and self.caller.once(trial.reference, self.first_size):
                    self.notes.append(f"Runs of {size.particles} particles were not tested on {trial.words}. {error}")
                    return
            self.faults.append(Fault(str(error), trial, size.particles))
            return
        if trial.batches:
            self.trials.append(trial)
        else:
            self.notes.append(f"There was no time to test it on {trial.words}. Raise --seconds.")

    def _first_bad_row(self) -> int | None:
        """In the user's data. Evidence that is too noisy as a whole may still fail on the first rows."""
        if not self.trials or (yours := self.trials[0]).name != YOURS or yours.grows != "particles":
            return None
        failed = any(trial.wrong.any() and not (trial.brief or trial.small) for trial in self.trials)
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
            part, earlier = first_rows(yours, term + 1, cut), yours.batches[-2:][0]
            run_sequentially(part, self.caller, earlier.size, earlier.seconds)
            if not (part.batches and part.failed):
                return None
            self.trials.append(part)
        return term if wrong else row
