"""Simulates the textbook presets' bundled data. The seed is 1 for each, and was not chosen."""

import numpy as np
import pandas as pd

import sealpop
from sealpop.models.files import CLASSIC
from sealpop.models.loading import load_model

# The rows, the first value, which only gompertz keeps, and the parameters.
TRUTH = {
    "gompertz": (50, 40, {"r": 0.2, "K": 100, "sigma": 0.1, "tau": 0.1}),
    "ricker": (50, 30, {"log_r": 3.8, "sigma": 0.3, "phi": 10}),
    "growth": (50, 0, {"sigma": np.sqrt(10), "tau": 1}),
    "volatility": (300, 1, {"mu": -1, "phi": 0.95, "sigma": 0.25}),
}

if __name__ == "__main__":
    for name, (rows, first, parameters) in TRUTH.items():
        model = load_model(name, data=np.full(rows, first))
        counts = sealpop.simulate(model, parameters=parameters, seed=1).model.counts
        table = pd.DataFrame({"t": counts.years, "simulated": counts.values[:, 0]})
        table.to_csv(CLASSIC / f"simulated-{name}.csv", index=False, float_format="%.4g")
