"""The `nuts` engine: nutpie's No-U-Turn sampler on the relaxed model, and the relaxation's own error."""

import dataclasses
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from sealpop.models import Model
from sealpop.models.draws import Relaxed
from sealpop.models.paths import path_log_likelihood, run_forward
from sealpop.montecarlo.readings import Quantiles, generator
from sealpop.pymc.chains import CHAINS, POINT, Pace, chain_problems, sample_until
from sealpop.pymc.target import Target
from sealpop.results import Fit, Posterior
from sealpop.results.discrepancy import paired
from sealpop.results.sample import Sample, affordable_paths
from sealpop.results.wording import named, plus_minus
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.runner import first_nuts_round, nuts_has_path, nuts_headline_twins
from sealpop.smc.weights import MAX_PARETO_K, pareto_k

# The relaxation's own error, from re-weighting its draws to the exact model.
#
# The two share their noise: a draw is mean + SD·z in one and the quantile at Φ(z) in the other. So
# each NUTS draw of (θ, z) also gives an exact path, and the ratio of the two paths' likelihoods is its
# importance weight. Both estimates come from the same draws, and most of their Monte Carlo error
# cancels in the difference.

MIN_ESS_SHARE = 0.1
# No mean or SD may be more than this many SDs off, with this many Monte Carlo errors to spare.
MOST_ERROR, SURE = 0.1, 2
# The SD of a whole number that is all but certain, such as an extinct population's, counts as this.
LEAST_WHOLE_SD = 0.1
# Relative to its size, a constant in single precision may be a tenth of this out.
ROUNDING = 1e-5
STAND_INS = "The sampler uses continuous approximations to the model's draws"
USE_EXACT = "Use --engine exact, which needs none."


