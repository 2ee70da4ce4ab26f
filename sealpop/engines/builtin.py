"""Our own engines. To add one, write its class here and list it at the end.

Each imports its method only when it runs.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from sealpop import limits
from sealpop.arguments import warn_unused
from sealpop.engines.algorithm import Task
from sealpop.engines.engine import Engine, FilterKind
from sealpop.engines.rivals import Enkf, Pmmh, Smc2, fit_pooled
from sealpop.errors import InputError
from sealpop.job import DECIDING, DECIDING_IF_MISREAD, FILTER_RUNS, Job
from sealpop.models.loading import holding, load_model
from sealpop.models.probing import require_gradients
from sealpop.models.seals.model import SealModel
from sealpop.models.translated import Translated, is_pymcs_own
from sealpop.options import DEFAULT, FilterOptions
from sealpop.results import Fit
from sealpop.runs import Runner

# The plain filter is some twenty times slower than the compiled one.
REFERENCE_PARTICLES = 50_000


class Exact(Engine):
    name, title = "exact", "the exact engine"
    diagnosis = (
        "About {draws:,} independent weighted draws, with an ESS of at least {min_ess:,.0f} for each parameter.",
        "Pareto k is {pareto_k:.2f} (under 0.7 means that no few draws dominate).",
    )

    def sample(self, job: Job, runner: Runner) -> Fit:
        from sealpop.smc.exact import fit_exact

        return fit_exact(job.model, job.ess, job.seed, runner)

    def gives_evidence(self, job: Job) -> bool:
        return True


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
        from sealpop.pymc.nuts import fit_nuts

        return fit_nuts(job.model, job.ess or DEFAULT["ess"], job.seed, runner)

    def memory(self, job: Job) -> float:
        return 8.0 * 5000 * 4 * job.model.sizes[2] * job.model.counts.values.size + super().memory(job) / 2

    def second_opinions(self, job: Job) -> tuple[FilterKind, ...]:
        return "bootstrap", "twisted"


class PyMC(Nuts):
    """Its chains are of the same relaxation as those of `nuts`, and are judged alike."""

    name, title = "pymc", "PyMC"
    reads = ("ess", "pure")
    runs_aside = True

    def identity(self, job: Job) -> dict[str, Any]:
        """PyMC has other steps for the discrete variables of a model of its own."""
        return Engine.identity(self, job) if is_pymcs_own(job.model) else super().identity(job)

    def settings(self, job: Job) -> dict[str, Any]:
        return {"pure": True} if job.pure else {}

    def sample(self, job: Job, runner: Runner) -> Fit:
        from sealpop.pymc.sampler import fit_own, fit_pymc

        if isinstance(job.model, Translated) and is_pymcs_own(job.model):
            return fit_own(job.model, job.ess or DEFAULT["ess"], job.seed, runner)
        return fit_pymc(job.model, job.ess or DEFAULT["ess"], job.seed, runner, job.pure)


def first_runs(ess: int) -> int:
    """More are added if these fall short."""
    return 12 if ess > 500 else 8


class Limit(Engine):
    name, title = "limit", "the filter's limit"
    is_limit = True
    reads = ("ess", *DECIDING, *DECIDING_IF_MISREAD)
    # Each particle holds a jitter for every row, and each move runs through them all.
    quick_rows = limits.LONG

    def sample(self, job: Job, runner: Runner) -> Fit:
        from sealpop.smc.limit.sampler import fit_limit

        ess = job.ess or DEFAULT["ess"]
        return fit_limit(job.model, job.filter, ess, first_runs(ess), job.seed, runner)

    def settings(self, job: Job) -> dict[str, Any]:
        return job.filter.deciding()

    def memory(self, job: Job) -> float:
        """Each worker holds a few copies of every particle's jitter and parameters in each row, and then its path."""
        counts, drifting = job.model.counts, len(job.model.priors.labels) * (job.filter.discount < 1)
        each = 100_000.0 * (drifting * len(counts.years) + counts.values.size / 2)
        return super().memory(job) + each * job.at_once(first_runs(job.ess or DEFAULT["ess"]))

    def gives_evidence(self, job: Job) -> bool:
        return job.filter.weighs_rightly

    def second_opinions(self, job: Job) -> tuple[FilterKind, ...]:
        return ("bootstrap",) if job.filter.discount == 1 and job.filter.weighs_rightly else ()

    def warn_idle(self, given: Mapping[str, Any], beside: Collection[str]) -> None:
        if given.get("correct_tempering", True) and not given.get("drop_weights") and given.get("tempering") != 0:
            idle = (name for name in given if name in DECIDING_IF_MISREAD and name not in beside)
            warn_unused(idle, "on the limit of a filter whose weights are correct")


