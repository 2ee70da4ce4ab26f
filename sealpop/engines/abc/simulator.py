"""A model as a PyMC `Simulator`, with an SMC kernel that keeps it fed in batches.

PyMC asks for one simulation at a time, and NumPy is a hundred times quicker with a thousand. So the
kernel has each batch of proposals simulated ahead, and the `Simulator` collects the results. Keeping
them also gives each accepted particle its path, which `sample_smc` would throw away.
"""

import logging
import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.smc.kernels import IMH

from sealpop.engines.abc.pilot import Round
from sealpop.engines.abc.simulated import Simulated, simulate, space_of
from sealpop.montecarlo.tempering import next_power, tempered
from sealpop.montecarlo.weights import Weights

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
