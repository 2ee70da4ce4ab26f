"""A seal model's TOML file: the presets, and every key with its default and its check."""

import math
import tomllib
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from string import Template
from typing import Any

from sealpop.data import BUNDLED
from sealpop.data.grids import decode, read_bytes
from sealpop.data.table import suggestion
from sealpop.errors import InputError
from sealpop.models.distributions import Beta, Distribution, Gamma, HalfNormal, LogNormal, Normal, Uniform
from sealpop.models.scipy_priors import SciPyPrior
from sealpop.models.seals.changes import PROBABILITIES, RATES

# The bundled models, as the text of their TOML files.

_BEVERTON_HOLT = "1                                # Beverton-Holt density dependence"
_EXTENDED = "{ gamma = [4, 2.5] }             # shape of density dependence"
_MOVEMENT_MODELS = {
    "dds": ("Density-dependent pup survival", "pup_survival", _BEVERTON_HOLT),
    "edds": ("Extended density-dependent pup survival", "pup_survival", _EXTENDED),
    "ddf": ("Density-dependent fecundity", "fecundity", _BEVERTON_HOLT),
    "eddf": ("Extended density-dependent fecundity", "fecundity", _EXTENDED),
}
PRESETS = ("british", *_MOVEMENT_MODELS, "atlantic", "drifting")


def preset_text(name: str = "british") -> str:
    """A preset as a commented TOML file, to start a model of your own from."""
    if name not in PRESETS:
        raise InputError(
            f"There is no model or file {name!r}. Give a TOML file, or one of {', '.join(PRESETS)}."
            + suggestion(name, PRESETS)
        )
    if name not in _MOVEMENT_MODELS:
        return (BUNDLED / f"{name}.toml").read_text(encoding="utf-8")
    title, kind, rho = _MOVEMENT_MODELS[name]
    template = Template((BUNDLED / "movement.toml").read_text(encoding="utf-8"))
    return template.substitute(name=name, title=title, density_dependence=kind, rho=rho)


# A model's TOML file: every key, its default, and the check that it must pass.
#
# A description is a dictionary of plain values, so a saved fit can carry its own as JSON.

type Description = dict[str, Any]
# Takes a value and the place it came from, and returns the value tidied.
type Check = Callable[[Any, str], Any]

MAX_FILE_BYTES = 1_000_000
# No number in a file may be larger. As the end of a range it means no end, since JSON has no infinity.
LARGEST = 1e12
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
    if is_preset := name.casefold() in PRESETS or not (Path(name).suffix or Path(name).is_file()):
        text = preset_text(name.casefold())
    else:
        text = decode(read_bytes(Path(name), MAX_FILE_BYTES), name, notes, encoding).replace("\xa0", " ")
    try:
        found = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid TOML: {error}. A table of counts goes after --pups.") from None
    if not found:
        raise InputError(f"{name} is empty. `sealpop preset` prints a model to start from.")
    if isinstance(found.get("se_scale"), dict) and isinstance(found.setdefault("priors", {}), dict):
        if "se_scale" in found["priors"]:
            raise InputError(f"{name} gives se_scale both at its top and under [priors]. Keep one.")
        found["priors"]["se_scale"] = found.pop("se_scale")
    try:
        stated = MODEL(found, "")
    except InputError as error:
        raise InputError(f"{name}{_line(text, error.key)}: {error}") from None
    if children and not is_preset:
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


def distribution(entry: Any) -> Distribution | float:
    """A checked prior as an object, or the number that it fixes."""
    if not isinstance(entry, dict):
        return float(entry)
    if "beta" in entry:
        return Beta(*entry["beta"], *entry.get("range", (0.0, 1.0)))
    if "uniform" in entry:
        return Uniform(*entry["uniform"])
    if "normal" in entry and "range" in entry:
        return _truncated_normal(*entry["normal"], *entry["range"])
    if "normal" in entry:
        return Normal(*entry["normal"])
    if "lognormal" in entry:
        return LogNormal(*entry["lognormal"])
    if "half_normal" in entry:
        return HalfNormal(entry["half_normal"])
    shape, scale = entry["gamma"]
    return Gamma(shape, scale, entry.get("shift", 0.0))


@cache
def _truncated_normal(mean: float, sd: float, lower: float, upper: float) -> Distribution:
    from scipy import stats

    upper = math.inf if upper == LARGEST else upper
    prior = SciPyPrior.of(stats.truncnorm((lower - mean) / sd, (upper - mean) / sd, mean, sd), "A normal prior")
    return replace(prior, name=f"{Normal(mean, sd)} on ({lower:g}, {upper:g})")


