"""The rivals as engines: their sizes, their independent runs, and their checks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sealpop.engines.algorithm import Algorithm, Output
from sealpop.engines.algorithm.engine import run_all
from sealpop.engines.algorithm.loading import Function
from sealpop.engines.algorithm.pooling import pool
from sealpop.engines.engine import Engine
from sealpop.engines.rivals.enkf import enkf
from sealpop.errors import AlgorithmError, FitError, InputError
from sealpop.job import Job
from sealpop.results import Fit
from sealpop.runs import Runner

ENSEMBLES, MEMBERS = 16, 1000
# A covariance needs two.
FEWEST_MEMBERS = 2


class Enkf(Engine):
    name, title = "enkf", "the ensemble Kalman filter"
    reads = ("runs", "particles")
    effort = ("particles", 100)
    diagnosis = (
        "{runs} independent ensembles of {members:,} members, whose spread gives the Monte Carlo errors.",
        "Those errors leave out the bias of its linear updates.",
    )

    def sample(self, job: Job, runner: Runner) -> Fit:
        members = job.particles or MEMBERS
        outputs = _run(self.name, enkf, job, members, range(job.runs or ENSEMBLES), runner)
        fit = pool(self.name, job.model, outputs, job.seed, False, f"Raise --particles from {members:,}")
        caution = (
            "The ensemble Kalman filter is approximate, however many members it has, and a parameter that only sets a "
            "variance keeps its prior. `compare --engines exact,enkf` shows how far off it is."
        )
        diagnostics = fit.diagnostics | {"members": members, "approximate": True, "notes": [caution]}
        return replace(fit, settings=self.settings(job) | {"runs": len(outputs)}, diagnostics=diagnostics)

    def settings(self, job: Job) -> dict[str, Any]:
        if (job.particles or MEMBERS) < FEWEST_MEMBERS:
            raise InputError(f"The ensemble Kalman filter needs at least {FEWEST_MEMBERS} --particles.")
        return {"members": job.particles or MEMBERS}

    def memory(self, job: Job) -> float:
        """Each member's whole path in the runs at hand, and what outputs keep of it in all."""
        numbers = job.model.counts.values.size * (4 * job.model.sizes[0] + 3 * (job.runs or ENSEMBLES))
        return 8.0 * (job.particles or MEMBERS) * numbers


def _run(name: str, function: Function, job: Job, particles: int, runs: Sequence[int], runner: Runner) -> list[Output]:
    """Saved under `name`. A failure here is the fit's, and no fault in a user's code."""
    try:
        return run_all(Algorithm(function, name, digest=""), job, particles, runs, runner, name)
    except AlgorithmError as error:
        raise FitError(str(error)) from error
