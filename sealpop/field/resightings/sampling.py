"""The capture-recapture model as a `pm.Model`, sampled by NUTS, with the unseen years drawn back in."""

import zlib
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from sealpop.field.resightings.model import CaptureModel, impute, log_likelihood
from sealpop.models import Normal
from sealpop.montecarlo.readings import generator
from sealpop.pymc.chains import CHAINS, COMPILING, Pace, chain_problems, compile_sampler, sample_chains, sample_until
from sealpop.pymc.priors import variable
from sealpop.results import Fit, Posterior
from sealpop.runs import Runner
from sealpop.runs.folder import Arrays
from sealpop.runs.runner import progress_bar

TUNE, DRAWS = 300, 400
ADVICE = "The file may hold too little for this model: try --no-transients, or leave out a mark or the covariate"


class SummedLikelihood(Op):
    """`log_likelihood`, which brings its own gradient. That compiles and runs far faster than a `scan`."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(x) for x in inputs]
        return Apply(self, tensors, [pt.dscalar(), tensors[0].type(), tensors[1].type()])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        for storage, value in zip(output_storage, log_likelihood(*inputs), strict=True):
            storage[0] = np.asarray(value)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True, False, False]] * 2 + [[False] * 3] * 2

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * outputs[1], cotangents[0] * outputs[2], disconnected_type(), disconnected_type()]


@register_funcify_default_op_cache_key(SummedLikelihood)
def _for_numba(op: Op, **unused: Any) -> tuple[Any, int]:
    kernel = log_likelihood

    @numba_njit
    def summed(values: Any, status: Any, steps: Any, starts: Any) -> Any:
        total, by_value, by_status = kernel(
            np.ascontiguousarray(values), np.ascontiguousarray(status), steps.copy(), starts.copy()
        )
        return np.array(total), by_value, by_status

    # PyTensor's cache must not outlive a change to the kernel.
    return summed, zlib.crc32(Path(__file__).with_name("model.py").read_bytes())


def to_pymc(model: CaptureModel) -> pm.Model:
    with pm.Model() as pymc_model:
        params = {name: variable(name, [prior], False) for name, (prior, _) in model.priors.items()}
        if model.condition.unknown_masses:
            params["mass_noise"] = pm.Normal("mass_noise", shape=model.condition.unknown_masses)
        summed: Any = SummedLikelihood()(*model.chances(params, pt), model.steps, model.starts)
        pm.Potential("histories", summed[0])
    return pymc_model


def fit_histories(model: CaptureModel, ess: int, seed: int, runner: Runner) -> tuple[Fit, np.ndarray]:
    """The fit, and what `impute` tallies for each chain, animal and year."""

    @cache
    def compiled() -> Any:
        with progress_bar(COMPILING, None, runner.progress):
            return compile_sampler(to_pymc(model))

    def one_round(pace: Pace, index: int) -> Arrays:
        rng, start = generator(seed, index), partial(_start, model)
        # δ and ε are known mostly as a product, which a low-rank mass matrix can learn.
        adapt = {"adaptation": "low_rank", "mass_matrix_eigval_cutoff": 1.5, "maxdepth": 7}
        label = f"NUTS, round {index + 1}"
        trace = sample_chains(
            compiled(), start, int(rng.integers(2**63)), runner, label, pace, tune=TUNE, draws=DRAWS, **adapt
        )
        draws = {name: trace[name] for name in (*model.priors, "mass_noise") if name in trace}
        return {name: trace[name] for name in (*model.priors, "diverging")} | impute(
            model, draws, CHAINS, rng, runner.progress
        )

    def gather(rounds: list[Arrays]) -> Posterior:
        joined = {name: np.concatenate([one[name] for one in rounds]) for name in rounds[0] if name != "tallies"}
        extras: Arrays = {name: joined.pop(name) for name in ("diverging", "replicated_fecundity") if name in joined}
        order = np.arange(len(rounds) * CHAINS * DRAWS)
        return Posterior(joined, np.zeros(len(order)), order // DRAWS, "chains", extras=extras)

    rounds, posterior, diagnostics = sample_until(ess, "nuts", one_round, gather, runner)
    fit = Fit(
        engine="nuts",
        posterior=posterior,
        seed=seed,
        settings={"sampler": "nutpie", "ess": ess, "tune": TUNE, "draws": DRAWS},
        diagnostics=diagnostics,
        problems=chain_problems(diagnostics, ess, ADVICE),
        errors_hold=diagnostics["max_rhat"] < 1.05,
    )
    return fit, np.concatenate([one["tallies"] for one in rounds])


def _start(model: CaptureModel, seed: int) -> np.ndarray:
    """Rough values, jittered on the unbounded scale."""
    rng = generator(seed)
    point = [
        prior.unbound(np.array(start)) + 0.1 * rng.normal() * (prior.sd if isinstance(prior, Normal) else 1)
        for prior, start in model.priors.values()
    ]
    return np.concatenate([point, np.zeros(model.condition.unknown_masses)])
