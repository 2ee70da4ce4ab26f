"""A model as a `pm.Model`, and the `pymc` engine, which is `pm.sample` on it."""

from sealpop.engines.nuts import Nuts
from sealpop.job import Job
from sealpop.results import Fit
from sealpop.runs import Runner


class PyMC(Nuts):
    """Its chains are of the same relaxation as those of `nuts`, and are judged alike."""

    name, title = "pymc", "PyMC"

    def sample(self, job: Job, runner: Runner) -> Fit:
        from sealpop.engines.pymc.sampler import fit_pymc

        return fit_pymc(job.model, job.ess or 1000, job.seed, runner)
