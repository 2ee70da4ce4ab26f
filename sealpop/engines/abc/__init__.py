"""The `abc` engine: approximate Bayesian computation, by PyMC's SMC on summaries that are learned from simulations."""

from collections.abc import Collection, Mapping
from typing import Any

from sealpop import limits
from sealpop.arguments import warn_unused
from sealpop.engines.engine import Engine
from sealpop.job import Job
from sealpop.options import MAX_ABC_PARTICLES
from sealpop.results import Fit
from sealpop.runs import Runner

RUNS = 8


class Abc(Engine):
    name, title = "abc", "SMC-ABC"
    reads = ("runs", "particles", "abc_particles", "tolerance", "summaries")
    effort = ("particles", 125)
    quick_rows = limits.LONG
    diagnosis = (
        "{runs} independent runs reached a tolerance of {tolerance_reached:.2g} in at most {stages} stages, accepting "
        "{acceptance:.1%} of their last moves.",
        "ABC matches only summaries of the data, so it is approximate.",
    )

    def sample(self, job: Job, runner: Runner) -> Fit:
        from sealpop.engines.abc.sampler import fit_abc

        return fit_abc(job.model, job.abc_particles, job.tolerance, job.runs or RUNS, job.seed, runner, job.summaries)

    def settings(self, job: Job) -> dict[str, Any]:
        settings = {"abc_particles": job.abc_particles, "tolerance": job.tolerance}
        if job.summaries is None:
            return settings
        from sealpop.engines.abc.sampler import summaries_digest

        return settings | {"summaries": summaries_digest(job.model, job.summaries)}

    def memory(self, job: Job) -> float:
        """Each worker holds a table of simulations, and the regressions on it."""
        runs, cells = job.runs or RUNS, job.model.counts.values.size + 10
        return cells * (60.0 * runs * job.abc_particles + 2500.0 * min(job.abc_particles, 2000) * job.at_once(runs))

    def warn_idle(self, given: Mapping[str, Any], beside: Collection[str]) -> None:
        if "particles" in given and "particles" not in beside:
            if "abc_particles" in given:
                warn_unused(["particles"], "beside abc_particles")
            elif given["particles"] > MAX_ABC_PARTICLES:
                warn_unused(["particles"], f"on ABC beyond {MAX_ABC_PARTICLES:,}, which it will use")
