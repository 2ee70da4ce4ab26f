"""The papers' figures of a seal population, for a fit's report."""

from collections.abc import Callable

import numpy as np

from sealpop.models.arrays import Array, Params
from sealpop.models.curves import Curve, Curves
from sealpop.models.seals.rates import fecundity, pup_survival

POINTS = 60
ALL = "All regions"


def seal_curves(
    regions: tuple[str, ...], years: np.ndarray, params: Params, sizes: dict[str, np.ndarray]
) -> list[Curves]:
    """`sizes` has the pups and adults as (year, region, draw)."""
    pups, adults = sizes["pups"], sizes["adults"]
    ratios = [Curve(region, years, adults[:, r] / pups[:, r].clip(1)) for r, region in enumerate(regions)]
    ratios += [Curve(ALL, years, adults.sum(axis=1) / pups.sum(axis=1).clip(1))] * (len(regions) > 1)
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
            [growth] * (len(years) > 1),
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