def _line(text: str, dotted: str) -> str:
    """Where a key is set, if that can be told."""
    for key in reversed(dotted.split(".")):
        starts = [line.partition("=")[0].strip(' \t"[]').rpartition(".")[2] for line in text.split("\n")]
        if starts.count(key) == 1:
            return f", line {starts.index(key) + 1}"
    return ""


def _refuse(where: str, value: Any, rule: str) -> InputError:
    return InputError(f"{where}: it must be {rule}, not {repr(value)[:80]}.", key=where)


def number(low: float = -LARGEST, high: float = LARGEST, whole: bool = False) -> Check:
    def check(value: Any, where: str) -> float:
        try:
            found = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            found = math.nan
        if not low <= found <= high or (whole and not found.is_integer()):
            raise _refuse(where, value, f"a {'whole ' if whole else ''}number from {low:g} to {high:g}")
        return int(found) if whole else found

    return check


def _of_type(kind: type, rule: str) -> Check:
    def check(value: Any, where: str) -> Any:
        if not isinstance(value, kind) or value == "":
            raise _refuse(where, value, rule)
        return value

    return check


def choice(*choices: str) -> Check:
    def check(value: Any, where: str) -> str:
        for own in choices:
            if str(value).casefold().replace("-", "_").replace(" ", "_") == own.replace("-", "_"):
                return own
        raise InputError(
            f"{where}: {value!r} is not one of {', '.join(choices)}.{suggestion(str(value), choices)}", key=where
        )

    return check


def _list_of(item: Check) -> Check:
    def check(value: Any, where: str) -> list[Any]:
        return [item(one, where) for one in (value if isinstance(value, list) else [value])]

    return check


def _pair(first: Check, second: Check) -> Check:
    def check(value: Any, where: str) -> list[Any]:
        if not isinstance(value, list) or len(value) != 2:
            raise _refuse(where, value, "two numbers in square brackets")
        return [first(value[0], where), second(value[1], where)]

    return check


def _table(fields: dict[str, Check], required: tuple[str, ...] = ()) -> Check:
    def check(value: Any, where: str) -> dict[str, Any]:
        found = {}
        for key, item in _TABLE(value, where).items():
            place = f"{where}.{key}".lstrip(".")
            if key not in fields:
                misplaced = " It belongs above the first [section]." if key in KEYS else ""
                hint = misplaced or suggestion(key, fields) or f" The keys here are {', '.join(fields)}."
                raise InputError(f"{place}: there is no such key.{hint}", key=place)
            found[key] = fields[key](item, place)
        for key in required:
            if key not in found:
                raise InputError(f"{where}: the key {key!r} is missing.", key=where)
        return found

    return check


def _by_name(item: Check, name: Check | None = None) -> Check:
    def check(value: Any, where: str) -> dict[str, Any]:
        entries = _TABLE(value, where).items()
        return {str(name(key, where)) if name else key: item(one, f"{where}.{key}") for key, one in entries}

    return check


def _prior(kinds: dict[str, dict[str, Check]], fixed: Check | None, largest: float | None = None) -> Check:
    """`kinds` gives each allowed distribution's optional keys.

    A parameter that runs from zero to a `largest` value may also be uniform, or a normal that is cut to that range.
    """
    ends = _pair(number(0, largest), number(0, largest)) if largest else None
    kinds = kinds | ({"normal": {"range": ends}, "uniform": {}} if ends else {})

    def check(value: Any, where: str) -> Any:
        if fixed and (not isinstance(value, dict) or list(value) == ["fixed"]):
            return fixed(value["fixed"] if isinstance(value, dict) else value, where)
        value = {key.replace("halfnormal", "half_normal"): x for key, x in _TABLE(value, where).items()}
        named = [kind for kind in value if kind in kinds]
        if len(named) != 1:
            hint = "".join(suggestion(key, kinds) for key in value if key not in kinds)
            raise InputError(f"{where}: it needs one distribution, out of {', '.join(kinds)}.{hint}", key=where)
        found = _table({named[0]: (_ARGUMENTS | {"uniform": ends})[named[0]], **kinds[named[0]]})(value, where)  # type: ignore[dict-item]
        if ends and "normal" in found:
            (mean, _), (lower, upper) = found["normal"], found.setdefault("range", [0.0, largest])
            if not lower <= mean <= upper:
                raise _refuse(f"{where}.normal", mean, f"a mean from {lower:g} to {upper:g}")
        for key in found.keys() & {"range", "uniform"}:
            if found[key][0] >= found[key][1]:
                raise _refuse(f"{where}.{key}", found[key], "the lower end and then the upper")
        return found

    return check


def _capacity(value: Any, where: str) -> Any:
    """One prior for every region, or a table with one for each."""
    if isinstance(value, dict) and not {*_ARGUMENTS, "uniform", "halfnormal", "fixed"} & set(value):
        return _by_name(_CAPACITY_PRIOR)(value, where)
    return {"*": _CAPACITY_PRIOR(value, where)}


