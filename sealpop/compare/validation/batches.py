"""Independent runs of the algorithm on one data set, each reduced at once to its statistics."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from sealpop.compare.validation.reference import Layout
from sealpop.engines.algorithm import Algorithm, Output, run_algorithm, run_seed
from sealpop.errors import FitError
from sealpop.models import Model
from sealpop.runs import Runner
from sealpop.runs.clocks import processor_seconds
from sealpop.runs.folder import Arrays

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
