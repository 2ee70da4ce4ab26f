"""Measures the filter's error against the true posterior, over a grid of its settings.

With infinitely many particles the filter gives its limit, so the limit's error is the smoothing bias,
free of particle noise. The rest of a finite filter's error comes from too few particles. Finite
filters also tell the causes apart by themselves, if roughly:

- smoothing bias: the estimate at a discount, minus that at discount 1 with the same particles and seed;
- finite-particle bias: at discount 1, the average of single runs' estimates minus the truth;
- noise: the spread between single runs.

All are in SDs of the true posterior.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, product

import numpy as np
import pandas as pd

from sealpop.compare.bias_result import SETTING, BiasStudy, ParticleStudy
from sealpop.compare.split import smoothing_bias, split_columns
from sealpop.compare.study.design import DataSet
from sealpop.engines import Engine, as_engine
from sealpop.errors import FitError, InputError
from sealpop.job import Job
from sealpop.options import DEFAULT
from sealpop.results import Fit, Posterior
from sealpop.results.discrepancy import Discrepancy, Moments
from sealpop.results.posterior import INTERVAL, TOTAL
from sealpop.runs import Runner
from sealpop.smc.weights import Jackknife, Weights

LIMIT_ESS = DEFAULT["ess"]
error = Jackknife.error


class Statistics:
    """A posterior's, as the jackknife's replicates: (replicate, quantity), or (replicate, parameter, quantity)."""

    def __init__(self, posterior: Posterior, labels: list[str], parameters: int) -> None:
        """`labels` start with so many `parameters`."""
        order, jackknife = posterior.in_groups
        values = np.stack([posterior[label] for label in labels])
        starts = np.flatnonzero(np.diff(posterior.run)) + 1
        runs = zip(np.hsplit(values, starts), np.split(posterior.log_weight, starts), strict=True)
        self.single_run_means = np.stack([x @ Weights(log_weight).normalised for x, log_weight in runs])
        values = values[:, order]
        self.mean, self.sd = jackknife.moments(values)
        self.lower, self.upper = np.stack([jackknife.quantiles(row, INTERVAL) for row in values]).transpose(2, 1, 0)
        off, shift, rows = values - self.mean[0][:, None], self.mean - self.mean[0], range(parameters)
        covariances = (jackknife.means(off * off[row]) - shift * shift[:, [row]] for row in rows)
        self.correlation = np.stack([x / (self.sd * self.sd[:, [row]]) for row, x in enumerate(covariances)], axis=1)
        self.correlation = self.correlation.clip(-1, 1)
        self.moments = Moments(self.mean[0], error(self.mean), self.sd[0], error(self.sd) / self.sd[0])


@dataclass(frozen=True)
class Grid:
    """What to run at each discount: the filter at each of `sizes`, and its limit, unless `limit_ess` is None.

    An `algorithm` takes the filter's place. It has no discount, so its rows have a discount of 1.
    """

    discounts: Sequence[float]
    sizes: Sequence[int]
    limit_ess: int | None
    algorithm: Engine | None = None


def study_bias(job: Job, grid: Grid, replicates: int, runner: Runner) -> BiasStudy:
    """On the job's data or, with `replicates`, on data simulated from draws of its posterior."""
    real, warnings = DataSet.real(job, runner), list[str]()
    reference, parts = real.reference, [] if replicates else [_measure(job, real.reference, grid, runner, warnings)]
    for number in range(1, replicates + 1):
        data = real.simulated(number, part := runner.within(f"data{number}"))
        parts.append(_measure(data.job, data.reference, grid, part, warnings))
    keys = ([*SETTING, "quantity"], [*SETTING, "parameter", "quantity"], SETTING)
    tables = [_averaged(frames, key) for frames, key in zip(zip(*parts, strict=True), keys, strict=True)]
    study = BiasStudy.of(tables, reference, job.filter.jitter, replicates, tuple(dict.fromkeys(warnings)))
    return study if grid.algorithm is None else ParticleStudy(**vars(study), engine=grid.algorithm.title)


