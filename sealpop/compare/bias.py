"""Measures the filter's error against the true posterior, over a grid of its settings.

A filter's estimate is off for three reasons, which are told apart like this:

- smoothing bias: the estimate at a discount, minus that at discount 1 with the same particles and seed;
- finite-particle bias: at discount 1, the average of single runs' estimates minus the truth;
- noise: the spread between single runs.

All are in SDs of the true posterior.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from sealpop.compare.jackknife import Replicates, error
from sealpop.compare.kalman import kalman_fit
from sealpop.compare.study import SETTING, BiasStudy
from sealpop.engines import run_engine
from sealpop.forward.simulation import simulate_data
from sealpop.job import Job
from sealpop.kernels.readings import generator
from sealpop.models.classic.linear_gaussian import LinearGaussian
from sealpop.results import Fit, Posterior
from sealpop.results.posterior import TOTAL
from sealpop.runs import Runner

DISCOUNTS = (1.0, 0.99997, 0.9997, 0.997, 0.99, 0.95)


def study_bias(
    job: Job, discounts: Sequence[float], sizes: Sequence[int], replicates: int, runner: Runner
) -> BiasStudy:
    """On the job's data or, with `replicates`, on data simulated from draws of its posterior."""
    reference = _truth(job, runner)
    if not replicates:
        return BiasStudy(*_measure(job, reference, discounts, sizes, runner), reference, job.filter.jitter, 0)
    parts = []
    for index in range(replicates):
        rng, posterior = generator(job.seed, index, 2), reference.posterior
        pick = rng.choice(len(posterior.run), p=posterior.weights.normalised)
        truth = {label: values[pick] for label, values in posterior.parameters.items()}
        seed = int(rng.integers(2**63))
        own_job = replace(job, model=simulate_data(job.model, rng, truth).model, seed=seed)
        own_runner = runner.within(f"data{index + 1}")
        parts.append(_measure(own_job, _truth(own_job, own_runner), discounts, sizes, own_runner))
    keys = ([*SETTING, "quantity"], [*SETTING, "parameter", "quantity"], SETTING)
    tables = (_averaged(frames, key) for frames, key in zip(zip(*parts, strict=True), keys, strict=True))
    table, correlations, settings = tables
    return BiasStudy(table, correlations, settings, reference, job.filter.jitter, replicates)


def _truth(job: Job, runner: Runner) -> Fit:
    if isinstance(job.model, LinearGaussian) and job.model.power == 1:
        return kalman_fit(job.model, generator(job.seed))
    return run_engine("exact", job, runner)


