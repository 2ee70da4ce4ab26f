"""Independent runs of the limit, added until the ESS is reached, and their checks."""

from typing import Any

import numpy as np

from sealpop.engines.limit.planning import plan_runs
from sealpop.engines.limit.sequence import Plan
from sealpop.engines.limit.states import ByKalman
from sealpop.engines.limit.yearly import yearly_tables
from sealpop.filter_settings import FilterSettings
from sealpop.models import Model
from sealpop.montecarlo.tempering import MOST_SCATTER
from sealpop.montecarlo.weights import MAX_PARETO_K, Weights, log_mean_with_error, pareto_k
from sealpop.results import Fit, Posterior
from sealpop.results.sample import Sample
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.migrations import superseded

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
