"""The `pymc` engine: `pm.sample` on `to_pymc`'s model or the user's own, through PyMC's public interface alone."""

import pickle
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from sealpop.errors import FitError, InputError
from sealpop.models import Model
from sealpop.models.draws import Relaxed
from sealpop.models.translated import Translated
from sealpop.montecarlo.readings import generator
from sealpop.pymc.chains import CHAINS, STATISTICS, Pace, chain_arrays
from sealpop.pymc.nuts import fit_rounds, round_arrays
from sealpop.pymc.target import relaxes, search_prior
from sealpop.results import Fit
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.runner import progress_bar

TUNE, OWN_DRAWS = 300, 1000
DRAWN = "drawn "
# Each call of `pm.sample` compiles again, so the first has steps small enough, and draws enough, to be the last.
FIRST_PACE = Pace(0.95)


def fit_pymc(model: Model, ess: int, seed: int, runner: Runner, pure: bool = False) -> Fit:
    draws = 500 if ess <= 400 else 1000

    @cache
    def pymc_model() -> Any:
        # Not above: a fit that is resumed from its checkpoints needs no PyMC.
        from sealpop.pymc.relaxation import to_pymc

        built = to_pymc(model, pure=pure)
        # Transformed variables cannot leave their bounds, and the checks are slow to compile.
        built.check_bounds = False
        return built

    def sample_round(pace: Pace, index: int) -> Arrays:
        theta = search_prior(model, rng := generator(seed, index))[:, 0]
        start = {parameter.symbol: theta[model.priors.rows[parameter.name]] for parameter in model.priors.free}
        options = {"tune": TUNE, "nuts_sampler": "nutpie", "initvals": start, "var_names": list(start)}
        return _with_paths(model, _sample(pymc_model, draws, rng, pace, index, runner, options))

    fit = fit_rounds("pymc", model, ess, TUNE, draws, sample_round, runner, FIRST_PACE)
    return replace(fit, diagnostics=fit.diagnostics | {"sampler": "pm.sample, on the model that to_pymc gives"})


def fit_own(model: Translated, ess: int, seed: int, runner: Runner) -> Fit:
    """The `pm.Model` that this was translated from, as `pm.sample` would by default."""
    pymc_model = cache(partial(pickle.loads, model.origin.pickled))

    def sample_round(pace: Pace, index: int) -> Arrays:
        trace = _sample(pymc_model, OWN_DRAWS, generator(seed, index), pace, index, runner, {"tune": OWN_DRAWS})
        theta, path = model.from_variables({key.removeprefix(DRAWN): x for key, x in trace.items() if DRAWN in key})
        return {name: trace[name] for name in STATISTICS} | {"theta": theta, "path": path, "last_state": path[-1]}

    fit = fit_rounds("pymc", model, ess, OWN_DRAWS, OWN_DRAWS, sample_round, runner, Pace(0.8))
    return replace(fit, diagnostics=fit.diagnostics | {"sampler": "pm.sample, on your own pm.Model"})


def _sample(
    pymc_model: Callable[[], Any],
    draws: int,
    rng: np.random.Generator,
    pace: Pace,
    index: int,
    runner: Runner,
    options: dict[str, Any],
) -> Arrays:
    """A round's `chain_arrays`."""
    import pymc as pm
    import pytensor

    label = f"PyMC, round {index + 1}: compiling (a minute the first time) and sampling"
    # Only the density is worth Numba's time, and not the starting points. With fast maths, fresh and cached code
    # round differently, and one seed gives two results.
    flags = pytensor.config.change_flags(mode="FAST_COMPILE", numba__fastmath=False)
    with progress_bar(label, None, runner.progress), flags:
        try:
            trace = pm.sample(
                pace.thin * draws,
                model=pymc_model(),
                chains=CHAINS,
                cores=min(runner.workers, CHAINS),
                backend="numba",
                random_seed=rng,
                quiet=True,
                compute_convergence_checks=False,
                **options | ({"target_accept": pace.target} if pymc_model().continuous_value_vars else {}),
            )
        except InputError:
            raise
        except Exception as error:  # A user's names and priors may fail in PyMC in any way.
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            raise FitError(f"PyMC could not sample this model ({cause}). Use --engine nuts or exact.") from error
    # Renamed, since a user's parameter may be called "energy", as one of the statistics is.
    variables, statistics = trace["posterior"].to_dataset(), trace["sample_stats"].to_dataset()
    variables = variables.rename_vars({name: DRAWN + name for name in variables.data_vars})
    # PyMC's other steps lack some of the statistics of nutpie's.
    none = ("chain", "draw"), np.zeros((CHAINS, pace.thin * draws), bool)
    statistics = statistics.assign({name: none for name in STATISTICS if name not in statistics})
    return chain_arrays({"posterior": variables, "sample_stats": statistics}, draws, pace)


def _with_paths(model: Model, trace: Arrays) -> Arrays:
    """The states follow from the parameters and the noise, and cost less to find again than to compile and store."""
    theta = np.vstack([trace[DRAWN + parameter.symbol] for parameter in model.priors.free])
    years, none = len(model.counts.years), np.zeros(0)
    noise = [trace.get(DRAWN + "first_noise", none), *trace.get(DRAWN + "noise", [none] * (years - 1))]
    statistics = {name: trace[name] for name in STATISTICS}
    return statistics | round_arrays(model, theta, noise, Relaxed, relaxes(model))