def exact_twins(
    model: Model, theta: np.ndarray, noise: list[np.ndarray], relaxed_path: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The exact paths for this noise, and their log weights."""
    params = model.params(theta)
    path, _ = run_forward(model, params, lambda t: Quantiles(noise[t]))
    return path, path_log_likelihood(model, path, params) - path_log_likelihood(model, relaxed_path, params)


def relaxation_error(relaxed: Posterior, exact: Posterior, labels: list[str]) -> dict[str, Any]:
    """How far the relaxed means and SDs lie from the exact ones, and whether the weights can tell.

    The errors are those of `labels`, and of the state whose mean or SD is furthest off.
    """
    if not np.isfinite(exact.log_weight.max()):
        return {"reliable": False, "ess_share": 0.0, "pareto_k": np.inf, "log_weight_sd": np.inf, "errors": []}
    if exact.cells:
        labels = [*labels, max(exact.cells, key=lambda label: _gap(relaxed, exact, label))]
    share, k = exact.weights.ess / len(exact.log_weight), pareto_k(exact.log_weight)
    return {
        "reliable": bool(share >= MIN_ESS_SHARE and k < MAX_PARETO_K),
        "ess_share": share,
        "pareto_k": k,
        "log_weight_sd": float(exact.log_weight[np.isfinite(exact.log_weight)].std()),
        "errors": _errors(relaxed, exact, list(dict.fromkeys(labels))),
    }


def relaxation_problems(relaxation: dict[str, Any], model: Model) -> tuple[str, ...]:
    """A fit passes only if `relaxation_error` shows that its error is small."""
    if not relaxation["reliable"]:
        return (
            f"{STAND_INS}, and re-weighting to the exact model is too uneven to show that they are harmless. "
            f"{USE_EXACT}",
        )
    gaps = [(abs(row["difference_sd"]), row["mcse"], "mean", row["quantity"]) for row in relaxation["errors"]]
    gaps += [(abs(row["sd_ratio"] - 1), row["sd_ratio_mcse"], "SD", row["quantity"]) for row in relaxation["errors"]]
    doubtful = [gap for gap in gaps if not gap[0] + SURE * gap[1] <= MOST_ERROR]
    if not doubtful:
        return ()
    size, error, moment, label = max(doubtful)
    return (
        f"{STAND_INS}. Re-weighting to the exact model moves the {moment} of {named(label, model)} by "
        f"{plus_minus(size, max(error, 0.001))} SD, which is not clearly under {MOST_ERROR}. {USE_EXACT}",
    )


def _scale(exact: Posterior, twin: np.ndarray) -> float:
    """The SD in which errors are measured. A constant has only its rounding."""
    whole = (twin == np.rint(twin)).all()
    return max(exact.sd(twin), LEAST_WHOLE_SD if whole else ROUNDING * abs(twin[0]) * (np.ptp(twin) == 0))


def _gap(relaxed: Posterior, exact: Posterior, label: str) -> float:
    """The larger of the errors in the mean and the SD. It is quick enough to find for every state."""
    draws, twin = relaxed[label], exact[label]
    return max(abs(draws.mean() - exact.mean(twin)), abs(draws.std() - exact.sd(twin))) / _scale(exact, twin)


def _errors(relaxed: Posterior, exact: Posterior, labels: list[str]) -> list[dict[Any, Any]]:
    gaps = paired(relaxed, exact, labels, np.array([_scale(exact, exact[label]) for label in labels]))
    return pd.DataFrame({"quantity": labels} | gaps.columns("difference_sd")).to_dict("records")


# The `nuts` engine: nutpie's No-U-Turn sampler on the relaxation, run until its ESS is reached.

TUNE = 200
FIRST_ACCEPTANCE = 0.8
# The pilot's random numbers are apart from every round's.
PILOT_KEY = (0, 1)
ADVICE = "Small populations and data near the edge of the prior do this. Use --engine exact, which needs no gradients"


def fit_nuts(model: Model, ess: int, seed: int, runner: Runner) -> Fit:
    draws, acceptance = first_nuts_round(runner, ess, (500 if ess <= 400 else 750, FIRST_ACCEPTANCE))
    timings, notes = {"compile": 0.0}, list[str]()

    @cache
    def target() -> Target:
        started, made = time.perf_counter(), Target(model)
        timings["compile"] = time.perf_counter() - started
        if made.density.obstacle:
            notes.append(made.density.note)
            runner.announce(made.density.note)
        return made.adapted(int(generator(seed, *PILOT_KEY).integers(2**63)), runner)

    task = partial(_sample_round, target, draws, seed, runner)
    fit = fit_rounds("nuts", model, ess, TUNE, draws, task, runner, Pace(acceptance))
    about = {"sampler": "nutpie, on sealpop's own compiled density and without PyMC", "notes": tuple(notes)}
    return dataclasses.replace(fit, diagnostics=fit.diagnostics | about, timings=timings)


def fit_rounds(
    engine: str,
    model: Model,
    ess: int,
    tune: int,
    draws: int,
    task: Callable[[Pace, int], Arrays],
    runner: Runner,
    pace: Pace,
) -> Fit:
    """Each `task` adds four chains, as `round_arrays`, until every parameter has a bulk ESS of `ess`."""
    gather = partial(_posterior, model, draws)
    rounds, posterior, diagnostics = sample_until(ess, f"{engine}-{draws}", task, gather, runner, pace)
    fit = Fit(
        engine=engine,
        model=model,
        posterior=posterior,
        settings={"sampler": "nutpie", "ess": ess, "tune": tune, "draws": draws},
        diagnostics=diagnostics,
        problems=chain_problems(diagnostics, ess, ADVICE),
        errors_hold=diagnostics["max_rhat"] < 1.05,
    )
    if "exact_log_weight" not in posterior.extras:
        return fit
    diagnostics["relaxation"] = relaxation_error(posterior, _reweighted(model, fit, rounds), fit.overall)
    return dataclasses.replace(fit, problems=fit.problems + relaxation_problems(diagnostics["relaxation"], model))


def _sample_round(
    target: Callable[[], Target], draws: int, seed: int, runner: Runner, pace: Pace, index: int
) -> Arrays:
    model, own_seed = target().model, int(generator(seed, index).integers(2**63))
    trace = target().sample(own_seed, runner, f"NUTS, round {index + 1}", pace, draws=draws, tune=TUNE)
    theta, noise = target().unpack(trace.pop(POINT))
    return trace | round_arrays(model, theta, noise, target().reading, target().relaxes)


def round_arrays(
    model: Model, theta: np.ndarray, noise: list[np.ndarray], reading: type[Relaxed], relaxes: bool
) -> Arrays:
    """What a round saves of its draws. On a long series, only those that `has_path` marks get one."""
    draws = theta.shape[1] // CHAINS
    paths = affordable_paths(model.counts, 2 * draws) // 2  # Two chains are worth one of the exact engine's tasks.
    has_path = np.tile(np.isin(np.arange(draws), np.arange(paths) * draws // paths), CHAINS)
    arrays = {"theta": theta, "has_path": has_path}
    if paths < draws:
        theta, noise = theta[:, has_path], [z[..., has_path] if z.size else z for z in noise]
    with np.errstate(all="ignore"):  # An untaken branch may be undefined.
        path, last_state = run_forward(model, model.params(theta), lambda t: reading(noise[t]))
    arrays |= {"path": path.astype(model.path_type), "last_state": last_state.astype(model.path_type)}
    if relaxes:
        exact_path, arrays["exact_log_weight"] = exact_twins(model, theta, noise, path)
        arrays["exact_path"] = exact_path.astype(model.path_type)
    return arrays


def _reweighted(model: Model, fit: Fit, rounds: list[Arrays]) -> Posterior:
    """The exact model's posterior, from each draw's exact path. Failing whole ones, its headline serves."""
    log_weight, run = fit.posterior.extras["exact_log_weight"], fit.posterior.run

    def on_exact_paths(rounds: list[Arrays]) -> Posterior:
        return _posterior(model, 1, [arrays | {"path": arrays["exact_path"]} for arrays in rounds])

    def headline(arrays: Arrays) -> np.ndarray:
        if (twins := nuts_headline_twins(arrays)) is not None:
            return twins
        posterior = on_exact_paths([arrays])
        return np.stack([posterior[label] for label in fit.overall])

    if all("exact_path" in arrays for arrays in rounds):
        return dataclasses.replace(on_exact_paths(rounds), log_weight=log_weight, run=run)
    twins = np.hstack([headline(arrays) for arrays in rounds])
    return Posterior(dict(zip(fit.overall, twins, strict=True)), log_weight, run, "chains")


def _posterior(model: Model, draws: int, rounds: list[Arrays]) -> Posterior:
    def joined(name: str) -> np.ndarray:
        return np.concatenate([arrays[name] for arrays in rounds], axis=-1)

    theta = joined("theta")
    run = np.arange(theta.shape[1]) // draws
    order = np.flatnonzero(np.hstack([nuts_has_path(arrays) for arrays in rounds]))
    sample = Sample(theta.take(order, 1), joined("path"), joined("last_state"), np.zeros(len(order)), order)
    posterior = Posterior.from_sample(model, sample, run[order], "chains").thinned_from(theta, np.zeros(len(run)), run)
    saved = [name for name in ("diverging", "energy", "exact_log_weight") if all(name in arrays for arrays in rounds)]
    extras = {name: joined(name) if name == "exact_log_weight" else joined(name)[order] for name in saved}
    return dataclasses.replace(posterior, extras=posterior.extras | extras)
