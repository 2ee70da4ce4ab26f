"""Where tasks run: in this process, or in worker processes."""

import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

from sealpop.errors import FitError
from sealpop.runs.clocks import Clocks, Span, process_name, processor_seconds

RESTARTS = 2
# These run threads of their own, whose locks a forked worker would inherit and wait on for ever.
UNSAFE_TO_FORK = ("jax", "nutpie", "pytensor", "torch", "numba.np.ufunc.omppool", "numba.np.ufunc.tbbpool")
RESUME = "Finished runs are kept; repeat the command to carry on"

type Task = Callable[[int], Any]

_threads: ThreadpoolController | None = None


def run_task(task: Task, index: int) -> Any:
    """With one BLAS thread, so that sums are added in the same order wherever the task runs."""
    global _threads
    _threads = _threads or ThreadpoolController()
    with _threads.limit(limits=1):
        return task(index)


def run_timed(task: Task, index: int) -> tuple[Any, Span]:
    start, result = processor_seconds(), run_task(task, index)
    return result, Span(process_name(), start, processor_seconds())


class Pool:
    """Runs tasks one after another, here."""

    def __init__(self) -> None:
        self.clocks = Clocks()

    def map(self, task: Task, indices: Sequence[int]) -> Iterator[tuple[int, Any]]:
        """Each index with its result, as they finish."""
        for index in indices:
            yield index, run_task(task, index)

    def close(self) -> None:
        pass


class ProcessPool(Pool):
    """Worker processes on this machine. If one dies, its task is run again."""

    def __init__(self, workers: int, start_method: str | None = None) -> None:
        super().__init__()
        self.workers, self.start_method = workers, start_method
        self._executor: Any = None

    def map(self, task: Task, indices: Sequence[int]) -> Iterator[tuple[int, Any]]:
        from loky import BrokenProcessPool

        left = dict.fromkeys(indices)
        for _ in range(RESTARTS + 1):
            try:
                for index, result in self._attempt(task, list(left)):
                    del left[index]
                    yield index, result
                return
            except BrokenProcessPool:
                self.close()
        raise FitError(f"Worker processes keep dying, perhaps for lack of memory. {RESUME}, with fewer --workers.")

    def _attempt(self, task: Task, waiting: list[int]) -> Iterator[tuple[int, Any]]:
        if self._executor is None and waiting:
            self._start()
        running: dict[Future, int] = {}
        while waiting or running:
            # A short queue keeps few results in memory at once.
            while waiting and len(running) < 2 * self.workers:
                running[self._executor.submit(run_timed, task, waiting[0])] = waiting[0]
                del waiting[0]
            while not (done := wait(running, timeout=1, return_when=FIRST_COMPLETED).done):
                self._end_if_broken()
            for future in done:
                result, span = future.result()
                self.clocks.record(replace(span, start=0.0))  # Its start-up was for this job too.
                yield running.pop(future), result

    def _end_if_broken(self) -> None:
        """If a worker dies while it sends a result, loky waits for the rest until nobody else could write it."""
        from loky.backend.utils import kill_process_tree

        workers = list(self._executor._processes.values())
        if any(worker.exitcode for worker in workers):
            for worker in workers:
                kill_process_tree(worker)
            self._executor._result_queue._writer.close()

    def _start(self) -> None:
        from loky import ProcessPoolExecutor
        from loky.backend import get_context

        method = self.start_method or ("fork" if _can_fork() else "loky")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*fork")  # Both warnings are of threads, which were looked for.
            self._executor = ProcessPoolExecutor(
                self.workers, context=get_context(method), initializer=_serve, initargs=(os.getpid(),)
            )
            self._executor.submit(int)  # Workers start with the first task.

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
            self._executor = None


def _can_fork() -> bool:
    """A forked worker has this process's imports and compiled code already, which saves it a second or more."""
    threads = [one for one in threading.enumerate() if not type(one).__module__.startswith("rich.")]
    return sys.platform == "linux" and len(threads) == 1 and sys.modules.keys().isdisjoint(UNSAFE_TO_FORK)


def _serve(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__  # A progress bar puts its own, with a lock, in their place.

    def watch() -> None:
        try:
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
