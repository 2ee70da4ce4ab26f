"""What a sequential fit learns on the way: each year's filtering distribution, prediction and share of the evidence."""

from typing import Any

import numpy as np

from sealpop.data.counts import TOTAL
from sealpop.engines.limit.drift import Drift
from sealpop.models import Model
from sealpop.models.priors import SPARE
from sealpop.montecarlo.readings import Random
from sealpop.montecarlo.resampling import systematic
from sealpop.montecarlo.weights import Weights, log_mean_with_error
from sealpop.results import Posterior
from sealpop.results.posterior import over_regions
from sealpop.results.sample import Sample

# Each run keeps this many equally weighted draws of each year.
DRAWS = 96
# Exact paths run from the first row. Past so many rows, they are drawn only each time the series grows by this factor.
MOST_ROWS_IN_FULL, GROWTH = 100, 1.1
# In the rows between, a bootstrap filter of this size carries them on, for as long as it keeps this ESS.
CARRIED, LEAST_CARRIED_ESS = 1024, 160


def exact_rows(model: Model) -> set[int]:
    """The rows in which a run must draw exact paths."""
    rows = [len(model.counts.years) - 1]
    growth = GROWTH if rows[0] >= MOST_ROWS_IN_FULL else 1
    while rows[-1]:
        rows.append(min(int(rows[-1] / growth), rows[-1] - 1))
    return set(rows)


@np.errstate(all="ignore")
def carried_on(model: Model, t: int, before: Sample, drift: Drift, rng: np.random.Generator) -> Sample | None:
    """Last year's draws, stepped and weighed, with this year's end of their paths. None if too few would count."""
    weights = Weights(before.log_weight)
    picks = systematic(weights.normalised, CARRIED, rng)
    theta = drift.once(before.theta[:, picks], t, rng)
    params, shape = model.params(theta), (len(model.counts.regions), CARRIED)
    state = model.next_state(list(before.last_state[..., picks].astype(float)), params, Random(rng, CARRIED), t)
    state = [np.broadcast_to(x, shape) for x in state]
    gain = model.state_log_likelihood(t, state, params).sum(axis=0)
    if not np.isfinite(gain.max()) or not np.isfinite(state).all() or Weights(gain).ess < LEAST_CARRIED_ESS:
        return None
    log_weight = gain + weights.log_sum - np.log(CARRIED)
    return Sample(theta, np.array([model.track(state)]), np.array(state), log_weight, picks)


def _evenly(sample: Sample) -> Sample:
    return sample.take(systematic(Weights(sample.log_weight).normalised, DRAWS))


def filtering_draws(model: Model, sample: Sample) -> np.ndarray:
    """(row, draw): the parameters, and then the latest year of each quantity, region by region."""
    even = _evenly(sample)
    latest = model.quantities(even.path[-1:], model.params(even.theta))
    return np.vstack([even.theta, *(values[0] for values in latest.values())])


def predicted_counts(model: Model, t: int, before: Sample | None, drift: Drift, rng: np.random.Generator) -> np.ndarray:
    """(region, draw): year t's counts, simulated from what was known the year before."""
    draw = Random(rng, DRAWS)
    if before is None:
        params = model.params(model.priors.sample(rng, DRAWS))
        state = model.first_state(params, draw)
    else:
        even = _evenly(before)
        params = model.params(drift.once(even.theta, t, rng))
        state = model.next_state(list(even.last_state.astype(float)), params, draw, t)
    counted = model.observed.signals([np.broadcast_to(x, (len(model.counts.regions), DRAWS)) for x in state])
    return model.observed.sample_counts(t, counted, params, rng)


def yearly_tables(model: Model, names: list[str], runs: list[dict[str, np.ndarray]], evidence: bool) -> dict[str, Any]:
    """Columns by table. `names` are the model's quantities. No survey has a part in the first two."""
    years, regions, labels = model.counts.shown, model.counts.regions, model.priors.labels
    filtering, predicted = (np.concatenate([run[name] for run in runs], axis=-1) for name in ("filtering", "predicted"))
    pooled = Posterior({}, np.zeros(DRAWS * len(runs)), np.arange(len(runs)).repeat(DRAWS), "runs")
    tables: dict[str, list[dict[str, Any]]] = {"filtering": [], "predictions": [], "evidence": []}
    data = model.observed.counts
    for t, year in enumerate(years):
        rows = filtering[t].astype(float)
        found = [(label, "", row) for label, row in zip(labels, rows, strict=False) if label != SPARE.symbol]
        for name, own in zip(names, rows[len(labels) :].reshape(len(names), len(regions), -1), strict=True):
            found += [(name, region, row) for region, row in zip(regions, own, strict=True)]
            found.append((name, TOTAL, over_regions(name, own)))
        tables["filtering"] += [{"quantity": q, "year": year, "region": r, **pooled.estimate(x)} for q, r, x in found]
        for r in np.flatnonzero(model.observed.in_likelihood[t]):
            row = {"year": year, "region": data.regions[r], "count": data.values[t, r]}
            tables["predictions"].append(row | pooled.estimate(predicted[t, r].astype(float)))
    if evidence:
        tables["evidence"] = _shares(model, np.array([run["evidence"] for run in runs]))
    return {name: {key: [row[key] for row in rows] for key in rows[0]} for name, rows in tables.items() if rows}


def _shares(model: Model, so_far: np.ndarray) -> list[dict[str, Any]]:
    """From each run's log evidence after each year, and last after any surveys. They add up to the whole."""
    pooled = np.diff([log_mean_with_error(column)[0] for column in so_far.T], prepend=0.0)
    errors = np.diff(so_far, prepend=0.0).std(axis=0, ddof=1) / np.sqrt(len(so_far))
    data = [*map(str, model.counts.shown), "surveys"]
    return [{"data": name, "log_evidence": x, "mcse": e} for name, x, e in zip(data, pooled, errors, strict=False)]
