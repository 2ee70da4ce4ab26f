"""Hands nutpie a compiled log density, runs its chains, and checks them."""

import dataclasses
import itertools
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import nutpie
from arviz_stats.base import array_stats
from nutpie.compile_pymc import CompiledPyMCModel

from sealpop.compiler.native import load
from sealpop.compiler.tape import Compiled
from sealpop.errors import FitError
from sealpop.limits import ROUGH_ESS
from sealpop.results import Posterior
from sealpop.results.outside import MAX_RHAT
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.runner import progress_bar

if TYPE_CHECKING:
    import pymc as pm


# Hands nutpie a compiled log density, in the form that it gives a compiled `pm.Model`.

# The private fields below change between patch releases. The public `from_pyfunc` calls Python for every gradient.
NUTPIE = "0.16.11"
POINT = "point"
# The two functions that nutpie calls. A result of 4 tells it that the density is not finite, which is a divergence.
DENSITY = """@one = constant double 1.0
define i64 @kernel(i64 %size, ptr %x, ptr %gradient, ptr %y, ptr %data) nounwind {{
  call void inttoptr (i64 {address} to ptr)(ptr %x, ptr %data, ptr %y, ptr @one, ptr %gradient)
  %value = load double, ptr %y
  %zero = fsub double %value, %value
  %finite = fcmp oeq double %zero, 0.0
  %result = select i1 %finite, i64 0, i64 4
  ret i64 %result
}}"""
KEEP = """declare ptr @memcpy(ptr, ptr, i64)
define i64 @kernel(i64 %size, i64 %kept, ptr %x, ptr %out, ptr %data) nounwind {
  %bytes = mul i64 %size, 8
  call ptr @memcpy(ptr %out, ptr %x, i64 %bytes)
  ret i64 0
}"""


def as_sampler(density: Compiled, data: np.ndarray) -> Any:
    """Its trace holds each whole point, as the variable POINT."""
    if nutpie.__version__ != NUTPIE:
        raise FitError(
            f"NUTS needs nutpie {NUTPIE}, and {nutpie.__version__} is installed. Run pip install nutpie=={NUTPIE}, "
            "or use --engine exact."
        )

    def function(text: str) -> SimpleNamespace:
        code, address = load(text)
        return SimpleNamespace(address=address, kept_alive=(code, density))

    size = density.sizes[0]
    return CompiledPyMCModel(
        compiled_logp_func=function(DENSITY.format(address=density.address)),
        compiled_expand_func=function(KEEP),
        user_data=np.ascontiguousarray(data, dtype=float),
        n_expanded=size,
        _n_dim=size,
        _shapes={POINT: (size,)},
        shape_info=([POINT], [slice(size)], [(size,)]),
        initial_point_func=lambda seed: np.zeros(size),
        dims={},
        _coords={},
        shared_data={},
        shared_var_keys={},
        logp_func=None,
        expand_func=None,
    )


# Runs nutpie's chains on any compiled model, and judges chains however they were run.

CHAINS = 4
MAX_ROUNDS = 6
HOPELESS_RHAT = 1.2
# After a divergence, sampling starts again with the next, smaller, step.
TARGET_ACCEPT = (0.8, 0.9, 0.98, 0.995)
# With more than this many in each chain, a slightly smaller step would not do.
MANY_DIVERGENCES = 10
# Once this share of trajectories stop at their longest, smaller steps would only go less far.
MOST_CUT_SHORT = 0.1
# Chains with less ESS each than this keep R-hat over its limit however many there are, so they are lengthened.
CHAIN_ESS = 90
LONGER = 4
STATISTICS = ("diverging", "energy", "maxdepth_reached", "n_steps")
COMPILING = "NUTS: compiling (a minute or two the first time)"


@dataclasses.dataclass(frozen=True)
class Pace:
    """`target` is the acceptance rate that sets the step. Chains run `thin` times as long as the draws they keep."""

    target: float = 0.9
    thin: int = 1

    def __str__(self) -> str:
        return f"{self.target}" + (f"-x{self.thin}" if self.thin > 1 else "")


USUAL_PACE = Pace()


def compile_sampler(pymc_model: "pm.Model") -> Any:
    import pytensor

    # Transformed variables cannot leave their bounds, and the checks are slow to compile.
    pymc_model.check_bounds = False
    # With fast maths, fresh and cached code round differently, and one seed gives two results.
    with pytensor.config.change_flags(numba__fastmath=False):
        return nutpie.compile_pymc_model(pymc_model, backend="numba")


def sample_chains(
    sampler: Any, start: Callable[[int], np.ndarray], seed: int, runner: Runner, label: str, pace: Pace, **settings: Any
) -> Arrays:
    """The `chain_arrays` of a run. `start` takes a seed."""
    kept = settings["draws"]
    draws = pace.thin * kept
    settings |= {"draws": draws, "target_accept": pace.target}
    with progress_bar(label, CHAINS * (settings["tune"] + draws), runner.progress) as advance:
        try:
            trace = nutpie.sample(
                dataclasses.replace(sampler, initial_point_func=start),
                chains=CHAINS,
                cores=min(runner.workers, CHAINS),
                seed=seed,
                save_warmup=False,
                progress_bar=False,
                progress_callback=lambda chains: advance(sum(chain.finished_draws for chain in chains)),
                **settings,
            )
        except RuntimeError as error:
            cause = str(error).splitlines()[0]
            raise FitError(f"NUTS could not run ({cause}). Check the data against the priors.") from None
    return chain_arrays(trace, kept, pace)


