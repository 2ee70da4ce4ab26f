"""A fit as ArviZ's groups, in plain arrays.

ArviZ's summaries take no weights, so its groups hold equally weighted draws. The draws as the engine
made them, with `log_weight` and `run`, are in the group `weighted_posterior`. If only some of them
kept their paths, it holds those, and `unthinned_posterior` has the parameters of all.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sealpop.models import Model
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
    # ArviZ would look for a likelihood of every variable here, so the standard errors are a coordinate.
    observed: Variables = {name: (table, x) for name, x in tables.items() if x is not None}
    groups["observed_data"] = Group(observed, coords, {"coordinates": "se"} if "se" in observed else {})
    labels, regions, rng = model.priors.labels, posterior.regions, generator(0)
    prior = dict(zip(labels, model.priors.sample(rng, RESAMPLED_DRAWS), strict=True))
    groups["prior"] = _as_chains(_by_symbol(prior, regions), 1, coords)
    theta = [posterior[label][picks] for label in labels]
    densities = {label: d.log_density(x) for label, d, x in zip(labels, model.priors.distributions, theta, strict=True)}
    groups["log_prior"] = _as_chains(_by_symbol(densities, regions), chains, coords)
    if not posterior.population:
        return groups
    replicated, by_cell, terms = _given_states(model, posterior, picks, rng)
    groups["posterior_predictive"] = _as_chains({"counts": (table, replicated)}, chains, coords)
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


def _given_states(
    model: Model, posterior: Posterior, picks: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """New counts wherever there is a real one; the counts' log likelihoods; and those and the surveys' by label."""
    observed, counts, params = model.observed, model.observed.counts, model.params(posterior.theta[:, picks])
    population = {name: values[..., picks] for name, values in posterior.population.items()}
    counted = observed.signals(population)
    replicated, terms = np.empty(counted.shape, dtype=model.path_type), dict[str, np.ndarray]()
    by_cell = np.empty(counted.shape, np.float32)
    with np.errstate(all="ignore"):
        for t, year in enumerate(counts.shown):
            drawn = observed.sample_counts(t, counted[t], params, rng)
            replicated[t] = np.where(counts.seen[t, :, None], drawn, np.nan)
            found = observed.log_likelihood(t, counted[t], params)
            by_cell[t] = np.where(observed.in_likelihood[t, :, None], found, np.nan)
            terms |= {f"{counts.regions[r]} {year}": found[r] for r in np.flatnonzero(observed.in_likelihood[t])}
        for number, survey in enumerate(model.surveys, 1):
            estimated = model.surveyed_in(survey, population, params)
            terms[f"survey {number} ({survey.year})"] = survey.estimate.log_density(estimated)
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
