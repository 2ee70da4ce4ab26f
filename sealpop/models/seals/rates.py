"""The vital rates: how crowding lowers them, and where they balance.

Crowding acts on pup survival or on fecundity. `params` has "pup_crowding" or "breeding_crowding"
accordingly, and either is g, the factor beyond 1 by which the rate falls from empty to capacity.
"""

import math

from sealpop.models.arrays import Array, Params, State

FEMALE_SHARE = 0.5


def maturity(params: Params) -> list[Array]:
    """The fecundity of the two classes below the last, as shares of the last's; none if they do not breed.

    The 2011 paper's logistic in age, centred between those two classes.
    """
    if "maturation" not in params:
        return []
    younger = 1 / (1 + math.e ** (params["maturation"] / 2))
    return [younger, 1 - younger]


def breeders(state: State, params: Params) -> Array:
    """The females, each counted in proportion to her fecundity."""
    return sum((share * n for share, n in zip(maturity(params), state[-3:-1], strict=False)), state[-1])


def pup_survival_for_growth(growth: Array, params: Params, breeding_age: int) -> Array:
    """The pup survival at which the population is multiplied by `growth` each year.

    This is the Euler-Lotka equation. At growth = 1 it is φpcc, pup survival at carrying capacity.
    """
    survival = params["adult_survival"]
    ratio = survival / growth
    # Several times quicker than a power.
    discounted = math.prod([ratio] * (breeding_age - 1))
    if shares := maturity(params):
        discounted = discounted * (1 + (1 - ratio) * (shares[0] / ratio + shares[1]) / ratio)
    return (growth - survival) / (FEMALE_SHARE * params["fecundity"] * discounted)


def crowding_at_capacity(params: Params, breeding_age: int) -> Array:
    """g = φpmax/φpcc − 1, which is positive if and only if a small population grows."""
    return params["max_pup_survival"] / pup_survival_for_growth(1.0, params, breeding_age) - 1


def pup_survival(pups: Array, params: Params) -> Array:
    """φp = φpmax / (1 + g·(n/χ)^ρ), so that pup production settles at χ. n is the pups, or else params["crowd"]."""
    if "pup_crowding" not in params:
        return params["max_pup_survival"]
    density = params.get("crowd", pups) / params["capacity"]
    return params["max_pup_survival"] / (1 + _crowding(params["pup_crowding"], density, params))


def fecundity(females: Array, params: Params) -> Array:
    """α = αmax / (1 + g·(B/B*)^ρ), where B* = χ·(1 + g)/αmax breeders have χ pups; and then any year effect."""
    if "breeding_crowding" not in params:
        return _after_year_effect(params["fecundity"], params)
    g = params["breeding_crowding"]
    density = females * params["fecundity"] / (params["capacity"] * (1 + g))
    return _after_year_effect(params["fecundity"] / (1 + _crowding(g, density, params)), params)


def fecundity_behind(pups: Array, params: Params, xp: Array) -> Array:
    """The fecundity at which this many pups are born. Exact at ρ = 1, and first-order in crowding otherwise."""
    # A rate that varies on the logit scale can come so near zero that the females behind any pups would overflow.
    uncrowded = xp.maximum(params["fecundity"], 1e-5)
    if "breeding_crowding" not in params:
        return _after_year_effect(uncrowded, params)
    g = params["breeding_crowding"]
    share = 1 - _crowding(g, pups / (params["capacity"] * (1 + g)), params)
    # Far above capacity, no number of females has that many pups.
    return _after_year_effect(uncrowded * xp.maximum(share, xp.maximum(0.5 / (1 + g), 0.001)), params)


def fitness(state: State, params: Params) -> Array:
    """Whichever rate crowding lowers, in each region."""
    return pup_survival(state[0], params) if "pup_crowding" in params else fecundity(breeders(state, params), params)


def _after_year_effect(rate: Array, params: Params) -> Array:
    if "breeding_odds_ratio" not in params:
        return rate
    odds = rate * params["breeding_odds_ratio"]
    return odds / (odds + (1 - rate))


def _crowding(g: Array, density: Array, params: Params) -> Array:
    """g·density^ρ. Where g is 0 the power is 1 instead, since it may overflow, and 0·∞ is NaN."""
    return g * density ** (params["density_shape"] * (g > 0))