def chain_arrays(trace: Any, kept: int, pace: Pace) -> Arrays:
    """Each variable and the `STATISTICS`, thinned to `kept` draws, with the chains end to end on the last axis."""
    arrays = {name: variable.values for name, variable in trace["posterior"].data_vars.items()}
    if any(values.shape[1] < pace.thin * kept or np.isnan(values).any() for values in arrays.values()):
        raise KeyboardInterrupt  # nutpie swallows Ctrl-C and returns what it has.
    arrays = {name: values[:, :: pace.thin] for name, values in arrays.items()}
    arrays |= {name: trace["sample_stats"][name].values[:, :: pace.thin] for name in STATISTICS}
    arrays["diverging"] = trace["sample_stats"]["diverging"].values.reshape(CHAINS, kept, pace.thin).any(axis=-1)
    return {name: np.moveaxis(x.reshape(CHAINS * kept, *x.shape[2:]), 0, -1) for name, x in arrays.items()}


def sample_until(
    ess: int,
    name: str,
    task: Callable[[Pace, int], Arrays],
    gather: Callable[[list[Arrays]], Posterior],
    runner: Runner,
    pace: Pace = USUAL_PACE,
) -> tuple[list[Arrays], Posterior, dict[str, Any]]:
    """Rounds of `task(pace, index)` until every parameter has a bulk ESS of `ess`; and their diagnostics."""

    def judge(rounds: list[Arrays]) -> tuple[tuple[list[Arrays], Posterior, dict[str, Any]], int]:
        posterior = gather(rounds)
        diagnostics = _diagnose(posterior.all_draws, rounds) | {"target_accept": pace.target, "thin": pace.thin}
        reached = diagnostics["min_bulk_ess"] >= ess and diagnostics["max_rhat"] < MAX_RHAT
        futile = not diagnostics["max_rhat"] < HOPELESS_RHAT or len(rounds) >= MAX_ROUNDS + ess // 250
        stop = (
            reached or futile or ess <= ROUGH_ESS or _stuck(rounds, diagnostics) or _slower(pace, diagnostics) != pace
        )
        return (rounds, posterior, diagnostics), 0 if stop else len(rounds) + 1

    rounds, posterior, diagnostics = runner.until(f"{name}-{pace}", partial(task, pace), 1, judge, here=True)
    if ess <= ROUGH_ESS or _stuck(rounds, diagnostics) or _slower(pace, diagnostics) == pace:
        return rounds, posterior, diagnostics
    return sample_until(ess, name, task, gather, runner, _slower(pace, diagnostics))


def _stuck(rounds: list[Arrays], diagnostics: dict[str, Any]) -> bool:
    return bool(diagnostics["divergences"] and np.mean(rounds[-1].get("maxdepth_reached", 0)) > MOST_CUT_SHORT)


def _slower(pace: Pace, diagnostics: dict[str, Any]) -> Pace:
    """The pace to start again with, if more chains like these would not help."""
    if diagnostics["divergences"] and pace.target < TARGET_ACCEPT[-1]:
        target = min(higher for higher in TARGET_ACCEPT if higher > pace.target)
        many = diagnostics["divergences"] > MANY_DIVERGENCES * diagnostics["chains"]
        return dataclasses.replace(pace, target=max(target, TARGET_ACCEPT[-2]) if many else target)
    too_short = diagnostics["chains"] > CHAINS and diagnostics["min_bulk_ess"] < CHAIN_ESS * diagnostics["chains"]
    return (
        dataclasses.replace(pace, thin=LONGER)
        if too_short and MAX_RHAT <= diagnostics["max_rhat"] < HOPELESS_RHAT
        else pace
    )


def _diagnose(posterior: Posterior, rounds: list[Arrays]) -> dict[str, Any]:
    chains = posterior.theta.reshape(len(posterior.parameters), posterior.runs, -1)
    bulk, rhat = array_stats.ess(chains, method="bulk"), array_stats.rhat(chains)
    return {
        "chains": posterior.runs,
        "divergences": sum(int(arrays["diverging"].sum()) for arrays in rounds),
        "min_bulk_ess": float(bulk.min()),
        "max_rhat": float(rhat.max()),
        "bulk_ess": dict(zip(posterior.parameters, bulk.tolist(), strict=True)),
        "rhat": dict(zip(posterior.parameters, rhat.tolist(), strict=True)),
    }


def chain_problems(diagnostics: dict[str, Any], ess: int, advice: str) -> tuple[str, ...]:
    steps = "even with small steps" if ess > ROUGH_ESS else f"(an --ess over {ROUGH_ESS} would try smaller steps)"
    checks = {
        f"{diagnostics['divergences']} NUTS transitions diverged {steps}, so part of the posterior may be "
        f"missed. {advice}.": diagnostics["divergences"],
        f"The chains disagree: R-hat is {diagnostics['max_rhat']:.3f}, and should be under {MAX_RHAT}. "
        f"{advice}, or raise --ess for more chains.": not diagnostics["max_rhat"] < MAX_RHAT,
        f"The least bulk ESS is {diagnostics['min_bulk_ess']:.0f}, short of {ess}. {advice}, or lower --ess.": (
            not diagnostics["min_bulk_ess"] >= ess
        ),
    }
    return tuple(itertools.compress(checks, checks.values()))
