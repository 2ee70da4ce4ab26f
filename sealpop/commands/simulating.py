"""`simulate`, `likelihood` and `likelihood_profile`: a model at given parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import pandas as pd

from sealpop import limits
from sealpop.arguments import checked, tolerating, warn_unused
from sealpop.compare.likelihood import Likelihood, Profile, find_likelihood, find_profile
from sealpop.engines import warn_ignored
from sealpop.job import Job
from sealpop.models import Model
from sealpop.montecarlo.readings import generator
from sealpop.options import OPTIONS, ModelOptions, SimulationOptions
from sealpop.results.simulation import Simulation, of_length, simulate_data
from sealpop.results.tables import write_tables
from sealpop.runs.folder import claim

# A likelihood's filter holds every particle's whole path.
MOST_PARTICLES = 1_000_000
ERRORS = 0.001, 10


@tolerating(OPTIONS)
@checked
def simulate(
    model: str | Path | Model = "british",
    *,
    parameters: Mapping[str, float] | None = None,
    years: int | None = None,
    **options: Unpack[SimulationOptions],
) -> Simulation:
    """Simulate data for the model's years and regions, or for so many `years`. Any first counts are kept.

    `parameters` fixes some by symbol or name, such as {"phi_a": 0.95}; the rest are drawn from the prior.
    The model options, `seed`, `out` and `overwrite` are those of `fit`.
    """
    job = Job.of(model, options)
    warn_ignored(options, [])
    warn_unused({"likelihood_power": "likelihood_power" in options}, "on simulate")
    if years is not None:
        job = replace(job, model=of_length(job.model, years))
    simulation = simulate_data(job.model, generator(job.seed), parameters)
    if job.folder is not None:
        claim(job.folder, job.identity("simulate", parameters=parameters), job.overwrite)
        truth = simulation.truth
        rows = [(label, truth[label][0]) for label in (*truth.parameters, *truth.cells)]
        write_tables(job.folder, {"pups": simulation.data, "truth": pd.DataFrame(rows, columns=["quantity", "value"])})
    return simulation


@checked
def likelihood(
    model: str | Path | Model = "british",
    *,
    parameters: Mapping[str, float] | None = None,
    mcse: float | None = None,
    particles: int | None = None,
    seed: int = 0,
    progress: bool = False,
    **options: Unpack[ModelOptions],
) -> Likelihood:
    """The log likelihood at `parameters`, with the states summed out, to a Monte Carlo error of about `mcse`.

    Every free parameter needs a value, by symbol or name. "chi" sets every region's, and "chi[Orkney]" one.
    The default `mcse` is 0.02. With `particles`, it averages bootstrap filters of that size instead, and says how
    much one of them scatters; it then makes up to 256 runs, unless `mcse` is given too.
    """
    limits.require_within(*ERRORS, Monte_Carlo_error=mcse)
    limits.require_within(1, MOST_PARTICLES, number_of_particles=particles)
    job = Job.of(model, {**options, "seed": seed, "workers": 1, "progress": progress})
    with job.started("likelihood") as runner:
        return find_likelihood(job.model, parameters or {}, mcse, generator(job.seed), runner, particles)


@checked
def likelihood_profile(
    model: str | Path | Model,
    parameter: str,
    values: Sequence[float],
    *,
    parameters: Mapping[str, float] | None = None,
    mcse: float = 0.05,
    seed: int = 0,
    workers: int | None = None,
    progress: bool = False,
    **options: Unpack[ModelOptions],
) -> Profile:
    """The log likelihood at each of these `values` of one parameter. The result has a `table` and a `plot()`.

    Those in `parameters` are held, and the rest maximised at each value. So holding them all gives a
    slice, and holding none a profile.
    """
    limits.require_within(*ERRORS, Monte_Carlo_error=mcse)
    job = Job.of(model, {**options, "seed": seed, "workers": workers, "progress": progress})
    with job.started("profile") as runner:
        return find_profile(job.model, parameter, values, parameters or {}, mcse, job.seed, runner)
