"""The `exact` engine. Its method is in the package `exact`, which other engines build on."""

from sealpop.engines.engine import Engine
from sealpop.job import Job
from sealpop.results import Fit
from sealpop.runs import Runner


class Exact(Engine):
    name, title = "exact", "the exact engine"
    diagnosis = (
        "About {draws:,} independent weighted draws, with an ESS of at least {min_ess:,.0f} for each parameter.",
        "Pareto k is {pareto_k:.2f} (under 0.7 means that no few draws dominate).",
    )

    def sample(self, job: Job, runner: Runner) -> Fit:
        from sealpop.engines.exact.sampler import fit_exact

        return fit_exact(job.model, job.ess, job.seed, runner)

    def gives_evidence(self, job: Job) -> bool:
        return True
