"""Compiles a relaxation for nutpie, once for all data sets of the same shape and first counts."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sealpop.models import Model
from sealpop.ppl.chains import compile_sampler
from sealpop.ppl.relaxation import observed_counts, sampling_order, to_pymc


@dataclass(frozen=True)
class Compiled:
    """A point starts with the parameters, which are these `rows` of `theta`; the noise follows."""

    sampler: Any
    rows: np.ndarray


_latest: dict[str, Compiled] = {}


def compile_model(model: Model) -> Compiled:
    counts = model.counts
    first_counts = counts.values[model.in_first_prior]
    built_in = (first_counts, counts.years, model.in_likelihood, model.errors(slice(None)))
    key = json.dumps([type(model).__qualname__, model.describe(), *(array.tolist() for array in built_in)])
    if key not in _latest:
        _latest.clear()
        _latest[key] = _compile(model)
    compiled = _latest[key]
    if not model.in_likelihood.any():
        return compiled
    return replace(compiled, sampler=compiled.sampler.with_data(counts=observed_counts(model)))


def _compile(model: Model) -> Compiled:
    sampler = compile_sampler(to_pymc(model), freeze_model=False, var_names=[p.symbol for p in model.priors.free])
    everything = np.arange(len(model.priors.labels))
    return Compiled(sampler, np.hstack([everything[model.priors.rows[p.name]] for p in sampling_order(model)]))
