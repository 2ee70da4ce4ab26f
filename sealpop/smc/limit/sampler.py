"""Independent runs of the limit: what they share, how many are made, and their checks."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from sealpop.compiler.tracing import Layout
from sealpop.errors import InputError
from sealpop.filter_settings import FilterSettings
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.results import Fit, Posterior
from sealpop.results.sample import Sample
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.runner import superseded
from sealpop.smc.exact import ImportanceSampler, adapted_fit, search
from sealpop.smc.inner import Inner
from sealpop.smc.kalman import Approximation
from sealpop.smc.limit.particles import ByKalman, ByParticles, yearly_tables
from sealpop.smc.limit.sequence import Plan
from sealpop.smc.limit.target import Misreading, resampling_years
from sealpop.smc.linearise import Batch, Linearisation, Weighing
from sealpop.smc.mixture import Mixture, Space
from sealpop.smc.sampler import MOST_SCATTER
from sealpop.smc.tuning import RIVAL, SURROGATE_TRIALS, Estimator, noise
from sealpop.smc.weights import MAX_PARETO_K, Weights, log_mean_with_error, pareto_k

# What the limit's runs share: how to sum out the states, and each year's mixture for newcomers.

# Each half of a run must be enough to fit a normal in over a hundred dimensions.
PARTICLES, MOST_MOVES = 1536, 30
# With a particle filter inside each. Most moves come in the early years, when few inner particles will do.
NESTED_PARTICLES, NESTED_MOVES = 384, 3
INNER_SHARE, LEAST_INNER = 0.25, 32
# One twisted particle has no other to fall back on when it ignores the twist.
LEAST_TWISTED = 2
# Of the exact fit that decides between the two.
PILOT_ESS = 200
# Bootstrap filters are preferred to a poor Kalman filter if their log likelihood has at most this SD.
STEADY = 1.0
# Prior draws that set the threshold of the initial rejection control.
THRESHOLD_DRAWS = 200_000
# At most so many years have newcomers. Their mixtures need only this ESS for each parameter, as tempering follows.
MOST_ADMISSIONS, MIXTURE_ESS = 32, 20


def plan_runs(model: Model, settings: FilterSettings, seed: int, runner: Runner) -> Plan:
    resampling = resampling_years(model, settings)
    misread = not settings.weighs_rightly and resampling.any()
    if misread and settings.integrate_precision and model.integrated() is not model:
        raise InputError("A misread filter's limit needs the precision as a parameter. Give --no-integrate-precision.")
    linear = Linearisation.of(model)
    task = partial(_pilot, linear, settings, seed, runner.saving_in(None))
    [saved] = runner.gather("limit-pilot", task, [0], here=True)
    pilot = ImportanceSampler.restored(linear, saved)
    inner, space, final = pilot.inner, replace(pilot.proposal.space, nested=False), pilot.proposal.mixture
    last = int(np.flatnonzero(resampling)[-1]) if misread else -1
    misreading = Misreading(settings, float(saved["log_threshold"]), inner.passes > 0, last) if misread else None

    counted = np.flatnonzero(model.observed.informed & (not pilot.proposal.space.nested))
    years = counted[:: -(len(counted) // MOST_ADMISSIONS + 1)].tolist()
    if inner.passes:
        task = partial(_search, space, Approximation(linear, space.starts, weighing=misreading or Weighing()), seed)
        searched = runner.run("limit-year", task, years, "Limit: searching for modes over time")
        mixtures = {t: Mixture.restored(arrays) for t, arrays in searched}
        states = ByKalman(replace(inner, particles=max(inner.particles, LEAST_TWISTED)))
        return Plan(linear, space, settings, states, misreading, PARTICLES, MOST_MOVES, seed, mixtures, final)
    if misread:
        linear = replace(linear, layout=Layout(linear.layout.regions, linear.layout.regions))
    nested = ByParticles(Inner(max(int(inner.particles * INNER_SHARE), LEAST_INNER), 0))
    # Searching with particle filters is dear, so every year has the last one's mixture.
    mixtures = dict.fromkeys(years, final)
    return Plan(linear, space, settings, nested, misreading, NESTED_PARTICLES, NESTED_MOVES, seed, mixtures, final)


def _pilot(linear: Linearisation, settings: FilterSettings, seed: int, runner: Runner, index: int) -> Arrays:
    """The sampler of a short exact fit, second opinion and all, and the initial rejection control's threshold."""
    model, rng, log_threshold = linear.model, generator(seed, index, 8), -np.inf
    fit, sampler = adapted_fit(linear, PILOT_ESS, seed, runner)
    typical, estimator = (
        fit.posterior.theta[:, fit.posterior.evenly(SURROGATE_TRIALS)],
        Estimator(linear, sampler.inner),
    )
    poor = sampler.inner.passes and not estimator.surrogate(typical, rng)
    if poor and noise(estimator.using(RIVAL).trial(typical[:, ::3], rng)) < STEADY:
        sampler = replace(sampler, inner=estimator.using(RIVAL).doubled().inner)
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


