"""The `liu-west` engine: the paper's filter, in NumPy or compiled."""

from collections.abc import Callable
from typing import Any

from sealpop.engines.engine import Engine
from sealpop.job import Job
from sealpop.options import FilterOptions
from sealpop.results import Fit
from sealpop.runs import Runner

RUNS = 16


class LiuWest(Engine):
    name, title = "liu-west", "the Liu-West filter"
    reads = ("runs", *FilterOptions.__annotations__)
    light = {"particles": 20_000}  # noqa: RUF012
    effort, tends_to = ("particles", 4000), "limit"
    diagnosis = (
        "{runs} independent runs, which count as {effective_runs:.1f} once weighted by their evidence.",
        "Their final particles descend from {unique_ancestors:,} unique ancestors, with an ancestral ESS of "
        "{ancestral_ess:,.1f}. That, and not the weights' ESS of {weight_ess:,.0f}, is how many independent draws they "
        "amount to.",
    )

    def __init__(self, advice: Callable[[], str] = str) -> None:
        """`advice` says how many particles a fit needs. It is asked only if they fall short."""
        self.advice = advice

    def sample(self, job: Job, runner: Runner) -> Fit:
        from sealpop.engines.liu_west.pooling import fit_filter

        return fit_filter(job.model, job.filter, job.runs or RUNS, job.seed, runner, self.advice)

    def settings(self, job: Job) -> dict[str, Any]:
        return job.filter.identity()

    def memory(self, job: Job) -> float:
        model = job.model
        years, regions = model.counts.values.shape
        # Paths are pruned only in years that resample.
        stored = years if job.filter.tempering == 0 else 8 + (~model.observed.informed).sum()
        numbers = regions * (2 * model.sizes[0] + stored) + 4 * len(model.priors.labels) + 24
        return 8.0 * numbers * job.filter.particles * job.at_once(job.runs or RUNS)

    def gives_evidence(self, job: Job) -> bool:
        return job.filter.weighs_rightly
