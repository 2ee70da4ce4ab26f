"""A seal model's TOML file: every key with its default and its check."""

from pathlib import Path
from typing import Any

from sealpop.errors import InputError
from sealpop.models.files import (
    FAMILIES,
    LARGEST,
    POSITIVE,
    SIZE,
    TEXT,
    ModelFile,
    by_name,
    choice,
    list_of,
    number,
    of_type,
    pair,
    prior,
    section,
)
from sealpop.models.seals.changes import PROBABILITIES, RATES

# A description is a dictionary of plain values, so a saved fit can carry its own as JSON.

type Description = dict[str, Any]
# The keys that name tables.
FILES = ("pups", "haul_out", "pregnancy", "harvest", "covariates")
POSITIVES = ("rho", "psi", "omega", "rho_age", "gamma", "gamma_sf", "gamma_dd", "gamma_dist", "sigma_alpha")
# With standard errors, each of these is estimated if it has a prior.
EXTRA_ERRORS = ("se_scale", "extra_cv")
# The published models are those in which all of these keep their defaults.
PARTS: Description = {
    "must_grow": True,
    "open": False,
    "late_start": "vague",
    "method_changes": [],
    "by_region": [],
    "drift": {},
    "effects": {},
    "crowding_by": "survivors",
    "first_year_se_scale": None,
    "first_pups": "born",
}
DEFAULTS: Description = {
    **PARTS,
    "first_breeding_age": 6,
    "density_dependence": "pup_survival",
    "observation": "cv",
    "se_scale": 1.0,
    "gradual_maturity": False,
    "movement": "none",
    "movement_age": 3,
    "year_effect": "none",
    "regions": [],
    "priors": {},
    "surveys": [],
    "monitored_share": {},
    "centres": {},
    "distances": {},
    "filter": {},
}


def read_description(model: str | Path, notes: list[str], encoding: str | None = None) -> Description:
    """A preset or a TOML file, checked, with every default filled in."""
    return {"name": Path(model).stem} | DEFAULTS | _stated(str(model), notes, encoding, ())


def _stated(name: str, notes: list[str], encoding: str | None, children: tuple[Path, ...]) -> Description:
    """What a file says, on top of what it extends. `children` are the files that extend it."""
    file = ModelFile.read(name, notes, encoding)
    if not (content := file.content):
        raise InputError(f"{name} is empty. `sealpop preset` prints a model to start from.")
    if isinstance(content.get("se_scale"), dict) and isinstance(content.setdefault("priors", {}), dict):
        if "se_scale" in content["priors"]:
            raise InputError(f"{name} gives se_scale both at its top and under [priors]. Keep one.")
        content["priors"]["se_scale"] = content.pop("se_scale")
    stated = file.checked(KEYS)
    if children and file.path:
        stated |= {key: str(Path(name).resolve().parent / stated[key]) for key in FILES if stated.get(key)}
    merged: Description = {}
    for parent in stated.pop("extends", ()):
        path, lineage = Path(name).parent / parent, (*children, Path(name).resolve())
        if path.resolve() in lineage:
            raise InputError(f"{name}: extends leads back to {parent}, in a circle.")
        inherited = _stated(str(path) if path.suffix or path.is_file() else parent, notes, encoding, lineage)
        merged = _on_top(merged, {key: value for key, value in inherited.items() if key != "name"})
    return _on_top(merged, stated)


def _on_top(base: Description, new: Description) -> Description:
    """A section keeps the keys that the new one leaves out. Anything else is replaced whole."""
    return base | {key: base.get(key, {}) | value if isinstance(value, dict) else value for key, value in new.items()}


def _capacity(value: Any, where: str) -> Any:
    """One prior for every region, or a table with one for each."""
    if isinstance(value, dict) and not {*FAMILIES, "halfnormal", "fixed"} & set(value):
        return by_name(_CAPACITY_PRIOR)(value, where)
    return {"*": _CAPACITY_PRIOR(value, where)}


def _file_or_false(value: Any, where: str) -> str | None:
    """False drops a table that was inherited."""
    return None if value is False else TEXT(value, where)


def _method(value: Any, where: str) -> int | str:
    return _YEAR(value, where) if str(value).isdigit() else choice("earliest", "latest")(value, where)


