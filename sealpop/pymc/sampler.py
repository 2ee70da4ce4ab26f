"""The `pymc` engine: `pm.sample` on `to_pymc`'s model, through PyMC's public interface alone."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from sealpop.errors import FitError, InputError
from sealpop.models import Model
from sealpop.models.draws import Relaxed
from sealpop.montecarlo.readings import generator
from sealpop.pymc.chains import CHAINS, STATISTICS, Pace, chain_arrays
from sealpop.pymc.nuts import fit_rounds, round_arrays
from sealpop.pymc.target import relaxes, search_prior
from sealpop.results import Fit
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.runner import progress_bar

TUNE = 300
DRAWN = "drawn "
# Each call of `pm.sample` compiles again, so the first has steps small enough, and draws enough, to be the last.
FIRST_PACE = Pace(0.95)


def fit_pymc(model: Model, ess: int, seed: int, runner: Runner) -> Fit:
    draws = 500 if ess <= 400 else 1000

    @cache
    def pymc_model() -> Any:
        # Not above: a fit that is resumed from its checkpoints needs no PyMC.
        from sealpop.pymc.relaxation import to_pymc

        built = to_pymc(model)
        # Transformed variables cannot leave their bounds, and the checks are slow to compile.
        built.check_bounds = False
        return built

    def sample_round(pace: Pace, index: int) -> Arrays:
        label = f"PyMC, round {index + 1}: compiling (a minute the first time) and sampling"
        with progress_bar(label, None, runner.progress):
            trace = _sample(model, pymc_model, draws, generator(seed, index), pace, runner.workers)
        # Renamed, since a user's parameter may be called "energy", as one of the statistics is.
        variables = trace["posterior"].to_dataset()
        variables = variables.rename_vars({name: DRAWN + name for name in variables.data_vars})
        arrays = chain_arrays({"posterior": variables, "sample_stats": trace["sample_stats"]}, draws, pace)
        return _with_paths(model, arrays)

    fit = fit_rounds("pymc", model, ess, TUNE, draws, sample_round, runner, FIRST_PACE)
    return replace(fit, diagnostics=fit.diagnostics | {"sampler": "pm.sample, on the model that to_pymc gives"})


def _sample(model: Model, pymc_model: Any, draws: int, rng: np.random.Generator, pace: Pace, workers: int) -> Any:
    import pymc as pm
    import pytensor

    theta = search_prior(model, rng)[:, 0]
    start = {parameter.symbol: theta[model.priors.rows[parameter.name]] for parameter in model.priors.free}
    # Only the density is worth Numba's time, and not the starting points. With fast maths, fresh and cached code
    # round differently, and one seed gives two results.
    with pytensor.config.change_flags(mode="FAST_COMPILE", numba__fastmath=False):
        try:
            return pm.sample(
                pace.thin * draws,
                model=pymc_model(),
                tune=TUNE,
                chains=CHAINS,
                cores=min(workers, CHAINS),
                nuts_sampler="nutpie",
                backend="numba",
                target_accept=pace.target,
                initvals=start,
                var_names=list(start),
                random_seed=rng,
                quiet=True,
                compute_convergence_checks=False,
            )
        except InputError:
            raise
        except Exception as error:  # A user's names and priors may fail in PyMC in any way.
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            raise FitError(f"PyMC could not sample this model ({cause}). Use --engine nuts or exact.") from error


def _with_paths(model: Model, trace: Arrays) -> Arrays:
    """The states follow from the parameters and the noise, and cost less to find again than to compile and store."""
    theta = np.vstack([trace[DRAWN + parameter.symbol] for parameter in model.priors.free])
    years, none = len(model.counts.years), np.zeros(0)
    noise = [trace.get(DRAWN + "first_noise", none), *trace.get(DRAWN + "noise", [none] * (years - 1))]
    statistics = {name: trace[name] for name in STATISTICS}
    return statistics | round_arrays(model, theta, noise, Relaxed, relaxes(model))
