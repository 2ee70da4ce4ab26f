"""Harbour seals hit by a virus: a new sub-process and a new observation model, on every engine.

The counts are simulated, and the priors only illustrate. Run it with `uv run python examples/harbour_seals.py`.
"""

from dataclasses import dataclass, replace

import numpy as np

import sealpop
from sealpop.models import NUMPY, Beta, Observation, Parameter, Process

YEARS = np.arange(1990, 2015)


@dataclass(frozen=True)
class Epidemic(Process):
    """In one year, each seal also has to survive the virus."""

    year: int

    def __call__(self, state, params, draw, t):
        # The draws are made every year, and in most everyone survives them.
        struck = abs(params["year"] - self.year) < 0.5
        survival = 1 - struck * params["virus_mortality"]
        return [draw.binomial(n, survival) for n in state]


@dataclass(frozen=True)
class LogNormal(Observation):
    """log y ~ N(log n, 1/ψ), written out to show the three methods. `LogNormalErrors` is ready made."""

    def sd(self, true, params, se, xp=NUMPY):
        """Roughly the count's SD. It guides the exact engine, and scatters the first year's pups."""
        return xp.maximum(true, 1.0) / xp.sqrt(params["precision"])

    def log_density(self, count, true, params, se, xp=NUMPY):
        precision, error = params["precision"], xp.log(count / xp.maximum(true, 1.0))
        return 0.5 * (xp.log(precision / (2 * np.pi)) - precision * error**2) - xp.log(count)

    def sample(self, true, params, se, rng):
        return np.maximum(true, 1.0) * np.exp(rng.standard_normal(true.shape) / np.sqrt(params["precision"]))


def simulated_model():
    """Start from a model file, add the new parts, and simulate counts from the result."""
    first_counts = sealpop.Counts(int(YEARS[0]), ("Estuary",), np.full((len(YEARS), 1), 800.0))
    model = sealpop.load_model(__file__.replace(".py", ".toml"), pups=first_counts)
    model = replace(model, processes=(Epidemic(2002), *model.processes), observation=LogNormal())
    model = model.with_parameters(Parameter("virus_mortality", "mu", Beta(2, 4)))
    return sealpop.simulate(model, parameters={"mu": 0.4, "phi_a": 0.93, "phi_pmax": 0.6}, seed=1).model


if __name__ == "__main__":
    engines = ["exact", "nuts", "liu-west", "abc"]
    print(sealpop.compare_engines(simulated_model(), engines=engines, particles=100_000, progress=True))
