"""Matches a description, and the parts that it adds to a published model, to a table of counts."""

import difflib
import itertools
import math
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from sealpop.data import Counts
from sealpop.data.counts import region_key
from sealpop.data.covariates import Covariates
from sealpop.data.table import name_key
from sealpop.errors import InputError, PriorNote
from sealpop.models.distributions import Beta, Distribution
from sealpop.models.files import distribution
from sealpop.models.seals.changes import PROBABILITIES, RATES
from sealpop.models.seals.description import EXTRA_ERRORS, Description, read_description
from sealpop.models.seals.processes import HAULED_OUT, PUPS

# The parts that a description can add to a published model: the parameters they need, and when they make sense.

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
    needed = ["immigration", "arrivals", "exchange_sd", "turnover"] if described["open"] else []
    needed += [f"region_sd_{rate}" for rate in described["by_region"]]
    for rate, kind in described["drift"].items():
        needed += [f"drift_sd_{rate}", *([f"persistence_{rate}"] if kind == "ar1" else [])]
    needed += [f"beta_{rate}" for rate in described["effects"]]
    if HAULED_OUT in described.get("signals", ()):
        needed += ["ashore", "cv_ashore"]
    if described["method_changes"]:
        needed.append("count_ratio")
    return needed + (["survey_ratio"] if any(survey.get("scaled") for survey in described["surveys"]) else [])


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
        column = next(column for key, column in table.columns.items() if name_key(key) == name_key(name))
        rows[name] = [[year, region, value] for (year, region), value in column.items()]
    return {"covariate_rows": rows, "covariate_scales": scales, "covariates": table.source}


def slope_symbol(rate: str, covariate: str) -> str:
    return f"beta_{rate}_{re.sub(r'[\W_]+', '_', covariate).strip('_')}"


# Matches a description to a table of counts: by region's name, and with a stated default where it is silent.

MOVEMENT_PRIORS = {"none": (), "distance": ("gamma_sf", "gamma_dd", "gamma_dist"), "pooled": ("gamma",)}
# How alike two names must be for one to be a misspelling of the other. "Inner" and "Outer Hebrides" score 0.77.
MISSPELT = 0.88
# Typical of grey seals.
ADULTS_PER_PUP = 3.0
# Within a factor of seven either way, 19 times in 20.
START_SPREAD = 1.0


class Names:
    """Finds which of the table's regions a name means."""

    def __init__(self, counts: Counts, notes: list[str]) -> None:
        self.regions, self.notes = counts.regions, notes
        self.keys = [region_key(region) for region in counts.regions]

    def find(self, names: Iterable[str]) -> dict[str, int]:
        keys = {name: region_key(name) for name in names}
        places = {name: self.keys.index(key) for name, key in keys.items() if key in self.keys}
        spare = [key for key in self.keys if key not in keys.values()]
        for name in [name for name in keys if name not in places]:
            close = difflib.get_close_matches(keys[name], spare, cutoff=MISSPELT)
            region = self.regions[self.keys.index(close[0])] if len(close) == 1 else ""
            # "North Sea S" and "Colony 2" are not misspellings of "North Sea" and "Colony 1".
            words = [len(re.findall(r"[^\W_]+", text)) for text in (region, name)]
            if 0 < words[0] <= words[1] and not re.search(r"\d|\b\w$", f"{name} {region}"):
                places[name] = self.regions.index(region)
                self.notes.append(f"The table's {region!r} is taken to be the model's {name!r}.")
        return places

    def by_region(self, entries: dict[str, Any]) -> list[Any]:
        by_index = {index: entries[name] for name, index in self.find(entries).items()}
        return [by_index.get(index) for index in range(len(self.regions))]


def match_to_counts(described: Description, counts: Counts, notes: list[str], quiet: bool) -> Description:
    """The description with regions as positions in the table. `quiet` expects entries that go unused."""
    names, described = Names(counts, notes), described | {"unmatched": described}
    if len(counts.regions) == 1:
        described["movement"] = "none"
    if has_pups := described.get("signals", [PUPS])[0] == PUPS:
        _check_errors(described, counts, notes)
    described |= match_parts(described, counts, notes)
    described["surveys"] = _surveys(described["surveys"], names, counts, notes)
    capacities = described["priors"].get("chi", {})
    if not quiet and (unused := sorted(set(capacities) - {"*", *names.find(capacities)})):
        notes.append(
            PriorNote(f"The table has no region {', '.join(unused)}, so those priors on capacity are not used.")
        )
    priors = _priors(described, has_pups, notes, quiet)
    pups = counts if has_pups else _rough_pups(counts, priors["ashore"])
    priors["chi"] = _capacities(capacities, names, pups, notes)
    if not has_pups or not counts.seen[0].any() or "n0" in described["priors"]:
        priors["n0"] = _starts(described["priors"].get("n0", {}), names, pups, notes)

    whole = len(names.find(capacities)) == len(counts.regions) == len(capacities) or not capacities
    shares = [[int(year), share] for year, share in described["monitored_share"].items() if int(year) in counts.years]
    with_harvest = names.find(dict.fromkeys(region for _, region, *_ in described["harvest"]))
    if unused := sorted({region for _, region, *_ in described["harvest"]} - set(with_harvest)):
        notes.append(f"The counts have no region {', '.join(unused)}, so the harvest there is not used.")
    if described["harvest"] and not with_harvest:
        notes.append("No harvest is applied: the harvest table has none of these regions.")
    harvested = [year for year, region, *taken in described["harvest"] if region in with_harvest and any(taken)]
    _note_idle_harvest(harvested, counts, notes)
    return described | {
        "priors": priors,
        "monitored_share": shares if whole else [],
        "harvest": [
            [year, with_harvest[region], *taken]
            for year, region, *taken in described["harvest"]
            if region in with_harvest
        ],
        "distances": _distances(described, names, notes) if described["movement"] == "distance" else [],
    }


