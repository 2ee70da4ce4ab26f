"""Where tasks run: in this process, in worker processes, or on a Dask cluster."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

from sealpop.errors import FitError, InputError

RESTARTS = 2
RESUME = "Finished runs are kept; repeat the command to carry on"

type Task = Callable[[int], Any]

_threads: ThreadpoolController | None = None


def run_task(task: Task, index: int) -> Any:
    """With one BLAS thread, so that sums are added in the same order wherever the task runs."""
    global _threads
    _threads = _threads or ThreadpoolController()
    with _threads.limit(limits=1):
        return task(index)


class Pool:
    """Runs tasks one after another, here."""

    def map(self, task: Task, indices: Sequence[int]) -> Iterator[tuple[int, Any]]:
        """Each index with its result, as they finish."""
        for index in indices:
            yield index, run_task(task, index)

    def close(self) -> None:
        pass


class ProcessPool(Pool):
    """Worker processes on this machine. If one dies, its task is run again."""

    def __init__(self, workers: int, start_method: str) -> None:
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
        from loky import ProcessPoolExecutor
        from loky.backend import get_context

        if self._executor is None:
            self._executor = ProcessPoolExecutor(
                self.workers, context=get_context(self.start_method), initializer=_serve, initargs=(os.getpid(),)
            )
        running: dict[Future, int] = {}
        while waiting or running:
            # A short queue keeps few results in memory at once.
            while waiting and len(running) < 2 * self.workers:
                running[self._executor.submit(run_task, task, waiting[0])] = waiting[0]
                del waiting[0]
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
            self._executor = None


def _serve(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        try:
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class DaskPool(Pool):
    """Workers of a Dask scheduler. Results come back here, so no shared disk is needed."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask: install sealpop with its `cluster` extra.") from None
        try:
            self._client = Client(address, timeout="10s", set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {address}: {error}") from None

    def map(self, task: Task, indices: Sequence[int]) -> Iterator[tuple[int, Any]]:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker, as_completed

        running = {self._client.submit(run_task, task, index, pure=False): index for index in indices}
        try:
            for future in as_completed(list(running), loop=self._client.loop):
                yield running.pop(future), future.result()
                future.release()
        except (KilledWorker, CancelledError, OSError) as error:
            raise FitError(f"The cluster lost a run ({error}). {RESUME}.") from None

    def close(self) -> None:
        self._client.close()