def fit_limit(model: Model, settings: FilterSettings, ess: int, first_runs: int, seed: int, runner: Runner) -> Fit:
    plan, label = plan_runs(model, settings, seed, runner), f"Limit at discount {settings.discount:.10g}"

    def judge(runs: list[Arrays]) -> tuple[tuple[list[Arrays], Posterior, float], int]:
        samples = [Sample.of(run) for run in runs]
        run_of = np.arange(len(runs)).repeat([len(sample) for sample in samples])
        posterior = Posterior.from_sample(model, Sample.join(samples), run_of, "runs")
        reached = float(np.nan_to_num(posterior.least_ess))
        ended = reached >= ess or len(runs) >= max(ess / LEAST_WORTH, LEAST_PATIENCE)
        more = 2 * int(np.ceil(len(runs) * np.clip(1.05 * ess / (reached + 1), 1.15, 1.5) / 2))
        return (runs, posterior, reached), 0 if ended else more

    ordered, posterior, reached = runner.until("limit-run", plan.run, first_runs, judge, label)
    evidences, corrections = np.array([run["evidence"][-1] for run in ordered]), [run["correction"] for run in ordered]
    found: dict[str, Any] = {
        "runs": len(ordered),
        "particles": plan.particles,
        "min_ess": reached,
        "correction_ess_share": float(np.mean([Weights(own).ess / len(own) for own in corrections])),
        "pareto_k": pareto_k(np.concatenate(corrections).astype(float)),
        "evidence_scatter": float(evidences.std(ddof=1)),
        "notes": (*plan.linear.notes, *superseded(runner, "limit")),
        "tables": yearly_tables(model, list(posterior.population), ordered, plan.misreading is None),
    }
    problems = _problems(found, ess)
    log_evidence, log_evidence_mcse = log_mean_with_error(evidences) if plan.misreading is None else (None, None)
    return Fit(
        engine="limit",
        posterior=posterior,
        settings=settings.deciding() | {"ess": ess},
        diagnostics=found | {"summary": _summary(found, plan)},
        problems=problems,
        errors_hold=found["pareto_k"] < MAX_PARETO_K and found["evidence_scatter"] < MOST_SCATTER,
        log_evidence=log_evidence,
        log_evidence_mcse=log_evidence_mcse,
    )


def _summary(found: dict[str, Any], plan: Plan) -> str:
    how = "Each particle holds a particle filter, so nothing is approximated."
    if isinstance(plan.states, ByKalman):
        how = (
            "Exact paths correct its Gaussian shortcut; that and any survey keep "
            f"{found['correction_ess_share']:.0%} of the ESS, with a Pareto k of {found['pareto_k']:.2f}."
        )
    return (
        f"{found['runs']} independent runs of {found['particles']:,} particles at a discount of "
        f"{plan.settings.discount:.10g}, with an ESS of at least {found['min_ess']:,.0f} for each parameter. {how}"
    )


def _problems(found: dict[str, Any], ess: int) -> tuple[str, ...]:
    advice = "Strong smoothing, many regions and data that conflict with the model do this. Try fewer with --region"
    checks = {
        f"A few exact paths carry too much weight: Pareto k is {found['pareto_k']:.2f}, and should be under "
        f"{MAX_PARETO_K}. {advice}, or a --discount nearer 1.": found["pareto_k"] < MAX_PARETO_K,
        f"The runs disagree: their log evidences have an SD of {found['evidence_scatter']:.1f}, so each has missed "
        f"part of the posterior. {advice}, or a --discount nearer 1.": found["evidence_scatter"] < MOST_SCATTER,
        f"{found['runs']} runs gave an ESS of only {found['min_ess']:.0f}, short of {ess}. {advice}, or lower "
        "--ess.": found["min_ess"] >= ess,
    }
    return tuple(problem for problem, passed in checks.items() if not passed)
