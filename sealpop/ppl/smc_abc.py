"""The `abc` engine: independent runs of PyMC's `sample_smc` on a `Simulator`, pooled equally."""

import logging
import warnings
from functools import partial

import numpy as np
import pymc as pm

from sealpop.errors import InputError
from sealpop.kernels.readings import generator
from sealpop.models import Model
from sealpop.ppl.simulator import BatchedKernel, Simulations
from sealpop.results import Fit, Posterior
from sealpop.results.sample import Sample
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays

MIN_PARTICLES = 50
MIN_ESS = 25


def fit_abc(model: Model, particles: int, tolerance: float, runs: int, seed: int, runner: Runner) -> Fit:
    if model.power not in (0, 1):
        raise InputError("ABC simulates data instead of using a likelihood, so it takes no --likelihood-power.")
    if particles < MIN_PARTICLES:
        raise InputError(f"ABC needs at least {MIN_PARTICLES} particles, not {particles}.")
    task = partial(run_abc, model, particles, tolerance, seed)
    found = dict(runner.run("abc", task, range(runs), f"ABC, {runs} runs of {particles:,} particles"))
    reached, stages, acceptance = np.array([found[run].pop("report") for run in range(runs)]).T
    sample = Sample.join([Sample(**found[run]) for run in range(runs)])
    posterior = Posterior.from_sample(model, sample, np.arange(len(sample)) // particles, "runs")
    least = float(np.min([posterior.ess(values) for values in posterior.parameters.values()]))

    problems = []
    if reached.max() > 1.001 * tolerance:
        problems.append(
            f"Simulations so rarely came close enough that ABC stopped at a tolerance of {reached.max():.2g}, not "
            f"{tolerance:g}. Raise --tolerance to that, or fit fewer regions."
        )
    if runs < 3 or not least >= MIN_ESS:
        problems.append(f"{runs} runs of {particles:,} particles are too few to rely on. Raise --runs or --particles.")
    return Fit(
        engine="abc",
        posterior=posterior,
        settings={"particles": particles, "runs": runs, "tolerance": tolerance},
        diagnostics={
            "runs": runs,
            "tolerance_reached": reached.max(),
            "stages": int(stages.max()),
            "acceptance": acceptance.mean(),
            "min_ess": least,
        },
        problems=tuple(problems),
        errors_hold=runs >= 3,
    )


def run_abc(model: Model, particles: int, tolerance: float, seed: int, run: int) -> Arrays:
    rng, report = generator(seed, run), dict[str, float]()
    simulations = Simulations(model, rng)
    start = simulations.from_prior(particles)
    simulations.prepare(start)
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            warnings.filterwarnings("ignore", category=DeprecationWarning, module="pytensor")  # From pm.Simulator.
            # One chain, in this process, and not as a DataTree, whose ragged statistics netCDF refuses.
            trace = pm.sample_smc(
                particles,
                BatchedKernel,
                start={"particle": start},
                model=simulations.pymc_model(tolerance),
                chains=1,
                cores=1,
                random_seed=int(rng.integers(2**31)),
                progressbar=False,
                compute_convergence_checks=False,
                return_inferencedata=False,
                compile_kwargs={"mode": "FAST_COMPILE"},
                simulations=simulations,
                report=report,
            )
    finally:
        logger.setLevel(level)
    # A Gaussian kernel raised to a power is the same kernel with a wider tolerance.
    reached = tolerance / np.sqrt(report["exponent"])
    summary = np.array([reached, report["stages"], report["acceptance"]])
    return simulations.sample(trace.get_values("particle")).arrays() | {"report": summary}
