"""The engines of the standard methods in docs/engines.md: their sizes, runs and checks."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sealpop import limits
from sealpop.engines.algorithm import Algorithm, Output, Task, run_algorithm
from sealpop.engines.algorithm.engine import pool
from sealpop.engines.algorithm.loading import LONGEST_TIMEOUT, Function
from sealpop.engines.engine import Engine, FilterKind
from sealpop.errors import AlgorithmError, FitError
from sealpop.job import Job
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.options import DEFAULT
from sealpop.results import Fit, Posterior
from sealpop.results.outside import MAX_RHAT, check_chains
from sealpop.results.sample import Sample
from sealpop.results.wording import many
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.runner import more_runs
from sealpop.smc.budget.demand import bootstrap_particles
from sealpop.smc.exact import pilot_fit
from sealpop.smc.inner import Inner
from sealpop.smc.linearise import Linearisation
from sealpop.smc.pmmh import STEPS, Draws, adapt, pmmh
from sealpop.smc.sampler import MOST_SCATTER
from sealpop.smc.smc2 import smc2
from sealpop.smc.tuning import Estimator
from sealpop.smc.weights import log_mean_with_error


def run_rival(name: str, function: Function, job: Job, particles: int, run: int) -> Arrays:
    """A failure here is the fit's, and no fault in a user's code."""
    try:
        return run_algorithm(Algorithm(function, name, "", LONGEST_TIMEOUT), job.model, {}, particles, job.seed, run)
    except AlgorithmError as error:
        raise FitError(str(error)) from error


def fit_pooled(name: str, function: Function, job: Job, runner: Runner, size: int, runs: int, by_evidence: bool) -> Fit:
    """So many runs of this size, as one fit."""
    task = partial(run_rival, name, function, job, size)
    outputs = list(map(Output.of, runner.gather(name, task, range(runs), f"{name}, {runs} runs of {size:,}")))
    return pool(name, job.model, outputs, job.seed, by_evidence, f"Try --particles {10 * size}")


# How many particles a bootstrap filter needs across the posterior, found as a budget is: from a short exact fit.
#
# A sampler that uses such filters cannot tell this for itself. Where they are too noisy it seldom goes, and so never
# learns what it has missed.

PILOT_ESS, KEPT = 400, 512
# Of many independent regions, so many stand for all.
MOST_REGIONS = 4
# So many posterior draws are tried, with so many filters each. Above this SD of their log likelihoods, a draw is
# too noisy: most of the likelihood is then in estimates that are rarely made.
TRIED, REPEATS, NOISY = 128, 4, 5.0**0.5
# A share of noisy draws that may be left, and one that bears out a budget too large to try.
TOLERATED, HOPELESS = 0.01, 0.25
# Fewer particles would save no time, and with more a fit takes hours.
FEWEST, MOST = 16, 10_000
# The budget's figure is asymptotic, and can be set by paths too rare to matter. Above this, trials decide.
MOST_UNTRIED = 1024


def pilot(model: Model, asked: int | None, seed: int, runner: Runner, index: int) -> Arrays:
    """Posterior draws, the particles that they need, and the share of them that is too noisy with those `asked` for."""
    posterior = pilot_fit(model, PILOT_ESS, seed, runner)[0].posterior
    theta = posterior.theta[:, posterior.evenly(KEPT)].T
    unbounded = model.priors.unbound(theta.T).T
    distance = np.square((unbounded - unbounded.mean(axis=0)) / (unbounded.std(axis=0) + 1e-300)).sum(axis=1)
    budgeted = budgeted_particles(model, theta[distance.argmin()], seed)

    rng, tried = generator(seed, index), theta[:: KEPT // TRIED].T
    inner = Inner(int(np.clip(budgeted, FEWEST, MOST_UNTRIED)), 0)
    first = Estimator(Linearisation.untraced(model.without_surveys()), inner)

    def noisy_share(particles: int) -> float:
        with np.errstate(invalid="ignore"):
            return float(np.mean(~(first.sized(particles).trial(tried, rng, REPEATS).std(axis=1, ddof=1) < NOISY)))

    if budgeted > MOST and noisy_share(MOST_UNTRIED) > HOPELESS:
        particles = int(budgeted)
    else:
        particles = first.steadied(tried, rng, NOISY, MOST + 1, repeats=REPEATS, share=1 - TOLERATED).inner.particles
    missed = noisy_share(asked) if asked and asked < particles else 0.0
    figures = {"theta": theta, "budgeted": budgeted, "needed": float(particles), "missed": missed}
    return {name: np.asarray(x) for name, x in figures.items()}


def budgeted_particles(model: Model, theta: np.ndarray, seed: int) -> float:
    """For a relative variance of 1 in the likelihood. Where regions are filtered apart, their variances add."""
    regions = np.flatnonzero(model.in_likelihood.any(axis=0))
    if len(regions) < 2 or model.moves_together:
        return float(bootstrap_particles(model, theta, seed))
    some = regions[:: -(-len(regions) // MOST_REGIONS)]
    return len(regions) * float(np.mean([bootstrap_particles(_alone(model, region), theta, seed) for region in some]))


def _alone(model: Model, region: int) -> Model:
    """With only this region's counts in the likelihood."""
    others = model.in_likelihood & (np.arange(len(model.counts.regions)) != region)
    counts = replace(model.counts, values=np.where(others, np.nan, model.counts.values))
    return replace(model.without_surveys(), counts=counts)


