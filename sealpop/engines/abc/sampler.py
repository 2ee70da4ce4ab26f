"""The `abc` engine: a shared pilot, and then independent runs of PyMC's SMC on a `Simulator`."""

import hashlib
import logging
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.smc.kernels import IMH

from sealpop.engines.abc.features import Features, OwnSummaries, Simulated, Windows, own_features, simulate, space_of
from sealpop.engines.abc.summaries import (
    ROUNDS,
    Refit,
    Round,
    Summaries,
    adjusted_parameters,
    adjusted_states,
    defined,
    gather,
    learn,
    packed,
    pilot,
    unpacked,
)
from sealpop.errors import InputError
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.results import Fit, Posterior
from sealpop.results.sample import Sample
from sealpop.results.wording import listed
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.runner import superseded
from sealpop.smc.sampler import next_power, tempered
from sealpop.smc.weights import Weights

# A model as a PyMC `Simulator`, with an SMC kernel that keeps it fed in batches.
#
# PyMC asks for one simulation at a time, and NumPy is a hundred times quicker with a thousand. So the
# kernel has each batch of proposals simulated ahead, and the `Simulator` collects the results. Keeping
# them also gives each accepted particle its path, which `sample_smc` would throw away.

# Past either of these, the tolerance is out of reach, and a run stops where it is.
MIN_ACCEPTANCE, MAX_STAGES = 0.005, 60
# Each stage makes at least MIN_SWEEPS moves, and goes on until this share of particles has moved.
MOVED = 0.5
MIN_SWEEPS = 2
MAX_SWEEPS = 10


class Simulations:
    """Simulated results, looked up by the particle's bytes. To PyMC's kernel it is also the proposal."""

    def __init__(self, last: Round, start: Simulated, rng: np.random.Generator) -> None:
        self.summaries, self.proposal, self.rng = last.summaries, last.proposal, rng
        self.space = space_of(self.summaries.model)
        self._hold(start, self.summaries.gaps(self.summaries.describe(start)))

    def _hold(self, kept: Simulated, gaps: np.ndarray) -> None:
        self.kept, self.gaps = kept, gaps
        self._rows = {particle.tobytes(): row for row, particle in enumerate(kept.particle.T)}

    def _add(self, particles: np.ndarray) -> None:
        new = simulate(self.summaries.model, particles.T, self.rng)
        gaps = self.summaries.gaps(self.summaries.describe(new))
        self._hold(Simulated.join([self.kept, new]), np.vstack([self.gaps, gaps]))

    def row(self, particle: np.ndarray) -> int:
        if particle.tobytes() not in self._rows:
            self._add(particle.reshape(1, -1))
        return self._rows[particle.tobytes()]

    def keep_only(self, particles: np.ndarray) -> None:
        rows = np.array([self.row(particle) for particle in particles])
        self._hold(self.kept.take(rows), self.gaps[rows])

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        # Shuffled, because the mixture draws one component after another.
        particles = random_state.permutation(self.proposal.sample(self.space, size, random_state).T)
        self._add(particles)
        return particles

    def logpdf(self, particles: np.ndarray) -> np.ndarray:
        return self.proposal.log_density(particles.T, self.space.to_point(particles.T)[1])

    def pymc_model(self, width: float) -> pm.Model:
        def log_prior(particle: np.ndarray) -> np.ndarray:
            row = self.row(particle)
            return self.kept.log_prior[row]

        def gaps(rng: np.random.Generator, particle: np.ndarray, size: Any) -> np.ndarray:
            row = self.row(particle)
            return self.gaps[row]

        size, as_op = self.space.size, pytensor.wrap_py(itypes=[pt.dvector], otypes=[pt.dscalar])(log_prior)
        with pm.Model() as pymc_model:
            particle = pm.CustomDist(
                "particle",
                np.zeros(size),  # PyMC reads each variable's length from an argument.
                logp=lambda value, _: as_op(pt.specify_shape(value, size).astype("float64")),
                random=lambda _, rng, size: self.kept.particle[:, 0],
                signature="(n)->(n)",
                shape=(size,),
            )
            pm.Simulator("summaries", gaps, particle, epsilon=width, signature="(n)->(n)", observed=np.zeros(size))
        return pymc_model


