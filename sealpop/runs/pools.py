"""Where tasks run, and how their time is counted: in this process, in workers or on a Dask cluster."""

import os
import pickle
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

from sealpop.errors import FitError, InputError

# Processor time, which unlike wall time does not depend on the number of workers or on what else is running.

# Windows does not add a program's time to its parent's, so there `watch` reads it while the program runs.
COUNTS_CHILDREN = os.name != "nt"
_watched: dict[psutil.Process, float] = {}


def processor_seconds() -> float:
    """Of this process so far: all its threads, and any programs that it has run to their end."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system + sum(_watched.copy().values())


def watch(pid: int) -> None:
    """Counts the time so far of a running program and its descendants, if the system will not."""
    if COUNTS_CHILDREN:
        return
    with suppress(psutil.Error):
        program = psutil.Process(pid)
        for process in (program, *program.children(recursive=True)):
            with suppress(psutil.Error):
                times = process.cpu_times()
                _watched[process] = times.user + times.system


def process_name() -> str:
    return f"{socket.gethostname()}:{os.getpid()}"


@dataclass(frozen=True)
class Span:
    """A process's clock before and after a task."""

    process: str
    start: float
    end: float


@dataclass
class Clocks:
    """Each worker's clock from its first task's start to its last one's end, so tasks that overlap count once."""

    spans: dict[str, Span] = field(default_factory=dict)

    def record(self, span: Span) -> None:
        # A cluster's workers may be threads of this very process.
        if span.process != process_name():
            known = self.spans.get(span.process, span)
            self.spans[span.process] = Span(span.process, min(known.start, span.start), max(known.end, span.end))

    def read(self) -> dict[str, float]:
        workers = {f"cpu_worker_{number}": span.end - span.start for number, span in enumerate(self.spans.values(), 1)}
        return {"cpu_main": processor_seconds()} | workers

    def since(self, earlier: dict[str, float]) -> dict[str, float]:
        """Each process's seconds since an earlier `read`, and as "cpu" their sum."""
        spent = {name: seconds - earlier.get(name, 0.0) for name, seconds in self.read().items()}
        return {"cpu": sum(spent.values())} | spent


# Where tasks run: in this process, or in worker processes.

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


def _as_it_is(function: Callable[..., Any]) -> Callable[..., Any]:
    """Pickled now. The executor would do it later, in a thread, while this one may be adding to a model's caches."""
    import cloudpickle

    return partial(_call_pickled, cloudpickle.dumps(function))


def _call_pickled(pickled: bytes, *arguments: Any) -> Any:
    return pickle.loads(pickled)(*arguments)


class Pool:
    """Runs tasks one after another, here."""

    def __init__(self) -> None:
        self.clocks = Clocks()

    def map(self, task: Task, indices: Sequence[int]) -> Iterator[tuple[int, Any]]:
        """Each index with its result, as they finish."""
        for index in indices:
            yield index, run_task(task, index)

    def started[Result](self, work: Callable[[], Result]) -> Callable[[], Result]:
        """What waits for the result. Another process would start on it now, and this one does when it is asked."""
        return work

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

    def started[Result](self, work: Callable[[], Result]) -> Callable[[], Result]:
        from loky import BrokenProcessPool

        if self._executor is None:
            self._start()
        try:
            future = self._executor.submit(_as_it_is(work))
        except BrokenProcessPool:
            return work

        def result() -> Result:
            with suppress(BrokenProcessPool):
                while not wait([future], timeout=1).done:
                    self._end_if_broken()
                return future.result()
            return work()

        return result

    def _attempt(self, task: Task, waiting: list[int]) -> Iterator[tuple[int, Any]]:
        if self._executor is None and waiting:
            self._start()
        running, sent = dict[Future, int](), _as_it_is(partial(run_timed, task))
        while waiting or running:
            # A short queue keeps few results in memory at once.
            while waiting and len(running) < 2 * self.workers:
                running[self._executor.submit(sent, waiting[0])] = waiting[0]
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

        method = self.start_method or ("fork" if can_fork() else "loky")
        warnings.filterwarnings("ignore", "A worker was restarted")  # It had grown, and no task is lost.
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


def can_fork() -> bool:
    """A forked worker has this process's imports and compiled code already, which saves it a second or more."""
    # A progress bar's thread, and those that feed another pool, hold no lock that a new worker needs.
    ours = ("rich.", "loky.", "QueueFeederThread")
    threads = [one for one in threading.enumerate() if not (type(one).__module__.startswith(ours) or one.name in ours)]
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


# Runs tasks on a Dask cluster, once it is seen to have workers and this very sealpop.

# Seconds without any worker. A batch queue's may be a long time coming.
WAIT, QUEUE_WAIT = 20.0, 6 * 3600.0
WAIT_VARIABLE = "SEALPOP_WORKER_WAIT"

