"""The `limit` engine: by pairing where the smoothing is weak, and otherwise by independent runs through the years."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sealpop import limits
from sealpop.compiler.tracing import Layout
from sealpop.errors import InputError
from sealpop.job import FilterSettings
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.montecarlo.variates import standard_normal
from sealpop.results import Fit, Posterior
from sealpop.results.discrepancy import Discrepancy, Gap, paired, shared_labels
from sealpop.results.posterior import Design
from sealpop.results.sample import Sample
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.runner import has_sequential_limit, more_runs, superseded
from sealpop.smc import kalman
from sealpop.smc.exact import ImportanceSampler, pilot_fit, search
from sealpop.smc.inner import Inner
from sealpop.smc.kalman import Approximation
from sealpop.smc.limit.particles import ByKalman, ByParticles, yearly_tables
from sealpop.smc.limit.sequence import Plan
from sealpop.smc.limit.target import Drift, Misreading, resampling_years
from sealpop.smc.linearise import Batch, Linearisation, Weighing
from sealpop.smc.mixture import Mixture, Space
from sealpop.smc.resampling import chosen
from sealpop.smc.sampler import MOST_SCATTER
from sealpop.smc.weights import MAX_PARETO_K, Weights, log_mean_with_error, pareto_k, usable

# The limit under weak smoothing, by pairing each draw of the true posterior with a twin whose parameters drift.
#
# Weak smoothing moves the posterior by about 0.01 SD, which would be lost in the noise of two independent samples. But
# its jitter hardly changes the likelihood, so it can be drawn from its prior and weighed. The twins share their first
# parameters and the noise of their paths, and both are exact importance samples. So most of their error cancels.

# Each twin picks its jitter from so many opposite pairs. Within a pair, the first-order change in the weight cancels.
PAIRS = 6
# The Kalman filter only guides that pick, so it is not trusted beyond this change in the log likelihood.
MOST_CHANGE = 10.0
# The draws of a batch that are kept, with their paths.
KEPT = 384


@dataclass(frozen=True, eq=False)
class Pairing:
    """`moments` are each year's filtering mean of the unbounded parameters, above their covariance.

    Those of the unsmoothed model will do. The bias is in proportion to them, and weak smoothing hardly changes them.
    """

    sampler: ImportanceSampler
    settings: FilterSettings
    moments: np.ndarray
    seed: int

    @np.errstate(all="ignore")
    def batch(self, index: int) -> Arrays:
        """Some of the limit's draws, every log weight, the share of the ESS that smoothing leaves, and the biases."""
        rng, estimator = generator(self.seed, index, 14), self.sampler.estimator
        points, log_ratio, numbers = self.sampler.propose(index, rng)
        plain = Batch.at(estimator.linear, points, estimator.starts)
        drifted, log_pick = self._drifted(plain, rng)
        limit, truth = (estimator.weigh_batch(batch, generator(self.seed, index, 15)) for batch in (drifted, plain))
        limit = replace(limit, log_weight=limit.log_weight + log_ratio + log_pick, ancestor=numbers)
        truth = replace(truth, log_weight=truth.log_weight + log_ratio)
        weights, true_weights = (usable(side.log_weight, "the limit") for side in (limit, truth))

        twins = _posterior(plain.model, limit, truth), _posterior(plain.model, truth, limit)
        gaps = paired(*twins, [*twins[1].labels, *twins[1].cells])
        return limit.thinned(KEPT, rng).arrays() | {
            "every_log_weight": np.pad(weights.log, (0, self.sampler.proposed - len(limit)), constant_values=-np.inf),
            "ess_share": np.array(weights.ess / true_weights.ess),
            "gaps": np.array([[gap.size, gap.error] for gap in gaps]),
        }

    def _drifted(self, plain: Batch, rng: np.random.Generator) -> tuple[Batch, np.ndarray | float]:
        """With one path of jitter for each draw, and the log weight that allows for how it was picked."""
        drift = Drift(plain.model, self.settings)
        for t in np.flatnonzero(drift.years).tolist():
            drift.learn(t, self.moments[t - 1, 0], self.moments[t - 1, 1:])

        def along(jitter: np.ndarray) -> Batch:
            return replace(plain, thetas=drift.thetas(plain.thetas[0], jitter, plain.years[-1]))

        shape = drift.size * int(drift.years.sum()), plain.size
        if not self.sampler.inner.passes:
            # The Kalman filter misleads on such a model, so there is nothing to pick by.
            return along(standard_normal(rng, shape)), 0.0
        unsmoothed = kalman.log_likelihood(kalman.sweep(plain, plain.years))
        picked, log_picked, log_total = np.empty(shape), np.zeros(plain.size), np.full(plain.size, -np.inf)
        for _ in range(PAIRS):
            noise = standard_normal(rng, shape)
            for jitter in (noise, -noise):
                change = kalman.log_likelihood(kalman.sweep(along(jitter), plain.years)) - unsmoothed
                change = np.nan_to_num(change).clip(-MOST_CHANGE, MOST_CHANGE)
                log_total = np.logaddexp(log_total, change)
                taken = change + rng.standard_exponential(plain.size) >= log_total
                picked[:, taken], log_picked[taken] = jitter[:, taken], change[taken]
        return along(picked), log_total - np.log(2 * PAIRS) - log_picked


