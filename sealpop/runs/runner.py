"""Runs numbered tasks, saving each as it ends and skipping those already saved.

A task's random numbers depend only on the seed and its number, so the answer does not depend on
how many workers there are, on their order, or on interruptions.
"""

import copy
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Self, cast

import numpy as np

from sealpop import limits
from sealpop.runs.folder import CHECKPOINTS, Arrays, load_run, save_run
from sealpop.runs.pools import DaskPool, Pool, ProcessPool, can_fork


class Runner:
    """Use as a context manager, which stops the workers at the end."""

    def __init__(self, workers: int | None = None, scheduler: str | None = None, progress: bool = False):
        from loky import cpu_count

        limits.require_within(1, 1024, number_of_workers=workers)
        self.workers: int = workers or cpu_count()
        self.progress = progress
        self.folder: Path | None = None
        self.part = ""
        self.resumed = 0
        # What one part of a job has found that another may use, such as a model's exact sampler. Copies share it.
        self.known: dict[Any, Any] = {}
        if scheduler is not None:
            self.pool: Pool = DaskPool(scheduler, self.announce)
        elif self.workers > 1:
            self.pool = ProcessPool(self.workers, os.environ.get("SEALPOP_START_METHOD"))
        else:
            self.pool = Pool()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.pool.close()

    def saving_in(self, folder: Path | None) -> Self:
        """A runner that shares these workers and keeps its runs in `folder`."""
        other = copy.copy(self)
        other.folder, other.resumed = folder, 0
        return other

    def within(self, part: str) -> Self:
        """A runner for one part of this job, whose saved runs and progress carry that name."""
        other = self.saving_in(self.folder)
        other.part = f"{self.part}{part}-"
        return other

    @contextmanager
    def aside(self) -> Iterator[Pool]:
        """A process of its own for work that cannot be split, such as compiling, if there is a core to spare."""
        spare = isinstance(self.pool, ProcessPool) and can_fork()
        with closing(ProcessPool(1) if spare else Pool()) as pool:
            yield pool

    def count_saved(self, name: str) -> int:
        """The tasks of this name that the folder holds."""
        return len(list(self.folder.glob(f"{CHECKPOINTS}/{self.part}{name}-[0-9]*.npz"))) if self.folder else 0

    def announce(self, text: str) -> None:
        if self.progress:
            print(text, file=sys.stderr, flush=True)

    def run(
        self, name: str, task: Callable[[int], Arrays], indices: Sequence[int], label: str = "", here: bool = False
    ) -> Iterator[tuple[int, Arrays]]:
        """Each index with its result, in no set order. `here` keeps the task in this process."""
        name, label = self.part + name, label and f"{label} ({self.part[:-1]})".removesuffix(" ()")
        with progress_bar(label, len(indices), self.progress and bool(label)) as advance:
            missing = []
            for index in indices:
                saved = load_run(self.folder, f"{name}-{index:05d}") if self.folder else None
                if saved is None:
                    missing.append(index)
                else:
                    self.resumed += 1
                    yield index, saved
            results = (Pool() if here else self.pool).map(task, missing)
            for done, (index, arrays) in enumerate(results, len(indices) - len(missing) + 1):
                if self.folder:
                    save_run(self.folder, f"{name}-{index:05d}", arrays)
                advance(done)
                yield index, arrays

    def gather[Result](
        self, name: str, task: Callable[[int], Result], indices: Sequence[int], label: str = "", here: bool = False
    ) -> list[Result]:
        """The results of `run`, in the order of their indices. Those that are not saved need not be arrays."""
        done: dict[int, Any] = dict(self.run(name, cast(Any, task), indices, label, here))
        return [done[index] for index in indices]

    def until[Result](
        self,
        name: str,
        task: Callable[[int], Arrays],
        first: int,
        judge: Callable[[list[Arrays]], tuple[Result, int]],
        label: str = "",
        advance: Callable[[int], None] = lambda done: None,
        here: bool = False,
    ) -> Result:
        """Run the `first` tasks, and then more, for as long as `judge` wants more in all than it was given.

        `advance` hears how many are done. Since the results come to `judge` in order, a longer job repeats a shorter.
        """
        done, wanted = dict[int, Arrays](), first
        while True:
            title = label and f"{label}, runs {len(done) + 1} to {wanted}"
            for index, arrays in self.run(name, task, range(len(done), wanted), title, here):
                done[index] = arrays
                advance(len(done))
            result, wanted = judge([done[index] for index in range(wanted)])
            if wanted <= len(done):
                return result