_YEAR, _SHARE, _FLAG = number(0, 9999, whole=True), number(0, 1), of_type(bool, "true or false")
_POSITIVE_KINDS = {
    "gamma": {"shift": SIZE},
    "beta": {"range": pair(SIZE, SIZE)},
    "lognormal": {},
    "half_normal": {},
}
_CAPACITY_PRIOR = prior(_POSITIVE_KINDS | {"lognormal": {"relative": _FLAG}}, POSITIVE, LARGEST)
_REGIONAL = (*PROBABILITIES, "psi")
_POSITIVE_PRIOR = prior(_POSITIVE_KINDS, POSITIVE, LARGEST)
_SHARE_KINDS = {"beta": {"range": pair(_SHARE, _SHARE)}}
_PRIORS = {
    **dict.fromkeys((*PROBABILITIES, "ashore"), prior(_SHARE_KINDS, number(0.001, 1), 1.0)),
    "phi_a": prior(_SHARE_KINDS, number(0.001, 0.9999), 1.0),
    **dict.fromkeys((*POSITIVES, "count_ratio", "survey_ratio", "cv_ashore", "se_scale"), _POSITIVE_PRIOR),
    **dict.fromkeys(("chi", "n0"), _capacity),
    **dict.fromkeys(("arrivals", "exchange_sd", "turnover", "extra_cv"), prior(_POSITIVE_KINDS, SIZE, LARGEST)),
    **{f"region_sd_{rate}": _POSITIVE_PRIOR for rate in _REGIONAL},
    **{f"drift_sd_{rate}": _POSITIVE_PRIOR for rate in RATES},
    **{f"persistence_{rate}": prior(_SHARE_KINDS, number(0, 0.999), 1.0) for rate in RATES},
    **dict.fromkeys(("immigration", *(f"beta_{rate}" for rate in RATES)), prior({"normal": {}}, number(-30, 30))),
}
_SURVEY = {
    "year": _YEAR,
    "regions": list_of(TEXT),
    "adults": prior({"gamma": {"shift": SIZE}, "normal": {}, "lognormal": {}}, None),
    "scaled": _FLAG,
}
_FILTER = {
    "tempering": _SHARE,
    "discount": number(1 / 3, 1),
    "jitter": choice("liu-west", "printed"),
    "initial_rejection": number(0, 100),
    "final_rejection": SIZE,
    "look_ahead": _FLAG,
    "integrate_precision": _FLAG,
}
KEYS = {
    "name": TEXT,
    "extends": list_of(TEXT),
    **dict.fromkeys(("pups", "haul_out", "pregnancy"), _file_or_false),
    "start": _YEAR,
    "harvest": TEXT,
    "regions": list_of(TEXT),
    "first_breeding_age": number(2, 20, whole=True),
    "density_dependence": choice("pup_survival", "fecundity"),
    "observation": choice("cv", "cv_and_poisson", "se", "lognormal", "poisson", "negative_binomial"),
    "se_scale": number(1e-6, 1e6),
    "gradual_maturity": _FLAG,
    "movement": choice("none", "distance", "pooled"),
    "movement_age": number(1, 19, whole=True),
    "year_effect": choice("none", "regional", "shared"),
    "must_grow": _FLAG,
    "open": _FLAG,
    "late_start": choice("vague", "waits"),
    "method_changes": list_of(_YEAR),
    "sizes_follow": _method,
    "by_region": list_of(choice(*_REGIONAL)),
    "drift": section(dict.fromkeys(RATES, choice("ar1", "walk", "none"))),
    "covariates": TEXT,
    "effects": section(dict.fromkeys(RATES, list_of(TEXT))),
    "crowding_by": choice("survivors", "born"),
    "first_year_se_scale": number(1e-6, 1e6),
    "first_pups": choice("born", "after_harvest"),
    "priors": section(_PRIORS),
    "surveys": list_of(section(_SURVEY, required=("year", "adults"))),
    "monitored_share": by_name(number(0.001, 1), _YEAR),
    "centres": by_name(pair(number(-90, 90), number(-360, 360))),
    "distances": by_name(by_name(SIZE)),
    "filter": section(_FILTER),
}