# The engines with a particle filter for each value of the parameters: their sizes, runs and checks.

# Leaving out more of the posterior than this could move a mean by a tenth of an SD.
MOST_MISSED = 0.03
# A fit gives up at this many times the runs that should have reached its ESS.
PATIENCE = 6
# A chain that waits at one point for this share of all the steps has not seen enough such points to judge them.
LONGEST_WAIT = 0.05
# Chains whose R-hat is under this need only be longer, by this factor.
NEARLY_MIXED, LONGER = 1.05, 4
# A run of SMC² has this many values of the parameters for each parameter, within these bounds. With fewer, its
# proposals are too crude to follow a posterior that late data move, such as Orkney's.
OUTER_EACH, OUTER_BOUNDS = 128, (256, 2048)


class _Nested(Engine):
    reads = ("ess", "runs", "particles")
    effort = ("ess", 250)
    quick_rows = limits.LONG
    # The draws that a run is usually worth, and the runs that its errors and checks need.
    run_worth: int
    fewest_runs: int

    @abstractmethod
    def _sample(self, job: Job, runner: Runner, rough: Draws, particles: int, advice: str) -> Fit: ...

    def sample(self, job: Job, runner: Runner) -> Fit:
        task = partial(pilot, job.model, job.particles, _seed(job, 0), runner.saving_in(None))
        [(_, saved)] = runner.run("rival-pilot", task, [0], "Finding the particles needed", here=True)
        needed, missed = int(saved["needed"]), float(saved["missed"])
        if needed > MOST and not job.particles:
            raise FitError(
                f"{self.name} would need about {many(needed)} particles for each likelihood here, or more. Use "
                "--engine exact, whose particles are steered towards the data, or give --particles to run it anyway."
            )
        particles, ess = job.particles or needed, job.ess or DEFAULT["ess"]
        advice = f"Try --particles {max(needed, 2 * particles)}, or --engine exact"
        fit = self._sample(job, runner, (saved["theta"], np.zeros(len(saved["theta"]))), particles, advice)
        if missed > MOST_MISSED:
            problem = (
                f"With {particles:,} particles the likelihood is very noisy over {missed:.0%} of the posterior, so too "
                f"few draws come from there. {advice}."
            )
            fit = replace(fit, problems=(problem,), errors_hold=False)
        elif fit.converged and not (reached := fit.diagnostics["min_ess"]) >= ess:
            fit = replace(fit, problems=(f"Its least ESS is {reached:.0f}, short of {ess}. {advice}.",))
        sizes = {"particles": particles, "particles_needed": needed, "particles_budgeted": float(saved["budgeted"])}
        return replace(fit, settings={"ess": ess, "particles": particles}, diagnostics=fit.diagnostics | sizes)

    def settings(self, job: Job) -> dict[str, Any]:
        return {"inner_particles": job.particles}

    def gives_evidence(self, job: Job) -> bool:
        return True

    def second_opinions(self, job: Job) -> tuple[FilterKind, ...]:
        return "bootstrap", "twisted"

    def _first_runs(self, job: Job, length: int = 1) -> int:
        return max(-(-(job.ess or DEFAULT["ess"]) // (length * self.run_worth)), self.fewest_runs)

    def _until_ess(
        self,
        job: Job,
        runner: Runner,
        function: Function,
        particles: int,
        pooled: Callable[[list[Output]], Fit],
        length: int = 1,
    ) -> Fit:
        """Each run is `length` times the usual."""
        ess, first = job.ess or DEFAULT["ess"], self._first_runs(job, length)

        def judge(runs: list[Arrays]) -> tuple[Fit, int]:
            fit = pooled([Output.of(run) for run in runs])
            return fit, more_runs(len(runs), fit.diagnostics["min_ess"], ess, PATIENCE * first)

        task = partial(run_rival, self.name, function, job, particles)
        label = f"{self.name} with {particles:,} particles"
        return runner.until(self.name, task, max(job.runs or 0, first), judge, label)


class Pmmh(_Nested):
    name, title = "pmmh", "particle MCMC"
    run_worth, fewest_runs = 200, 4
    diagnosis = (
        "{chains} chains of {steps:,} steps, with {particles:,} particles for each likelihood.",
        "They accepted {acceptance:.0%} of their proposals, and have an ESS of at least {min_ess:,.0f} for each "
        "parameter. R-hat is at most {max_rhat:.3f}.",
    )

    def _sample(self, job: Job, runner: Runner, rough: Draws, particles: int, advice: str) -> Fit:
        def adapted(index: int) -> Arrays:
            theta, log_weight = adapt(Task.of(job.model, {}, particles, _seed(job, 1)), rough)
            return {"theta": theta, "log_weight": log_weight, "longer": np.array(LONGER)}

        [(_, saved)] = runner.run("pmmh-proposal", adapted, [0], "Adapting the proposal", here=True)
        chain = partial(pmmh, adapted=(saved["theta"], saved["log_weight"]))
        pooled = partial(self._pooled, job, advice)
        fit = self._until_ess(job, runner, chain, particles, pooled)
        # A fit that sealpop 0.3 began has no "longer", and resumes to the answer that it had.
        if "longer" not in saved or not MAX_RHAT < fit.diagnostics["max_rhat"] < NEARLY_MIXED:
            return fit
        # R-hat is about 1 + 1/ESS of half a chain, so more chains would not lower it.
        longer = partial(chain, steps=LONGER * STEPS)
        return self._until_ess(job, runner.within("longer"), longer, particles, pooled, LONGER)

    def _pooled(self, job: Job, advice: str, outputs: list[Output]) -> Fit:
        chains = [output.paths for output in outputs if output.paths is not None]
        if len(chains) < len(outputs):
            raise FitError(f"In a chain's whole warm-up, no particle could follow the data. {advice}.")
        sample, steps = Sample.join(chains), len(chains[0])
        posterior = Posterior.of_runs(job.model, chains, "chains")
        mixing, _ = check_chains(sample.theta, job.model.priors.labels, posterior.run)
        waits = np.diff(np.flatnonzero(np.diff(sample.theta, prepend=np.nan, append=np.nan).any(axis=0)))
        diagnostics = {"chains": len(chains), "max_rhat": np.inf} | mixing
        diagnostics |= {"steps": steps, "acceptance": len(waits) / len(sample), "longest_wait": int(waits.max())}
        problems = []
        if diagnostics["max_rhat"] > MAX_RHAT or waits.max() > LONGEST_WAIT * len(sample):
            problems.append(
                f"The chains stick, as they do where the likelihood is noisy: one waited {waits.max():,} of its "
                f"{steps:,} steps at one point, and R-hat is {diagnostics['max_rhat']:.3f}. {advice}."
            )
        log_evidence, mcse = log_mean_with_error(np.array([output.log_evidence for output in outputs]))
        return Fit(
            engine=self.name,
            posterior=posterior,
            diagnostics=diagnostics | {"min_ess": posterior.least_ess},
            problems=tuple(problems),
            errors_hold=not problems,
            log_evidence=log_evidence,
            log_evidence_mcse=mcse,
        )


class Smc2(_Nested):
    name, title = "smc2", "SMC²"
    run_worth, fewest_runs = 125, 8
    diagnosis = (
        "{runs} independent runs of {outer_particles:,} parameter values, each with {particles:,} particles.",
        "They count as {effective_runs:.1f} once weighted by their evidence, and have an ESS of at least "
        "{min_ess:,.0f} for each parameter.",
    )

    def _sample(self, job: Job, runner: Runner, rough: Draws, particles: int, advice: str) -> Fit:
        size = int(np.clip(OUTER_EACH * len(job.model.priors.labels), *OUTER_BOUNDS))
        at_once = job.at_once(max(job.runs or 0, self._first_runs(job)))
        # Every inner particle's path and ancestry, before a move, after it and in between.
        memory = 48.0 * size * particles * job.model.counts.values.size * max(at_once, 1)
        limits.require_memory(memory, f"SMC² with {particles:,} particles", "Use --engine pmmh, or fewer --workers.")

        def pooled(outputs: list[Output]) -> Fit:
            fit = pool(self.name, job.model, outputs, job.seed, True, advice)
            scatter = float(np.std(fit.diagnostics["run_log_evidence"], ddof=1))
            fit.diagnostics.update(outer_particles=size, evidence_scatter=scatter)
            if scatter < MOST_SCATTER:
                return fit
            problem = f"The runs disagree: their log evidences have an SD of {scatter:.1f}. {advice}."
            return replace(fit, problems=(problem,), errors_hold=False)

        return self._until_ess(job, runner, partial(smc2, size=size), particles, pooled)


def _seed(job: Job, stage: int) -> int:
    """Apart from the runs' own."""
    return int(generator(job.seed, stage, 13).integers(2**63))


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
        from sealpop.smc.enkf import enkf  # It needs scipy.stats, which is slow to import.

        members = job.particles or MEMBERS
        fit = fit_pooled(self.name, enkf, job, runner, members, job.runs or ENSEMBLES, by_evidence=False)
        caution = (
            "The ensemble Kalman filter is approximate, however many members it has, and a parameter that only sets a "
            "variance keeps its prior. `compare --engines exact,enkf` shows how far off it is."
        )
        diagnostics = fit.diagnostics | {"members": members, "approximate": True, "notes": [caution]}
        return replace(fit, settings=self.settings(job) | {"runs": fit.diagnostics["runs"]}, diagnostics=diagnostics)

    def settings(self, job: Job) -> dict[str, Any]:
        return {"members": job.particles or MEMBERS}

    def memory(self, job: Job) -> float:
        """Each member's whole path in the runs at hand, and what outputs keep of it in all."""
        numbers = job.model.counts.values.size * (4 * job.model.sizes[0] + 3 * (job.runs or ENSEMBLES))
        return 8.0 * (job.particles or MEMBERS) * numbers
