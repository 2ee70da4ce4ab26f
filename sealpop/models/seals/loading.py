"""`load_model`: a description, a table of counts and the user's choices, brought together."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sealpop import limits
from sealpop.data import BUNDLED, Counts, read_pups
from sealpop.data.covariates import read_covariates, read_harvest
from sealpop.data.pups import ABOUT_STEPS
from sealpop.errors import InputError
from sealpop.models.seals.building import build, on_one_grid
from sealpop.models.seals.changes import RATES
from sealpop.models.seals.description import KEYS, POSITIVE, PRESETS, Description, choice, read_description
from sealpop.models.seals.matching import (
    check_method_changes,
    covariate_entries,
    match_to_counts,
    note_british_survey,
    sizes_entry,
)
from sealpop.models.seals.model import SealModel
from sealpop.models.seals.processes import HAULED_OUT, PREGNANT, PUPS
from sealpop.options import Source


def load_model(name: str | Path, options: Mapping[str, Any]) -> SealModel:
    """`options` has each of `sealpop.load_model`'s, with None for those that were not given."""
    pups, zeros, harvest, covariates = (options[key] for key in ("pups", "zeros", "harvest", "covariates"))
    # These apply to every table, and the others to the table of pups alone.
    reading = {key: options[key] for key in ("encoding", "decimal")}
    of_pups = {key: options[key] for key in ("time", "zeros", "sheet")}
    notes: list[str] = []
    is_preset = str(name).casefold() in PRESETS
    described = read_description(name, notes)
    _override(described, options)
    regions = options["regions"] or described["regions"]

    def beside(file: str) -> Path:
        own = Path(name).parent / file
        bundled = (BUNDLED / file).is_file() and Path(file).name == file
        return BUNDLED / file if bundled and (is_preset or not own.exists()) else own

    def read(source: Source, **how: Any) -> Counts:
        return read_pups(source, **reading, **how)

    tables: dict[str, Counts] = {}
    if isinstance(pups, Counts):
        if pups.times:
            raise InputError(f"A seal model takes one count for each year, and {pups.source} has other times.")
        tables[PUPS] = pups.select(regions) if regions else pups
        if idle := [name for name, value in (of_pups | reading).items() if value is not None]:
            notes.append(f"The counts were already read, so {' and '.join(idle)} did not apply to them.")
    elif pups is not None or described.get("pups"):
        tables[PUPS] = read(beside(described["pups"]) if pups is None else pups, regions=regions, **of_pups)
    if tables:
        tables[PUPS] = _as_model_needs(tables[PUPS], described["observation"], notes)
    if described.get("haul_out"):
        tables[HAULED_OUT] = read(beside(described["haul_out"]), regions=() if tables else regions, zeros=zeros)
    if not tables:
        raise InputError(f'{name} names no counts. Add a line such as pups = "counts.csv" at its top, or give --pups.')
    if described.get("pregnancy"):
        rates = read(beside(described["pregnancy"]), real=True)
        tables[PREGNANT] = replace(rates, notes=tuple(x for x in rates.notes if not x.startswith(ABOUT_STEPS)))
    counts, streams = on_one_grid(tables, described.get("start"), notes)
    if list(tables) != [PUPS]:
        described |= {"signals": list(tables), "streams": streams}
    if options["movement"] and len(counts.regions) == 1:
        notes.append("There is one region, so there is no movement.")
    if len(counts.regions) > limits.REGIONS or len(counts.years) > limits.YEARS:
        raise InputError(
            f"{counts.source} has {len(counts.regions)} regions and {len(counts.years)} years; a model takes up to "
            f"{limits.REGIONS} and {limits.YEARS}. Choose some with --region."
        )

    if harvest is None and "harvest" in described:
        harvest = beside(described["harvest"])
    described["harvest"] = [] if harvest is None else read_harvest(harvest, notes, regions=counts.regions, **reading)
    if covariates is None and "covariates" in described:
        covariates = beside(described["covariates"])
    table = None if covariates is None else read_covariates(covariates, **reading)
    described |= covariate_entries(described, table, counts, notes) | {
        "likelihood_power": float(options["likelihood_power"])
    }
    sizes_follow, survey = options["sizes_follow"], options["survey"]
    described |= sizes_entry(described, KEYS["sizes_follow"](sizes_follow, "--sizes-follow") if sizes_follow else None)
    check_method_changes(described, counts, notes)
    if survey and not described["surveys"] and not is_preset:
        note_british_survey(counts, notes)
    described["surveys"] = described["surveys"] if survey else []
    matched = match_to_counts(described, counts, notes, quiet=is_preset or bool(regions))
    counts = replace(counts, notes=tuple(dict.fromkeys((*counts.notes, *notes))))
    return build(matched, counts)


def _override(described: Description, options: Mapping[str, Any]) -> None:
    se_scale, precision, movement, effect = (options[k] for k in ("se_scale", "precision", "movement", "year_effect"))
    if se_scale is not None:
        described |= {"observation": "se", "se_scale": KEYS["se_scale"](se_scale, "--se-scale")}
        described["priors"] = {symbol: x for symbol, x in described["priors"].items() if symbol != "se_scale"}
    if precision is not None:
        if described["observation"] == "se":
            raise InputError("This model uses the table's standard errors, so it has no precision to fix.")
        if described["observation"] == "poisson":
            raise InputError("This model's counts are Poisson, so it has no precision to fix.")
        described["by_region"] = [rate for rate in described["by_region"] if rate != "psi"]
        described["priors"] = described["priors"] | {"psi": POSITIVE(precision, "--precision")}
    if movement is not None and movement == (described["movement"] == "none"):
        described["movement"] = "distance" if movement else "none"
    if effect is not None:
        described["year_effect"] = KEYS["year_effect"](effect, "--year-effect")
    years = KEYS["method_changes"](options["method_change"] or [], "--method-change")
    described["method_changes"] = [*described["method_changes"], *years]
    described["by_region"] = [*described["by_region"], *KEYS["by_region"](options["by_region"] or [], "--by-region")]
    own = {rate: kind for rate, kind in described["drift"].items() if kind != "none"}
    described["drift"] = {choice(*RATES)(rate, "--drift"): "ar1" for rate in options["drift"] or []} | own


def _as_model_needs(pups: Counts, observation: str, notes: list[str]) -> Counts:
    pups = _from_first_pups(pups, notes).from_first_count()
    if observation in ("poisson", "negative_binomial") and (pups.values % 1 > 0).any():
        notes.append("Counts are rounded to whole pups, which this model's errors need.")
        return replace(pups, values=np.rint(pups.values))
    return pups


def _from_first_pups(counts: Counts, notes: list[str]) -> Counts:
    """An empty region stays empty in the model, so each one starts from its first pups."""
    values = counts.values.copy()
    for region, column in zip(counts.regions, values.T, strict=True):
        if not (column > 0).any() and (column == 0).any():
            raise InputError(f"{counts.source}: every count for {region} is zero. Choose other regions with --region.")
        start = int((column > 0).argmax())
        if (column[:start] == 0).any():
            notes.append(
                f"{region} starts from its first pups, in {counts.years[start]}; the zeros before are not used."
            )
            column[:start] = np.nan
    return replace(counts, values=values)
