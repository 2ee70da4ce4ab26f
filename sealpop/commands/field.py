"""`births`, `trends`, `resightings` and the resightings' simulator."""

import hashlib
import math
import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd

from sealpop import limits
from sealpop.arguments import checked, warn_unused
from sealpop.data import BUNDLED, read_pups
from sealpop.errors import InputError
from sealpop.field.births import Constants
from sealpop.field.flights import read_flights
from sealpop.field.production import Production, estimate_all
from sealpop.field.resightings.histories import read_histories
from sealpop.field.resightings.model import CaptureModel
from sealpop.field.resightings.result import Resightings
from sealpop.field.resightings.simulation import COLONIES, simulate_colony
from sealpop.field.trends import Trends, fit_trends
from sealpop.montecarlo.readings import generator
from sealpop.options import BREEDING_AGE, PUP_SURVIVAL, RESIGHTINGS_ESS, Source, Zeros
from sealpop.pymc import house_pytensor
from sealpop.report.field import births_page, resightings_page, trends_page
from sealpop.report.page import published
from sealpop.results.store import save_fit
from sealpop.results.tables import write_tables
from sealpop.runs import Runner
from sealpop.runs.folder import claim, write_bytes

type Folder = str | Path | None


@checked
def births(
    source: Source,
    *,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    workers: int | None = None,
    progress: bool = False,
    out: Folder = None,
    overwrite: bool = False,
    detection: float = Constants.detection,
    moult_classification: float = Constants.moult_classification,
    moult_classification_sd: float = Constants.moult_classification_sd,
    moult_age: float = Constants.moult_age,
    moult_age_sd: float = Constants.moult_age_sd,
    leaving_age: float = Constants.leaving_age,
    leaving_age_sd: float = Constants.leaving_age_sd,
) -> Production:
    """Pup production of each colony and season, from counts of whitecoats and moulted pups.

    The constants default to the paper's; ages are in days. "example" names a small simulated table.
    """
    ages = moult_age, moult_age_sd, leaving_age, leaving_age_sd
    assumed = Constants(detection, moult_classification, moult_classification_sd, *ages)
    source = _bundled(source, example="simulated-flights.csv")
    seasons, notes = read_flights(source, date_order, encoding=encoding, sheet=sheet, decimal=decimal)
    with Runner(workers, progress=progress) as runner:
        if out is not None:
            text = repr([(one.colony, one.region, one.year, one.dates, one.counts.tolist()) for one in seasons])
            job = {"command": "births", "data": hashlib.sha256(text.encode()).hexdigest(), **asdict(assumed)}
            claim(Path(out), job, overwrite)
        result = Production(seasons, estimate_all(seasons, assumed, runner), assumed, [*_origin(source), *notes])
    return published(result, out, births_page)


@checked
def trends(
    source: Source,
    *,
    first: int | None = None,
    last: int | None = None,
    regions: Sequence[str] = (),
    method_change: Sequence[int] = (),
    time: str | None = None,
    zeros: Zeros | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    progress: bool = False,
    out: Folder = None,
    overwrite: bool = False,
) -> Trends:
    """The trend of each series from year `first` to year `last`.

    The table is read by `read_pups`. "british" and "atlantic" name the bundled counts. From each year in
    `method_change` the counts may measure something else, and the rates leave that step out.
    """
    source = _bundled(source, british="british-pups.csv", atlantic="atlantic-pups.csv")
    counts = read_pups(source, regions=regions, time=time, zeros=zeros, encoding=encoding, sheet=sheet, decimal=decimal)
    changes = sorted(set(method_change))
    result = fit_trends(counts, first, last, progress, changes)
    if out is not None:
        job = {"command": "trends", "data": counts.digest(), "from": first, "to": last}
        claim(Path(out), job | ({"method_changes": changes} if changes else {}), overwrite)
    return published(result, out, trends_page)


