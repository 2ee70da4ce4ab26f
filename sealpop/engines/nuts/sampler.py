"""The `nuts` engine: nutpie's No-U-Turn sampler on the relaxation, run until its ESS is reached."""

import dataclasses
import time
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from sealpop.engines.nuts.chains import Pace, chain_problems, sample_until
from sealpop.engines.nuts.handover import POINT
from sealpop.engines.nuts.reweighting import exact_twins, relaxation_error
from sealpop.engines.nuts.target import Target
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.results import Fit, Posterior
from sealpop.results.sample import Sample
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.migrations import first_nuts_round

TUNE = 200
FIRST_ACCEPTANCE = 0.8
# The pilot's random numbers are apart from every round's.
PILOT_KEY = (0, 1)
ADVICE = "Small populations and data near the edge of the prior do this. Use --engine exact, which needs no gradients"


def fit_nuts(model: Model, ess: int, seed: int, runner: Runner) -> Fit:
    """Chains are added four at a time until every parameter has a bulk ESS of `ess`."""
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

    task, gather = partial(_sample_round, target, draws, seed, runner), partial(_posterior, model, draws)
    rounds, posterior, found = sample_until(ess, f"nuts-{draws}", task, gather, runner, Pace(acceptance))
    fit = Fit(
        engine="nuts",
        model=model,
        posterior=posterior,
        settings={"sampler": "nutpie", "ess": ess, "tune": TUNE, "draws": draws},
        diagnostics=found,
        problems=chain_problems(found, ess, ADVICE),
        errors_hold=found["max_rhat"] < 1.05,
        timings=timings,
    )
    found["notes"] = tuple(notes)
    if "exact_log_weight" in posterior.extras:
        twins = dict(zip(fit.overall, np.hstack([_twins(model, arrays) for arrays in rounds]), strict=True))
        exact = Posterior(twins, posterior.extras["exact_log_weight"], posterior.run, "chains")
        found["relaxation"] = relaxation_error(posterior, exact, fit.overall)
    return fit


def _sample_round(
    target: Callable[[], Target], draws: int, seed: int, runner: Runner, pace: Pace, index: int
) -> Arrays:
    model, own_seed = target().model, int(generator(seed, index).integers(2**63))
    trace = target().sample(own_seed, runner, f"NUTS, round {index + 1}", pace, draws=draws, tune=TUNE)
    theta, noise, path, last_state = target().unpack(trace.pop(POINT))
    arrays = trace | {
        "theta": theta,
        "path": path.astype(model.path_type),
        "last_state": last_state.astype(model.path_type),
    }
    if target().relaxes:
        exact_path, arrays["exact_log_weight"] = exact_twins(model, theta, noise, path)
        arrays["twins"] = _twins(model, arrays | {"exact_path": exact_path})
    return arrays


def _twins(model: Model, arrays: Arrays) -> np.ndarray:
    """The headline quantities on each draw's exact path. Older checkpoints hold the whole of that path."""
    if "twins" in arrays:
        return arrays["twins"]
    posterior = _posterior(model, 1, [arrays | {"path": arrays["exact_path"]}])
    return np.stack([posterior[label] for label in Fit(engine="nuts", posterior=posterior, model=model).overall])


def _posterior(model: Model, draws: int, rounds: list[Arrays]) -> Posterior:
    def joined(name: str) -> np.ndarray:
        return np.concatenate([arrays[name] for arrays in rounds], axis=-1)

    order = np.arange(len(joined("diverging")))
    sample = Sample(joined("theta"), joined("path"), joined("last_state"), np.zeros(len(order)), order)
    posterior = Posterior.from_sample(model, sample, order // draws, "chains")
    kept = [name for name in ("diverging", "energy", "exact_log_weight") if all(name in arrays for arrays in rounds)]
    return dataclasses.replace(posterior, extras=posterior.extras | {name: joined(name) for name in kept})