class BatchedKernel(IMH):
    """PyMC's independent Metropolis kernel, starting from a wider kernel, and stopping if it hardly ever moves.

    `report` gives the exponent to start from, and receives the one reached, the stages and the acceptance rate.
    """

    def __init__(self, *args: Any, simulations: Simulations, report: dict[str, float], **kwargs: Any) -> None:
        # No fall in correlation can pass this threshold, so each call of IMH.mutate is one sweep.
        super().__init__(*args, correlation_threshold=np.inf, **kwargs)
        self.simulations, self.report, self.stalled = simulations, report, False

    def update_beta_and_weights(self) -> None:
        """As PyMC's, but searching on a log scale: its own cannot take the tiny steps of a tiny tolerance."""
        self.iteration += 1
        if self.stalled:
            self.beta, self.weights = 1.0, np.full(self.draws, 1 / self.draws)
            return
        beta = self.report["exponent"]
        rest = (1 - beta) * np.asarray(self.likelihood_logp)
        share = next_power(tempered(0.0, rest), 0.0, self.threshold * self.draws)
        self.beta = 1.0 if share == 1 else beta + share * (1 - beta)
        self.weights = Weights(share * rest).normalised
        self.report |= {"exponent": self.beta, "stages": self.iteration}

    def tune(self) -> None:
        self.proposal_dist = self.simulations

    def mutate(self) -> None:
        if self.stalled:
            return
        before, rates = self.tempered_posterior.copy(), list[float]()
        while len(rates) < MAX_SWEEPS:
            super().mutate()
            rates.append(self.acc_rate)
            self.simulations.keep_only(self.tempered_posterior)
            if len(rates) >= MIN_SWEEPS and (self.tempered_posterior != before).any(axis=1).mean() > MOVED:
                break
        self.report["acceptance"] = float(np.mean(rates))
        self.stalled = self.report["acceptance"] < MIN_ACCEPTANCE or self.iteration >= MAX_STAGES


