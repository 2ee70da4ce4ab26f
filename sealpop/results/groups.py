"""A fit as ArviZ's groups, which posterior.nc holds.

ArviZ's summaries take no weights, so its groups hold equally weighted draws. The draws as the engine
made them, with `log_weight` and `run`, are in the group `weighted_posterior`. If only some of them
kept their paths, it holds those, and `unthinned_posterior` has the parameters of all.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from sealpop.models.arrays import Params
from sealpop.models.model import Table
from sealpop.models.translated import Translated
from sealpop.montecarlo.readings import generator
from sealpop.results.posterior import WEIGHTED, Posterior
from sealpop.results.sample import affordable_paths

if TYPE_CHECKING:
    from sealpop.results.fit import Fit

UNTHINNED = "unthinned_posterior"
RESAMPLED_DRAWS = 1000
SAMPLER_STATS = ("diverging", "energy")
TABLE = ("year", "region")
# Smaller arrays take less room as they are.
COMPRESS_FROM, COMPRESSED = 50_000, {"shuffle": True, "compression": "gzip", "compression_opts": 1}
CONDITIONAL = "Each term is conditional on that draw's states, so loo predicts a count from all the others around it."

type Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


def to_netcdf(fit: "Fit", attrs: dict[str, Any]) -> memoryview:
    """The file's content. It is made in memory, because HDF5 reports a full disk late and badly."""
    groups = groups_of(fit)
    encoding = {
        f"/{path}": {name: COMPRESSED for name, x in group.variables.items() if x.nbytes >= COMPRESS_FROM}
        for path, group in groups.items()
    }
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs)} | groups).to_netcdf(
        engine="h5netcdf", encoding=encoding
    )


