"""Finds a job's budget, and the setting with the least error in a given time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from sealpop.errors import FitError, InputError
from sealpop.job import FILTER_RUNS, FilterSettings, Job
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.options import DEFAULT
from sealpop.results import Fit
from sealpop.results.discrepancy import MeanAndSD, discrepancy
from sealpop.results.posterior import TOTAL
from sealpop.results.simulation import specimen
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.smc.budget.demand import BOOTSTRAP, Demand, PathCounts, demands
from sealpop.smc.budget.formula import EVIDENCE, quantities
from sealpop.smc.budget.paths import FilterTarget, PathSampler
from sealpop.smc.budget.result import SETTING, Budget, Tuning
from sealpop.smc.exact import pilot_fit
from sealpop.smc.limit.sampler import is_weak, plan_runs
from sealpop.smc.limit.sequence import Plan
from sealpop.smc.limit.target import Drift, resampling_years
from sealpop.smc.liu_west.compiled import WORTH_COMPILING, moves_for
from sealpop.smc.liu_west.filter import ParticleFilter
from sealpop.smc.liu_west.moves import Moves, shrinkage_and_spread
from sealpop.smc.sampler import MOST_SCATTER
from sealpop.smc.weights import Weights, log_mean_with_error

# The target of a filter that smooths or weighs wrongly: draws from its limit, and a way to carry their drift on.

# Of the limit: enough for an error on its evidence, and some 2,000 draws.
RUNS = 4
# A year's jitter is predicted from the mean of this many, since what later counts ask of it changes slowly.
WINDOW = 4
# Smoothing that renews less than this share of the parameters' variance, over all years, is left out.
NEGLIGIBLE = 0.004


def renewal(model: Model, settings: FilterSettings) -> float:
    """The share of the parameters' variance that smoothing takes away, added up over the years."""
    shrinkage = shrinkage_and_spread(settings.discount, settings.jitter)[0]
    return float((1 - shrinkage**2) * resampling_years(model, settings).sum())


def needs_limit(model: Model, settings: FilterSettings) -> bool:
    """Whether the filter may tend to something that is not close to the exact posterior."""
    misread = not settings.weighs_rightly and resampling_years(model, settings).any()
    return bool(misread) or renewal(model, settings) > NEGLIGIBLE


def limit_target(plan: Plan, runner: Runner) -> FilterTarget:
    model, label = plan.space.model, "Budget: the filter's limit"
    if renewal(model, plan.settings) <= NEGLIGIBLE:
        plan = replace(plan, settings=replace(plan.settings, discount=1.0))
    runs = runner.gather("limit-history", plan.histories, range(RUNS), label)
    thetas, jitter, log_weight = (
        np.concatenate([run[name] for run in runs], axis=-1) for name in ("thetas", "jitter", "log_weight")
    )
    evidences = np.array([run["log_evidence"] for run in runs])
    target = FilterTarget(model, thetas, log_weight, *log_mean_with_error(evidences))
    if (scatter := evidences.std(ddof=1)) > MOST_SCATTER:
        doubt = f"The limit behind this budget has not converged: its runs' log evidences have an SD of {scatter:.1f}."
        target = replace(target, doubts=(doubt,))
    if plan.misreading is not None:
        target = replace(target, weighing=replace(plan.misreading, apart=True))
    if not Drift(model, plan.settings).years.any():
        return replace(target, thetas=thetas[:1])
    moments = np.mean([run["moments"] for run in runs], axis=0)
    return replace(target, onward=Onward.fitted(model, plan.settings, moments, thetas, jitter, Weights(log_weight)))