def sample_abc(
    last: Round, start: Simulated, start_width: float, width: float, rng: np.random.Generator
) -> tuple[Simulated, dict[str, float]]:
    """From draws under a kernel of `start_width` to draws under one of `width`; and the kernel's report."""
    # A Gaussian kernel raised to a power is the same kernel with another width.
    simulations, report = Simulations(last, start, rng), {"exponent": (width / start_width) ** 2}
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            warnings.filterwarnings("ignore", category=DeprecationWarning, module="pytensor")  # From pm.Simulator.
            # One chain, in this process, and not as a DataTree, whose ragged statistics netCDF refuses.
            trace = pm.sample_smc(
                len(start),
                BatchedKernel,
                start={"particle": start.particle.T},
                model=simulations.pymc_model(width),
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
    simulations.keep_only(trace.get_values("particle"))
    return simulations.kept, report


# The adjustment regresses on a run's particles, which takes so many.
MIN_PARTICLES = 50
# With this ESS the noise is a fifth of an SD, about what the summaries lose anyway.
MIN_ESS = 25
# The summaries are learned at this tolerance or a wider one. A tighter one would leave too little to learn from.
LEARNING_TOLERANCE = 2.0
# The simulations that a run keeps to learn its own summaries from, and those that it adjusts states with.
RUN_ROWS = 40_000
STATE_ROWS = 10_000
# The windows that a run trains its network on, within a worker's memory; and the steps of that training.
RUN_WINDOWS, RUN_WINDOW_STEPS = 2_500_000, 8000
# SMC starts from a kernel this much wider than its last, which importance sampling can still fill.
START_STRETCH = 1.25
MOST_NAMED = 3
# Rounding may come to this share of a series' usual step.
COARSEST = 0.05


def fit_abc(
    model: Model,
    particles: int,
    tolerance: float,
    runs: int,
    seed: int,
    runner: Runner,
    users: OwnSummaries | None = None,
) -> Fit:
    if model.power not in (0, 1):
        raise InputError("ABC simulates data instead of using a likelihood, so it takes no --likelihood-power.")
    if particles < MIN_PARTICLES:
        raise InputError(f"ABC needs at least {MIN_PARTICLES} particles, not {particles}.")

    shared = partial(_run_pilot, model, users, particles, tolerance, seed, runner)
    # A runner of its own, so that the pilot does not count as a resumed run.
    [learned] = runner.saving_in(runner.folder).gather("abc-pilot", shared, [0], here=True)
    task = partial(run_abc, model, users, learned, particles, tolerance, seed)
    by_run = dict(runner.run("abc-run", task, range(runs), f"ABC, {runs} runs of {particles:,} particles"))
    reached, stages, acceptance = np.array([by_run[run].pop("report") for run in range(runs)]).T
    beyond = np.sum([by_run[run].pop("beyond") for run in range(runs)], axis=0)
    posterior = Posterior.of_runs(model, [Sample(**by_run[run]) for run in range(runs)])
    least = posterior.least_ess
    outside = [name for name, counts in zip(_checked_names(model, users), beyond.T, strict=True) if not counts.all()]

    problems = [*_too_coarse(model)]
    if outside:
        named = listed(
            outside[:MOST_NAMED] + ([f"{len(outside) - MOST_NAMED} more"] if len(outside) > MOST_NAMED else [])
        )
        problems.append(
            f"The real data lie outside all the simulations nearest them, in {named}. So ABC is extrapolating, and "
            "the model may be unable to make such data. Check the data and the priors, and compare with --engine exact."
        )
    if reached.max() > 1.001 * tolerance:
        problems.append(
            f"Simulations so rarely came close enough that ABC stopped at a tolerance of {reached.max():.2g}, not "
            f"{tolerance:g}. Raise --tolerance to that, or fit fewer regions."
        )
    if runs < 3 or not least >= MIN_ESS:
        wanted = max(int(np.ceil(2 * runs * MIN_ESS / least)) if least > 0 else 2 * runs, 8)
        problems.append(f"{runs} runs of {particles:,} particles are too few to rely on. Use --runs {wanted} or more.")
    return Fit(
        engine="abc",
        posterior=posterior,
        settings={"particles": particles, "runs": runs, "tolerance": tolerance, "own_summaries": users is not None},
        diagnostics={
            "runs": runs,
            "approximate": True,
            "tolerance_reached": reached.max(),
            "stages": int(stages.max()),
            "acceptance": acceptance.mean(),
            "min_ess": least,
            "outside": outside,
            "notes": superseded(runner, "abc"),
        },
        problems=tuple(problems),
        errors_hold=runs >= 3,
    )


def _too_coarse(model: Model) -> Iterator[str]:
    for series, values in zip(model.observed.counts.regions, model.observed.counts.values.T, strict=True):
        steps = np.abs(np.diff(values[~np.isnan(values)]))
        if steps.any() and np.spacing(np.float32(np.nanmax(np.abs(values)))) > COARSEST * steps.mean():
            yield (
                f"ABC works in single precision, in which the changes in {series} are lost beside its size. "
                "Subtract a constant from the data, or use --engine exact."
            )


def summaries_digest(model: Model, users: OwnSummaries) -> str:
    """Tells one function from another by what it makes of the real data and of a few simulations; and checks it."""
    real = own_features(users, model, model.observed.counts.values[..., None])
    if not real.size or not defined(real).all():
        raise InputError(
            f"The summaries function must give finite numbers for the real data, but gave {real[0].tolist()}. "
            "Missing counts are NaN in its table."
        )
    rng = generator(0)
    features = own_features(users, model, simulate(model, space_of(model).sample_prior(rng, 20), rng).counts)
    return hashlib.sha256(" ".join(f"{x:.6g}" for x in (*real.flat, *features.flat)).encode()).hexdigest()[:16]


def _width(model: Model, tolerance: float) -> float:
    """The kernel's SD in standard errors. Growing as the root of the number of summaries, it keeps a like share."""
    return tolerance * space_of(model).size ** 0.5 / 7.5


def _effort(particles: int) -> float:
    return float(np.clip(particles / 1000, 0.1, 2))


def _run_pilot(
    model: Model, users: OwnSummaries | None, particles: int, tolerance: float, seed: int, runner: Runner, _: int
) -> Arrays:
    width = _width(model, max(tolerance, LEARNING_TOLERANCE))
    for number, last in enumerate(pilot(model, users, _effort(particles), width, generator(seed)), 1):  # noqa: B007
        runner.announce(f"ABC: learned summaries from pilot round {number} of {len(ROUNDS)}")
    return packed(last)


def run_abc(
    model: Model, users: OwnSummaries | None, learned: Arrays, particles: int, tolerance: float, seed: int, run: int
) -> Arrays:
    """Each run learns its last summaries and its adjustment afresh, so that their noise shows between runs."""
    rng, effort, shared = generator(seed, run), _effort(particles), unpacked(learned, model, users)
    table = gather(model, shared, int(effort * RUN_ROWS), rng)[0]
    aim = START_STRETCH * _width(model, max(tolerance, LEARNING_TOLERANCE))
    features = shared.summaries.features
    if features and features.windows:
        windows = Windows.untrained(model, table, features.unit, rng)
        windows = windows.trained(model, table, int(effort * RUN_WINDOW_STEPS), rng, RUN_WINDOWS)
        features = replace(features, windows=windows)
    last = learn(model, users, features, table, aim, rng)
    # Windows help where chance shapes the path. Elsewhere its course without chance says much.
    if features and not features.windows:
        last = learn(model, users, features, table, aim, rng, Refit.learned(last.summaries, table))

    start, start_width = gather(model, last, particles, rng)
    start = start.take(np.resize(rng.permutation(len(start)), particles))
    width = _width(model, tolerance)
    accepted, report = sample_abc(last, start, start_width, width, rng)

    theta, allowed = adjusted_parameters(last.summaries, accepted)
    table = table.take(np.arange(min(len(table), STATE_ROWS)))
    path, last_state = adjusted_states(last.summaries, table, accepted, rng)
    lineage = np.unique(accepted.particle, axis=1, return_inverse=True)[1]
    sample = Sample(theta, path, last_state.astype(float), np.zeros(particles), lineage)
    summary = np.array([tolerance / np.sqrt(report["exponent"]), report["stages"], report["acceptance"]])
    sample = sample.take(np.resize(np.flatnonzero(allowed), particles))
    return sample.arrays() | {"report": summary, "beyond": _beyond(last.summaries, table)}


def _checked_names(model: Model, users: OwnSummaries | None) -> list[str]:
    names, real = [f"the survey of {survey.year}" for survey in model.surveys], model.observed.counts.values[..., None]
    names += (
        [f"summary {i + 1}" for i in range(own_features(users, model, real).size)] if users else Features.names(model)
    )
    return [*names, *(f"the estimate of {label}" for label in model.priors.labels)]


def _beyond(summaries: Summaries, table: Simulated) -> np.ndarray:
    """For each of `_checked_names`, how many simulations are at or below the real value, and at or above it."""
    described, model = summaries.describe(table), summaries.model
    described, parameters = np.vstack([described[defined(described)], summaries.real]), len(model.priors.labels)
    named = len(_checked_names(model, summaries.own)) - parameters
    values = np.hstack([described[:, :named], summaries.estimator(described)[0][:, :parameters]])
    # Rounding must not put a value that never varies outside itself.
    gaps, slack = values[:-1] - values[-1], 1e-5 * np.abs(values[-1])
    return np.array([(gaps <= slack).sum(axis=0), (gaps >= -slack).sum(axis=0)])
