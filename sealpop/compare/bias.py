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
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from sealpop.compare.split import largest_shift, largest_stretch, part_of, smoothing_bias, split_columns
from sealpop.compare.study.running import DataSet
from sealpop.engines import Engine, as_engine
from sealpop.errors import FitError, InputError
from sealpop.job import Job
from sealpop.models import Model
from sealpop.options import DEFAULT
from sealpop.results import Fit, Posterior
from sealpop.results.discrepancy import Discrepancy, MeanAndSD
from sealpop.results.posterior import INTERVAL, TOTAL, freedom_among
from sealpop.results.tables import Shown, trusted
from sealpop.results.wording import plus_minus
from sealpop.runs import Runner
from sealpop.smc.liu_west.filter import least_particles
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
        self.moments = MeanAndSD(self.mean[0], error(self.mean), self.sd[0], error(self.sd) / self.sd[0])


@dataclass(frozen=True)
class BiasGrid:
    """What to run at each discount: the filter at each of `sizes`, and its limit, unless `limit_ess` is None.

    An `algorithm` takes the filter's place. It has no discount, so its rows have a discount of 1.
    """

    discounts: Sequence[float]
    sizes: Sequence[int]
    limit_ess: int | None
    algorithm: Engine | None = None

    def jobs(self, job: Job) -> Iterator[tuple[Engine, Job, float, str]]:
        """Each fit's engine, job, particles and name: the limits first, and discount 1 before the others."""
        sizes: Sequence[Any] = self.sizes if self.limit_ess is None else [np.inf, *self.sizes]
        for size, discount in product(sizes, sorted(self.discounts, reverse=True)):
            at_discount, name = replace(job, filter=replace(job.filter, discount=discount)), f"discount{discount:.10g}"
            if size == np.inf:
                yield as_engine("limit"), replace(at_discount, ess=self.limit_ess), size, name
            elif self.algorithm:
                yield self.algorithm, at_discount.with_effort("particles", size), size, f"particles{size}"
            else:
                yield as_engine("liu-west"), at_discount.with_effort("particles", size), size, f"{name}-{size}"


def study_bias(job: Job, grid: BiasGrid, replicates: int, runner: Runner) -> "BiasStudy":
    """On the job's data or, with `replicates`, on data simulated from draws of its posterior."""
    real, warnings = DataSet.real(job, runner), list[str]()
    reference, parts = real.reference, [] if replicates else [_measure(job, real.reference, grid, runner, warnings)]
    for number in range(1, replicates + 1):
        data = real.simulated(number, part := runner.within(f"data{number}"))
        parts.append(_measure(data.job, data.reference, grid, part, warnings))
    keys = ([*SETTING, "quantity"], [*SETTING, "parameter", "quantity"], SETTING)
    tables = [_averaged(frames, key) for frames, key in zip(zip(*parts, strict=True), keys, strict=True)]
    table, correlations, settings = tables
    said, algorithm = tuple(dict.fromkeys(warnings)), grid.algorithm.title if grid.algorithm else ""
    study = BiasStudy(table, correlations, settings, reference, job.filter.jitter, replicates, None, said, algorithm)
    return study.with_limit_apart()


def _measure(job: Job, reference: Fit, grid: BiasGrid, runner: Runner, warnings: list[str]) -> list[pd.DataFrame]:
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
        measured, setting = Statistics(fit.posterior, labels, parameters), {"discount": discount, "particles": size}
        gaps = smoothing_bias(fit, labels, measured.moments, exact.moments)
        columns = gaps.columns() | _coverage(measured, truth, labels)
        if size == np.inf:
            limits[discount], split = gaps, {}
        else:
            unsmoothed |= {size: measured} if discount == 1 else {}
            columns |= _causes(measured, unsmoothed.get(size), exact)
            split = split_columns(exact.moments, limits[discount], measured.moments) if discount in limits else {}
        tables.append(pd.DataFrame({"discount": discount, "quantity": labels, **columns, "particles": size, **split}))

        change = (measured.correlation[0] - exact.correlation[0])[:, parameters:]
        pairs = pd.DataFrame(product(labels[:parameters], labels[parameters:]), columns=["parameter", "quantity"])
        mcse = np.hypot(error(measured.correlation), error(exact.correlation))[:, parameters:]
        values = {"exact": exact.correlation[0][:, parameters:], "distortion": change, "mcse": mcse}
        correlations.append(pairs.assign(**setting, **{name: x.ravel() for name, x in values.items()}))

        health = {"runs": fit.diagnostics["runs"], "effective_runs": fit.posterior.effective_runs}
        health["ancestral_ess"] = fit.diagnostics.get("ancestral_ess", np.inf)
        total = _total_error(measured, exact, chosen, fit.posterior.degrees_of_freedom)
        noise = total.pop("noise")
        total |= {"bias": gaps.of(chosen).together().beyond_noise, "noise": noise}
        settings.append(setting | total | health | {"errors_hold": float(fit.errors_hold and reference.converged)})
    # The widest table has every column, in order.
    table = pd.concat(tables, ignore_index=True)[max(tables, key=lambda one: one.shape[1]).columns]
    return [table, pd.concat(correlations, ignore_index=True), pd.DataFrame(settings)]