def _note_idle_harvest(years: list[int], counts: Counts, notes: list[str]) -> None:
    """A year's harvest follows its breeding, so it acts only between the first count and the last."""
    first, last = counts.years[[0, -1]]
    for idle, reason in (
        (
            {year for year in years if year < first},
            f"the model starts later, in {first}, unless its file gives a start",
        ),
        ({year for year in years if year >= last}, "it follows the last count, so only a forecast takes it"),
    ):
        if idle:
            listed = ", ".join(map(str, sorted(idle))) if len(idle) < 6 else f"{min(idle)} to {max(idle)}"
            notes.append(f"The harvest of {listed} is not used in a fit: {reason}.")


def note_british_survey(counts: Counts, notes: list[str]) -> None:
    """For a model file with no survey. It takes the British priors where it is silent, but never the British data."""
    for survey in _surveys(read_description("british", [])["surveys"], Names(counts, []), counts, []):
        notes.append(
            f"The model has no [[surveys]], so the {survey['year']} survey of adults, which the british preset has "
            "for these regions, is not used. To use it, copy that block from `sealpop preset british`."
        )


def _check_errors(described: Description, counts: Counts, notes: list[str]) -> None:
    if described["observation"] == "lognormal":
        for t, r in np.argwhere(counts.values <= 0)[:1]:
            raise InputError(
                f"{counts.source}, {counts.years[t]}, {counts.regions[r]}: lognormal errors cannot give a count of "
                'zero. Use observation = "negative_binomial", or --zeros missing.'
            )
    first_scale, extras = described["first_year_se_scale"], [key for key in EXTRA_ERRORS if key in described["priors"]]
    if described["observation"] != "se":
        if first_scale is not None or extras:
            raise InputError(f'{extras[0] if extras else "first_year_se_scale"} needs observation = "se".')
        if counts.se is not None:
            notes.append("The table's standard errors are not used: the model has its own. --se-scale 1 uses them.")
        return
    if extras and first_scale is not None:
        raise InputError(f"first_year_se_scale cannot be used with a prior on {extras[0]}.")
    if "se_scale" in extras and described["se_scale"] != 1:
        raise InputError("se_scale has both a value and a prior. Keep one.")
    if counts.se is None:
        raise InputError(f"This model needs standard errors, and {counts.source} has no SE or CV column.")
    for t, r in np.argwhere(counts.seen & ~(counts.se > 0))[:1]:
        raise InputError(
            f"{counts.source} has no standard error for {counts.regions[r]} in {counts.years[t]}, and this model "
            'needs one for every count. Supply it, or use a model with observation = "cv".'
        )


def _priors(described: Description, has_pups: bool, notes: list[str], quiet: bool) -> dict[str, Any]:
    has_precision = has_pups and described["observation"] not in ("se", "poisson")
    needed = ["phi_a", "phi_pmax", "alpha", "rho", *(["psi"] if has_precision else []), "omega"]
    needed += [*(["rho_age"] if described["gradual_maturity"] else []), *MOVEMENT_PRIORS[described["movement"]]]
    needed += (["sigma_alpha"] if described["year_effect"] != "none" else []) + needed_priors(described)
    given = described["priors"]
    needed += [symbol for symbol in EXTRA_ERRORS if symbol in given and has_pups]
    if not quiet and (unused := [symbol for symbol in given if symbol not in (*needed, "chi", "n0")]):
        notes.append(PriorNote(f"This model has no use for the priors on {', '.join(unused)}."))
    if "ashore" in needed and "ashore" not in given:
        raise InputError(
            "Haul-out counts need a prior on the share of seals that is ashore, which differs with the season. Add "
            "one under [priors], such as ashore = { beta = [30, 12] }."
        )
    priors = {symbol: given.get(symbol) for symbol in needed}
    for symbol in [symbol for symbol in needed if symbol not in given]:
        presets = (read_description(name, [])["priors"] for name in ("british", "dds", "atlantic", "drifting"))
        priors[symbol] = DEFAULT_PRIORS.get(symbol) or next(preset[symbol] for preset in presets if symbol in preset)
        notes.append(
            PriorNote(f"The model gives no prior on {symbol}, so it has the default, {distribution(priors[symbol])}.")
        )
    return priors


