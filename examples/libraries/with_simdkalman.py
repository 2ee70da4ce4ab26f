"""The smoother of simdkalman, on the local level model. bridge.py runs it in that library's own environment."""

from types import SimpleNamespace

import numpy as np
import simdkalman


def smoother(task):
    y, sigma, tau = task.data[:, 0], task.parameters["sigma"], task.parameters["tau"]
    one = simdkalman.KalmanFilter(np.eye(1), np.eye(1) * sigma**2, np.eye(1), np.eye(1) * tau**2)
    # The first value starts the model, so it is not weighed.
    start = {"initial_value": y[:1], "initial_covariance": np.eye(1) * tau**2}
    found = one.compute(np.append(np.nan, y[1:]), 0, **start, filtered=True, log_likelihood=True)
    result = {"log_evidence": float(np.squeeze(found.log_likelihood))}
    for key, states in {"filtering": found.filtered.states, "smoothing": found.smoothed.states}.items():
        result |= {key: {"state": states.mean.ravel()}, f"{key}_sd": {"state": np.sqrt(states.cov).ravel()}}
    return result


def check_smoother():
    found = smoother(SimpleNamespace(data=np.array([[0.0], [1.0]]), parameters={"sigma": 1.0, "tau": 1.0}))
    return (
        f"For a value of 1 from N(0, 3), it gives a log likelihood of {found['log_evidence']:.3f}, and not "
        f"{-1 / 6 - np.log(6 * np.pi) / 2:.3f}. It leaves out the constant, log(2π)/2."
    )