@dataclass(eq=False)
class Onward:
    """Proposes each later year's jitter about its posterior mean given the parameters, found by regression.

    By year, `slopes` act on 1 and the unbounded parameters. The compiled `Drift` is made where it is used.
    """

    model: Model
    settings: FilterSettings
    moments: np.ndarray
    slopes: dict[int, np.ndarray]

    @classmethod
    def fitted(
        cls,
        model: Model,
        settings: FilterSettings,
        moments: np.ndarray,
        thetas: np.ndarray,
        jitter: np.ndarray,
        weights: Weights,
    ) -> "Onward":
        years, root = np.flatnonzero(Drift(model, settings).years), np.sqrt(weights.normalised)
        jitter, slopes = jitter.reshape(len(years), -1, len(root)), {}
        for k, t in enumerate(years.tolist()):
            given, wanted = _regressors(model, thetas[t - 1]), jitter[k : k + WINDOW].mean(axis=0)
            slopes[t] = np.linalg.lstsq((given * root).T, (wanted * root).T)[0].T
        return cls(model, settings, moments, slopes)

    def __call__(self, theta: np.ndarray, t: int, rng: np.random.Generator) -> tuple[list[np.ndarray], np.ndarray]:
        drift, thetas, log_ratio = Drift(self.model, self.settings), [], np.zeros(theta.shape[1])
        for year, moments in zip(self.slopes, self.moments, strict=True):
            drift.learn(year, moments[0], moments[1:])
        for year in range(t + 1, len(drift.years)):
            if year in self.slopes:
                mean = self.slopes[year] @ _regressors(self.model, theta)
                jitter = mean + rng.standard_normal(mean.shape)
                log_ratio += (mean * (mean / 2 - jitter)).sum(axis=0)
                theta = np.ascontiguousarray(drift.jittered(theta, year, jitter))
            thetas.append(theta)
        return thetas, log_ratio


def _regressors(model: Model, theta: np.ndarray) -> np.ndarray:
    return np.vstack([np.ones(theta.shape[1]), model.priors.unbound(theta)])


# The particles for each effective draw by brute force: N times the variance between runs of the real filter.

# The runs are numbered from here, so that none repeats a pilot.
FIRST_RUN = 1000


def measured(
    moves: Moves, settings: FilterSettings, labels: Sequence[str], runs: int, seed: int, runner: Runner
) -> pd.DataFrame:
    """As budget.csv. Runs are weighed by their evidence, as they are when pooled."""
    task, label = partial(_run, moves, settings, labels, seed), f"Budget: {runs} runs of {settings.particles:,}"
    done = runner.saving_in(None).gather("runs", task, range(FIRST_RUN, FIRST_RUN + runs), label)
    log_evidence, means, variances = (np.array([run[name] for run in done]) for name in done[0])
    weights = Weights(log_evidence).normalised
    misses = means - weights @ means
    variance = weights @ (variances + misses**2)
    with np.errstate(invalid="ignore"):
        squares = np.column_stack([(runs * weights - 1) ** 2, (runs * weights[:, None] * misses) ** 2 / variance])
    squares *= settings.particles * runs / (runs - 1)
    columns = {"particles_per_draw": squares.mean(axis=0), "mcse": squares.std(axis=0, ddof=1) / np.sqrt(runs)}
    return pd.DataFrame({"quantity": [EVIDENCE, *labels]} | columns)


def _run(moves: Moves, settings: FilterSettings, labels: Sequence[str], seed: int, run: int) -> Arrays:
    sample = ParticleFilter(moves.model, settings, seed, run, moves=moves).finish()
    sample = sample.take(np.flatnonzero(sample.log_weight > -np.inf))
    if not len(sample):
        return {"log_evidence": np.array(-np.inf), "mean": np.zeros(len(labels)), "variance": np.zeros(len(labels))}
    weights, values = Weights(sample.log_weight), quantities(moves.model, labels, sample.theta, sample.path)
    mean = values @ weights.normalised
    variance = np.square(values - mean[:, None]) @ weights.normalised
    return {"log_evidence": np.array(weights.log_sum), "mean": mean, "variance": variance}


# The noise that the formula leaves out. It takes each kernel as given, but a filter fits it to its own particles.

# From this `renewal` up, that noise matters.
STRONG = 0.1
# Runs that measure it have this many particles for each that a draw needs, so that they are nearly asymptotic.
AMPLE, LEAST_PARTICLES = 30, 2000
# They are made if at least the fewer number fit in so many years of one region's particles: about half a minute.
FEW_RUNS, MANY_RUNS, AFFORDABLE = 128, 512, 3e8


