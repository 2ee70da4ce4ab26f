"""The `limit` engine: what the filter would give with infinitely many particles. docs/limit.md derives it.

In that limit the filter samples an ordinary state-space model:

- `drift`: its parameters drift, by a kernel made from that same model's filtering mean and covariance;
- `reading`: its paths are weighed by the likelihood or, if step 4e is read wrongly, by a known other rule.

It is sampled a year at a time, since each year's kernel needs the year before's posterior:

- `sequence` is one run of resample-move SMC, whose particles are the first parameters and every year's jitter;
- `moves` renews those particles, and `states` sums the states out of them and then draws exact paths;
- `planning` prepares what the runs share, `sampler` pools them, and `yearly` tabulates what they learnt.
"""

from collections.abc import Collection, Mapping
from typing import Any

from sealpop import limits
from sealpop.arguments import warn_unused
from sealpop.engines.engine import Engine, FilterKind
from sealpop.filter_settings import DECIDING, DECIDING_IF_MISREAD
from sealpop.job import Job
from sealpop.results import Fit
from sealpop.runs import Runner

ESS = 1000


def first_runs(ess: int) -> int:
    """More are added if these fall short."""
    return 12 if ess > 500 else 8


class Limit(Engine):
    name, title = "limit", "the filter's limit"
    reads = ("ess", *DECIDING, *DECIDING_IF_MISREAD)
    # Each particle holds a jitter for every row, and each move runs through them all.
    quick_rows = limits.LONG

    def sample(self, job: Job, runner: Runner) -> Fit:
        from sealpop.engines.limit.sampler import fit_limit

        ess = job.ess or ESS
        return fit_limit(job.model, job.filter, ess, first_runs(ess), job.seed, runner)

    def settings(self, job: Job) -> dict[str, Any]:
        return job.filter.deciding()

    def memory(self, job: Job) -> float:
        """Each worker holds a few copies of every particle's jitter and parameters in each row, and then its path."""
        counts, drifting = job.model.counts, len(job.model.priors.labels) * (job.filter.discount < 1)
        each = 100_000.0 * (drifting * len(counts.years) + counts.values.size / 2)
        return super().memory(job) + each * job.at_once(first_runs(job.ess or ESS))

    def gives_evidence(self, job: Job) -> bool:
        return job.filter.weighs_rightly

    def second_opinions(self, job: Job) -> tuple[FilterKind, ...]:
        return ("plain",) if job.filter.discount == 1 and job.filter.weighs_rightly else ()

    def warn_idle(self, given: Mapping[str, Any], beside: Collection[str]) -> None:
        if given.get("correct_tempering", True) and not given.get("drop_weights") and given.get("tempering") != 0:
            idle = (name for name in given if name in DECIDING_IF_MISREAD and name not in beside)
            warn_unused(idle, "on the limit of a filter that weighs rightly")
