"""A model as a PyMC `Simulator`, with an SMC kernel that keeps it fed in batches.

PyMC asks for one simulation at a time, and NumPy is a hundred times quicker with a thousand. So the
kernel has each batch of proposals simulated ahead, and the `Simulator` collects the results. Keeping
them also gives each accepted particle its path, which `sample_smc` would throw away.

A particle is the parameters in sampling coordinates, followed by each region's first noise. That
noise sets the starting population, and left to chance it would spoil nearly every simulation.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.smc.kernels import IMH

from sealpop.kernels.normals import standard_normal
from sealpop.kernels.readings import Quantiles
from sealpop.models import Model
from sealpop.models.arrays import normal_log_density
from sealpop.models.coordinates import Coordinates
from sealpop.models.paths import run_forward
from sealpop.ppl.summaries import Summaries
from sealpop.results.sample import Sample
from sealpop.results.weights import Weights, largest_exponent

MIN_ACCEPTANCE = 0.005
MAX_STAGES = 60
# Each stage makes at least MIN_SWEEPS moves, and goes on until this share of particles has moved.
MOVED = 0.6
MIN_SWEEPS = 2
MAX_SWEEPS = 12


class Simulations:
    """Simulated results for particles, looked up by the particle's bytes."""

    def __init__(self, model: Model, rng: np.random.Generator) -> None:
        self.model, self.rng, self.summaries = model, rng, Summaries(model)
        self.coordinates, self.parameters = Coordinates(model.priors, model.ridge), len(model.priors.labels)
        self.size = self.parameters + len(model.counts.regions)
        self._kept: dict[bytes, tuple[Any, ...]] = {}

    def from_prior(self, size: int) -> np.ndarray:
        """(particle, coordinate). The first noise is normal only up to a correction, so it is resampled."""
        theta = self.model.priors.sample(self.rng, 20 * size)
        noise = standard_normal(self.rng, (self.model.sizes[1], len(self.model.counts.regions), 20 * size))
        draw = Quantiles(noise)
        self.model.first_state(self.model.params(theta), draw)
        chances = Weights((draw.log_correction + np.zeros(noise.shape[1:])).sum(axis=0)).normalised
        picks = self.rng.choice(20 * size, size, replace=False, p=chances)
        return np.vstack([self.coordinates.from_theta(theta), noise[0]]).T[picks]

    def prepare(self, particles: np.ndarray) -> None:
        model, first = self.model, particles[:, self.parameters :].T
        theta, log_prior = self.coordinates.to_theta(particles[:, : self.parameters].T)
        theta = np.where(log_prior > -np.inf, theta, model.priors.sample(self.rng, 1))
        noise = standard_normal(self.rng, (len(model.counts.years), max(model.sizes[1:]), *first.shape))
        noise[0, 0] = first
        params, draws = model.params(theta), [Quantiles(year) for year in noise]
        with np.errstate(all="ignore"):
            path, last_state = run_forward(model, params, lambda t: draws[t])
            summaries = np.nan_to_num(self.summaries.simulated(path, params, self.rng), nan=1e6)
            log_prior += (normal_log_density(first, 0.0, 1.0) + draws[0].log_correction).sum(axis=0)
        results = (log_prior, summaries, theta, path, last_state)
        for i, particle in enumerate(particles):
            self._kept[particle.tobytes()] = tuple(values[..., i].copy() for values in results)

    def __getitem__(self, particle: np.ndarray) -> tuple[Any, ...]:
        """Log prior, summaries, parameters, path and last state."""
        if particle.tobytes() not in self._kept:
            self.prepare(particle[None])
        return self._kept[particle.tobytes()]

    def keep_only(self, particles: np.ndarray) -> None:
        self._kept = {particle.tobytes(): self[particle] for particle in particles}

    def sample(self, particles: np.ndarray) -> Sample:
        theta, path, last_state = (
            np.stack(part, axis=-1) for part in zip(*(self[p][2:] for p in particles), strict=True)
        )
        lineage = np.unique(particles, axis=0, return_inverse=True)[1]
        return Sample(theta, path.astype(np.float32), last_state, np.zeros(len(particles)), lineage)

    def pymc_model(self, tolerance: float) -> pm.Model:
        log_prior = pytensor.wrap_py(itypes=[pt.dvector], otypes=[pt.dscalar])(lambda particle: self[particle][0])
        with pm.Model() as pymc_model:
            particle = pm.CustomDist(
                "particle",
                np.zeros(self.size),  # PyMC reads each variable's length from an argument.
                logp=lambda value, _: log_prior(pt.specify_shape(value, self.size).astype("float64")),
                random=lambda _, rng, size: self.from_prior(1)[0],
                signature="(n)->(n)",
                shape=(self.size,),
            )
            pm.Simulator(
                "summaries",
                lambda rng, particle, _, size: self[particle.ravel()][1],
                particle,
                self.summaries.observed,
                epsilon=tolerance,
                signature="(n),(m)->(m)",
                observed=self.summaries.observed,
            )
        return pymc_model


class BatchedKernel(IMH):
    """PyMC's independent Metropolis kernel, made to stop once its moves are hardly ever accepted.

    `report` receives the share of the likelihood's exponent reached, the stages and the acceptance rate.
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
        rest = (1 - self.beta) * np.asarray(self.likelihood_logp)
        share = largest_exponent(np.zeros(self.draws), rest, 0.0, self.threshold * self.draws)
        self.beta = 1.0 if share == 1 else self.beta + share * (1 - self.beta)
        self.weights = Weights(share * rest).normalised
        self.report |= {"exponent": self.beta, "stages": self.iteration}

    def tune(self) -> None:
        super().tune()
        proposal: Any = self.proposal_dist
        draw = proposal.rvs

        def draw_and_simulate(**options: Any) -> np.ndarray:
            self.simulations.prepare(particles := draw(**options))
            return particles

        proposal.rvs = draw_and_simulate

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
