"""What a fit implies about the population: growth, the Leslie matrix's eigenanalysis, and its full size."""

from typing import Any

import numpy as np
import pandas as pd

from sealpop.data.counts import TOTAL
from sealpop.models.arrays import Params, stack
from sealpop.models.draws import Expected
from sealpop.models.seals.processes import Breed, SurviveAndAge
from sealpop.models.seals.rates import fecundity, pup_survival


def growth_rates(posterior: Any) -> pd.DataFrame:
    """Each year's adults over the year before's, in all regions together."""
    rows = [
        {"year": year, "region": TOTAL, **posterior.estimate(after / before.clip(1))}
        for year in posterior.years[1:]
        for before, after in [(posterior[f"adults_{year - 1}"], posterior[f"adults_{year}"])]
    ]
    return pd.DataFrame(rows, columns=["year", "region", "mean", "sd", "lower", "upper", "mcse", "ess"])


def eigenanalysis(model: Any, theta: np.ndarray) -> dict[str, np.ndarray]:
    """Growth and stable age structure of the mean dynamics, without crowding and at capacity.

    Shares are of pups and females, as in the Leslie matrix. Only survival and breeding count.
    """
    params = model.params(theta)
    # With no crowding, or with (n/χ)^0 = 1, the vital rates do not depend on n and the year is linear.
    uncrowded = {name: 0.0 for name in params if name.endswith("_crowding")}
    regimes = {"growing": params | uncrowded, "at_capacity": params | {"density_shape": 0.0}}
    rate = pup_survival if model.crowded == "pup_survival" else fecundity
    found = {f"{model.crowded}_at_capacity": rate(params["capacity"] + 0 * theta[0], regimes["at_capacity"])[0]}
    for regime, fixed in regimes.items():
        growth, shares = _dominant(_leslie(model, fixed, theta.shape[1]))
        if regime == "growing":
            found["intrinsic_growth"] = growth
        found |= {f"share_{regime}[age {age}]": share for age, share in enumerate(shares)}
    return found


def _dominant(leslie: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenvalue, and its vector as shares, by raising each matrix to the power 4,096."""
    power = leslie
    for _ in range(4):
        power = np.linalg.matrix_power(power / power.max(axis=(1, 2), keepdims=True), 8)
    shares = power.sum(axis=2) / power.sum(axis=(1, 2))[:, None]
    return np.einsum("dij,dj->d", leslie, shares), shares.T


def _leslie(model: Any, params: Params, size: int) -> np.ndarray:
    """(draw, to, from), found by sending one animal of each age through survival and breeding."""
    classes, params = model.breeding_age + 1, params | {"capacity": np.ones((1, 1))}
    state = list(np.broadcast_to(np.eye(classes)[:, :, None, None], (classes, classes, 1, size)))
    for process in (SurviveAndAge(), Breed()):
        state = process(state, params, Expected(), 0)
    return np.moveaxis(stack(state)[:, :, 0], -1, 0)


def demography(model: Any, posterior: Any) -> pd.DataFrame:
    """The table in demography.csv. The paper gives its eigenanalysis `at_posterior_mean`."""
    theta = posterior.theta
    at_mean = eigenanalysis(model, theta @ posterior.weights.normalised[:, None])
    rows = [
        {"quantity": name, **posterior.estimate(values), "at_posterior_mean": at_mean[name].item()}
        for name, values in eigenanalysis(model, theta).items()
    ]
    if "precision_z" in model.priors.rows:
        for region, values in zip(posterior.regions, model.params(theta)["precision"], strict=True):
            rows.append({"quantity": f"psi[{region}]", **posterior.estimate(values)})
    for year, share in model.scaled_up.items():
        rows.append(
            {"quantity": f"adults_{year}_all_colonies", **posterior.estimate(posterior[f"adults_{year}"] / share)}
        )
    return pd.DataFrame(rows)