def allowance(strength: float) -> float:
    """The share by which it may raise a figure, at this `renewal`. See docs/filter.md."""
    # Beyond a few renewals the parameters have forgotten the noise too.
    return float(np.expm1(min(strength, 4.0) / 2))


def allowed_for(budget: Budget) -> Budget:
    """With each quantity's figure raised by the `allowance`, and half of that added to every error."""
    table, strength = budget.demand.table, renewal(budget.model, budget.demand.settings)
    # The kernel's mean acts on the parameters directly, and on the evidence only through them.
    raised = allowance(strength) * (table["quantity"] != EVIDENCE)
    smoothed = table["particles_per_draw"] - table["final"]
    table = table.assign(
        particles_per_draw=table["particles_per_draw"] + raised * smoothed,
        bulk=table["bulk"] + raised * (table["bulk"] - table["final"]).clip(lower=0),
        mcse=np.hypot(table["mcse"] * (1 + raised), allowance(strength) / 2 * smoothed),
    )
    note = (
        "The formula leaves out the noise in the smoothing kernel's own mean and covariance, so each quantity's "
        f"figure has been raised by a rough allowance of {allowance(strength):.0%}."
    )
    demand = replace(budget.demand, table=table)
    return replace(budget, demand=demand, notes=budget.notes + (note,) * (strength >= STRONG))


def measured_if_cheap(budget: Budget, seed: int, runner: Runner) -> Budget:
    """By brute force, where the smoothing is strong and the problem easy. Otherwise it is `allowed_for`."""
    model, demand, table = budget.model, budget.demand, budget.demand.table
    needed = (table["particles_per_draw"] - table["final"])[budget.overview.index].max()
    particles = int(max(AMPLE * needed, LEAST_PARTICLES))
    runs = int(min(AFFORDABLE / (particles * model.counts.values.size), MANY_RUNS))
    if renewal(model, demand.settings) < STRONG or runs < FEW_RUNS:
        return allowed_for(budget)
    # The final rejection control is eased in small runs, so its part stays the formula's.
    settings = replace(demand.settings, particles=particles, final_rejection=0.0)
    moves = moves_for(model, replace(settings, particles=WORTH_COMPILING))
    brute = measured(moves, settings, list(table["quantity"][1:]), runs, seed, runner)
    figures = brute["particles_per_draw"] + table["final"]
    table = table.assign(particles_per_draw=figures, bulk=figures, mcse=brute["mcse"])
    note = (
        f"Smoothing this strong adds noise that the formula leaves out, so the figures were measured over {runs} "
        f"runs of {particles:,} particles. The split by time is the formula's."
    )
    return replace(budget, demand=replace(demand, table=table), notes=(*budget.notes, note))


# Past this many quantities, only the regions' totals are given.
MOST_LABELS = 600
# Good to about a fifth, which will do for advice.
ROUGH = PathCounts(work=8e6, least=256, most=2048, pilots=3)


def labels_of(model: Model) -> tuple[list[str], list[str]]:
    """Every quantity of a fit, and its headline ones, which come first."""
    fit = specimen(model)
    cells = fit.posterior.cells
    by_region = len(model.counts.regions) > 1 and len(cells) <= MOST_LABELS
    rest = [label for label, (_, _, region) in cells.items() if by_region or region == TOTAL]
    return list(dict.fromkeys([*fit.headline, *rest])), fit.headline


def full_budget(job: Job, exact: Fit | None, size: PathCounts, runner: Runner) -> Budget:
    """Of every quantity. The `exact` fit serves if the filter tends to it; failing that, the limit is sampled."""
    labels, headline = labels_of(job.model)
    return measured_if_cheap(_by_formula(job, exact, labels, headline, size, runner), job.seed, runner)


def rough_budget(job: Job, exact: Fit | None, runner: Runner) -> Budget:
    """The same in a few seconds, of the headline quantities alone."""
    headline = labels_of(job.model)[1]
    return allowed_for(_by_formula(job, exact, headline, headline, ROUGH, runner))


