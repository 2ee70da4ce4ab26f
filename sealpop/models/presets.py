"""Builds a model from a bundled description, the user's counts and the user's choices."""

import tomllib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sealpop.data import BUNDLED, Counts, read_pups
from sealpop.data.counts import name_key
from sealpop.errors import InputError
from sealpop.models.distributions import Beta, Distribution, Gamma
from sealpop.models.observations import ConstantCV, Survey
from sealpop.models.priors import Parameter, Priors
from sealpop.models.seals import SealModel, can_grow

PRESETS = ("british",)
NAMES = {
    "phi_a": "adult_survival",
    "phi_pmax": "max_pup_survival",
    "alpha": "fecundity",
    "rho": "density_shape",
    "psi": "precision",
    "omega": "adults_per_female",
    "chi": "capacity",
}


def load_model(
    name: str = "british",
    *,
    pups: str | Path | Counts | None = None,
    regions: Sequence[str] = (),
    survey: bool = True,
    likelihood_power: float = 1.0,
) -> SealModel:
    """A preset model, for its own counts or those in `pups`, and for all regions or only `regions`.

    What was assumed on the way is listed in `model.counts.notes`.
    """
    if name not in PRESETS:
        raise InputError(f"There is no model {name!r}; choose from {', '.join(PRESETS)}.")
    spec = tomllib.loads((BUNDLED / f"{name}.toml").read_text(encoding="utf-8"))
    if pups is None:
        counts = replace(read_pups(BUNDLED / spec["pups"]), source=f"The {name} table")
    else:
        counts = pups if isinstance(pups, Counts) else read_pups(pups)
    if regions:
        counts = counts.select([regions] if isinstance(regions, str) else regions)
    counts = counts.from_first_count()

    notes = list(counts.notes)
    if counts.se is not None:
        notes.append("The table's standard errors are not used: this model estimates one CV for all counts.")
    parameters = [
        Parameter(NAMES[symbol], symbol, _capacities(entry, counts, notes) if symbol == "chi" else _prior(entry))
        for symbol, entry in spec["priors"].items()
    ]
    surveys = _surveys(spec["surveys"], counts, notes) if survey else ()
    shares = [(int(year), share) for year, share in spec["monitored_share"].items()]
    whole = set(map(name_key, counts.regions)) == set(map(name_key, spec["priors"]["chi"]))
    age = spec["first_breeding_age"]
    return SealModel(
        name=spec["name"],
        counts=replace(counts, notes=tuple(notes)),
        priors=Priors(tuple(parameters), counts.regions, partial(can_grow, breeding_age=age)),
        observation=ConstantCV(),
        power=float(likelihood_power),
        breeding_age=age,
        surveys=surveys,
        monitored_shares=tuple(share for share in shares if whole and share[0] in counts.years),
    )


def _prior(entry: dict[str, Any]) -> Distribution:
    if "beta" in entry:
        return Beta(*entry["beta"], *entry.get("range", (0.0, 1.0)))
    shape, scale = entry["gamma"]
    return Gamma(shape, scale, entry.get("shift", 0.0))


def _capacities(entries: dict[str, Any], counts: Counts, notes: list[str]) -> tuple[Distribution, ...]:
    known = {name_key(region): _prior(entry) for region, entry in entries.items()}
    priors = []
    for region, column in zip(counts.regions, counts.values.T, strict=True):
        if name_key(region) in known:
            priors.append(known[name_key(region)])
            continue
        scale = float(np.nanmax(column, initial=1.0)) / 2
        priors.append(Gamma(4, scale))
        notes.append(f"The prior on {region}'s capacity is Ga(4, {scale:g}): its mean is twice the largest count.")
    return tuple(priors)


def _surveys(entries: list[dict[str, Any]], counts: Counts, notes: list[str]) -> tuple[Survey, ...]:
    keys = [name_key(region) for region in counts.regions]
    surveys = []
    for entry in entries:
        year, covered = entry["year"], [name_key(region) for region in entry["regions"]]
        if not set(covered) <= set(keys):
            notes.append(f"The {year} survey is left out: it needs all of {', '.join(entry['regions'])}.")
        elif year not in counts.years:
            notes.append(f"The {year} survey is left out: the counts do not span that year.")
        else:
            surveys.append(Survey(year, tuple(keys.index(key) for key in covered), _prior(entry["adults"])))
    return tuple(surveys)
