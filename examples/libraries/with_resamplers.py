"""The resamplers of filterpy and pfilter, in a plain filter for the local level model. bridge.py runs them."""

from functools import partial
from importlib import import_module

import numpy as np


def resampler(module, name):
    return getattr(import_module(module), name)


def run(task, module, name):
    np.random.seed(task.seed)  # noqa: NPY002 (both libraries draw from NumPy's global generator)
    y, sigma, tau, rng = (
        task.data[:, 0],
        task.parameters["sigma"],
        task.parameters["tau"],
        np.random.default_rng(task.seed),
    )
    x, means, log_evidence = rng.normal(y[0], tau, task.particles), [y[0]], 0.0
    for value in y[1:]:
        x = rng.normal(x, sigma)
        log_weights = np.nan_to_num(-0.5 * ((value - x) / tau) ** 2 - np.log(tau * np.sqrt(2 * np.pi)))
        weights = np.exp(log_weights - log_weights.max())
        log_evidence += log_weights.max() + np.log(weights.mean())
        means.append(weights @ x / weights.sum())
        if not np.isnan(value):
            x = x[resampler(module, name)(weights / weights.sum())]
    return {"log_evidence": log_evidence, "filtering": {"state": means}}


def copies(module, name):
    np.random.seed(0)  # noqa: NPY002
    picks = [resampler(module, name)(np.array([0.1, 0.2, 0.3, 0.4])) for _ in range(20_000)]
    shown = ", ".join(f"{x:.2f}" for x in np.bincount(np.ravel(picks).astype(int), minlength=4) / len(picks))
    return (
        f"Weights of 0.1 to 0.4 get {shown} copies on average, and not 0.4, 0.8, 1.2, 1.6. "
        "Its residuals are w − ⌊Nw⌋, where they should be Nw − ⌊Nw⌋."
    )


filterpy_systematic = partial(run, module="filterpy.monte_carlo", name="systematic_resample")
filterpy_residual = partial(run, module="filterpy.monte_carlo", name="residual_resample")
pfilter_residual = partial(run, module="pfilter", name="residual_resample")
check_filterpy_residual = partial(copies, "filterpy.monte_carlo", "residual_resample")
check_pfilter_residual = partial(copies, "pfilter", "residual_resample")