def fixed_budget(job: Job, theta: np.ndarray, size: PathCounts, runner: Runner) -> Budget:
    """At these parameters, for the job's filter and for a plain bootstrap one."""
    model, settings = job.model, replace(job.filter, discount=1.0, integrate_precision=False)
    labels, headline = ([x for x in names if x not in model.priors.labels] for names in labels_of(model))
    sampler = PathSampler.at(model, theta, generator(job.seed))
    demand, bootstrap = demands(sampler, [settings, BOOTSTRAP], labels, size, job.seed, runner)
    return replace(_on_this_machine(job, demand, headline), bootstrap=bootstrap)


def _by_formula(
    job: Job, exact: Fit | None, labels: list[str], headline: list[str], size: PathCounts, runner: Runner
) -> Budget:
    model, settings = job.model, job.filter
    if needs_limit(model, settings) and not is_weak(model, settings, job.seed, runner):
        target = limit_target(plan_runs(model, settings, job.seed, runner), runner)
    else:
        target = FilterTarget.of(exact or replace(pilot_fit(model, DEFAULT["ess"], job.seed, runner)[0], model=model))
    [demand] = demands(PathSampler.of(target, generator(job.seed)), [job.filter], labels, size, job.seed, runner)
    return replace(_on_this_machine(job, demand, headline), doubts=target.doubts)


def _on_this_machine(job: Job, demand: Demand, headline: list[str]) -> Budget:
    sizes = job.ess or DEFAULT["ess"], job.runs or FILTER_RUNS, job.cores, job.filter.bytes_each(job.model)
    return Budget(job.model, demand, tuple(headline), *sizes)


# Tunes the filter without running it: each setting's noise is its budget, and its bias is its limit's.

TEMPERINGS = (0.1, 0.25, 0.5, 0.75, 1.0)
REJECTIONS = (0.0, 1.0, 4.0)
DISCOUNTS = (0.9997, 0.997, 0.99, 0.95)
# So many of the best settings without smoothing are tried at each discount.
FINALISTS = 3
# A corner of the posterior that no run reaches would swamp the noise that a run has, so its part is capped.
MOST_OVER_BULK = 10.0
# Each of the many settings has one small pilot.
PILOT_PARTICLES = 20_000


def tune(job: Job, exact: Fit, seconds: float, size: PathCounts, runner: Runner) -> Tuning:
    """Only filters that weigh rightly are tried. The final rejection control and the jitter's formula stay as set."""
    model, size = job.model, replace(size, pilots=1, particles=PILOT_PARTICLES)
    given = replace(job.filter, correct_tempering=True, drop_weights=False)
    given = replace(given, integrate_precision=given.integrate_precision and _can_integrate(model))
    if not needs_limit(model, given):
        given = replace(given, discount=1.0)
    processor_seconds = seconds * job.cores

    def rows(target: FilterTarget, settings: list[FilterSettings]) -> Iterator[dict[str, Any]]:
        tried = demands(PathSampler.of(target, generator(job.seed)), settings, exact.headline, size, job.seed, runner)
        bias = _squared_bias(tried[0], exact) if needs_limit(model, settings[0]) else (0.0, 0.0)
        first = np.median([demand.seconds_first for demand in tried])
        for demand in tried:
            # One short pilot is too rough a clock, so those that do the same work share theirs.
            later = [one.seconds_later for one in tried if one.settings.look_ahead == demand.settings.look_ahead]
            timed = replace(demand, seconds_first=float(first), seconds_later=float(np.median(later)))
            yield _row(model, demand, processor_seconds / timed.seconds, *bias)

    table = [row for settings in _unsmoothed(model, given) for row in rows(FilterTarget.of(exact), settings)]
    ranked = [row["settings"] for row in sorted(table, key=lambda row: row["noise"])]
    # The limit's plan is the same at every discount.
    plan, notes = cache(partial(plan_runs, model, given, job.seed, runner)), []
    for settings in _smoothed(model, ranked, given):
        first = settings[0]
        part = runner.within(f"discount{first.discount:.10g}{'-integrated' if first.integrate_precision else ''}")
        try:
            target = limit_target(replace(plan(), settings=first), part)
            table += rows(target, settings)
            notes += [f"At discount {first.discount:.10g}, the figures are rough. {doubt}" for doubt in target.doubts]
        except (FitError, InputError) as error:
            notes.append(f"Discount {first.discount:.10g} was not tried, as its limit could not be found. {error}")
    return Tuning(_ranked(pd.DataFrame(table), given if job.filter.weighs_rightly else None), seconds, tuple(notes))


