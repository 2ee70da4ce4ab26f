"""What a fit implies about the population: growth, the Leslie matrix's eigenanalysis, and its full size."""

import numpy as np
import pandas as pd

from sealpop.models.arrays import Params, stack
from sealpop.models.draws import Expected
from sealpop.models.processes import pup_survival
from sealpop.models.seals import SealModel
from sealpop.results.posterior import TOTAL, Posterior


def growth_rates(posterior: Posterior) -> pd.DataFrame:
    """Each year's adults over the year before's, in all regions together."""
    rows = [
        {"year": year, "region": TOTAL, **posterior.estimate(after / before.clip(1))}
        for year in posterior.years[1:]
        for before, after in [(posterior[f"adults_{year - 1}"], posterior[f"adults_{year}"])]
    ]
    return pd.DataFrame(rows, columns=["year", "region", "mean", "sd", "lower", "upper", "mcse", "ess"])


def eigenanalysis(model: SealModel, theta: np.ndarray) -> dict[str, np.ndarray]:
    """Growth and stable age structure of the mean dynamics, without crowding and at capacity.

    Shares are of pups and females, as in the Leslie matrix.
    """
    params = model.params(theta)
    # With no crowding, or with (n/χ)^0 = 1, the vital rates do not depend on n and the year is linear.
    regimes = {"growing": params | {"crowding": 0.0}, "at_capacity": params | {"density_shape": 0.0}}
    found = {"pup_survival_at_capacity": pup_survival(params["capacity"], regimes["at_capacity"])[0]}
    for regime, fixed in regimes.items():
        values, vectors = np.linalg.eig(_leslie(model, fixed, theta.shape[1]))
        top, draws = values.real.argmax(axis=1), np.arange(len(values))
        if regime == "growing":
            found["intrinsic_growth"] = values.real[draws, top]
        shares = vectors.real[draws, :, top].T
        found |= {f"share_{regime}[age {age}]": share for age, share in enumerate(shares / shares.sum(axis=0))}
    return found


def _leslie(model: SealModel, params: Params, size: int) -> np.ndarray:
    """(draw, to, from), read off the model's own year by sending one animal of each age through it."""
    classes, regions = model.sizes[0], len(model.counts.regions)
    units = np.broadcast_to(np.eye(classes)[:, :, None, None], (classes, classes, regions, size))
    return np.moveaxis(stack(model.next_state(list(units), params, Expected(), 0)).mean(axis=2), -1, 0)


def demography(model: SealModel, posterior: Posterior) -> pd.DataFrame:
    """The table in demography.csv. The paper gives its eigenanalysis `at_posterior_mean`."""
    theta = np.stack([posterior[label] for label in model.priors.labels])
    at_mean = eigenanalysis(model, theta @ posterior.weights.normalised[:, None])
    rows = [
        {"quantity": name, **posterior.estimate(values), "at_posterior_mean": at_mean[name].item()}
        for name, values in eigenanalysis(model, theta).items()
    ]
    for year, share in model.monitored_shares:
        rows.append(
            {"quantity": f"adults_{year}_all_colonies", **posterior.estimate(posterior[f"adults_{year}"] / share)}
        )
    return pd.DataFrame(rows)
