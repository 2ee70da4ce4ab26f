"""The ensemble Kalman filter as an engine."""

from dataclasses import replace
from functools import partial
from typing import Any

from sealpop import limits
from sealpop.engines.algorithm import Output
from sealpop.engines.algorithm.pooling import pool
from sealpop.engines.engine import Engine
from sealpop.engines.rivals.running import run_rival
from sealpop.job import Job
from sealpop.results import Fit
from sealpop.runs import Runner

ENSEMBLES, MEMBERS = 16, 1000


class Enkf(Engine):
    name, title = "enkf", "the ensemble Kalman filter"
    reads = ("runs", "particles")
    effort = ("particles", 100)
    quick_rows = limits.LONG
    diagnosis = (
        "{runs} independent ensembles of {members:,} members, whose spread gives the Monte Carlo errors.",
        "Those errors leave out the bias of its linear updates.",
    )

    def sample(self, job: Job, runner: Runner) -> Fit:
        from sealpop.engines.rivals.enkf import enkf  # It needs scipy.stats, which is slow to import.

        members = job.particles or MEMBERS
        task, runs = partial(run_rival, self.name, enkf, job, members), range(job.runs or ENSEMBLES)
        saved = dict(runner.run(self.name, task, runs, f"enkf with {members:,} members"))
        outputs = [Output.of(saved[run]) for run in runs]
        fit = pool(self.name, job.model, outputs, job.seed, False, f"Try --particles {10 * members}")
        caution = (
            "The ensemble Kalman filter is approximate, however many members it has, and a parameter that only sets a "
            "variance keeps its prior. `compare --engines exact,enkf` shows how far off it is."
        )
        diagnostics = fit.diagnostics | {"members": members, "approximate": True, "notes": [caution]}
        return replace(fit, settings=self.settings(job) | {"runs": len(outputs)}, diagnostics=diagnostics)

    def settings(self, job: Job) -> dict[str, Any]:
        return {"members": job.particles or MEMBERS}

    def memory(self, job: Job) -> float:
        """Each member's whole path in the runs at hand, and what outputs keep of it in all."""
        numbers = job.model.counts.values.size * (4 * job.model.sizes[0] + 3 * (job.runs or ENSEMBLES))
        return 8.0 * (job.particles or MEMBERS) * numbers