def _capacities(entries: dict[str, Any], names: Names, counts: Counts, notes: list[str]) -> list[Any]:
    priors = [entries["*"]] * len(counts.regions) if "*" in entries else names.by_region(entries)
    for r, region in enumerate(counts.regions):
        largest = float(np.nanmax(counts.values[:, r], initial=1.0))
        if isinstance(priors[r], dict) and priors[r].get("relative"):
            mean_log, sd_log = priors[r]["lognormal"]
            priors[r] = {"lognormal": [mean_log + float(np.log(largest)), sd_log]}
        if priors[r] is None:
            scale = largest / 2
            priors[r] = {"gamma": [4.0, scale]}
            notes.append(
                PriorNote(f"The prior on {region}'s capacity is Ga(4, {scale:g}): its mean is twice the largest count.")
            )
    if len({isinstance(prior, dict) for prior in priors}) > 1:
        raise InputError(
            "Fix chi in every region or in none. A narrow prior, such as gamma = [10000, 1.2], comes close."
        )
    return priors


def _rough_pups(hauled_out: Counts, ashore: Any) -> Counts:
    """They only set the scale of default priors."""
    prior = distribution(ashore)
    share = prior if isinstance(prior, float) else _middle(prior)
    return replace(hauled_out, values=hauled_out.values / (share * ADULTS_PER_PUP))


def _middle(prior: Distribution) -> float:
    return prior.bound(np.log([prior.a / prior.b]) if isinstance(prior, Beta) else np.zeros(1))[0]


def _starts(entries: dict[str, Any], names: Names, pups: Counts, notes: list[str]) -> list[Any]:
    """Each region's prior on its pups in the first year, for a model that does not start from a count of them."""
    priors = [entries["*"]] * len(pups.regions) if "*" in entries else names.by_region(entries)
    for r, region in enumerate(pups.regions):
        first = max(pups.values[pups.seen[:, r].argmax(), r], 1.0)
        if priors[r] is None or (isinstance(priors[r], dict) and priors[r].get("relative")):
            if priors[r] is None:
                notes.append(
                    f"The prior on n0, the pups of {region} in {pups.first_year}, is lognormal with a log SD of "
                    f"{START_SPREAD:g}, about the {first:,.0f} that its first count suggests."
                )
            mean_log, sd_log = priors[r]["lognormal"] if priors[r] else (0.0, START_SPREAD)
            priors[r] = {"lognormal": [round(mean_log + float(np.log(first)), 2), sd_log]}
    return priors


def _surveys(entries: list[dict[str, Any]], names: Names, counts: Counts, notes: list[str]) -> list[dict[str, Any]]:
    surveys = []
    for entry in entries:
        year, covered = entry["year"], entry.get("regions") or counts.regions
        places = names.find(covered)
        if len(places) < len(set(covered)):
            notes.append(f"The {year} survey is left out: it needs all of {', '.join(covered)}.")
        elif year not in counts.years:
            notes.append(f"The {year} survey is left out: the counts do not span that year. Add it as a row of NA.")
        else:
            surveys.append(entry | {"regions": sorted(set(places.values()))})
    return surveys


def _distances(described: Description, names: Names, notes: list[str]) -> list[list[float]]:
    """Between regions, scaled to a largest of 1."""
    size = len(names.regions)
    between = np.where(np.eye(size), 0.0, np.nan)
    if described["distances"]:
        for one, entries in enumerate(names.by_region(described["distances"])):
            for other, distance in enumerate(names.by_region(entries or {})):
                if distance is not None and one != other:
                    between[one, other] = between[other, one] = distance
        for one, other in itertools.combinations(range(size), 2):
            if np.isnan(between[one, other]):
                raise InputError(f"[distances] has none between {names.regions[one]} and {names.regions[other]}.")
    elif None in (centres := names.by_region(described["centres"] or read_description("dds", [])["centres"])):
        notes.append(
            "Not every region has a centre, so all are taken as equally far apart. Give [centres] in the model."
        )
        between = 1 - np.eye(size)
    else:
        latitude, longitude = np.radians(centres).T
        points = np.stack(
            [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
        )
        between = 2 * np.arcsin((np.linalg.norm(points[:, :, None] - points[:, None], axis=0) / 2).clip(max=1))
        notes.append("Distances are approximate: they are measured between the regions' centres.")
    return (between / (between.max() or 1)).round(6).tolist()