# A version, and a digest of the code, which tells two checkouts of one version apart. None if there is no sealpop.
type Installed = tuple[str, str] | None


def _errands() -> tuple[Callable[[], Installed], Callable[[Installed, bytes, int], tuple[Installed, Any]]]:
    """Local functions are sent whole, so these two run where sealpop is missing. They use nothing of this module."""

    def installed() -> Any:
        import hashlib
        from importlib import metadata, util
        from pathlib import Path

        if (spec := util.find_spec("sealpop")) is None or spec.origin is None:
            return None
        files = sorted(Path(spec.origin).parent.rglob("*.py"), key=Path.as_posix)
        code = hashlib.sha256(b"".join(file.read_bytes().replace(b"\r", b"") for file in files)).hexdigest()[:8]
        return next((one.version for one in metadata.distributions(name="sealpop")), "of no version"), code

    def run_if_same(wanted: Any, pickled: bytes, index: int) -> Any:
        import pickle

        if (here := installed()) != wanted:
            return here, None
        run, task = pickle.loads(pickled)
        return here, run(task, index)

    return installed, run_if_same


def installed() -> Installed:
    return _errands()[0]()


class DaskPool(Pool):
    """Workers of a Dask scheduler. Results come back here, so no shared disk is needed."""

    def __init__(self, address: str, announce: Callable[[str], None]) -> None:
        super().__init__()
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask: install sealpop with its `cluster` extra.") from None
        try:
            self._client: Any = Client(address, timeout="10s", set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
        self._address, self._announce = address, announce
        ask, self._run_if_same = _errands()
        self._own = installed()
        try:
            self._require_same_python()
            self._require_same(self._client.run_on_scheduler(ask), "The scheduler")
            self._wait_for_workers(InputError)
            for worker, reply in self._client.run(ask, on_error="ignore").items():
                self._require_same(reply, f"The worker {worker}")
        except BaseException:
            self.close()
            raise

    def _require_same_python(self) -> None:
        versions, ours = self._client.get_versions(), "{}.{}".format(*sys.version_info)
        for name, theirs in {"The scheduler": versions["scheduler"], **versions["workers"]}.items():
            if not (python := theirs["packages"]["python"]).startswith(f"{ours}."):
                raise InputError(f"{name} runs Python {python}, and this is {ours}. Start the cluster with the same.")

    def _require_same(self, theirs: Installed, who: str) -> None:
        if theirs != self._own:
            has, ours = (
                "no sealpop" if one is None else "sealpop {} (code {})".format(*one) for one in (theirs, self._own)
            )
            raise InputError(
                f"{who} of the cluster at {self._address} has {has}, and this is {ours}. Install this same version "
                "for the scheduler and every worker, and start them again."
            )

    def _wait_for_workers(self, failure: type[Exception]) -> None:
        if self._client.nthreads():
            return
        manager = self._client.get_metadata(["cluster-manager-info"], {}).get("type", "LocalCluster")
        try:
            wait = float(os.environ.get(WAIT_VARIABLE) or (WAIT if manager.endswith("LocalCluster") else QUEUE_WAIT))
        except ValueError:
            raise InputError(f"{WAIT_VARIABLE} must be a number of seconds.") from None
        self._announce(f"The cluster at {self._address} has no workers. Waiting up to {wait:,.0f} s for one ...")
        deadline = time.monotonic() + wait
        while not self._client.nthreads():
            if not time.monotonic() < deadline:
                raise failure(
                    f"The cluster at {self._address} has had no workers for {wait:,.0f} s. Start some (`dask worker "
                    f"{self._address}`), or set {WAIT_VARIABLE} to wait longer. {RESUME}."
                )
            time.sleep(0.2)

    def map(self, task: Task, indices: Sequence[int]) -> Iterator[tuple[int, Any]]:
        import cloudpickle
        from distributed import KilledWorker, as_completed

        # A worker that joins later is checked with each task, before it unpickles any of sealpop.
        errand = self._run_if_same, self._own, cloudpickle.dumps((run_timed, task))
        try:
            running = {self._client.submit(*errand, index, pure=False): index for index in indices}
            finished, looked = as_completed(list(running), loop=self._client.loop), time.monotonic()
            while running:
                if finished.has_ready():
                    future = next(finished)
                    returned, timed = future.result()
                    self._require_same(returned, "A worker")
                    result, span = timed
                    self.clocks.record(span)
                    yield running.pop(future), result
                    future.release()
                elif time.monotonic() - looked > 2:
                    self._wait_for_workers(FitError)
                    looked = time.monotonic()
                else:
                    time.sleep(0.01)
        except (KilledWorker, CancelledError, OSError) as error:
            raise FitError(f"The cluster lost a run ({error}). {RESUME}.") from None
        except RuntimeError as error:
            if self._client.status == "running":
                raise
            raise FitError(f"The cluster's scheduler has gone ({error}). {RESUME}.") from None

    def close(self) -> None:
        self._client.close()
