"""A seal model from its file, its tables and the user's choices, or from a saved description."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from sealpop import limits
from sealpop.data import BUNDLED, Counts, read_pups
from sealpop.data.counts import region_key
from sealpop.data.covariates import Covariates, read_covariates, read_harvest
from sealpop.errors import InputError, StepsNote
from sealpop.models.arrays import Array, Named
from sealpop.models.distributions import Normal
from sealpop.models.files import POSITIVE, PRESETS, choice, distribution
from sealpop.models.observations import (
    ConstantCV,
    CVAndPoisson,
    KnownSE,
    LogNormalErrors,
    NegativeBinomialCounts,
    Observation,
    PoissonCounts,
    SEAndExtra,
    Survey,
)
from sealpop.models.priors import Parameter, Priors
from sealpop.models.seals.changes import RATES, Changes, Effect, Exchange, ScaledSurvey, Slope
from sealpop.models.seals.description import EXTRA_ERRORS, KEYS, PARTS, Description, read_description
from sealpop.models.seals.matching import (
    check_method_changes,
    covariate_entries,
    match_to_counts,
    note_british_survey,
    sizes_entry,
    slope_symbol,
)
from sealpop.models.seals.model import SealModel, can_grow
from sealpop.models.seals.processes import (
    HAULED_OUT,
    PREGNANT,
    PUPS,
    AshoreErrors,
    Breed,
    Harvest,
    MoveByDistance,
    MovePooled,
    Process,
    SurviveAndAge,
)
from sealpop.models.streams import Measurement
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
        local = Path(name).parent / file
        bundled = (BUNDLED / file).is_file() and Path(file).name == file
        return BUNDLED / file if bundled and (is_preset or not local.exists()) else local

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
        tables[PREGNANT] = replace(rates, notes=tuple(x for x in rates.notes if not isinstance(x, StepsNote)))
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
    stated = {rate: kind for rate, kind in described["drift"].items() if kind != "none"}
    described["drift"] = {choice(*RATES)(rate, "--drift"): "ar1" for rate in options["drift"] or []} | stated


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


# A seal model's tables of pups, haul-out counts and pregnancy rates, laid on one grid of years and regions.

# Year, region, value and standard error, as a description keeps a table.
type Rows = list[list[Any]]


def on_one_grid(tables: Mapping[str, Counts], start: int | None, notes: list[str]) -> tuple[Counts, dict[str, Rows]]:
    """The first table, over the years of them all and from any earlier `start`; and the rows of the others."""
    (first_name, first), *others = tables.items()
    rows = {name: _rows(name, table, first.regions, notes) for name, table in others}
    for name, table in tables.items():
        _check(name, table)
        notes += [f"{table.source}: {note}" for note in table.notes if name != first_name]
    years = [*first.years[[0, -1]], *(row[0] for taken in rows.values() for row in taken)]
    if start is not None and start > min(years):
        raise InputError(f"start = {start} is after the first data, in {min(years)}. It can only be earlier.")
    begin = min(years) if start is None else start
    return first.padded(first.first_year - begin, max(years) - first.years[-1]), rows


def table_of(rows: Rows, like: Counts) -> Counts:
    """Those of the rows that lie within the years and regions of `like`."""
    values, se = np.full((2, *like.values.shape), np.nan)
    for year, region, value, error in rows:
        if year in like.years and region in like.regions:
            cell = year - like.first_year, like.regions.index(region)
            values[cell], se[cell] = value, np.nan if error is None else error
    return replace(like, values=values, se=None if np.isnan(se).all() else se, notes=())


def _rows(name: str, table: Counts, regions: tuple[str, ...], notes: list[str]) -> Rows:
    keys = {region_key(region): region for region in regions}
    owners = [keys.get(region_key(column)) for column in table.regions]
    if len(regions) == len(owners) == 1:
        owners = list(regions)
    if not any(owners):
        raise InputError(
            f"{table.source} has {', '.join(table.regions)}, and none is one of the model's regions, "
            f"{', '.join(regions)}. Head each column with its region."
        )
    if unused := [column for column, owner in zip(table.regions, owners, strict=True) if owner is None]:
        notes.append(f"The model has no region {', '.join(unused)}, so that part of {table.source} is not used.")
    return [
        [int(table.years[t]), owners[r], float(table.values[t, r]), None if table.se is None else float(table.se[t, r])]
        for t, r in np.argwhere(table.seen)
        if owners[r]
    ]


def _check(name: str, table: Counts) -> None:
    wrong = {}
    if name == PREGNANT:
        wrong["is not a share from 0 to 1"] = (table.values < 0) | (table.values > 1)
    if name == PREGNANT or (name != PUPS and table.se is not None):
        known = np.zeros_like(table.seen) if table.se is None else table.se > 0
        wrong["has no standard error. Give one in a column headed SE"] = table.seen & ~known
    for complaint, cells in wrong.items():
        for t, r in np.argwhere(cells)[:1]:
            raise InputError(
                f"{table.source}, {table.years[t]}, {table.regions[r]}: {table.values[t, r]:g} {complaint}."
            )


# Assembles a seal model from a description that has been matched to its counts.

NAMES = {
    "phi_a": "adult_survival",
    "phi_pmax": "max_pup_survival",
    "alpha": "fecundity",
    "rho": "density_shape",
    "psi": "precision",
    "omega": "adults_per_female",
    "rho_age": "maturation",
    "gamma": "mobility",
    "gamma_sf": "site_fidelity",
    "gamma_dd": "mobility",
    "gamma_dist": "distance_decay",
    "sigma_alpha": "fecundity_sd",
    "chi": "capacity",
    "n0": "first_pups",
}


def build(described: Description, counts: Counts) -> SealModel:
    # A fit saved by an earlier version describes none of the parts.
    described = PARTS | described
    age = described["first_breeding_age"]
    if described["gradual_maturity"] and age < 3:
        raise InputError("gradual_maturity needs a first_breeding_age of 3 or more.")
    if described["movement"] == "pooled" and described["movement_age"] >= age:
        raise InputError(f"movement_age must be under first_breeding_age, which is {age}.")
    observations: dict[str, Observation] = {
        "cv": ConstantCV(),
        "cv_and_poisson": CVAndPoisson(),
        "se": (SEAndExtra if described["priors"].keys() & EXTRA_ERRORS else KnownSE)(described["se_scale"]),
        "lognormal": LogNormalErrors(_SdFromPrecision()),
        "poisson": PoissonCounts(),
        "negative_binomial": NegativeBinomialCounts("precision"),
    }
    signals = tuple(described.get("signals", [PUPS]))
    tables = {signals[0]: counts} | {name: table_of(described["streams"][name], counts) for name in signals[1:]}
    errors = {PUPS: observations[described["observation"]], PREGNANT: KnownSE()}
    errors[HAULED_OUT] = AshoreErrors(tables.get(HAULED_OUT, counts).se is not None)
    published: dict[str, Any] = {
        "name": described["name"],
        "counts": counts,
        "priors": _priors(tuple(_parameters(described, counts)), counts.regions, age, described["must_grow"]),
        "observation": errors[signals[0]],
        "signals": signals,
        "other_streams": tuple(Measurement(name, tables[name], errors[name]) for name in signals[1:]),
        "power": described["likelihood_power"],
        "surveys": tuple(map(_survey, described["surveys"])),
        "breeding_age": age,
        "crowded": described["density_dependence"],
        "processes": _year(described, counts),
        "monitored_shares": tuple(map(tuple, described["monitored_share"])),
        "filter_defaults": described["filter"],
        "description": described,
        "remake": _remade,
    }
    if described | PARTS == described and not any(entry.get("scaled") for entry in described["surveys"]):
        return SealModel(**published)
    return SealModel(**published | _parts(described, published["processes"]))


def _remade(described: Description, counts: Counts, year: int) -> SealModel:
    surveys = [entry for entry in described["unmatched"]["surveys"] if entry["year"] <= year]
    return build(match_to_counts(described["unmatched"] | {"surveys": surveys}, counts, [], quiet=True), counts)


@dataclass(frozen=True)
class _SdFromPrecision:
    def __call__(self, true: Array, params: Named) -> Array:
        return params["precision"] ** -0.5


def _survey(entry: dict[str, Any]) -> Survey:
    kind = ScaledSurvey if entry.get("scaled") else Survey
    return kind(entry["year"], tuple(entry["regions"]), distribution(entry["adults"]))  # type: ignore[arg-type]


@lru_cache(maxsize=4)
def _priors(parameters: tuple[Parameter, ...], regions: tuple[str, ...], age: int, must_grow: bool) -> Priors:
    """Kept, since a fit rebuilds its model, and finding the share that can grow takes a while."""
    return Priors(parameters, regions, partial(can_grow, breeding_age=age) if must_grow else None)


def _parameters(described: Description, counts: Counts) -> Iterator[Parameter]:
    """Some priors serve several parameters."""
    symbols = {f"beta_{rate}": [slope_symbol(rate, x) for x in names] for rate, names in described["effects"].items()}
    symbols["count_ratio"] = [f"count_ratio[{year}]" for year in described["method_changes"]]
    symbols["survey_ratio"] = ["survey_ratio"] if described["surveys"] else []
    for key, entry in described["priors"].items():
        prior: Any = tuple(map(distribution, entry)) if key in ("chi", "n0") else distribution(entry)
        yield from (Parameter(NAMES.get(symbol, symbol), symbol, prior) for symbol in symbols.get(key, [key]))
    if "psi" in described["by_region"]:
        yield Parameter("precision_z", "psi_z", (Normal(0.0, 1.0),) * len(counts.regions))


def _parts(described: Description, processes: tuple[Process, ...]) -> dict[str, Any]:
    """The fields that the model's `Changes` add or replace."""
    regional = [Effect(rate, "regional") for rate in described["by_region"] if rate != "psi"]
    parts: dict[str, Any] = {"sizes_follow": described.get("sizes_follow_year")}
    changes: dict[str, Any] = {
        "effects": (*regional, *(Effect(rate, kind) for rate, kind in described["drift"].items())),
        "slopes": tuple(
            Slope(rate, name, slope_symbol(rate, name), *described["covariate_scales"][name])
            for rate, names in described["effects"].items()
            for name in names
        ),
        "method_changes": tuple(described["method_changes"]),
        "waits": described["late_start"] == "waits",
        "crowded_by_births": described["crowding_by"] == "born",
        "first_error_factor": (described["first_year_se_scale"] or described["se_scale"]) / described["se_scale"],
    }
    if described["effects"]:
        rows = described["covariate_rows"].items()
        columns = {name: {(year, region): value for year, region, value in taken} for name, taken in rows}
        parts["covariates"] = Covariates(columns, described["covariates"])
    if "psi" in described["by_region"]:
        parts["filter_defaults"] = described["filter"] | {"integrate_precision": False}
    if described["first_pups"] == "after_harvest" and isinstance(harvest := processes[0], Harvest):
        later = harvest.taken * (np.arange(len(harvest.taken)) != 1)[:, None, None, None]
        changes["first_harvest"], parts["processes"] = harvest.through(2), (Harvest(later), *processes[1:])
    return parts | {"changes": Changes(**changes)}


def _year(described: Description, counts: Counts) -> tuple[Process, ...]:
    processes: list[Process] = [
        SurviveAndAge(),
        *([Exchange()] if described["open"] else []),
        Breed(described["year_effect"]),
    ]
    if described["movement"] == "distance":
        processes.insert(0, MoveByDistance(tuple(map(tuple, described["distances"]))))
    if described["movement"] == "pooled":
        processes.insert(1, MovePooled(described["movement_age"], len(counts.regions)))
    if described["harvest"]:
        processes.insert(0, Harvest.of(described["harvest"], counts.years, len(counts.regions)))
    return tuple(processes)