@checked
def resightings(
    source: Source,
    *,
    covariate: Source | None = None,
    breeder: Sequence[str | int] = (),
    non_breeder: Sequence[str | int] = (),
    groups: int | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    transients: bool | None = None,
    pup_survival: float = PUP_SURVIVAL,
    breeding_age: int = BREEDING_AGE,
    ess: int = RESIGHTINGS_ESS,
    seed: int = 0,
    workers: int | None = None,
    progress: bool = False,
    out: Folder = None,
    overwrite: bool = False,
) -> Resightings:
    """Survival and fecundity from marked animals, by the richest model that the file supports.

    `breeder` and `non_breeder` list the file's codes for each state. `pup_survival` and
    `breeding_age` are for the Leslie projection. `groups` is how many columns of an .inp file
    count animals. "example" names a small simulated table.
    """
    limits.require_within(1, limits.ESS, ESS=ess)
    limits.require_within(0, math.inf, seed=seed)
    if not (0 < pup_survival <= 1 and 2 <= breeding_age <= 20):
        raise InputError("Pup survival must be above 0 and at most 1, and the breeding age from 2 to 20.")
    source = _bundled(source, example="simulated-resightings.csv")
    codes: dict[str, Any] = {"breeder": list(map(str, breeder)), "non_breeder": list(map(str, non_breeder))}
    reading: dict[str, Any] = {"date_order": date_order, "encoding": encoding, "sheet": sheet, "decimal": decimal}
    histories = read_histories(source, covariate=covariate, groups=groups, **codes, **reading)
    histories = replace(histories, notes=[*_origin(source), *histories.notes])
    model, started = CaptureModel(histories, transients), time.perf_counter()
    folder = None if out is None else Path(out)
    if not model.has_breeding:
        leslie = {"pup_survival": pup_survival != PUP_SURVIVAL, "breeding_age": breeding_age != BREEDING_AGE}
        warn_unused(leslie, "on a file without breeding states")
    model.starting_values()
    identity = {"model": model.describe(), "data_hash": histories.digest()}
    with Runner(workers, progress=progress) as runner:
        if folder is not None:
            claim(folder, {"command": "resightings", "seed": seed, **identity}, overwrite)
        runner.announce(f"Fitting {model.describe()}")
        house_pytensor()
        from sealpop.field.resightings.sampling import fit_histories

        fit, tallies = fit_histories(model, ess, seed, runner.saving_in(folder))
    fit = replace(fit, timings={"total": time.perf_counter() - started})
    result = Resightings(model, fit, tallies, pup_survival, breeding_age)
    if folder is not None:
        record: dict[str, Any] = identity | {"notes": result.notes, "cautions": histories.doubts}
        if result.maximum_likelihood:
            record["maximum_likelihood"], record["minus_2_log_likelihood"] = result.maximum_likelihood
        save_fit(result.fit, folder, result.tables, **record)
        write_bytes(folder / "priors.toml", result.priors_toml.encode())
    return published(result, out, resightings_page)


@checked
def simulate_resightings(
    colony: str = "isle-of-may",
    *,
    animals: int | None = None,
    years: int | None = None,
    seed: int = 0,
    out: Folder = None,
    overwrite: bool = False,
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Simulated sightings of marked females, and their truth, for "isle-of-may" or "north-rona"."""
    if colony not in COLONIES:
        raise InputError(f"There is no colony {colony!r}; choose from {', '.join(COLONIES)}.")
    sizes = {name: size for name, size in {"animals": animals, "years": years}.items() if size is not None}
    study = replace(COLONIES[colony], **sizes)
    if not (10 <= study.animals <= 20_000 and 3 <= study.years <= 100 and seed >= 0):
        raise InputError("A study needs 10 to 20,000 animals, 3 to 100 years, and a seed of zero or more.")
    table, truth = simulate_colony(study, generator(seed))
    if out is not None:
        claim(Path(out), {"command": "simulate-resightings", "colony": colony, "seed": seed, **sizes}, overwrite)
        write_tables(
            Path(out), {"sightings": table, "truth": pd.DataFrame(truth.items(), columns=["quantity", "value"])}
        )
    return table, truth


def _bundled(source: Source, **files: str) -> Source:
    """One of sealpop's own tables, if `source` is its name and no file's."""
    named = isinstance(source, str) and source in files and not Path(source).is_file()
    return BUNDLED / files[str(source)] if named else source


def _origin(source: Source) -> list[str]:
    """A note for an example, so that its report is not taken for a real colony's."""
    example = isinstance(source, Path) and source.parent == BUNDLED and source.name.startswith("simulated")
    return ["The example's data are simulated."] if example else []
