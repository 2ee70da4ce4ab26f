"""One run of an algorithm, with whatever goes wrong in it put into words."""

import traceback
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from sealpop.engines.algorithm.digest import is_users
from sealpop.engines.algorithm.loading import Algorithm
from sealpop.engines.algorithm.output import checked_output
from sealpop.engines.algorithm.task import Task, run_seed
from sealpop.engines.algorithm.timeout import TimedOut, time_limit
from sealpop.errors import AlgorithmError, FitError, InputError
from sealpop.models import Model
from sealpop.runs.folder import Arrays


def run_algorithm(
    algorithm: Algorithm, model: Model, fixed: Mapping[str, float], particles: int, seed: int, run: int
) -> Arrays:
    """Run number `run` of a job, as `Output.of` reads it. Raises an `AlgorithmError` if it goes wrong.

    With all but `run` given by `functools.partial`, this is a task for a `Runner`.
    """
    task = Task.of(model, fixed, particles, run_seed(seed, run))
    parameters = dict(task.parameters)

    def failure(what: str) -> AlgorithmError:
        return AlgorithmError(f"In run {run} (seed {task.seed}), {algorithm.name} {what}")

    try:
        with time_limit(algorithm.timeout):
            returned = algorithm.function(task)
    except TimedOut as error:
        raise failure(
            f"timed out: it was still running{_place(error)} after {algorithm.timeout:g} s, and was stopped. "
            "If it only needs longer, raise --timeout."
        ) from None
    except (InputError, FitError) as error:
        raise failure(f"failed{_place(error)}. {error}") from error
    except (Exception, SystemExit) as error:  # Users' code may fail in any way.
        unset = isinstance(error, KeyError) and any(name in task.model.names for name in error.args)
        hint = ". That parameter is not fixed here, so task.parameters lacks it." * unset
        raise failure(f"raised {type(error).__name__}{_place(error)}: {str(error) or 'no message'}{hint}") from error
    if not np.array_equal(task.data, model.observed.counts.values, equal_nan=True):
        raise failure("changed its input, task.data. Work on a copy.")
    if task.parameters.keys() != parameters.keys() or any(task.parameters[k] is not x for k, x in parameters.items()):
        raise failure("changed its input, task.parameters. Work on a copy.")
    try:
        return checked_output(returned, model).arrays()
    except InputError as error:
        raise failure(f"returned {error}") from None


def _place(error: BaseException) -> str:
    """The last line of the user's own code that it passed through."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if is_users(frame.filename)]
    return f" at line {frames[-1].lineno} of {Path(frames[-1].filename).name}" if frames else ""
