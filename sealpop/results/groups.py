"""A fit as ArviZ's groups, in plain arrays.

ArviZ's summaries take no weights, so its groups hold equally weighted draws. The draws as the engine
made them, with `log_weight` and `run`, are in the group `weighted_posterior`. If only some of them
kept their paths, it holds those, and `unthinned_posterior` has the parameters of all.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sealpop.models.arrays import Params
from sealpop.models.model import Table
from sealpop.montecarlo.readings import generator
from sealpop.results.fit import Fit
from sealpop.results.posterior import Posterior
from sealpop.results.sample import affordable_paths

WEIGHTED, UNTHINNED = "weighted_posterior", "unthinned_posterior"
RESAMPLED_DRAWS = 1000
SAMPLER_STATS = ("diverging", "energy")
TABLE = ("year", "region")
CONDITIONAL = "Each term is conditional on that draw's states, so loo predicts a count from all the others around it."

type Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


@dataclass(frozen=True)
class Group:
    """Each variable is its dimensions and its values. Those named in `attrs["coordinates"]` open as coordinates."""

    variables: Variables
    coords: dict[str, Any]
    attrs: dict[str, str] = field(default_factory=dict)


def groups_of(fit: Fit) -> dict[str, Group]:
    posterior, model = fit.posterior, fit.model
    times = np.array(posterior.years, dtype=None if posterior.years else int)
    coords = {"year": times.tolist() if times.dtype.kind == "U" else times, "region": list(posterior.regions)}
    if posterior.design == "chains":
        chains, picks, note = posterior.runs, np.arange(len(posterior.run)), {}
    else:
        size = affordable_paths(model.counts, RESAMPLED_DRAWS) if model else RESAMPLED_DRAWS
        chains, picks = 1, posterior.evenly(size)
        note = {"note": f"Resampled from the group {WEIGHTED}. Take Monte Carlo errors from summary.csv."}

    def picked(variables: Variables) -> Variables:
        return {name: (dims, values[..., picks]) for name, (dims, values) in variables.items()}

    groups = {
        "posterior": _as_chains(picked(_estimated(posterior)), chains, coords, note),
        WEIGHTED: _weighted(posterior, coords),
    }
    if posterior.unthinned:
        groups[UNTHINNED] = _weighted(replace(posterior.unthinned, regions=posterior.regions), coords)
    stats: Variables = {name: ((), posterior.extras[name]) for name in SAMPLER_STATS if name in posterior.extras}
    if stats:
        groups["sample_stats"] = _as_chains(picked(stats), chains, {})
    if model is None:
        return groups
    data = model.observed.counts
    # Several streams lie side by side, along a dimension of their own.
    table = ("year", "stream") if model.other_streams else TABLE
    coords, tables = coords | {table[1]: list(data.regions)}, {"counts": data.values, "se": data.se}
    observed: Variables = {name: (table, x) for name, x in tables.items() if x is not None}
    if surveys := model.survey_streams:
        coords["survey"] = [one.label for one in surveys]
        observed["surveys"] = ("survey",), np.array([one.observation.value for one in surveys])
    groups["observed_data"] = Group(observed, coords, _beside_counts(observed))
    labels, regions, rng = model.priors.labels, posterior.regions, generator(0)
    prior = dict(zip(labels, model.priors.sample(rng, RESAMPLED_DRAWS), strict=True))
    groups["prior"] = _as_chains(_by_symbol(prior, regions), 1, coords)
    theta = [posterior[label][picks] for label in labels]
    densities = {label: d.log_density(x) for label, d, x in zip(labels, model.priors.distributions, theta, strict=True)}
    groups["log_prior"] = _as_chains(_by_symbol(densities, regions), chains, coords)
    if not posterior.population:
        return groups
    params = model.params(posterior.theta[:, picks])
    population = {name: values[..., picks] for name, values in posterior.population.items()}
    counted, *surveyed = (
        _given_states(*one, params, model.path_type, rng) for one in model.all_data(population, params)
    )
    (replicated, by_cell, terms), rows = counted, [one.row for one in model.survey_streams]
    predicted: Variables = {"counts": (table, replicated)}
    if surveyed:
        predicted["surveys"] = ("survey",), np.array([one[0][t, 0] for one, t in zip(surveyed, rows, strict=True)])
        terms |= {label: x for *_, own in surveyed for label, x in own.items()}
    groups["posterior_predictive"] = _as_chains(predicted, chains, coords, _beside_counts(predicted))
    if terms:
        # Counts and surveys are one variable, as loo takes only one.
        variables: Variables = {"data": (("observation",), np.array(list(terms.values()), dtype=np.float32))}
        # loo_pit asks for the terms by the counts' name and shape. As a coordinate, they are not a second variable.
        variables["counts"] = table, by_cell
        attrs = {"note": CONDITIONAL, "coordinates": "counts"}
        groups["log_likelihood"] = _as_chains(variables, chains, coords | {"observation": list(terms)}, attrs)
    return groups


def _estimated(posterior: Posterior) -> Variables:
    paths: Variables = {name: (TABLE, values) for name, values in posterior.population.items()}
    return _by_symbol(posterior.parameters, posterior.regions) | paths


def _weighted(posterior: Posterior, coords: dict[str, Any]) -> Group:
    others = {"log_weight": posterior.log_weight, "run": posterior.run, **posterior.extras}
    variables = _estimated(posterior) | {name: (("age", "region")[: x.ndim - 1], x) for name, x in others.items()}
    return Group(
        {name: (("sample", *dims), np.moveaxis(values, -1, 0)) for name, (dims, values) in variables.items()},
        coords,
        {"design": posterior.design, "extras": " ".join(posterior.extras)},
    )


def _beside_counts(variables: Variables) -> dict[str, str]:
    """ArviZ would look for a likelihood of every variable, so the others are coordinates."""
    return {"coordinates": " ".join(others)} if (others := [name for name in variables if name != "counts"]) else {}


def _given_states(
    table: Table, signals: np.ndarray, params: Params, kind: type, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """New values wherever there is a real one; and their log likelihoods, both as a table and by label."""
    replicated: np.ndarray = np.full(signals.shape, np.nan, kind)
    by_cell = np.full(signals.shape, np.nan, np.float32)
    terms: dict[str, np.ndarray] = {}
    with np.errstate(all="ignore"):
        for t in np.flatnonzero(table.counts.seen.any(axis=1)).tolist():
            seen, used = table.counts.seen[t], table.in_likelihood[t]
            replicated[t, seen] = table.sample_counts(t, signals[t], params, rng)[seen]
            found = table.log_likelihood(t, signals[t], params)
            by_cell[t, used] = found[used]
            terms |= {table.cell_label(t, r): found[r] for r in np.flatnonzero(used).tolist()}
    return replicated, by_cell, terms


def _by_symbol(rows: dict[str, np.ndarray], regions: tuple[str, ...]) -> Variables:
    """Rows such as chi[Orkney] are stacked, if every region has one. Any other label is a variable's name."""
    variables: Variables = {}
    rest = dict(rows)
    while rest:
        label = next(iter(rest))
        symbol = label.removesuffix(f"[{regions[0]}]") if regions else label
        family = [f"{symbol}[{region}]" for region in regions]
        if symbol != label and all(one in rest for one in family):
            variables[symbol] = ("region",), np.stack([rest.pop(one) for one in family])
        else:
            variables[label] = (), rest.pop(label)
    return variables


def _as_chains(variables: Variables, chains: int, coords: dict[str, Any], attrs: dict[str, str] | None = None) -> Group:
    """From arrays with the chains end to end on their last axis."""
    draws = next(iter(variables.values()))[1].shape[-1] // chains
    split: Variables = {
        name: (("chain", "draw", *dims), np.moveaxis(values, -1, 0).reshape(chains, draws, *values.shape[:-1]))
        for name, (dims, values) in variables.items()
    }
    return Group(split, {"chain": np.arange(chains), "draw": np.arange(draws)} | coords, attrs or {})