class LiuWestEngine(Engine):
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
        from sealpop.smc.liu_west.filter import fit_filter

        return fit_filter(job.model, job.filter, job.runs or FILTER_RUNS, job.seed, runner, self.advice)

    def settings(self, job: Job) -> dict[str, Any]:
        return job.filter.identity()

    def memory(self, job: Job) -> float:
        return job.filter.bytes_each(job.model) * job.filter.particles * job.at_once(job.runs or FILTER_RUNS)

    def gives_evidence(self, job: Job) -> bool:
        return job.filter.weighs_rightly


ABC_RUNS = 8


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

        return fit_abc(
            job.model, job.abc_particles, job.tolerance, job.runs or ABC_RUNS, job.seed, runner, job.summaries
        )

    def settings(self, job: Job) -> dict[str, Any]:
        settings = {"abc_particles": job.abc_particles, "tolerance": job.tolerance}
        if job.summaries is None:
            return settings
        from sealpop.engines.abc.sampler import summaries_digest

        return settings | {"summaries": summaries_digest(job.model, job.summaries)}

    def memory(self, job: Job) -> float:
        """Each worker holds a table of simulations, and the regressions on it."""
        runs, cells = job.runs or ABC_RUNS, job.model.counts.values.size + 10
        return cells * (60.0 * runs * job.abc_particles + 2500.0 * min(job.abc_particles, 2000) * job.at_once(runs))

    def warn_idle(self, given: Mapping[str, Any], beside: Collection[str]) -> None:
        if "particles" in given and "particles" not in beside:
            if "abc_particles" in given:
                warn_unused(["particles"], "beside abc_particles")
            elif given["particles"] > limits.ABC_PARTICLES:
                warn_unused(["particles"], f"on ABC beyond {limits.ABC_PARTICLES:,}, which it will use")


class ReferenceFilter(Engine):
    """The plain NumPy filter of `sealpop.reference`, which knows only the British model."""

    name, title = "reference", "the reference filter"
    reads = ("runs", "particles", "discount")
    light = {"particles": 20_000}  # noqa: RUF012
    effort, tends_to = ("particles", 4000), "limit"
    diagnosis = ("{runs} independent runs, which count as {effective_runs:.1f} once weighted by their evidence.",)

    def sample(self, job: Job, runner: Runner) -> Fit:
        from sealpop.reference.filter import run

        model, (particles, discount) = job.model, self.settings(job).values()
        counts, fixed = (
            pd.DataFrame(model.counts.values, model.counts.years, model.counts.regions),
            model.priors.fixed_by_label,
        )

        def reference_filter(task: Task) -> dict[str, Any]:
            return run(counts, particles, task.rng, fixed, discount, bool(model.surveys))._asdict()

        fit = fit_pooled(self.name, reference_filter, job, runner, particles, job.runs or FILTER_RUNS, by_evidence=True)
        return replace(fit, settings=self.settings(job) | {"runs": fit.diagnostics["runs"]})

    def identity(self, job: Job) -> dict[str, Any]:
        from sealpop.reference.model import CHI_SCALE

        model = job.model
        if isinstance(model, SealModel) and set(model.counts.regions) <= set(CHI_SCALE):
            british = holding(load_model(pups=model.counts, survey=bool(model.surveys)), model.priors.fixed_by_label)
            if replace(british, name=model.name).describe() == model.describe():
                return super().identity(job)
        raise InputError(
            "The reference filter is written for the British model, with its own regions and priors. For any other "
            "model, --engine liu-west is the same filter."
        )

    def settings(self, job: Job) -> dict[str, Any]:
        return {"particles": job.particles or REFERENCE_PARTICLES, "discount": job.filter.discount}

    def memory(self, job: Job) -> float:
        """Every particle holds its whole path, which resampling copies."""
        return (
            64.0 * self.settings(job)["particles"] * job.model.counts.values.size * job.at_once(job.runs or FILTER_RUNS)
        )

    def gives_evidence(self, job: Job) -> bool:
        return True


# In order of preference as the reference of a comparison.
ENGINES: dict[str, Engine] = {
    engine.name: engine
    for engine in (Exact(), Pmmh(), Smc2(), Nuts(), PyMC(), Limit(), LiuWestEngine(), ReferenceFilter(), Abc(), Enkf())
}
