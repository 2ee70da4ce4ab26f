"""What the paper works out from the parameters: fecundity with unseen years, its scenarios, and growth."""

import numpy as np

from sealpop.data.histories import Histories
from sealpop.data.states import BREEDER
from sealpop.field.resightings import mass, summing
from sealpop.field.resightings.model import CaptureModel
from sealpop.field.resightings.status import GONE
from sealpop.models.arrays import Params
from sealpop.models.seals.rates import pup_survival_for_growth
from sealpop.runs.folder import Arrays
from sealpop.runs.progress import progress_bar


def impute(model: CaptureModel, draws: Arrays, chains: int, rng: np.random.Generator, progress: bool = False) -> Arrays:
    """Fills in every animal's years for each draw.

    "fecundity" is the share of years alive in which a female pupped. The year she was marked is left
    out, since breeders are the ones that get marked. "tallies" is (chain, 4, animal, year): the means
    of being alive, and of that times pupping, mass and mass squared.
    """
    h, size = model.histories, len(draws["survival"])
    later = np.arange(len(h.years)) > h.first[:, None]
    tallies, shares = np.zeros((chains, 4, *later.shape)), np.empty((2, size))
    with progress_bar("Filling in unseen years", size, progress) as advance:
        for index in range(size):
            params = {name: values[..., index] for name, values in draws.items()}
            uniform = rng.random(later.shape)
            pups, status, nodes = summing.draw_paths(
                *model.chances(params), model.steps, model.starts, h.first, uniform
            )
            alive, condition = (status >= 0) & (status != GONE), model.condition.imputed(params, nodes)
            tallies[index * chains // size] += alive * np.stack([alive, pups, condition, condition**2])
            if model.has_breeding:
                shares[:, index] = pups[alive & later].mean(), _replicate(model, params, condition, rng)
            advance(index + 1)
    found = dict(zip(("fecundity", "replicated_fecundity"), shares, strict=True)) if model.has_breeding else {}
    return found | {"tallies": tallies * chains / size}


def _replicate(model: CaptureModel, params: Params, imputed: np.ndarray, rng: np.random.Generator) -> float:
    """The fecundity of the same animals, simulated afresh from their first sightings."""
    first, params = model.histories.first, model.condition.derive(params)
    alive = rng.random(len(first)) >= params.get("transience", 0.0)
    condition, born, years = imputed[np.arange(len(first)), first], 0, 0
    for t in range(1, imputed.shape[1]):
        alive &= (first >= t) | (rng.random(len(first)) < params["survival"])
        there = alive & (first < t)
        pups, condition[there] = model.condition.advance(params, condition[there], t, rng)
        born, years = born + pups.sum(), years + len(pups)
    return born / max(years, 1)


def naive_fecundity(histories: Histories) -> float:
    """Takes every unseen year, between a female's first sighting and her last, for a year without a pup."""
    t = np.arange(len(histories.years))
    known = (t > histories.first[:, None]) & (t <= histories.last[:, None])
    return float((histories.state[known] == BREEDER).mean())


def skipping_mass(params: Params, poor: float) -> np.ndarray:
    """W50: the weaning mass from which a year with this covariate leaves an even chance of pupping."""
    return -params["pupping_intercept"] / (params["pupping_slope"] * mass.gain(params, poor))


def scenario(params: Params, weaning: np.ndarray, covariate: float) -> dict[str, np.ndarray]:
    """The paper's Table 3: her chance of pupping after one such year, and after two, at her expected mass."""
    gain = mass.gain(params, covariate)
    return {
        "next year": mass.pupping(params, gain * weaning),
        "the year after, having pupped": mass.pupping(params, gain**2 * params["delta"] * params["beta"] * weaning),
        "the year after, having skipped": mass.pupping(params, gain**2 * weaning),
    }


def growth_rate(params: Params, pup_survival: float, breeding_age: int) -> np.ndarray:
    """The Leslie matrix's leading eigenvalue, by bisection. Transients are recruits that do not stay."""
    rates = {"adult_survival": params["survival"], "fecundity": params["fecundity"].clip(1e-9)}
    recruited, low, high = pup_survival * (1 - params.get("transience", 0.0)), params["survival"], np.array(2.0)
    for _ in range(45):
        middle = (low + high) / 2
        slower = pup_survival_for_growth(middle, rates, breeding_age) > recruited
        low, high = np.where(slower, low, middle), np.where(slower, middle, high)
    return low
