"""Independent runs of the algorithm on one data set, each reduced at once to its statistics, within a time limit."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sealpop.compare.validate.reference import Reference, Returned
from sealpop.engines.algorithm import Algorithm, Output, Task, call, run_seed
from sealpop.errors import AlgorithmError
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.pools import processor_seconds

FILTER, CHAIN, KERNEL = "filter", "chain", "kernel"
# The most runs that go to a worker, or to one call of a program.
MOST_AT_ONCE, OFFERED = 4096, 48
# A program's runs are taken to be at least this share of its time.
LEAST_SHARE = 0.05


class Size(NamedTuple):
    particles: int
    iterations: int


@dataclass(frozen=True, eq=False)
class RunBatch:
    """Runs of one `size`. The `arrays` are those that `Returned` gives, by run, and their seconds and seeds.

    A kernel's also have the statistics of their `starts`.
    """

    size: Size
    arrays: Arrays

    @property
    def values(self) -> np.ndarray:
        return self.arrays["values"]

    @property
    def particles(self) -> int:
        return self.size.particles

    @property
    def runs(self) -> int:
        return len(self.values)

    @property
    def seconds(self) -> float:
        """Of a typical run."""
        return float(np.median(self.arrays["seconds"]))

    @property
    def draws(self) -> float:
        return float(np.median(self.arrays["draws"]))

    def joined(self, other: "RunBatch") -> "RunBatch":
        return RunBatch(self.size, _joined([self.arrays, other.arrays]))


class Caller:
    """Numbers the runs as it goes, so that no two in a validation share a seed. It keeps the whole job's time."""

    def __init__(self, algorithm: Algorithm, kind: str, seed: int, runner: Runner, seconds: float) -> None:
        self.algorithm, self.kind, self.seed, self.runner, self.limit = algorithm, kind, seed, runner, seconds
        # Run 0 is kept for `once`. `last` is the latest call's data and size, at which any error arose.
        self.runs, self.last = 1, tuple[Any, ...]()
        # The seconds that a program takes to start, if it then serves many runs. They are no part of a run's.
        self.start_up = 0.0
        self.restart_clock()

    def restart_clock(self) -> None:
        self._started, self._waited = self.runner.pool.clocks.read(), 0.0

    @property
    def spent(self) -> float:
        """Processor seconds in every process, references included."""
        return self.runner.pool.clocks.since(self._started)["cpu"] + self._waited

    @property
    def left(self) -> float:
        return self.limit - self.spent - self.start_up

    def once(self, reference: Reference, size: Size, run: int = 0) -> Output:
        """In this process, and unsaved."""
        self.last = reference, size
        return self._order(reference, size, range(run, run + 1)).call(run)[0][0]

    def seconds_a_run(self, reference: Reference, size: Size) -> float:
        """A program is offered many runs, to see whether it serves them all."""
        order = self._order(reference, size, range(OFFERED))
        outputs, seconds, _ = order.call(0)
        if len(outputs) > 1:
            self.start_up = min(order.call(0, 1)[1], (1 - LEAST_SHARE) * OFFERED * seconds)
        return seconds - self.start_up / OFFERED

    def batch(self, name: str, reference: Reference, layout: Returned, size: Size, runs: int) -> RunBatch:
        self.last, numbers = (reference, size), range(self.runs, self.runs + runs)
        self.runs += runs
        order, each = self._order(reference, size, numbers), min(-(-runs // self.runner.workers), MOST_AT_ONCE)
        key = f"{name}-{self.kind}-{size.particles}x{size.iterations}x{each}"
        label = f"Validating on {name}, with {size.particles:,} particles"
        arrays = _joined(self.runner.gather(key, partial(order.statistics, layout, each), numbers[::each], label))
        self._waited += float(arrays.pop("waited").sum())
        if order.starts and layout.features:
            arrays["starts"] = layout.features(order.starts).T
        return RunBatch(size, arrays | {"seeds": np.array([run_seed(self.seed, run) for run in numbers])})

    def _order(self, reference: Reference, size: Size, runs: range) -> "_Order":
        starts = reference.starts(len(runs), generator(self.seed, 2, runs[0])) if self.kind == KERNEL else {}
        return _Order(self.algorithm, reference.model, reference.fixed, size, self.seed, runs, starts, self.start_up)


@dataclass(frozen=True, eq=False)
class _Order:
    """All that a worker needs to make some runs."""

    algorithm: Algorithm
    model: Model
    fixed: Mapping[str, float]
    size: Size
    seed: int
    runs: range
    starts: Arrays
    start_up: float

    def call(self, first: int, stop: int | None = None) -> tuple[list[Output], float, float]:
        """With each run's processor seconds, which a busy machine does not change.

        Work that is done elsewhere shows only as waiting. A tenth of that is counted, and is the last figure.
        """
        started, clock = processor_seconds(), time.perf_counter()
        outputs = call(self.algorithm, self.model, first, map(self._task, range(first, stop or self.runs.stop)))
        seconds = processor_seconds() - started
        waited = max((time.perf_counter() - clock) / 10 - seconds, 0.0)
        seconds = max(seconds + waited - self.start_up, LEAST_SHARE * seconds)
        return outputs, seconds / len(outputs), waited / len(outputs)

    def statistics(self, layout: Returned, count: int, first: int) -> Arrays:
        rows, stop = list[dict[str, Any]](), min(first + count, self.runs.stop)
        while (run := first + len(rows)) < stop:
            outputs, seconds, waited = self.call(run, stop)
            for number, output in enumerate(outputs, run):
                if missing := layout.lacks(output):
                    opening = f"In run {number} (seed {run_seed(self.seed, number)}), {self.algorithm.name}"
                    raise AlgorithmError(f"{opening} did not return {missing}, as its first run did.", run=number)
                started = processor_seconds()
                rows.append(layout(output))
                rows[-1] |= {"seconds": seconds + processor_seconds() - started, "waited": waited}
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}

    def _task(self, run: int) -> Task:
        start = {label: float(values[run - self.runs.start]) for label, values in self.starts.items()}
        seed, (particles, iterations) = run_seed(self.seed, run), self.size
        return Task.of(self.model, self.fixed, particles, seed, iterations=iterations, start=start)


def _joined(parts: list[Arrays]) -> Arrays:
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
