"""The `nuts` engine: nutpie's No-U-Turn sampler on the relaxation, run until its ESS is reached."""

import dataclasses
import time
from functools import partial

import numpy as np

from sealpop.kernels.readings import generator
from sealpop.models import Model
from sealpop.models.coordinates import Coordinates
from sealpop.models.draws import Relaxed
from sealpop.models.paths import path_log_likelihood, run_forward
from sealpop.ppl.chains import COMPILING, Pace, chain_problems, sample_chains, sample_until
from sealpop.ppl.compiling import Compiled, compile_model
from sealpop.ppl.reweighting import exact_twins, relaxation_error
from sealpop.results import Fit, Posterior
from sealpop.results.sample import Sample
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.progress import progress_bar

TUNE = 400
CANDIDATES = 2000
# Movement adds minor modes that a chain never leaves, so its start is chosen from this many times more.
COUPLED_SEARCHES = 10
ADVICE = "Small populations and data near the edge of the prior do this. Use --engine exact, which needs no gradients"


def fit_nuts(model: Model, ess: int, seed: int, runner: Runner) -> Fit:
    """Chains are added four at a time until every parameter has a bulk ESS of `ess`."""
    draws, timings = int(np.clip(1.25 * ess, 500, 1250)), {"compile": 0.0}
    task = partial(_sample_round, model, draws, seed, runner, timings)
    rounds, posterior, found = sample_until(
        ess, f"nuts-{draws}", task, partial(_posterior, model, draws, False), runner
    )
    settings = {"sampler": "nutpie", "ess": ess, "tune": TUNE, "draws": draws}
    fit = Fit(
        engine="nuts",
        model=model,
        posterior=posterior,
        settings=settings,
        diagnostics=found,
        problems=chain_problems(found, ess, ADVICE),
        errors_hold=found["max_rhat"] < 1.05,
        timings=timings,
    )
    found["relaxation"] = relaxation_error(posterior, _posterior(model, draws, True, rounds), fit.headline)
    return fit


def _sample_round(
    model: Model, draws: int, seed: int, runner: Runner, timings: dict[str, float], pace: Pace, index: int
) -> Arrays:
    started = time.perf_counter()
    with progress_bar(COMPILING, None, runner.progress and index == 0):
        compiled = compile_model(model)
    timings["compile"] += time.perf_counter() - started

    start, own_seed = partial(_start, model, compiled), int(generator(seed, index).integers(2**63))
    label = f"NUTS, round {index + 1}"
    trace = sample_chains(compiled.sampler, start, own_seed, runner, label, pace, draws=draws, tune=TUNE)
    theta = np.vstack([trace[parameter.symbol] for parameter in model.priors.free])
    noise = [trace["first_noise"], *trace.get("noise", ())]
    path, last_state = run_forward(model, model.params(theta), lambda t: Relaxed(noise[t]))
    exact_path, exact_log_weight = exact_twins(model, theta, noise, path)
    return {
        "theta": theta,
        "path": path.astype(np.float32),
        "last_state": last_state.astype(np.float32),
        "exact_path": exact_path.astype(np.float32),
        "exact_log_weight": exact_log_weight,
        "diverging": trace["diverging"],
    }


def _start(model: Model, compiled: Compiled, seed: int) -> np.ndarray:
    """The best of some prior draws, which keeps a chain out of far, flat corners of the prior."""
    rng = generator(seed)
    found = [_best_of_prior(model, rng) for _ in range(COUPLED_SEARCHES if model.moves_together else 1)]
    unbounded = Coordinates(model.priors, model.ridge).from_theta(max(found, key=lambda one: one[0])[1])[:, 0]
    point = 0.1 * rng.standard_normal(compiled.sampler.n_dim)
    point[: len(unbounded)] = unbounded[compiled.rows]
    return point


def _best_of_prior(model: Model, rng: np.random.Generator) -> tuple[float, np.ndarray]:
    """The highest log likelihood of a path without noise, and its column of parameters."""
    theta = model.priors.sample(rng, CANDIDATES)
    params, quiet = model.params(theta), np.zeros((max(model.sizes[1:]), len(model.counts.regions), 1))
    with np.errstate(all="ignore"):
        score = path_log_likelihood(model, run_forward(model, params, lambda t: Relaxed(quiet))[0], params)
    score = np.nan_to_num(score + np.zeros(CANDIDATES), nan=-np.inf)
    return score.max(), theta[:, [score.argmax()]]


def _posterior(model: Model, draws: int, reweighted: bool, rounds: list[Arrays]) -> Posterior:
    """The draws as they are, or re-weighted to the exact model."""
    joined = {name: np.concatenate([arrays[name] for arrays in rounds], axis=-1) for name in rounds[0]}
    order = np.arange(len(joined["diverging"]))
    sample = Sample(joined["theta"], joined["path"], joined["last_state"], np.zeros(len(order)), order)
    if reweighted:
        sample = dataclasses.replace(sample, path=joined["exact_path"], log_weight=joined["exact_log_weight"])
    posterior = Posterior.from_sample(model, sample, order // draws, "chains")
    posterior.extras.update({name: joined[name] for name in ("diverging", "exact_log_weight")})
    return posterior
