"""Runs tasks on a Dask cluster, once it is seen to have workers and this very sealpop."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from sealpop.errors import FitError, InputError
from sealpop.runs.pools import RESUME, Pool, Task, run_timed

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

        if (found := installed()) != wanted:
            return found, None
        run, task = pickle.loads(pickled)
        return found, run(task, index)

    return installed, run_if_same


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
        installed, self._run_if_same = _errands()
        self._own = installed()
        try:
            self._require_same_python()
            self._require_same(self._client.run_on_scheduler(installed), "The scheduler")
            self._wait_for_workers(InputError)
            for worker, found in self._client.run(installed, on_error="ignore").items():
                self._require_same(found, f"The worker {worker}")
        except BaseException:
            self.close()
            raise

    def _require_same_python(self) -> None:
        versions, own = self._client.get_versions(), "{}.{}".format(*sys.version_info)
        for name, found in {"The scheduler": versions["scheduler"], **versions["workers"]}.items():
            if not (python := found["packages"]["python"]).startswith(f"{own}."):
                raise InputError(f"{name} runs Python {python}, and this is {own}. Start the cluster with the same.")

    def _require_same(self, found: Installed, who: str) -> None:
        if found != self._own:
            has, own = (
                "no sealpop" if one is None else "sealpop {} (code {})".format(*one) for one in (found, self._own)
            )
            raise InputError(
                f"{who} of the cluster at {self._address} has {has}, and this is {own}. Install this same version "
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
                    found, timed = future.result()
                    self._require_same(found, "A worker")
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