def _unsmoothed(model: Model, given: FilterSettings) -> Iterator[list[FilterSettings]]:
    """The whole grid, in groups that can share their paths."""
    grid = sorted(product({*TEMPERINGS, given.tempering}, (True, False), {*REJECTIONS, given.initial_rejection}))
    for integrate in (False, True) if _can_integrate(model) else (False,):
        base = replace(given, discount=1.0, integrate_precision=integrate)
        yield [
            replace(base, tempering=tempering, look_ahead=look_ahead, initial_rejection=rejection)
            for tempering, look_ahead, rejection in grid
        ]


def _smoothed(model: Model, ranked: list[FilterSettings], given: FilterSettings) -> list[list[FilterSettings]]:
    """The best of the `ranked` settings at each discount, and the `given` one, in groups that share a limit."""
    integrate = ranked[0].integrate_precision
    finalists = [one for one in ranked if one.integrate_precision == integrate][:FINALISTS]
    groups: dict[tuple[float, bool], list[FilterSettings]] = {}
    for one in dict.fromkeys([*(replace(one, discount=d) for d in DISCOUNTS for one in finalists), given]):
        if needs_limit(model, one):
            groups.setdefault((one.discount, one.integrate_precision), []).append(one)
    return list(groups.values())


def _can_integrate(model: Model) -> bool:
    try:
        return model.integrated() is not model
    except InputError:
        return False


def _squared_bias(demand: Demand, exact: Fit) -> tuple[float, float]:
    """The mean over quantities of the squared errors in mean and SD, less what noise adds to it; and its error."""
    rows = demand.table[1:]
    in_limit = MeanAndSD(rows["mean"], rows["mean_mcse"], rows["sd"], rows["sd_mcse"] / rows["sd"])
    gaps = discrepancy(in_limit, MeanAndSD.of(exact.posterior, list(rows["quantity"]))).together()
    excess, noise = 2 * gaps.beyond_noise**2, 2 * gaps.noise**2
    # Quantities move together, so their errors are taken to be those of just two.
    return excess, float(np.sqrt(2 * excess * noise + noise**2))


def _row(model: Model, demand: Demand, particles: float, squared_bias: float, bias_error: float) -> dict[str, Any]:
    strength, rows = renewal(model, demand.settings), demand.table[1:]
    capped = np.minimum(rows["particles_per_draw"], MOST_OVER_BULK * rows["bulk"].clip(lower=1.0))
    # Smoothing gets no credit for noise that the formula leaves out.
    per_draw = capped.mean() * (1 + allowance(strength))
    mcse = per_draw * rows["mcse"].sum() / (rows["particles_per_draw"].sum() or 1.0)
    row = {name: getattr(demand.settings, name) for name in SETTING} | {"settings": demand.settings}
    row |= {
        "particles_per_draw": per_draw,
        "mcse": mcse,
        "particles": particles,
        "noise": np.sqrt(per_draw / particles),
    }
    return row | {"bias": np.sqrt(squared_bias), "bias_error": bias_error, "renewal": strength}


def _ranked(table: pd.DataFrame, given: FilterSettings | None) -> pd.DataFrame:
    # A bias too small to measure is not nil: it is at least a stronger smoothing's, scaled down in proportion.
    slopes = (table["bias"] / table["renewal"]).fillna(0.0)
    table["bias"] = [strength * slopes[table["renewal"] >= strength].max() for strength in table["renewal"]]
    # Nor is it less than a weaker smoothing's, or a setting could win by a measurement that came out low.
    table["bias"] = [table["bias"][table["renewal"] <= strength].max() for strength in table["renewal"]]
    table["error"] = np.hypot(table["bias"], table["noise"])
    table["error_mcse"] = np.hypot(table["bias_error"], table["mcse"] / table["particles"]) / (2 * table["error"])
    table["as_set"] = [settings == given for settings in table["settings"]]
    return table.drop(columns=["settings", "bias_error", "renewal"]).sort_values("error", ignore_index=True)