def _posterior(model: Model, side: Sample, twin: Sample) -> Posterior:
    """A path with no weight may be undefined, so its twin's stands in."""
    kept = np.flatnonzero(np.fmax(side.log_weight, twin.log_weight) > -np.inf)
    defined = chosen(side.log_weight > -np.inf, side, twin).take(kept, side.log_weight[kept])
    return Posterior.of_runs(model, [defined], "independent")


def bias_table(posterior: Posterior, batches: list[Arrays]) -> pd.DataFrame:
    """Of every quantity that varies: the mean over the batches, whose errors are independent."""
    by_batch = np.array([batch["gaps"] for batch in batches]).transpose(1, 2, 0, 3)
    gaps = (Gap(size.mean(axis=0), np.linalg.norm(error, axis=0) / len(batches), 0.0) for size, error in by_batch)
    table = pd.DataFrame({"quantity": [*posterior.labels, *posterior.cells]} | Discrepancy(*gaps).columns())
    return table[table["quantity"].isin(shared_labels(posterior, posterior))]


# Each half of a run must be enough to fit a normal in over a hundred dimensions.
PARTICLES, MOST_MOVES = 1536, 30
# With a particle filter inside each. Most moves come in the early years, when few inner particles will do.
NESTED_PARTICLES, NESTED_MOVES = 384, 3
INNER_SHARE, LEAST_INNER = 0.25, 32
# One twisted particle has no other to fall back on when it ignores the twist.
LEAST_TWISTED = 2
# Of the exact fit that decides between the two.
PILOT_ESS = 200
# Prior draws that set the threshold of the initial rejection control.
THRESHOLD_DRAWS = 200_000
# At most so many years have newcomers. Their mixtures need only this ESS for each parameter, as tempering follows.
MOST_ADMISSIONS, MIXTURE_ESS = 32, 20