def _fits(job: Job, grid: BiasGrid, runner: Runner, warnings: list[str]) -> Iterator[tuple[float, float, Fit]]:
    """Each discount, number of particles and fit. A limit that fails is left out, if there are filters too."""
    for engine, refit, size, name in grid.jobs(job):
        discount = refit.filter.discount
        subject = f"At discount {discount:.10g} the limit" if engine.is_limit else f"With {size:,} particles it"
        try:
            fit = engine.fit(refit, runner.within(name))
        except (FitError, InputError) as error:
            if not (engine.is_limit and grid.sizes):
                raise
            warnings.append(f"{subject} could not be found. {error}")
            continue
        if engine.is_limit or grid.algorithm:
            warnings += [f"{subject} has not converged. {text}" for text in fit.problems[:1]]
        yield discount, size, fit


def _labels(truth: Posterior) -> list[str]:
    """Parameters, then the first two quantities by year; by region too if there are several."""
    names, several = list(truth.population)[:2], len(truth.regions) > 1
    cells = [label for label, cell in truth.cells.items() if cell[0] in names and (several or cell[2] == TOTAL)]
    return [*truth.parameters, *(label for label in cells if np.ptp(truth[label]) > 0)]


def _coverage(measured: Statistics, truth: Posterior, labels: list[str]) -> dict[str, np.ndarray]:
    """How much of the true posterior the filter's 95% interval holds."""
    covered, own_error = np.empty_like(measured.mean), np.empty(len(labels))
    for q, label in enumerate(labels):
        values = truth[label]
        order = np.argsort(values)
        reached = np.append(0, np.cumsum(truth.weights.normalised[order]))
        below, through = np.searchsorted(values[order], [measured.lower[:, q] - 1e-9, measured.upper[:, q] + 1e-9])
        covered[:, q] = reached[through] - reached[below]
        own_error[q] = truth.mcse((values >= measured.lower[0, q]) * (values <= measured.upper[0, q]) * 1.0)
    return {"coverage": covered[0], "coverage_mcse": np.hypot(error(covered), own_error)}


def _causes(measured: Statistics, unsmoothed: Statistics | None, exact: Statistics) -> dict[str, np.ndarray]:
    def spread(one: Statistics) -> np.ndarray:
        return pd.DataFrame(one.single_run_means).std().to_numpy() / scale

    scale, runs = exact.sd[0], len(measured.single_run_means)
    noise = {"run_noise_sd": spread(measured), "run_noise_mcse": spread(measured) / np.sqrt(2 * max(runs - 1, 1))}
    if unsmoothed is None or unsmoothed.mean.shape != measured.mean.shape:
        return noise
    smoothing = (measured.mean - unsmoothed.mean) / scale
    return noise | {
        "smoothing_sd": smoothing[0],
        "smoothing_mcse": error(smoothing),
        "finite_particle_sd": (unsmoothed.single_run_means.mean(axis=0) - exact.mean[0]) / scale,
        "finite_particle_mcse": np.hypot(spread(unsmoothed) / np.sqrt(runs), error(exact.mean) / scale),
    }


def _total_error(measured: Statistics, exact: Statistics, chosen: list[int], freedom: float) -> dict[str, float]:
    """Root mean square error of the pooled means and SDs, over the headline quantities, and the noise in it."""
    misses = np.hstack([(measured.mean - exact.mean[0])[:, chosen], (measured.sd - exact.sd[0])[:, chosen]])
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


# The findings of a bias study, and the recommendation that they support.

SETTING = ["discount", "particles"]
# A bias or a lead counts as shown at this many Monte Carlo errors. Several quantities are looked at.
CLEAR = 3.5
LEAD = 2.0


