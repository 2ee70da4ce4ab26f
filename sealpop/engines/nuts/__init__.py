"""The `nuts` engine: nutpie's No-U-Turn sampler on our own compiled density of the relaxation. It needs no PyMC."""

from typing import Any

from sealpop import limits
from sealpop.engines.engine import Engine, FilterKind
from sealpop.job import Job
from sealpop.models.rehearsal import require_gradients
from sealpop.results import Fit
from sealpop.runs import Runner


class Nuts(Engine):
    name, title = "nuts", "NUTS"
    light = {"ess": limits.ROUGH_ESS}  # noqa: RUF012
    # A trajectory may need a step for every row, so the work can grow with their square.
    quick_rows = 2000
    diagnosis = (
        "{chains} chains, with R-hat at most {max_rhat:.3f} (under 1.01 means they agree), a bulk ESS of at least "
        "{min_bulk_ess:,.0f} for each parameter, and {divergences} divergences.",
        "They were drawn by {sampler}.",
    )

    def identity(self, job: Job) -> dict[str, Any]:
        require_gradients(job.model, "NUTS")
        return super().identity(job)

    def sample(self, job: Job, runner: Runner) -> Fit:
        from sealpop.engines.nuts.sampler import fit_nuts

        return fit_nuts(job.model, job.ess or 1000, job.seed, runner)

    def memory(self, job: Job) -> float:
        return 8.0 * 5000 * 4 * job.model.sizes[2] * job.model.counts.values.size + super().memory(job) / 2

    def second_opinions(self, job: Job) -> tuple[FilterKind, ...]:
        return "plain", "guided"
