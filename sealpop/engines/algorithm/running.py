"""One run of an algorithm, stopped if it hangs, with whatever goes wrong put in words."""

import ctypes
import faulthandler
import signal
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import islice
from typing import Any

import numpy as np

from sealpop.data.scripts import place_of
from sealpop.engines.algorithm.loading import Algorithm, Command
from sealpop.engines.algorithm.output import Output, checked_output
from sealpop.engines.algorithm.task import Task, run_seed
from sealpop.errors import AlgorithmError, FitError, InputError
from sealpop.models import Model
from sealpop.runs.folder import Arrays

# Stops code that hangs, in the process where it runs.

# Seconds between interruptions, in case the code catches one.
AGAIN = 0.5
# Compiled code cannot be interrupted. It gets its time again, and at least these seconds, before the process ends.
GRACE = 30.0


class TimedOut(BaseException):
    """Not an `Exception`, so that `except Exception` lets it through."""


def time_limit(seconds: float) -> AbstractContextManager[None]:
    """Raises `TimedOut` within the block."""
    has_alarm = hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()
    return _by_alarm(seconds) if has_alarm else _by_thread(seconds)


@contextmanager
def _by_alarm(seconds: float) -> Iterator[None]:
    """A signal also ends a sleep or a wait."""

    def interrupt(*_: Any) -> None:
        raise TimedOut

    with suppress(OSError, ValueError, RuntimeError):  # There may be no standard error to say where it hung.
        faulthandler.dump_traceback_later(seconds + max(seconds, GRACE), file=sys.__stderr__ or 2, exit=True)
    handler, started = signal.signal(signal.SIGALRM, interrupt), time.monotonic()
    earlier, interval = signal.setitimer(signal.ITIMER_REAL, seconds, AGAIN)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL if handler is None else handler)
        faulthandler.cancel_dump_traceback_later()
        if earlier:
            signal.setitimer(signal.ITIMER_REAL, max(earlier - (time.monotonic() - started), 1e-6), interval)


@contextmanager
def _by_thread(seconds: float) -> Iterator[None]:
    """For Windows, and the threads of a Dask worker. It takes effect when Python code next runs."""
    target, done, lock = ctypes.c_ulong(threading.get_ident()), threading.Event(), threading.Lock()

    def watch() -> None:
        wait = seconds
        while not done.wait(wait):
            with lock:
                if not done.is_set():
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(target, ctypes.py_object(TimedOut))
            wait = AGAIN

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        with lock:
            done.set()


# Runs of an algorithm, with whatever goes wrong in them put into words.


def run_algorithm(
    algorithm: Algorithm, model: Model, fixed: Mapping[str, float], particles: int, seed: int, run: int
) -> Arrays:
    """Run number `run` of a job, as `Output.of` reads it. Raises an `AlgorithmError` if it goes wrong.

    With all but `run` given by `functools.partial`, this is a task for a `Runner`.
    """
    task = Task.of(model, fixed, particles, run_seed(seed, run), **algorithm.task_fields)
    return call(algorithm, model, run, [task])[0].arrays()


def call(algorithm: Algorithm, model: Model, run: int, tasks: Iterable[Task]) -> list[Output]:
    """One call, for the tasks of this run and those after it. A function serves the first, and a program any number."""
    function = algorithm.function
    asked = list(tasks if isinstance(function, Command) else islice(tasks, 1))
    task, parameters = asked[0], dict(asked[0].parameters)

    def failure(what: str, place: int = 0, **fields: Any) -> AlgorithmError:
        opening = f"In run {run + place} (seed {asked[place].seed}), {algorithm.name}"
        return AlgorithmError(f"{opening} {what}", run=run + place, **fields)

    try:
        with time_limit(algorithm.timeout):
            returned = function.serve(asked) if isinstance(function, Command) else [function(task)]
    except TimedOut as error:
        raise failure(
            f"timed out: it was still running{place_of(error)} after {algorithm.timeout:g} s, and was stopped. "
            "If it only needs longer, raise --timeout.",
            timed_out=True,
        ) from None
    except (InputError, FitError) as error:
        raise failure(f"failed{place_of(error)}. {error}") from error
    except (Exception, SystemExit) as error:  # Users' code may fail in any way.
        unset = isinstance(error, KeyError) and any(name in task.model.names for name in error.args)
        hint = ". That parameter is not fixed here, so task.parameters lacks it." if unset else ""
        raise failure(f"raised {type(error).__name__}{place_of(error)}: {str(error) or 'no message'}{hint}") from error
    if not np.array_equal(task.data, model.observed.counts.values, equal_nan=True):
        raise failure("changed its input, task.data. Work on a copy.")
    if task.parameters.keys() != parameters.keys() or any(task.parameters[k] is not x for k, x in parameters.items()):
        raise failure("changed its input, task.parameters. Work on a copy.")
    outputs: list[Output] = []
    for one in returned:
        try:
            outputs.append(checked_output(one, model))
        except InputError as error:
            raise failure(f"returned {error}", len(outputs), row=error.row) from None
    return outputs
