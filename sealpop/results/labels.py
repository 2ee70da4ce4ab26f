"""Which of a model's quantities someone else's headings mean: chi[1], chi.1, pups[27, 2], phi.a, chi.Orkney."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from sealpop.data.counts import region_key
from sealpop.data.table import name_key
from sealpop.errors import InputError
from sealpop.models import Model
from sealpop.results import Posterior

# JAGS and NIMBLE bracket their indices, CmdStan joins them on with dots, and R's make.names turns one into the other.
INDEXED = (
    re.compile(r"(.+?) ?[\[(](.+)[\])]"),
    re.compile(r"(.+?)\.(\d+(?:\.+\d+)*)\.?"),
    re.compile(r"(.+?)_?(\d{1,2})"),
)

type Axis = Sequence[str]
type Index = tuple[str, ...]


@dataclass(frozen=True)
class Family:
    """Labels along one or two axes: `pattern` filled in with a name from each."""

    pattern: str
    axes: tuple[Axis, ...]


@dataclass(frozen=True)
class Matching:
    labels: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def match_labels(headings: Sequence[str], like: Posterior, model: Model | None, source: str) -> Matching:
    """The label of each heading that has one, and notes of how positions were read. `like` has the model's labels."""
    known = [*like.parameters, *like.cells]
    exact = {heading: heading for heading in headings if heading in like}
    families, by_key = _families(like, model), _by_key(known, like, model)
    matching, groups = Matching(), dict[tuple[str, int], dict[str, Index]]()
    for heading in (heading for heading in headings if heading not in exact):
        stem, index = _parsed(heading)
        positional = any(part.isdigit() and int(part) < 1000 for part in index) and stem in families
        if not positional and name_key(heading) in by_key:
            matching.labels[heading] = by_key[name_key(heading)]
        elif stem in families:
            groups.setdefault((stem, len(index)), {})[heading] = index
    first = 0 if any("0" in index for group in groups.values() for index in group.values()) else 1
    for (stem, _), group in groups.items():
        options = [placed for family in families[stem] if (placed := _placed(group, family, first))]
        example = list(group)[-1]
        if options and all(option == options[0] for option in options):
            matching.labels.update(options[0])
            matching.notes.append(f"{example} was read as {options[0][example]}.")
        else:
            matching.notes.append(
                f"The indices of {example} do not settle which of the model's times or regions it is."
            )
    labels = exact | {heading: label for heading, label in matching.labels.items() if label not in exact}
    for label, times in Counter(labels.values()).most_common(1):
        if times > 1:
            both = " and ".join(repr(heading) for heading in labels if labels[heading] == label)
            raise InputError(f"{source}: {both} both stand for {label}. Keep one.")
    return Matching({heading: labels[heading] for heading in headings if heading in labels}, matching.notes)


def match_row_labels(headings: Sequence[str], names: Sequence[str], model: Model, source: str) -> Matching:
    """For columns that name no time: `names` are quantities, in total or by region, and any parameters."""
    quantities = [name for name in names if name not in model.priors.labels]
    labels = [*names, *(f"{name}[{region}]" for name in quantities for region in model.counts.regions)]
    no_draws = np.empty(0)
    return match_labels(headings, Posterior(dict.fromkeys(labels, no_draws), no_draws, no_draws, "runs"), model, source)


def _parsed(heading: str) -> tuple[str, Index]:
    for pattern in INDEXED:
        if (match := pattern.fullmatch(heading)) and not (pattern is INDEXED[2] and match[1][-1].isdigit()):
            parts = re.split(r"\.+" if pattern is INDEXED[1] else ",", match[2])
            return name_key(match[1]), tuple(part.strip(" '\"") for part in parts)
    return name_key(heading), ()


def _spellings(label: str, model: Model | None) -> list[str]:
    """A parameter's symbol, and its name in the model's code."""
    symbol, bracket, rest = label.partition("[")
    names = [one.name for one in (model.priors.parameters if model else ()) if one.symbol == symbol]
    return [stem + bracket + rest for stem in dict.fromkeys([symbol, *names])]


def _by_key(known: list[str], like: Posterior, model: Model | None) -> dict[str, str]:
    """Labels by what is left of them without case or punctuation, where that is unique."""
    pairs = {(name_key(label), label) for label in known}
    pairs |= {(name_key(spelling), label) for label in like.parameters for spelling in _spellings(label, model)}
    times = Counter(key for key, _ in pairs)
    return {key: label for key, label in pairs if times[key] == 1}


def _families(like: Posterior, model: Model | None) -> dict[str, list[Family]]:
    """What each stem may be indexed by."""
    families: dict[str, list[Family]] = {}
    members: dict[str, list[str]] = {}
    for label in like.parameters:
        if indexed := re.fullmatch(r"(.+?)\[(.+)]", label):
            members.setdefault(indexed[1], []).append(indexed[2])
    for symbol, axis in members.items():
        for stem in _spellings(symbol, model):
            families.setdefault(name_key(stem), []).append(Family(symbol + "[{0}]", (axis,)))
    years, regions = [str(year) for year in like.years], like.regions
    for name in like.population:
        families.setdefault(name_key(name), []).extend(
            [
                Family(name + "_{0}", (years,)),
                Family(name + "_{0}[{1}]", (years, regions)),
                Family(name + "_{1}[{0}]", (regions, years)),
            ]
        )
        families |= {name_key(f"{name}_{year}"): [Family(f"{name}_{year}[{{0}}]", (regions,))] for year in years}
    return families


def _placed(group: dict[str, Index], family: Family, first: int) -> dict[str, str] | None:
    """The group's labels, if all of its indices suit the family. `first` is the position counted from."""
    indices = list(group.values())
    if not indices[0]:
        only = list(product(*family.axes))
        return dict.fromkeys(group, family.pattern.format(*only[0])) if len(only) == 1 else None
    if len(indices[0]) != len(family.axes):
        return None
    names = [_along(axis, {index[k] for index in indices}, first) for k, axis in enumerate(family.axes)]
    if not all(names):
        return None
    return {
        heading: family.pattern.format(*(axis_names[part] for axis_names, part in zip(names, index, strict=True)))
        for heading, index in group.items()
    }


def _along(axis: Axis, parts: set[str], first: int) -> dict[str, str]:
    """What each index names along an axis; nothing unless they all name something."""
    if not all(part.isdigit() and int(part) < 1000 for part in parts):
        by_key = {region_key(name): name for name in axis}
        return {part: by_key[region_key(part)] for part in parts} if {*map(region_key, parts)} <= by_key.keys() else {}
    places = sorted(int(part) - first for part in parts)
    # A whole array of another length has other years or regions, and there is no telling which.
    shorter = (
        places == list(range(len(places))) and len(places) < len(axis) and (len(places) > 1 or not axis[0].isdigit())
    )
    return {} if shorter or places[-1] >= len(axis) else {part: axis[int(part) - first] for part in parts}