@dataclass(frozen=True, eq=False, repr=False)
class BiasStudy(Shown):
    """`table`, `correlations` and `settings` are bias.csv, correlations.csv and discounts.csv.

    They are the finite filters'. `limit` is the same study of the limit, if that was run too. If it
    was run alone, the tables are its own, with infinitely many particles. A user's `algorithm` has no discount.
    """

    table: pd.DataFrame
    correlations: pd.DataFrame
    settings: pd.DataFrame
    reference: Fit
    jitter: str
    replicates: int
    limit: "BiasStudy | None" = None
    warnings: tuple[str, ...] = ()
    algorithm: str = ""

    def with_limit_apart(self) -> "BiasStudy":
        """From tables that have the limit's rows among them."""

        def part(limit: bool, inner: BiasStudy | None = None) -> BiasStudy:
            tables = self.table, self.correlations, self.settings
            kept = (table[np.isinf(table["particles"]) == limit].reset_index(drop=True) for table in tables)
            table, correlations, settings = (
                t.dropna(axis=1, how="all") if limit else t.astype({"particles": int}) for t in kept
            )
            return replace(self, table=table, correlations=correlations, settings=settings, limit=inner)

        infinite = np.isinf(self.table["particles"])
        return part(True) if infinite.all() else part(False, part(True) if infinite.any() else None)

    def with_limit(self, table: str) -> pd.DataFrame:
        """The table of this name as it is shown, with the limit's rows first."""
        return pd.concat([one.trusted(getattr(one, table)) for one in (self.limit, self) if one is not None])

    @property
    def model(self) -> Model | None:
        return self.reference.model

    @property
    def is_limit(self) -> bool:
        return bool(np.isinf(self.settings["particles"]).all())

    @property
    def the_limit(self) -> "BiasStudy | None":
        """The limit's study, whether it was run alone or not."""
        return self if self.is_limit else self.limit

    @property
    def headline(self) -> pd.DataFrame:
        return self.table[self.table["quantity"].isin(self.reference.headline)]

    def trusted(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Rows of this study's tables as they are shown, with no error that does not hold."""

        def hold(study: BiasStudy, keys: list[str]) -> np.ndarray:
            return rows[keys].merge(study.settings, how="left", on=keys)["errors_hold"].to_numpy() == 1

        rows = trusted(rows, hold(self, SETTING))
        if self.limit is not None:
            split = rows.filter(regex="^(limit|too_few)_")
            rows[split.columns] = trusted(split, hold(self.limit, ["discount"]))
        return rows

    @property
    def problems(self) -> list[str]:
        problems = [f"The reference has not converged. {problem}" for problem in self.reference.problems]
        doubtful = self.settings[self.settings["errors_hold"] < 1]
        problems += self.warnings
        if len(doubtful) and not (self.is_limit or self.algorithm) and self.reference.converged:
            several = self.settings["particles"].nunique() > 1
            where = f", with up to {doubtful['particles'].max():,} particles," if several else ""
            worst = doubtful.loc[(doubtful["particles"] / doubtful["ancestral_ess"]).idxmax()]
            advice = least_particles(worst["runs"] * worst["particles"], worst["ancestral_ess"])
            problems.append(
                f"At discount {_listed(doubtful)}{where} the filter is short of ancestors or runs, so its errors are "
                f"mostly those of too few particles, and their Monte Carlo errors are unreliable. {advice}"
            )
        return problems

    @property
    def findings(self) -> list[str]:
        """For each discount: the limit's bias, and then what too few particles add, at the most studied."""
        if self.algorithm:
            return [f"With {size:,} particles: {self._bias_at(1.0, size)}." for size in self.settings["particles"]]
        most, limit, sentences = self.settings["particles"].max(), self.the_limit, []
        for discount in self.settings["discount"].unique():
            known = limit is not None and discount in limit.settings["discount"].to_numpy()
            sentence = f"Discount {discount:.10g}: {(limit if limit and known else self)._bias_at(discount)}."
            if known and limit is not self:
                rows, setting = self._at(discount)
                shift = largest_shift(part_of(self.trusted(rows), "too_few"), self.model)
                sentence += f" Against the limit, with {setting['runs']:.0f} runs of {most:,} particles, {shift}."
            sentences.append(sentence)
        return sentences

    def _at(self, discount: float, size: float | None = None) -> tuple[pd.DataFrame, pd.Series]:
        """The headline rows and the setting, by default at the most particles studied."""
        size, tables = size or self.settings["particles"].max(), (self.headline, self.settings)
        rows, settings = (t[(t["discount"] == discount) & (t["particles"] == size)] for t in tables)
        return rows, settings.iloc[0]

    def _clear(self, discount: float, size: float | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The rows whose means are clearly off, and those whose SDs are."""
        rows, setting = self._at(discount, size)
        # Errors that come from few runs or data sets are uncertain too, so Student's t raises the bar.
        freedom = freedom_among(self.replicates if self.replicates > 1 else setting["effective_runs"])
        bar = stdtrit(freedom, ndtr(CLEAR)) if setting["errors_hold"] == 1 else np.inf
        shifted, stretched = rows["bias_sd"].abs() > bar * rows["mcse"], (rows["sd_ratio"] - 1).abs()
        return rows[shifted], rows[stretched > bar * rows["sd_ratio_mcse"]]

    def _bias_at(self, discount: float, size: float | None = None) -> str:
        (rows, setting), (shifted, stretched) = self._at(discount, size), self._clear(discount, size)
        sound, clear = setting["errors_hold"] == 1, len(shifted) or len(stretched)
        verdict = "clear bias" if clear else "no bias shown" if sound else "too noisy to tell bias from error"
        if self.is_limit:
            verdict = f"{verdict} with infinitely many particles" if sound else "the limit failed its checks"
        worst = f"{verdict}; at worst, {largest_shift(self.trusted(shifted if len(shifted) else rows), self.model)}"
        spreads = stretched if len(stretched) or not self.is_limit else rows
        return f"{worst}, and {largest_stretch(self.trusted(spreads), self.model)}" if len(spreads) else worst

    @property
    def recommendation(self) -> str:
        """The discount with the least total error at the most particles studied, if it can be told."""
        if self.is_limit:
            return self._from_the_limit()
        rows = self.settings[self.settings["particles"] == self.settings["particles"].max()]
        best = rows.loc[rows["total_error"].idxmin()]
        budget = f"{best['runs']:.0f} runs of {best['particles']:,.0f} particles"
        least = f"{plus_minus(best['total_error'], self.trusted(rows)['total_error_mcse'][best.name])} SD"
        if self.algorithm and best["errors_hold"] < 1:
            return f"At {budget}, the bias of {self.algorithm} is not known, since a fit failed its checks."
        if self.algorithm and any(map(len, self._clear(1.0))):
            return f"At {budget}, {self.algorithm} is biased. If more particles do not help, the fault is its own."
        if self.algorithm:
            return f"At {budget}, no bias is shown in {self.algorithm}."
        if best["errors_hold"] < 1:
            return (
                f"At {budget}, these runs cannot tell which discount is best: even at {best['discount']:.10g}, where "
                f"the total error is least ({least}), the filter has not converged."
            )
        if len(rows) == 1:
            return f"At {budget}, discount {_listed(rows)} has a total error of {least}. Study several to choose one."
        gap = (rows["total_error"] - best["total_error"]) / np.hypot(rows["total_error_mcse"], best["total_error_mcse"])
        tied, worse = rows[~(gap > LEAD)], rows[gap > LEAD]
        if len(tied) == 1:
            return f"At {budget}, use discount {_listed(tied)}: it has the least total error, {least}."
        avoid = f" Avoid {_listed(worse)}: the error there is clearly larger." if len(worse) else ""
        return (
            f"At {budget}, these runs cannot tell discounts {_listed(tied)} apart. The least total error is {least}, "
            f"at {best['discount']:.10g}.{avoid}"
        )

    def _from_the_limit(self) -> str:
        """With no particle noise to buy off, less smoothing is always better. So it says where the bias starts."""
        sound = self.settings[self.settings["errors_hold"] == 1]
        biased = np.array([any(map(len, self._clear(discount))) for discount in sound["discount"]], dtype=bool)
        parts = [f"no bias is shown at discount {_listed(sound[~biased])}"] if not biased.all() else []
        if biased.any():
            parts.append(f"the filter is biased at discount {_listed(sound[biased])}")
        if not parts:
            return "The limit or the reference failed its checks at every discount, so the bias is not known."
        return f"With infinitely many particles, {', and '.join(parts)}."

    @property
    def answers(self) -> list[str]:
        """What the limit shows, and then the recommendation."""
        return [*([self.limit.recommendation] if self.limit else []), self.recommendation]

    @property
    def overview(self) -> pd.DataFrame:
        """Each setting's total error, the limit's first."""
        settings = self.with_limit("settings")
        finite = settings["particles"] < np.inf
        shown = settings[["discount", "particles", "total_error", "total_error_mcse", "bias", "noise"]].assign(
            particles=settings["particles"].map("{:,.0f}".format).where(finite, "limit"),
            ancestral_ess=settings["ancestral_ess"].where(finite),
        )
        shown = shown.drop(columns=["discount", "ancestral_ess"] if self.algorithm else [])
        return shown.dropna(axis=1, how="all").reset_index(drop=True)

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        return [*self.answers, *self.findings], self.overview


def _listed(rows: pd.DataFrame) -> str:
    return ", ".join(f"{discount:.10g}" for discount in rows["discount"].unique())
