"""The parts that a description can add to a published model: the parameters they need, and when they make sense."""

import math
import re
from typing import Any

import numpy as np

from sealpop.data import Counts
from sealpop.data.covariates import Covariates
from sealpop.data.table import name_key
from sealpop.errors import InputError
from sealpop.models.seals.changes import PROBABILITIES, RATES
from sealpop.models.seals.description import Description
from sealpop.models.seals.signals import HAULED_OUT

# A typical departure in each rate, on its own scale. On the logit scale, 0.3 takes survival from 0.92 to 0.94.
DEPARTURES = dict.fromkeys(PROBABILITIES, 0.3) | {"chi": 0.2, "immigration": 0.08, "psi": 0.8}
DEFAULT_PRIORS: dict[str, Any] = {
    "count_ratio": {"lognormal": [0.0, 0.35]},
    "survey_ratio": {"lognormal": [0.0, 0.15]},
    "cv_ashore": {"gamma": [2.0, 0.05]},
    "sigma_alpha": {"gamma": [2.0, 0.25]},
    **{f"region_sd_{rate}": {"gamma": [2.0, size / 2]} for rate, size in DEPARTURES.items()},
    **{f"drift_sd_{rate}": {"gamma": [2.0, DEPARTURES[rate] / 4]} for rate in RATES},
    **{f"persistence_{rate}": {"beta": [4.0, 1.5], "range": [0.0, 0.99]} for rate in RATES},
    **{f"beta_{rate}": {"normal": [0.0, 2 * DEPARTURES[rate]]} for rate in RATES},
}


def needed_priors(described: Description) -> list[str]:
    needed = ["immigration", "arrivals", "exchange_sd", "turnover"] * described["open"]
    needed += [f"region_sd_{rate}" for rate in described["by_region"]]
    for rate, kind in described["drift"].items():
        needed += [f"drift_sd_{rate}", *[f"persistence_{rate}"] * (kind == "ar1")]
    needed += [f"beta_{rate}" for rate in described["effects"]]
    needed += ["ashore", "cv_ashore"] * (HAULED_OUT in described.get("signals", ()))
    needed += ["count_ratio"] * bool(described["method_changes"])
    return needed + ["survey_ratio"] * any(survey.get("scaled") for survey in described["surveys"])


def match_parts(described: Description, counts: Counts, notes: list[str]) -> Description:
    """The entries of the description that depend on the counts."""
    by_region = list(dict.fromkeys(described["by_region"]))
    if by_region and len(counts.regions) == 1:
        notes.append(f"There is one region, so it has one value of {' and '.join(by_region)}.")
        by_region = []
    if "psi" in by_region and described["observation"] in ("se", "poisson"):
        notes.append("These errors have no precision to differ by region.")
        by_region.remove("psi")
    late = [region for region, seen in zip(counts.regions, counts.seen[0], strict=True) if not seen]
    if late and described["late_start"] == "waits":
        if described["movement"] != "none":
            raise InputError(f'Seals cannot move to {late[0]} while it waits to be counted. Set late_start = "vague".')
        notes.append(f"Until their first counts, these regions are held at their first size: {', '.join(late)}.")
    drift = {rate: kind for rate, kind in described["drift"].items() if kind != "none"}
    effects = {rate: names for rate, names in described["effects"].items() if names}
    return {
        "by_region": by_region,
        "drift": drift,
        "effects": effects,
        "open": described["open"] or "immigration" in drift | effects,
        "method_changes": sorted(set(described["method_changes"])),
    }


def sizes_entry(described: Description, asked: int | str | None) -> Description:
    """A year in which the counts were by the method that the sizes follow, unless that is the earliest."""
    asked, changes = asked or described.get("sizes_follow"), described["method_changes"]
    if asked and not changes:
        raise InputError("Sizes can follow another method only after a change of method. Give --method-change too.")
    year = max(changes) if asked == "latest" else asked
    return {"sizes_follow_year": year} if isinstance(year, int) and year >= min(changes) else {}


def check_method_changes(described: Description, counts: Counts, notes: list[str]) -> None:
    """Each step needs counts by the method before it, and by its own."""
    counted, years = counts.years[counts.seen.any(axis=1)], sorted(set(described["method_changes"]))
    method = "the earliest method would count. --sizes-follow latest changes that"
    if "sizes_follow_year" in described:
        method = f"the method of {described['sizes_follow_year']} would count"
    for before, year, after in zip([-math.inf, *years], years, [*years[1:], math.inf], strict=False):
        if not (((before <= counted) & (counted < year)).any() and ((year <= counted) & (counted < after)).any()):
            raise InputError(
                f"A change of method in {year} needs counts by the method before it and by the new one. Those of "
                f"{counts.source} run from {counted[0]} to {counted[-1]}."
            )
        notes.append(
            f"count_ratio[{year}] is the step in the counts from {year}. The data cannot tell a change of method from "
            f"a real jump in pups: this model assumes the first, and gives sizes as {method}."
        )


def covariate_entries(
    described: Description, table: Covariates | None, counts: Counts, notes: list[str]
) -> Description:
    """The covariates in use as plain rows, and each one's mean and SD over the counted span."""
    wanted = list(dict.fromkeys(name for names in described["effects"].values() for name in names))
    if table is None:
        if wanted:
            raise InputError(
                f'[effects] needs {wanted[0]!r}. Add covariates = "FILE" at the top, or give --covariates.'
            )
        return {}
    if not wanted:
        raise InputError(
            f"The model does not say what {table.source} acts on. Add to its file a section such as [effects] with "
            f'phi_pmax = "{table.names[0]}".'
        )
    notes += table.notes
    if unused := [name for name in table.names if name_key(name) not in map(name_key, wanted)]:
        notes.append(f"No rate depends on the covariates {', '.join(unused)}.")
    rows, scales = {}, {}
    for name in wanted:
        values = table.required(name, counts.years, counts.regions)
        if np.ptp(values) == 0:
            raise InputError(f"{table.source}: {name} is the same in every year, so its effect cannot be estimated.")
        scales[name] = [float(values.mean()), float(values.std())]
        notes.append(f"Effects of {name} are for each SD ({values.std():.3g}) above its mean ({values.mean():.3g}).")
        column = next(own for key, own in table.columns.items() if name_key(key) == name_key(name))
        rows[name] = [[year, region, value] for (year, region), value in column.items()]
    return {"covariate_rows": rows, "covariate_scales": scales, "covariates": table.source}


def slope_symbol(rate: str, covariate: str) -> str:
    return f"beta_{rate}_{re.sub(r'[\W_]+', '_', covariate).strip('_')}"