def more_runs(have: int, reached: float, wanted: float, most: float) -> int:
    """The runs to have in all, after these have `reached` an ESS; or 0 to stop. An even number suits two workers."""
    if (reached := float(np.nan_to_num(reached))) >= wanted or have >= most:
        return 0
    return 2 * int(np.ceil(have * np.clip(1.05 * wanted / (reached + 1), 1.15, 1.5) / 2))


# Progress on standard error: a live bar on a terminal, and an occasional line anywhere else.

SECONDS_BETWEEN_LINES = 10.0
# Where the last such line went, and when.
_last_line: list[Any] = [None, 0.0]

type Advance = Callable[[float], None]


@contextmanager
def progress_bar(label: str, total: float | None, show: bool) -> Iterator[Advance]:
    """Yields a function that takes the amount done so far. A `total` of None means unknown."""
    if not show:
        yield lambda done: None
    elif sys.stderr.isatty():
        from rich import progress
        from rich.console import Console

        columns = (
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
        )
        with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(label, total=total)
            yield lambda done: bar.update(task, completed=done)
    else:
        _now_and_then(f"{label} ...")
        yield lambda done: _now_and_then(f"{label}: {min(done / total, 1):.0%}") if total else None


def _now_and_then(line: str) -> None:
    """So that a log shows where a long job has got to, and a short job adds only a line to it."""
    stream, last = _last_line
    if stream is not sys.stderr or time.monotonic() - last > SECONDS_BETWEEN_LINES:
        _last_line[:] = sys.stderr, time.monotonic()
        print(line, file=sys.stderr, flush=True)


# All that the engines need to know about the checkpoints of earlier releases.

# Runs, by name, whose method was wrong or has changed, so that they cannot be pooled with today's.
SUPERSEDED = {
    "abc": "The folder's ABC runs from sealpop 0.1 matched cruder summaries.",
    "limit": "The folder's runs of the limit from sealpop 0.2 could miss a mode of the posterior.",
}


def superseded(runner: Runner, name: str) -> tuple[str, ...]:
    """A note, if the folder holds such runs."""
    return (f"{SUPERSEDED[name]} They are kept, but this fit uses none.",) if runner.count_saved(name) else ()


def first_exact_draws(saved_proposal: Arrays, usual: int) -> int:
    """Version 0.1, whose proposals name no batch, always began with 2,048 draws."""
    return usual if "batch" in saved_proposal else 2048


def exact_batch(saved_proposal: Arrays) -> int:
    """Up to version 0.3, a batch counted the draws that its screen then left out. It now goes on with no screen."""
    return int(saved_proposal.get("batch", 256)) // (4 if "screen" in saved_proposal else 1)


def first_nuts_round(runner: Runner, ess: int, usual: tuple[int, float]) -> tuple[int, float]:
    """Its draws and target acceptance. Version 0.1 began with more draws and smaller steps."""
    older = int(min(max(1.25 * ess, 500), 1250)), 0.9
    return older if runner.count_saved("nuts-{}-{}".format(*older)) else usual


def has_sequential_limit(runner: Runner) -> bool:
    """Up to version 0.3, the limit was always sampled a year at a time. A folder with such runs carries on so."""
    return runner.count_saved("limit-run") > 0


def nuts_has_path(saved_round: Arrays) -> np.ndarray:
    """Which of its draws kept a path. Up to version 0.2, all did."""
    return saved_round.get("has_path", np.ones(saved_round["theta"].shape[1], bool))


def nuts_headline_twins(saved_round: Arrays) -> np.ndarray | None:
    """Up to version 0.2, a round kept only the headline quantities of its exact paths."""
    return saved_round.get("twins")
