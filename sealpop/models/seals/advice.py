"""What a seal model says in words: its names for things, what it sees in the counts, and what to try next."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sealpop.models.observations import ConstantCV
from sealpop.models.seals.changes import RATES, Changes

FEW_COUNTS = 8
# A series has fallen if its last counts are under this share of its highest.
FALL = 0.75
# Below this many pups, chance alone makes large changes.
FEW_PUPS = 20
# No closed population of seals keeps up this growth: it needs nearly every pup and mother to live.
FASTEST_GROWTH = 1.22
SUSTAINED_YEARS = 8
# If less of the priors than this lets the population grow, what is fitted is their far tail.
LEAST_GROWING = 0.05
# More would not be read.
REGIONS_NAMED = 4

NAMES = {
    "phi_a": "adult survival",
    "phi_pmax": "pup survival at low density",
    "alpha": "fecundity",
    "rho": "shape of density dependence",
    "psi": "precision of the counts",
    "omega": "adults per adult female",
    "chi": "pups born at capacity",
    "rho_age": "rise of fecundity with age",
    "gamma": "pull of a better region",
    "gamma_dd": "pull of a better region",
    "gamma_sf": "site fidelity",
    "gamma_dist": "fading of that pull with distance",
    "sigma_alpha": "yearly SD of fecundity",
    "immigration": "net immigration",
    "arrivals": "strays arriving each year",
    "exchange_sd": "yearly SD of net immigration",
    "turnover": "extra turnover of small colonies",
    "survey_ratio": "surveys over true numbers",
    "se_scale": "true over stated standard errors",
    "extra_cv": "extra CV of the counts",
    "n0": "pups born at the start",
    "ashore": "share of seals ashore",
    "cv_ashore": "yearly CV of the share ashore",
    "hauled_out": "seals hauled out",
    "pregnancy_rate": "pregnancy rate",
    "psi_z": "standardised precision",
    "pups": "pups born",
    "adults": "seals aged 1 and over",
    "total": "seals of all ages",
    "adult_survival_rate": "adult survival",
    "pup_survival_rate": "pup survival at low density",
    "fecundity_rate": "fecundity",
    "immigration_rate": "net immigration",
    "capacity": "pups born at capacity",
    "intrinsic_growth": "yearly growth at low density",
    "share_growing": "share when growing",
    "share_at_capacity": "share at capacity",
    "pup_survival_at_capacity": "pup survival at capacity",
    "fecundity_at_capacity": "fecundity at capacity",
}


def names_of(changes: Changes) -> dict[str, str]:
    names = {f"count_ratio[{year}]": f"counts from {year} over earlier ones" for year in changes.method_changes}
    for rate in (*RATES, "psi"):
        names[f"region_sd_{rate}"] = f"SD between regions of {NAMES[rate]}"
        names[f"drift_sd_{rate}"] = f"yearly drift of {NAMES[rate]}"
        names[f"persistence_{rate}"] = f"persistence of the drift in {NAMES[rate]}"
    return names | {slope.parameter: f"effect of {slope.covariate} on {NAMES[slope.rate]}" for slope in changes.slopes}


def seen_in_counts(model: Any) -> Iterator[str]:
    counts = model.counts
    if (size := int(counts.seen.sum(axis=0).max())) < FEW_COUNTS:
        yield (
            f"The longest series has only {size} count{'s' if size > 1 else ''}, so the parameters, and the number "
            "of adults for each pup, mostly repeat the priors. Make sure that those suit this population."
        )
    if (growing := model.priors.mass) < LEAST_GROWING:
        yield (
            f"Only {growing:.1%} of the priors lets the population grow, and the model keeps only that part. If the "
            "priors are right and it is in decline, put must_grow = false on the first line of the model file."
        )
    falls, surges, zeros = list[str](), list[str](), list[str]()
    for region, column, seen in zip(counts.regions, counts.values.T, counts.seen.T, strict=True):
        name = region if len(counts.regions) > 1 else "The series"
        falls += _fall(name, column[seen], NAMES[model.stream_name].removesuffix(" born"))
        surges += _surge(name, counts.years[seen], column[seen])
        if (column == 0).any():
            zeros.append(f"{name} has counts of zero")
    if falls and not model.can_decline:
        yield (
            f"{_together(falls)} The prior allows only populations that can grow, so the model explains a fall as "
            "overshooting a capacity, as harvest or as error in the counts, and it will forecast a recovery. If the "
            "cause may be another, use the preset drifting, or put must_grow = false on the first line of the model "
            "file."
        )
    if surges and model.closed:
        yield (
            f"{_together(surges)} That is faster than seals breed. This model has no immigration from outside; the "
            "preset drifting has."
        )
    if zeros and isinstance(model.observation, ConstantCV):
        yield (
            f"{_together(zeros)} A constant CV can explain those only by being large in every year. Try the preset "
            'drifting, observation = "negative_binomial" in the model, or --zeros missing.'
        )


def _together(findings: list[str]) -> str:
    """The same finding in several regions, as one sentence."""
    others = len(findings) - REGIONS_NAMED
    return (
        "; ".join(findings if others < 2 else [*findings[:REGIONS_NAMED], f"and {others} more regions likewise"]) + "."
    )


def _fall(name: str, counts: np.ndarray, what: str) -> Iterator[str]:
    level = np.convolve(counts, np.full(3, 1 / 3), "valid") if len(counts) > 5 else counts
    if len(counts) > 2 and level[-1] < FALL * level.max() and level.max() > FEW_PUPS:
        yield f"{name} has fallen from {counts.max():,.0f} {what} to {counts[-1]:,.0f}"


def _surge(name: str, years: np.ndarray, counts: np.ndarray) -> Iterator[str]:
    """The stretch that most exceeds the fastest growth, giving each count the benefit of its Poisson error."""
    if len(counts) < 2:
        return
    span, low, high = years - years[:, None], counts - np.sqrt(counts.clip(0)), counts + np.sqrt(counts.clip(0) + 1)
    excess = np.log(low.clip(1e-9) / high.clip(1)[:, None]) - span * np.log(FASTEST_GROWTH)
    excess[(span < SUSTAINED_YEARS) | (counts[:, None] <= 0)] = -np.inf
    first, last = np.unravel_index(excess.argmax(), excess.shape)
    if excess[first, last] > 0:
        rate = (counts[last] / counts[first]) ** (1 / span[first, last]) - 1
        yield f"{name} grows by {rate:.0%} a year from {years[first]} to {years[last]}"


def remedy(model: Any, check: str, year: int) -> str:
    change = "more rates that drift, with --drift" if model.can_decline else "the preset drifting, or --drift phi_a"
    several = len(model.counts.regions) > 1 and "precision_z" not in model.priors.rows
    if "precision" not in model.priors.rows:
        scatter = "Try another --precision or --se-scale, or with standard errors, a prior on extra_cv."
    else:
        scatter = "Try --by-region psi." if several else "Try another `observation` in the model, or the table's SEs."
    return {
        "steps": f"If the way of counting changed then, try --method-change {year}; if not, {change}.",
        "runs": f"The rates may have changed over time: try {change}.",
        "shared": "Try --year-effect shared, a covariate, or --method-change if the way of counting changed.",
        "scatter": scatter,
        "outliers": "Check that count. If it is right, try --year-effect regional.",
    }[check]