def _measure(job: Job, reference: Fit, grid: Grid, runner: Runner, warnings: list[str]) -> list[pd.DataFrame]:
    """The three tables. In each, the limit has infinitely many particles."""
    truth, fits = reference.posterior, _fits(job, grid, runner, warnings)
    first = next(fits)
    # An algorithm's draws may lack the states.
    labels, parameters = [label for label in _labels(truth) if label in first[2].posterior], len(truth.parameters)
    exact = Statistics(truth, labels, parameters)
    chosen = [labels.index(label) for label in reference.headline if label in labels]
    tables, correlations, settings = [], [], []
    limits, unsmoothed = dict[float, Discrepancy](), dict[float, Statistics]()
    for discount, size, fit in chain([first], fits):
        found, setting = Statistics(fit.posterior, labels, parameters), {"discount": discount, "particles": size}
        gaps = smoothing_bias(fit, labels, found.moments, exact.moments)
        columns = gaps.columns() | _coverage(found, truth, labels)
        if size == np.inf:
            limits[discount], split = gaps, {}
        else:
            unsmoothed |= {size: found} if discount == 1 else {}
            columns |= _causes(found, unsmoothed.get(size), exact)
            split = split_columns(exact.moments, limits[discount], found.moments) if discount in limits else {}
        tables.append(pd.DataFrame({"discount": discount, "quantity": labels, **columns, "particles": size, **split}))

        change = (found.correlation[0] - exact.correlation[0])[:, parameters:]
        pairs = pd.DataFrame(product(labels[:parameters], labels[parameters:]), columns=["parameter", "quantity"])
        mcse = np.hypot(error(found.correlation), error(exact.correlation))[:, parameters:]
        values = {"exact": exact.correlation[0][:, parameters:], "distortion": change, "mcse": mcse}
        correlations.append(pairs.assign(**setting, **{name: x.ravel() for name, x in values.items()}))

        health = {"runs": fit.diagnostics["runs"], "effective_runs": fit.posterior.effective_runs}
        health["ancestral_ess"] = fit.diagnostics.get("ancestral_ess", np.inf)
        total = _total_error(found, exact, chosen, fit.posterior.degrees_of_freedom)
        noise = total.pop("noise")
        total |= {"bias": gaps.of(chosen).together().beyond_noise, "noise": noise}
        settings.append(setting | total | health | {"errors_hold": float(fit.errors_hold and reference.converged)})
    # The widest table has every column, in order.
    table = pd.concat(tables, ignore_index=True)[max(tables, key=lambda one: one.shape[1]).columns]
    return [table, pd.concat(correlations, ignore_index=True), pd.DataFrame(settings)]


def _fits(job: Job, grid: Grid, runner: Runner, warnings: list[str]) -> Iterator[tuple[float, float, Fit]]:
    """Each discount, number of particles and fit: the limits first, and discount 1 before the others."""
    discounts = sorted(grid.discounts, reverse=True)
    for discount in discounts if grid.limit_ess else ():
        own_job = replace(job, ess=grid.limit_ess, filter=replace(job.filter, discount=discount))
        try:
            fit = as_engine("limit").fit(own_job, runner.within(f"discount{discount:.10g}"))
        except (FitError, InputError) as error:
            if not grid.sizes:
                raise
            warnings.append(f"At discount {discount:.10g} the limit could not be found. {error}")
            continue
        warnings += [f"At discount {discount:.10g} the limit has not converged. {text}" for text in fit.problems[:1]]
        yield discount, np.inf, fit
    for size, discount in product(grid.sizes, discounts):
        own_job = replace(job, particles=size, filter=replace(job.filter, particles=size, discount=discount))
        if grid.algorithm is None:
            fit = as_engine("liu-west").fit(own_job, runner.within(f"discount{discount:.10g}-{size}"))
        else:
            fit = grid.algorithm.fit(own_job, runner.within(f"particles{size}"))
            warnings += [f"With {size:,} particles it has not converged. {text}" for text in fit.problems[:1]]
        yield discount, size, fit


def _labels(truth: Posterior) -> list[str]:
    """Parameters, then the first two quantities by year; by region too if there are several."""
    names, several = list(truth.population)[:2], len(truth.regions) > 1
    cells = [label for label, cell in truth.cells.items() if cell[0] in names and (several or cell[2] == TOTAL)]
    return [*truth.parameters, *(label for label in cells if np.ptp(truth[label]) > 0)]


def _coverage(found: Statistics, truth: Posterior, labels: list[str]) -> dict[str, np.ndarray]:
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


def _causes(found: Statistics, unsmoothed: Statistics | None, exact: Statistics) -> dict[str, np.ndarray]:
    def spread(one: Statistics) -> np.ndarray:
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


def _total_error(found: Statistics, exact: Statistics, chosen: list[int], freedom: float) -> dict[str, float]:
    """Root mean square error of the pooled means and SDs, over the headline quantities, and the noise in it."""
    misses = np.hstack([(found.mean - exact.mean[0])[:, chosen], (found.sd - exact.sd[0])[:, chosen]])
    misses /= np.tile(exact.sd[0, chosen], 2)
    squares, variance = np.square(misses).mean(axis=1), float(np.square(error(misses)).mean())
    total = np.sqrt(np.fmax(squares[0], variance))
    mcse = np.hypot(error(squares), variance * np.sqrt(2 / freedom)) / (2 * total)
    return {"total_error": total, "total_error_mcse": mcse, "noise": np.sqrt(variance)}


def _averaged(frames: Sequence[pd.DataFrame], keys: list[str]) -> pd.DataFrame:
    """Means over data sets. Each error column becomes the standard error of the mean before it."""
    if len(frames) == 1 or frames[0].empty:
        return frames[0]
    groups = pd.concat(frames).groupby(keys, sort=False)
    means, errors = groups.mean(), groups.sem()
    for before, name in zip(means.columns, means.columns[1:], strict=False):
        if name.endswith("mcse"):
            means[name] = errors[before]
    return means.reset_index()[frames[0].columns]
