"""`simulate`."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sealpop.forward.simulation import Simulation, simulate_data
from sealpop.job import Job
from sealpop.kernels.readings import generator
from sealpop.models import Model
from sealpop.results.tables import write_tables
from sealpop.runs.folder import claim


def simulate(
    model: str | Path | Model = "british", *, parameters: dict[str, float] | None = None, **options: Any
) -> Simulation:
    """Simulate counts for the model's years and regions, starting from its first counts.

    `parameters` fixes some by label, such as {"phi_a": 0.95}; the rest are drawn from the prior.
    The model options, `seed`, `out` and `overwrite` are those of `fit`.
    """
    job = Job.of(model, options)
    simulation = simulate_data(job.model, generator(job.seed), parameters)
    if job.folder is not None:
        claim(job.folder, job.identity("simulate", parameters=parameters), job.overwrite)
        counts, truth = simulation.model.counts, simulation.truth
        pups = counts.to_frame().dropna(axis=1)
        # A normal error can take a small count below zero, which no survey would report.
        write_tables(job.folder, {"pups": pups.assign(pups=np.rint(pups["pups"].clip(lower=0)))})
        rows = [(label, truth[label][0]) for label in (*truth.parameters, *truth.cells)]
        write_tables(job.folder, {"truth": pd.DataFrame(rows, columns=["quantity", "value"])})
    return simulation
