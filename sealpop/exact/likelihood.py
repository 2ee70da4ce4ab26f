"""The likelihood at given parameters, by whichever paths estimate it best there."""

from dataclasses import replace

import numpy as np

from sealpop.exact.effort import TRIALS, effort_needed
from sealpop.exact.linearise import Linearisation
from sealpop.exact.mixture import Mixture
from sealpop.exact.paths import Effort
from sealpop.exact.proposal import Proposal
from sealpop.exact.space import Space
from sealpop.models import Model

LEAST_PATHS = 8


def estimate_likelihood(model: Model, theta: np.ndarray, rng: np.random.Generator, effort: int = 1) -> np.ndarray:
    """The log of an unbiased estimate for each column, surveys included. `effort` multiplies the paths."""
    proposal = Proposal(Linearisation.of(model), Space(model), Mixture.prior(), ())
    points = theta[:, np.linspace(0, theta.shape[1] - 1, TRIALS).round().astype(int)]
    chosen = effort_needed(proposal, points, Effort(LEAST_PATHS), rng)
    return replace(proposal, effort=replace(chosen, paths=effort * chosen.paths)).weigh(theta, rng).log_weight
