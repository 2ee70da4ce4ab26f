"""What a fit implies about a population: its growth and age structure, its trends, and the papers' figures."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from sealpop.data.counts import TOTAL, size_label
from sealpop.models.arrays import Array, Params, stack
from sealpop.models.draws import Expected
from sealpop.models.model import Curve, Curves
from sealpop.models.seals.processes import Breed, SurviveAndAge, fecundity, pup_survival

# What a fit implies about the population: growth, the Leslie matrix's eigenanalysis, and its full size.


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
    figures = {f"{model.crowded}_at_capacity": rate(params["capacity"] + 0 * theta[0], regimes["at_capacity"])[0]}
    for regime, fixed in regimes.items():
        growth, shares = _dominant(_leslie(model, fixed, theta.shape[1]))
        if regime == "growing":
            figures["intrinsic_growth"] = growth
        figures |= {f"share_{regime}[age {age}]": share for age, share in enumerate(shares)}
    return figures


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


# How fast each region has been growing or falling lately, according to a fit.

# Years looked back over. Assessments usually quote the last five and the last ten.
SPANS = (5, 10)
COLUMNS = ["quantity", "region", "from_year", "to_year", "percent_a_year", "sd", "lower", "upper", "mcse", "ess"]
COLUMNS += ["probability_of_decline", "probability_of_decline_mcse"]


def recent_trends(posterior: Any, starts: dict[str, int]) -> pd.DataFrame:
    """The table in recent_trends.csv. No trend reaches back before its region's year in `starts`."""
    last, rows = posterior.years[-1], []
    for quantity in ("pups", "adults"):
        for region, start in (starts | {TOTAL: max(starts.values())}).items():
            for first in sorted({max(last - span, start) for span in SPANS} - {last}, reverse=True):
                before, after = (posterior[size_label(quantity, year, region)] for year in (first, last))
                cells = {"quantity": quantity, "region": region, "from_year": first, "to_year": last}
                rows.append(cells | _trend(posterior, before, after, last - first))
    return pd.DataFrame(rows, columns=COLUMNS)


def _trend(posterior: Any, before: np.ndarray, after: np.ndarray, years: int) -> dict[str, float]:
    # An empty region counts as one seal, so that a rate is always defined.
    estimate = posterior.estimate(100 * ((after.clip(1) / before.clip(1)) ** (1 / years) - 1))
    chance, error = posterior.chance(after < before)
    return estimate | {
        "percent_a_year": estimate["mean"],
        "probability_of_decline": chance,
        "probability_of_decline_mcse": error,
    }


# The papers' figures of a seal population, for a fit's report.

POINTS = 60
ALL = "All regions"


def seal_curves(
    regions: tuple[str, ...], years: np.ndarray, params: Params, sizes: dict[str, np.ndarray]
) -> list[Curves]:
    """`sizes` has the pups and adults as (year, region, draw)."""
    pups, adults = sizes["pups"], sizes["adults"]
    ratios = [Curve(region, years, adults[:, r] / pups[:, r].clip(1)) for r, region in enumerate(regions)]
    if len(regions) > 1:
        ratios.append(Curve(ALL, years, adults.sum(axis=1) / pups.sum(axis=1).clip(1)))
    growth = Curve(
        "Growth of all regions together", years[1:], adults[1:].sum(axis=1) / adults[:-1].sum(axis=1).clip(1)
    )
    return [
        *([] if "capacity" in sizes else _density_dependence(regions, params, pups)),
        Curves(
            "Adults for each pup",
            "Seals aged 1 and over for each pup born. Counts of pups say little about it, so without a survey of the "
            "adults it comes mostly from the priors.",
            "Year",
            "Adults for each pup",
            ratios,
        ),
        Curves(
            "Growth and age structure",
            "Intrinsic growth is the yearly multiplier of an uncrowded population. Shares are the stable age structure "
            "of pups and females; the last age includes all older ones.",
            "Year",
            "Adults over the year before's",
            ([growth] if len(years) > 1 else []),
            table="demography",
        ),
    ]


def _density_dependence(regions: tuple[str, ...], params: Params, pups: np.ndarray) -> list[Curves]:
    """The crowded rate, from an empty region to somewhat beyond both its capacity and its most pups."""
    typical = pups.mean(axis=-1)
    capacity = np.median(np.broadcast_to(params["capacity"], pups.shape[1:]), axis=-1)
    most = 1.3 * np.maximum(typical.max(axis=0), np.minimum(capacity, 3 * typical.max(axis=0)))
    rate: Callable[[Array, Params], Array]
    if "pup_crowding" in params:
        x_label, y_label, rate, seen = (
            "Pups born",
            "Pup survival",
            pup_survival,
            list(np.sort(typical, axis=0)[[0, -1]].T),
        )
    elif "breeding_crowding" in params:
        x_label, y_label, rate, seen = "Breeding females", "Fecundity", fecundity, [None] * len(regions)
        most = most * np.median((1 + params["breeding_crowding"]) / params["fecundity"])
    else:
        return []
    x = np.linspace(0, most, POINTS)
    rates = np.broadcast_to(rate(x[..., None], params), (POINTS, *pups.shape[1:]))
    panels = [Curve(region, x[:, r], rates[:, r], seen[r]) for r, region in enumerate(regions)]
    text = f"How {y_label.lower()} falls as a region fills. Beyond what has been seen, the curve is the model's guess."
    return [Curves("Density dependence", text, x_label, y_label, panels)]