def plan_runs(model: Model, settings: FilterSettings, seed: int, runner: Runner, every: int = 1) -> Plan:
    """Of the years that could have newcomers, only one in `every` so many does."""
    resampling = resampling_years(model, settings)
    misread = not settings.weighs_rightly and resampling.any()
    if misread and settings.integrate_precision and model.integrated() is not model:
        raise InputError("A misread filter's limit needs the precision as a parameter. Give --no-integrate-precision.")
    linear = Linearisation.of(model)
    task = partial(_pilot, linear, settings, seed, runner)
    [saved] = runner.gather("limit-pilot", task, [0], here=True)
    pilot = ImportanceSampler.restored(linear, saved)
    inner, space = pilot.inner, replace(pilot.proposal.space, nested=False)
    last = int(np.flatnonzero(resampling)[-1]) if misread else -1
    misreading = Misreading(settings, float(saved["log_threshold"]), inner.passes > 0, last) if misread else None

    counted = np.flatnonzero(model.observed.informed & (not pilot.proposal.space.nested))
    years = counted[:: -(len(counted) // MOST_ADMISSIONS + 1) * every].tolist()
    if inner.passes:
        task = partial(_search, space, Approximation(linear, space.starts, weighing=misreading or Weighing()), seed)
        searched = runner.run("limit-year", task, years, "Limit: searching for modes over time")
        mixtures = {t: Mixture.restored(arrays) for t, arrays in searched}
        states = ByKalman(replace(inner, particles=max(inner.particles, LEAST_TWISTED)))
        return Plan(linear, space, settings, states, misreading, PARTICLES, MOST_MOVES, seed, mixtures, pilot)
    if misread:
        linear = replace(linear, layout=Layout(linear.layout.regions, linear.layout.regions))
    nested = ByParticles(Inner(max(int(inner.particles * INNER_SHARE), LEAST_INNER), 0))
    # Searching with particle filters is costly, so every year has the last one's mixture.
    mixtures = dict.fromkeys(years, pilot.proposal.mixture)
    return Plan(linear, space, settings, nested, misreading, NESTED_PARTICLES, NESTED_MOVES, seed, mixtures, pilot)


def _pilot(linear: Linearisation, settings: FilterSettings, seed: int, runner: Runner, index: int) -> Arrays:
    """The sampler of a short exact fit, second opinion and all, and the initial rejection control's threshold."""
    model, rng, log_threshold = linear.model, generator(seed, index, 8), -np.inf
    sampler = pilot_fit(model, PILOT_ESS, seed, runner)[1]
    if settings.initial_rejection and not settings.weighs_rightly:
        batch = Batch(linear, [model.priors.sample(rng, THRESHOLD_DRAWS)] * min(2, len(linear.forms)))
        first = Inner(1, 0).follow(batch, rng).log_likelihood
        log_threshold = Weights(first).log_sum + np.log(settings.initial_rejection / THRESHOLD_DRAWS)
    return sampler.arrays() | {"log_threshold": np.array(log_threshold)}


def _search(space: Space, likelihood: Approximation, seed: int, t: int) -> Arrays:
    """From the prior, so that no other year's modes are assumed."""
    return asdict(search(space, replace(likelihood, rows=t + 1), MIXTURE_ESS, (seed, t, 6)))


# Independent runs of the limit, added until the ESS is reached, and their checks.

# One run is worth at least this many draws, or more of them would not help.
LEAST_WORTH = 12
# However low the ESS asked for, it is not given up before so many runs.
LEAST_PATIENCE = 24
# Pairing serves if the smoothing leaves this share of the ESS.
LEAST_ESS_SHARE = 0.6
# Its moments need be good only to a tenth. They come from so many unsmoothed runs, of this size.
UNSMOOTHED_RUNS, UNSMOOTHED_PARTICLES = 8, 384
# They admit newcomers in one year of so many, and draw exact paths each time the series has grown by this factor.
UNSMOOTHED_EVERY, UNSMOOTHED_GROWTH = 3, 1.25


def fit_limit(model: Model, settings: FilterSettings, ess: int, first_runs: int, seed: int, runner: Runner) -> Fit:
    """By pairing, if the weights allow it, or else a year at a time."""
    label = f"Limit at discount {settings.discount:.10g}"
    if not has_sequential_limit(runner) and is_weak(model, settings, seed, runner):
        fit = _by_pairing(model, settings, ess, first_runs, seed, runner, label)
        if fit.errors_hold:
            return fit
    return _by_years(plan_runs(model, settings, seed, runner), ess, first_runs, runner, label)


def is_weak(model: Model, settings: FilterSettings, seed: int, runner: Runner) -> bool:
    """Whether the filter smooths, but so little that the weights of pairing stay even."""
    if not (settings.weighs_rightly and Drift(model, settings).years.any()) or len(model.counts.years) > limits.LONG:
        return False
    pairing = _pairing(model, settings, seed, runner, 2)[0]
    [trial] = runner.gather("limit-trial", lambda index: {"share": pairing.batch(index)["ess_share"]}, [0], here=True)
    return bool(trial["share"] > LEAST_ESS_SHARE)


def _pairing(
    model: Model, settings: FilterSettings, seed: int, runner: Runner, runs: int
) -> tuple[Pairing, Plan, list[Arrays]]:
    """With the moments of so many unsmoothed runs. They have no jitter to sample, so they can be far lighter."""
    unsmoothed = replace(settings, discount=1.0)
    if (key := ("unsmoothed", model, unsmoothed, seed)) not in runner.known:
        plan = plan_runs(model, unsmoothed, seed, runner, UNSMOOTHED_EVERY)
        light = replace(plan, particles=min(plan.particles, UNSMOOTHED_PARTICLES), growth=UNSMOOTHED_GROWTH)
        runner.known[key] = light, []
    plan, done = runner.known[key]
    done += runner.gather("limit-unsmoothed", plan.run, range(len(done), runs), "Limit: each year's posterior")
    return Pairing(plan.exact, settings, np.mean([run["moments"] for run in done[:runs]], axis=0), seed), plan, done


def _by_pairing(
    model: Model, settings: FilterSettings, ess: int, first_runs: int, seed: int, runner: Runner, label: str
) -> Fit:
    pairing, unsmoothed, runs = _pairing(model, settings, seed, runner, UNSMOOTHED_RUNS)
    plan = replace(unsmoothed, settings=settings)
    batches, posterior = _until_ess(
        plan, "limit-pairs", pairing.batch, 4 * first_runs // 3, "independent", ess, runner, label
    )
    every = np.concatenate([one["every_log_weight"] for one in batches])
    share = float(np.mean([one["ess_share"] for one in batches]))
    fit = _as_fit(plan, posterior, runs, ess, share, every, runner)
    log_evidence, mcse = log_mean_with_error(every)

    # The years' shares of the evidence are those without smoothing, so it has a share of its own.
    tables, of_years = fit.diagnostics["tables"], log_mean_with_error(np.array([run["evidence"][-1] for run in runs]))
    for name, value in {"data": "smoothing", "log_evidence": log_evidence - of_years[0]}.items():
        tables["evidence"][name].append(value)
    tables["evidence"]["mcse"].append(np.hypot(mcse, of_years[1]))
    tables["smoothing"] = bias_table(posterior, batches).to_dict("list")
    fit.diagnostics["summary"] = (
        f"{np.isfinite(every).sum():,} weighted draws at a discount of {settings.discount:.10g}, each paired with a "
        f"draw of the true posterior. Those that were kept have an ESS of at least {posterior.least_ess:,.0f} for each "
        f"parameter. Smoothing keeps {share:.0%} of the ESS, with a Pareto k of {fit.diagnostics['pareto_k']:.2f}. It "
        "is so weak that the tables by year leave it out."
    )
    return replace(fit, log_evidence=log_evidence, log_evidence_mcse=mcse)


def _by_years(plan: Plan, ess: int, first_runs: int, runner: Runner, label: str) -> Fit:
    runs, posterior = _until_ess(plan, "limit-run", plan.run, first_runs, "runs", ess, runner, label)
    share = float(np.mean([Weights(run["correction"]).ess / len(run["correction"]) for run in runs]))
    fit = _as_fit(plan, posterior, runs, ess, share, np.concatenate([run["correction"] for run in runs]), runner)
    health, how = fit.diagnostics, "Each particle holds a particle filter, so nothing is approximated."
    if isinstance(plan.states, ByKalman):
        how = (
            f"Exact paths correct its Gaussian approximation; that and any survey keep {share:.0%} of the ESS, with a "
            f"Pareto k of {health['pareto_k']:.2f}."
        )
    health["summary"] = (
        f"{len(runs)} independent runs of {plan.particles:,} particles at a discount of "
        f"{plan.settings.discount:.10g}, with an ESS of at least {health['min_ess']:,.0f} for each parameter. {how}"
    )
    return fit


def _until_ess(
    plan: Plan,
    name: str,
    task: Callable[[int], Arrays],
    first: int,
    design: Design,
    ess: int,
    runner: Runner,
    label: str,
) -> tuple[list[Arrays], Posterior]:
    def judge(runs: list[Arrays]) -> tuple[tuple[list[Arrays], Posterior], int]:
        posterior = Posterior.of_runs(plan.space.model, [Sample.of(run) for run in runs], design)
        return (runs, posterior), more_runs(len(runs), posterior.least_ess, ess, max(ess / LEAST_WORTH, LEAST_PATIENCE))

    return runner.until(name, task, first, judge, label)


def _as_fit(
    plan: Plan,
    posterior: Posterior,
    runs: list[Arrays],
    ess: int,
    share: float,
    log_weights: np.ndarray,
    runner: Runner,
) -> Fit:
    """The `log_weights` are those that make the draws exact, and `share` is what they leave of the ESS."""
    evidences = np.array([run["evidence"][-1] for run in runs])
    health: dict[str, Any] = {
        "runs": len(runs),
        "particles": plan.particles,
        "min_ess": float(np.nan_to_num(posterior.least_ess)),
        "correction_ess_share": share,
        "pareto_k": pareto_k(log_weights.astype(float)),
        "evidence_scatter": float(evidences.std(ddof=1)),
        "notes": (*plan.linear.notes, *superseded(runner, "limit")),
        "tables": yearly_tables(plan.space.model, list(posterior.population), runs, plan.misreading is None),
    }
    log_evidence, log_evidence_mcse = log_mean_with_error(evidences) if plan.misreading is None else (None, None)
    return Fit(
        engine="limit",
        posterior=posterior,
        settings=plan.settings.deciding() | {"ess": ess},
        diagnostics=health,
        problems=_problems(health, ess),
        errors_hold=health["pareto_k"] < MAX_PARETO_K and health["evidence_scatter"] < MOST_SCATTER,
        log_evidence=log_evidence,
        log_evidence_mcse=log_evidence_mcse,
    )


def _problems(diagnostics: dict[str, Any], ess: int) -> tuple[str, ...]:
    advice = "Strong smoothing, many regions and data that conflict with the model do this. Try fewer with --region"
    k, scatter, runs, least = (diagnostics[name] for name in ("pareto_k", "evidence_scatter", "runs", "min_ess"))
    checks = {
        f"A few exact paths carry too much weight: Pareto k is {k:.2f}, and should be under {MAX_PARETO_K}. {advice}, "
        "or a --discount nearer 1.": k < MAX_PARETO_K,
        f"The runs disagree: their log evidences have an SD of {scatter:.1f}, so each has missed part of the "
        f"posterior. {advice}, or a --discount nearer 1.": scatter < MOST_SCATTER,
        f"{runs} runs gave an ESS of only {least:.0f}, short of {ess}. {advice}, or lower --ess.": least >= ess,
    }
    return tuple(problem for problem, passed in checks.items() if not passed)