def groups_of(fit: "Fit") -> dict[str, xr.Dataset]:
    posterior, model = fit.posterior, fit.model
    coords: dict[str, Any] = {"year": list(posterior.years), "region": list(posterior.regions)}
    if posterior.design == "chains":
        chains, picks, note = posterior.runs, np.arange(len(posterior.run)), {}
    else:
        size = affordable_paths(model.counts, RESAMPLED_DRAWS) if model else RESAMPLED_DRAWS
        chains, picks = 1, posterior.evenly(size)
        note = {"note": f"Resampled from the group {WEIGHTED}. Take Monte Carlo errors from summary.csv."}

    def picked(variables: Variables) -> Variables:
        return {name: (dims, values[..., picks]) for name, (dims, values) in variables.items()}

    estimated, labelled = picked(_estimated(posterior)), coords
    if isinstance(model, Translated) and model.has_its_rows:
        paths = {name: values[..., picks] for name, values in posterior.population.items()}
        estimated, labelled = model.variables(model.params(posterior.theta[:, picks]), paths), model.origin.coords
    groups = {
        "posterior": _as_chains(estimated, chains, labelled, note),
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
    # ArviZ's checks need each group to have the same one variable, on one dimension and with no gaps.
    # So `data` has each value in the likelihood, and the tables are coordinates.
    sources: list[Table] = [model.observed, *surveys]
    cells = [one.cell_label(t, r) for one in sources for t, r in np.argwhere(one.in_likelihood).tolist()]
    coords["observation"] = cells

    def in_likelihood(tables: Sequence[np.ndarray]) -> Variables:
        return {
            "data": (
                ("observation",),
                np.concatenate([x[one.in_likelihood] for one, x in zip(sources, tables, strict=True)]),
            )
        }

    real = in_likelihood([one.counts.values for one in sources])
    groups["observed_data"] = _dataset(real | observed, coords).set_coords(observed)
    labels, regions, rng = model.priors.labels, posterior.regions, generator(0)
    prior = dict(zip(labels, model.priors.sample(rng, RESAMPLED_DRAWS), strict=True))
    named = model.variables(prior, {}) if isinstance(model, Translated) else {}
    groups["prior"] = _as_chains(named or _by_symbol(prior, regions), 1, labelled)
    theta = [posterior[label][picks] for label in labels]
    densities = {label: d.log_density(x) for label, d, x in zip(labels, model.priors.distributions, theta, strict=True)}
    groups["log_prior"] = _as_chains(_by_symbol(densities, regions), chains, coords)
    if not posterior.population:
        return groups
    params = model.params(posterior.theta[:, picks])
    population = {name: values[..., picks] for name, values in posterior.population.items()}
    given_states = (_given_states(*one, params, model.path_type, rng) for one in model.all_data(population, params))
    replicated, terms = zip(*given_states, strict=True)
    predicted: Variables = {"counts": (table, replicated[0])}
    if surveys:
        predicted["surveys"] = (
            ("survey",),
            np.array([x[one.row, 0] for one, x in zip(surveys, replicated[1:], strict=True)]),
        )
    groups["posterior_predictive"] = _as_chains(in_likelihood(replicated) | predicted, chains, coords).set_coords(
        predicted
    )
    if cells:
        variables = in_likelihood(terms) | {"counts": (table, terms[0])}
        groups["log_likelihood"] = _as_chains(variables, chains, coords, {"note": CONDITIONAL}).set_coords("counts")
    return groups


def _estimated(posterior: Posterior) -> Variables:
    paths: Variables = {name: (TABLE, values) for name, values in posterior.population.items()}
    return _by_symbol(posterior.parameters, posterior.regions) | paths


def _weighted(posterior: Posterior, coords: dict[str, Any]) -> xr.Dataset:
    others = {"log_weight": posterior.log_weight, "run": posterior.run, **posterior.extras}
    variables = _estimated(posterior) | {name: (("age", "region")[: x.ndim - 1], x) for name, x in others.items()}
    return _dataset(
        {name: (("sample", *dims), np.moveaxis(values, -1, 0)) for name, (dims, values) in variables.items()},
        coords,
        {"design": posterior.design, "extras": " ".join(posterior.extras)},
    )


def _given_states(
    table: Table, signals: np.ndarray, params: Params, kind: type, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """New values wherever there is a real one, and the real ones' log likelihoods."""
    replicated: np.ndarray = np.full(signals.shape, np.nan, kind)
    terms = np.full(signals.shape, np.nan, np.float32)
    with np.errstate(all="ignore"):
        for t in np.flatnonzero(table.counts.seen.any(axis=1)).tolist():
            seen, used = table.counts.seen[t], table.in_likelihood[t]
            replicated[t, seen] = table.sample_counts(t, signals[t], params, rng)[seen]
            terms[t, used] = table.log_likelihood(t, signals[t], params)[used]
    return replicated, terms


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


def _as_chains(
    variables: Variables, chains: int, coords: dict[str, Any], attrs: dict[str, str] | None = None
) -> xr.Dataset:
    """From arrays with the chains end to end on their last axis."""
    draws = next(iter(variables.values()))[1].shape[-1] // chains
    split: Variables = {
        name: (("chain", "draw", *dims), np.moveaxis(values, -1, 0).reshape(chains, draws, *values.shape[:-1]))
        for name, (dims, values) in variables.items()
    }
    return _dataset(split, {"chain": np.arange(chains), "draw": np.arange(draws)} | coords, attrs)


def _dataset(variables: Variables, coords: dict[str, Any], attrs: dict[str, str] | None = None) -> xr.Dataset:
    """With only those `coords` that its variables use."""
    dataset = xr.Dataset(variables, attrs=attrs)
    return dataset.assign_coords({dim: labels for dim, labels in coords.items() if dim in dataset.dims})


def read_posterior(tree: xr.DataTree) -> Posterior:
    """The draws as the engine made them."""
    unthinned = _read(tree[UNTHINNED].to_dataset()) if UNTHINNED in tree.children else None
    return replace(_read(tree[WEIGHTED].to_dataset()), unthinned=unthinned)


def _read(weighted: xr.Dataset) -> Posterior:
    arrays = {str(name): np.moveaxis(variable.values, 0, -1) for name, variable in weighted.data_vars.items()}
    log_weight, run = arrays.pop("log_weight"), arrays.pop("run")
    extras = {name: arrays.pop(name) for name in weighted.attrs["extras"].split()}
    regions = tuple(map(str, weighted["region"].values)) if "region" in weighted.coords else ()
    parameters = {}
    for name, values in arrays.items():
        if values.ndim == 1:
            parameters[name] = values
        elif values.ndim == 2:
            parameters |= {f"{name}[{region}]": row for region, row in zip(regions, values, strict=True)}
    population = {name: np.ascontiguousarray(values) for name, values in arrays.items() if values.ndim == 3}
    times = weighted["year"].values.tolist() if "year" in weighted.coords else ()
    years = tuple(int(time) if isinstance(time, float) and time.is_integer() else time for time in times)
    return Posterior(parameters, log_weight, run, weighted.attrs["design"], population, years, regions, extras)
