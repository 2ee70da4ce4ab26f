"""The `exact` engine: importance sampling of the discrete model, with no smoothing and no relaxation.

Every binomial is its exact quantile at some normal noise z, so a population's path is a function
of the parameters θ and z. The sampler proposes both, and weights them by the exact model:

- `linearise` runs an extended Kalman filter, which approximates the likelihood of θ;
- `adapt` anneals from the prior to a `mixture` close to the posterior of θ, and of any
  first-year z that the `space` adds to it, with a `warp` against skew where regions are coupled;
- `guide` turns the linearisation into a proposal for each year's z that heeds all later counts;
- `guided` draws exact paths from that proposal, as many as `effort` asks, giving an unbiased likelihood;
- `sampler` repeats this until the ESS is reached.

The approximations decide only how efficient the sampler is. The weights correct for all of them.
"""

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
