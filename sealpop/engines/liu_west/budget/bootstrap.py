"""The particles that particle MCMC needs."""

import math

import numpy as np

from sealpop import limits
from sealpop.engines.liu_west.budget.averages import EVIDENCE
from sealpop.engines.liu_west.budget.demand import Size, demands
from sealpop.engines.liu_west.budget.paths import Guide
from sealpop.filter_settings import FilterSettings
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.runs import Runner

BOOTSTRAP = FilterSettings(tempering=1, look_ahead=False, initial_rejection=0, final_rejection=0, discount=1)
# Good to about a fifth, which is all that a chain's efficiency can tell. With so few paths a call costs more than its
# work, so they all branch in every year, together.
ROUGH = Size(work=4e6, least=64, most=512, later=limits.LONG, pilots=1, particles=10_000)


def bootstrap_particles(model: Model, theta: np.ndarray, seed: int = 0) -> int:
    """How many give a bootstrap filter's log likelihood a variance of about 1, at these free parameters.

    The filter holds all regions in each particle, and resamples residually in every year with counts.
    """
    guide = Guide.at(model, np.asarray(theta, float), generator(seed))
    [demand] = demands(guide, [BOOTSTRAP], [], ROUGH, seed, Runner(workers=1))
    return max(math.ceil(demand[EVIDENCE][0]), 2)