def _file_or_false(value: Any, where: str) -> str | None:
    """False drops a table that was inherited."""
    return None if value is False else _TEXT(value, where)


def _method(value: Any, where: str) -> int | str:
    return _YEAR(value, where) if str(value).isdigit() else choice("earliest", "latest")(value, where)


POSITIVE, _SIZE, _SHARE, _YEAR = number(1e-9), number(0), number(0, 1), number(0, 9999, whole=True)
_TEXT, _FLAG = _of_type(str, "text in quotes"), _of_type(bool, "true or false")
_TABLE = _of_type(dict, "a table, such as { gamma = [4, 2.5] }")
_ARGUMENTS = {
    **dict.fromkeys(("beta", "gamma"), _pair(POSITIVE, POSITIVE)),
    "normal": _pair(number(), POSITIVE),
    "lognormal": _pair(number(-30, 30), number(1e-9, 10)),
    "half_normal": POSITIVE,
}
_POSITIVE_KINDS = {
    "gamma": {"shift": _SIZE},
    "beta": {"range": _pair(_SIZE, _SIZE)},
    "lognormal": {},
    "half_normal": {},
}
_CAPACITY_PRIOR = _prior(_POSITIVE_KINDS | {"lognormal": {"relative": _FLAG}}, POSITIVE, LARGEST)
_REGIONAL = (*PROBABILITIES, "psi")
_POSITIVE_PRIOR = _prior(_POSITIVE_KINDS, POSITIVE, LARGEST)
_SHARE_KINDS = {"beta": {"range": _pair(_SHARE, _SHARE)}}
_PRIORS = {
    **dict.fromkeys((*PROBABILITIES, "ashore"), _prior(_SHARE_KINDS, number(0.001, 1), 1.0)),
    "phi_a": _prior(_SHARE_KINDS, number(0.001, 0.9999), 1.0),
    **dict.fromkeys((*POSITIVES, "count_ratio", "survey_ratio", "cv_ashore", "se_scale"), _POSITIVE_PRIOR),
    **dict.fromkeys(("chi", "n0"), _capacity),
    **dict.fromkeys(("arrivals", "exchange_sd", "turnover", "extra_cv"), _prior(_POSITIVE_KINDS, _SIZE, LARGEST)),
    **{f"region_sd_{rate}": _POSITIVE_PRIOR for rate in _REGIONAL},
    **{f"drift_sd_{rate}": _POSITIVE_PRIOR for rate in RATES},
    **{f"persistence_{rate}": _prior(_SHARE_KINDS, number(0, 0.999), 1.0) for rate in RATES},
    **dict.fromkeys(("immigration", *(f"beta_{rate}" for rate in RATES)), _prior({"normal": {}}, number(-30, 30))),
}
_SURVEY = {
    "year": _YEAR,
    "regions": _list_of(_TEXT),
    "adults": _prior({"gamma": {"shift": _SIZE}, "normal": {}, "lognormal": {}}, None),
    "scaled": _FLAG,
}
_FILTER = {
    "tempering": _SHARE,
    "discount": number(1 / 3, 1),
    "jitter": choice("liu-west", "printed"),
    "initial_rejection": number(0, 100),
    "final_rejection": _SIZE,
    "look_ahead": _FLAG,
    "integrate_precision": _FLAG,
}
KEYS = {
    "name": _of_type(str, "text in quotes"),
    "extends": _list_of(_TEXT),
    **dict.fromkeys(("pups", "haul_out", "pregnancy"), _file_or_false),
    "start": _YEAR,
    "harvest": _TEXT,
    "regions": _list_of(_TEXT),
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
    "method_changes": _list_of(_YEAR),
    "sizes_follow": _method,
    "by_region": _list_of(choice(*_REGIONAL)),
    "drift": _table(dict.fromkeys(RATES, choice("ar1", "walk", "none"))),
    "covariates": _TEXT,
    "effects": _table(dict.fromkeys(RATES, _list_of(_TEXT))),
    "crowding_by": choice("survivors", "born"),
    "first_year_se_scale": number(1e-6, 1e6),
    "first_pups": choice("born", "after_harvest"),
    "priors": _table(_PRIORS),
    "surveys": _list_of(_table(_SURVEY, required=("year", "adults"))),
    "monitored_share": _by_name(number(0.001, 1), _YEAR),
    "centres": _by_name(_pair(number(-90, 90), number(-360, 360))),
    "distances": _by_name(_by_name(_SIZE)),
    "filter": _table(_FILTER),
}
MODEL = _table(KEYS)
