"""One run of a rival, as of any algorithm."""

from sealpop.engines.algorithm import Algorithm, run_algorithm
from sealpop.engines.algorithm.loading import LONGEST_TIMEOUT, Function
from sealpop.errors import AlgorithmError, FitError
from sealpop.job import Job
from sealpop.runs.folder import Arrays


def run_rival(name: str, function: Function, job: Job, particles: int, run: int) -> Arrays:
    """A failure here is the fit's, and no fault in a user's code."""
    try:
        return run_algorithm(Algorithm(function, name, "", LONGEST_TIMEOUT), job.model, {}, particles, job.seed, run)
    except AlgorithmError as error:
        raise FitError(str(error)) from error