def _measure(
    job: Job, reference: Fit, discounts: Sequence[float], sizes: Sequence[int], runner: Runner
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    truth = reference.posterior
    labels = _labels(truth)
    exact, parameters = Replicates.of(truth, labels), len(truth.parameters)
    tables, correlations, settings = [], [], []
    for size in sizes:
        unsmoothed = None
        for discount in sorted(discounts, reverse=True):
            own_job = replace(job, filter=replace(job.filter, particles=size, discount=discount))
            fit = run_engine("liu-west", own_job, runner.within(f"discount{discount:.10g}-{size}"))
            found = Replicates.of(fit.posterior, labels)
            unsmoothed = found if discount == 1 else unsmoothed
            setting = {"discount": discount, "particles": size}
            columns = _errors(found, exact) | _coverage(found, truth, labels) | _causes(found, unsmoothed, exact)
            tables.append(pd.DataFrame({"discount": discount, "quantity": labels, **columns, "particles": size}))

            change = (found.correlation[0] - exact.correlation[0])[:, parameters:]
            pairs = pd.DataFrame(product(labels[:parameters], labels[parameters:]), columns=["parameter", "quantity"])
            mcse = np.hypot(error(found.correlation), error(exact.correlation))[:, parameters:]
            values = {"exact": exact.correlation[0][:, parameters:], "distortion": change, "mcse": mcse}
            correlations.append(pairs.assign(**setting, **{name: x.ravel() for name, x in values.items()}))

            health = {name: fit.diagnostics[name] for name in ("runs", "effective_runs", "ancestral_ess")}
            chosen = [labels.index(label) for label in reference.headline if label in labels]
            total = _total_error(found, exact, chosen, fit.posterior.degrees_of_freedom)
            settings.append(setting | total | health | {"errors_hold": float(fit.errors_hold and reference.converged)})
    return pd.concat(tables, ignore_index=True), pd.concat(correlations, ignore_index=True), pd.DataFrame(settings)


def _labels(truth: Posterior) -> list[str]:
    """Parameters, then the first two quantities by year; by region too if there are several."""
    names, several = list(truth.population)[:2], len(truth.regions) > 1
    cells = [label for label, cell in truth.cells.items() if cell[0] in names and (several or cell[2] == TOTAL)]
    return [*truth.parameters, *cells]


def _errors(found: Replicates, exact: Replicates) -> dict[str, np.ndarray]:
    scale = exact.sd[0]
    ratio = found.sd[0] / scale
    return {
        "bias_sd": (found.mean[0] - exact.mean[0]) / scale,
        "mcse": np.hypot(error(found.mean), error(exact.mean)) / scale,
        "sd_ratio": ratio,
        "sd_ratio_mcse": np.hypot(error(found.sd), ratio * error(exact.sd)) / scale,
    }


def _coverage(found: Replicates, truth: Posterior, labels: list[str]) -> dict[str, np.ndarray]:
    """How much of the true posterior the filter's 95% interval holds."""
    covered, own_error = np.empty_like(found.mean), np.empty(len(labels))
    for q, label in enumerate(labels):
        values = truth[label]
        order = np.argsort(values)
        reached = np.append(0, np.cumsum(truth.weights.normalised[order]))
        below, through = np.searchsorted(values[order], [found.lower[:, q] - 1e-9, found.upper[:, q] + 1e-9])
        covered[:, q] = reached[through] - reached[below]
        own_error[q] = truth.mcse((values >= found.lower[0, q]) * (values <= found.upper[0, q]) * 1.0)
    return {"coverage": covered[0], "coverage_mcse": np.hypot(error(covered), own_error)}


def _causes(found: Replicates, unsmoothed: Replicates | None, exact: Replicates) -> dict[str, np.ndarray]:
    def spread(one: Replicates) -> np.ndarray:
        return pd.DataFrame(one.single_run_means).std().to_numpy() / scale

    scale, runs = exact.sd[0], len(found.single_run_means)
    noise = {"run_noise_sd": spread(found), "run_noise_mcse": spread(found) / np.sqrt(2 * max(runs - 1, 1))}
    if unsmoothed is None or unsmoothed.mean.shape != found.mean.shape:
        return noise
    smoothing = (found.mean - unsmoothed.mean) / scale
    return noise | {
        "smoothing_sd": smoothing[0],
        "smoothing_mcse": error(smoothing),
        "finite_particle_sd": (unsmoothed.single_run_means.mean(axis=0) - exact.mean[0]) / scale,
        "finite_particle_mcse": np.hypot(spread(unsmoothed) / np.sqrt(runs), error(exact.mean) / scale),
    }


def _total_error(found: Replicates, exact: Replicates, chosen: list[int], freedom: float) -> dict[str, float]:
    """Root mean square error of the pooled means and SDs, over the headline quantities."""
    misses = np.hstack([(found.mean - exact.mean[0])[:, chosen], (found.sd - exact.sd[0])[:, chosen]])
    misses /= np.tile(exact.sd[0, chosen], 2)
    squared, variance = float(np.square(misses[0]).mean()), float(np.square(error(misses)).mean())
    total = np.sqrt(np.fmax(squared, variance))
    # An observed miss is bias plus noise, so the noise is taken off to leave the bias.
    return {
        "total_error": total,
        "total_error_mcse": np.hypot(error(np.square(misses).mean(axis=1)), variance * np.sqrt(2 / freedom))
        / (2 * total),
        "bias": np.sqrt(np.maximum(squared - variance, 0)),
        "noise": np.sqrt(variance),
    }


def _averaged(frames: Sequence[pd.DataFrame], keys: list[str]) -> pd.DataFrame:
    """Means over data sets. Each error column becomes the standard error of the mean before it."""
    groups = pd.concat(frames).groupby(keys, sort=False)
    means, errors = groups.mean(), groups.sem()
    for before, name in zip(means.columns, means.columns[1:], strict=False):
        if name.endswith("mcse") and len(frames) > 1:
            means[name] = errors[before]
    return means.reset_index()[frames[0].columns]
