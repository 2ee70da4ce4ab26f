"""How a female's mass changes, and decides whether she breeds.

She ends a season at mass W and forages up to ε·W. She then has a pup with a probability that is
logistic in ε·W. Her mass is M ~ N(δ·ε·W, σM²) as the next season starts, and N(β·M, σW²) as it ends.
Without a pup, δ and β are 1.
"""

import numpy as np

from sealpop.models.arrays import NUMPY, Array, Params


def gain(params: Params, covariate: Array) -> Array:
    """ε = a + b·x, with the covariate measured from its mean."""
    return params["gain"] + params.get("gain_slope", 0.0) * covariate


def pupping(params: Params, foraged: Array, xp: Array = NUMPY) -> Array:
    return xp.sigmoid(params["pupping_intercept"] + params["pupping_slope"] * foraged)


def multipliers(params: Params, pups: Array) -> tuple[Array, Array]:
    """δ and β where `pups` is 1, and 1 where it is 0."""
    return 1 + pups * (params["delta"] - 1), 1 + pups * (params["beta"] - 1)


def draw_season(
    params: Params, foraged: np.ndarray, sd: Array, pups: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """M and W, where `sd` is that of M."""
    delta, beta = multipliers(params, pups)
    postpartum = rng.normal(delta * foraged, sd)
    return postpartum, rng.normal(beta * postpartum, params["sd_weaning"])
