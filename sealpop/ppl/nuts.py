"""The `nuts` engine: nutpie's No-U-Turn sampler on the relaxation, run until its ESS is reached."""

import dataclasses
import itertools
import time
from functools import partial
from typing import Any

import numpy as np
import nutpie
from arviz_stats.base import array_stats

from sealpop.errors import FitError
from sealpop.models import Model
from sealpop.models.coordinates import Coordinates
from sealpop.models.draws import Relaxed
from sealpop.models.paths import path_log_likelihood, run_forward
from sealpop.ppl.compiling import Compiled, compile_model
from sealpop.ppl.reweighting import exact_twins, relaxation_error
from sealpop.results import Fit, Posterior
from sealpop.results.sample import Sample
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.progress import progress_bar
from sealpop.smc.readings import generator

CHAINS = 4
TUNE = 400
MAX_ROUNDS = 6
MAX_RHAT = 1.01
# After a divergence, sampling starts again with the next, smaller, step.
TARGET_ACCEPT = (0.9, 0.98)


def fit_nuts(model: Model, ess: int, seed: int, runner: Runner) -> Fit:
    """Chains are added four at a time until every parameter has a bulk ESS of `ess`."""
    draws = int(np.clip(1.25 * ess, 500, 1250))
    timings = {"compile": 0.0}
    for target in TARGET_ACCEPT:
        task = partial(_sample_round, model, draws, target, seed, runner, timings)
        rounds: list[Arrays] = []
        for index in range(MAX_ROUNDS + ess // 250):
            [(_, arrays)] = runner.run(f"nuts-{draws}-{target}", task, [index], here=True)
            rounds.append(arrays)
            posterior, reweighted = _posteriors(model, rounds, draws)
            found = _diagnose(posterior)
            retry = found["divergences"] and target != TARGET_ACCEPT[-1]
            hopeless = not found["max_rhat"] < 1.2
            if retry or hopeless or (found["min_bulk_ess"] >= ess and found["max_rhat"] < MAX_RHAT):
                break
        if not retry:
            break
    settings = {"sampler": "nutpie", "ess": ess, "tune": TUNE, "draws": draws, "target_accept": target}
    fit = Fit(
        engine="nuts",
        model=model,
        posterior=posterior,
        settings=settings,
        diagnostics=found,
        problems=_problems(found, ess),
        errors_hold=found["max_rhat"] < 1.05,
        timings=timings,
    )
    found["relaxation"] = relaxation_error(posterior, reweighted, fit.headline)
    return fit


def _sample_round(
    model: Model, draws: int, target: float, seed: int, runner: Runner, timings: dict[str, float], index: int
) -> Arrays:
    started = time.perf_counter()
    with progress_bar("NUTS: compiling (a minute or two the first time)", None, runner.progress and index == 0):
        compiled = compile_model(model)
    timings["compile"] += time.perf_counter() - started

    rng = generator(seed, index)
    sampler = dataclasses.replace(compiled.sampler, initial_point_func=partial(_start, model, compiled))
    with progress_bar(f"NUTS, round {index + 1}", CHAINS * (TUNE + draws), runner.progress) as advance:
        try:
            trace = nutpie.sample(
                sampler,
                draws=draws,
                tune=TUNE,
                chains=CHAINS,
                cores=min(runner.workers, CHAINS),
                seed=int(rng.integers(2**63)),
                target_accept=target,
                save_warmup=False,
                progress_bar=False,
                progress_callback=lambda chains: advance(sum(chain.finished_draws for chain in chains)),
            )
        except RuntimeError as error:
            cause = str(error).splitlines()[0]
            raise FitError(f"NUTS could not run ({cause}). Check the data against the priors.") from None
    if trace["posterior"].sizes["draw"] < draws or trace["posterior"]["first_noise"].isnull().any():
        raise KeyboardInterrupt  # nutpie swallows Ctrl-C and returns what it has.

    def flat(name: str) -> np.ndarray:
        values = trace["posterior"][name].values
        return np.moveaxis(values.reshape(CHAINS * draws, *values.shape[2:]), 0, -1)

    theta = np.vstack([flat(parameter.symbol) for parameter in model.priors.free])
    noise = [flat("first_noise"), *(flat("noise") if len(model.counts.years) > 1 else ())]
    path, last_state = run_forward(model, model.params(theta), lambda t: Relaxed(noise[t]))
    exact_path, exact_log_weight = exact_twins(model, theta, noise, path)
    return {
        "theta": theta,
        "path": path.astype(np.float32),
        "last_state": last_state.astype(np.float32),
        "exact_path": exact_path.astype(np.float32),
        "exact_log_weight": exact_log_weight,
        "diverging": trace["sample_stats"]["diverging"].values.ravel(),
    }


def _start(model: Model, compiled: Compiled, seed: int) -> np.ndarray:
    """The best of some prior draws, which keeps a chain out of far, flat corners of the prior."""
    rng, size, regions = generator(seed), 2000, len(model.counts.regions)
    theta = model.priors.sample(rng, size)
    params, quiet = model.params(theta), np.zeros((max(model.sizes[1:]), regions, 1))
    with np.errstate(all="ignore"):
        score = path_log_likelihood(model, run_forward(model, params, lambda t: Relaxed(quiet))[0], params)
    best = np.nan_to_num(score + np.zeros(size), nan=-np.inf).argmax()
    unbounded = Coordinates(model.priors, model.ridge).from_theta(theta[:, [best]])[:, 0]
    point = 0.1 * rng.standard_normal(compiled.sampler.n_dim)
    point[: len(unbounded)] = unbounded[compiled.rows]
    return point


def _posteriors(model: Model, rounds: list[Arrays], draws: int) -> tuple[Posterior, Posterior]:
    """The draws as they are, and re-weighted to the exact model."""
    joined = {name: np.concatenate([arrays[name] for arrays in rounds], axis=-1) for name in rounds[0]}
    order = np.arange(len(joined["diverging"]))
    relaxed = Sample(joined["theta"], joined["path"], joined["last_state"], np.zeros(len(order)), order)
    exact = dataclasses.replace(relaxed, path=joined["exact_path"], log_weight=joined["exact_log_weight"])
    posterior, reweighted = (Posterior.from_sample(model, one, order // draws, "chains") for one in (relaxed, exact))
    posterior.extras.update({name: joined[name] for name in ("diverging", "exact_log_weight")})
    return posterior, reweighted


def _diagnose(posterior: Posterior) -> dict[str, Any]:
    chains = np.stack(list(posterior.parameters.values())).reshape(len(posterior.parameters), posterior.runs, -1)
    bulk, rhat = array_stats.ess(chains, method="bulk"), array_stats.rhat(chains)
    return {
        "chains": posterior.runs,
        "divergences": int(posterior.extras["diverging"].sum()),
        "min_bulk_ess": float(bulk.min()),
        "max_rhat": float(rhat.max()),
        "bulk_ess": dict(zip(posterior.parameters, bulk.tolist(), strict=True)),
        "rhat": dict(zip(posterior.parameters, rhat.tolist(), strict=True)),
    }


def _problems(found: dict[str, Any], ess: int) -> tuple[str, ...]:
    advice = "Use --engine exact, which needs no gradients"
    checks = {
        f"{found['divergences']} NUTS transitions diverged even with small steps, so part of the posterior may be "
        f"missed. Small populations and data near the edge of the prior do this. {advice}.": found["divergences"],
        f"The chains disagree: R-hat is {found['max_rhat']:.3f}, and should be under {MAX_RHAT}. "
        f"{advice}, or raise --ess for more chains.": not found["max_rhat"] < MAX_RHAT,
        f"The least bulk ESS is {found['min_bulk_ess']:.0f}, short of {ess}. {advice}, or lower --ess.": (
            not found["min_bulk_ess"] >= ess
        ),
    }
    return tuple(itertools.compress(checks, checks.values()))
