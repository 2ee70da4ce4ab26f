"""The filter of `pypomp`, on the local level model. bridge.py runs it in that library's own environment."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.stats import norm


def rinit(theta_, key, covars, t0):
    return {"state": theta_["first"] + theta_["tau"] * jax.random.normal(key)}


def rproc(X_, theta_, key, covars, t, dt):
    return {"state": X_["state"] + theta_["sigma"] * jax.random.normal(key)}


def dmeas(Y_, X_, theta_, covars, t):
    return jnp.where(jnp.isnan(Y_["y"]), 0.0, norm.logpdf(Y_["y"], X_["state"], theta_["tau"]))


@cache
def model_of(data, **parameters):
    """Kept, so that it is compiled once."""
    y = np.frombuffer(data)
    ys = pd.DataFrame({"y": y[1:]}, index=np.arange(1.0, len(y)))
    theta = pypomp.PompParameters(parameters | {"first": float(y[0])})
    return pypomp.Pomp(ys, theta, ["state"], 0.0, rinit, rproc, dmeas=dmeas, nstep=1)


def bootstrap(task):
    model = model_of(task.data[:, 0].tobytes(), **task.parameters)
    model.pfilter(task.particles, key=jax.random.key(task.seed), filter_mean=True)
    result = model.results_history[-1]
    # The library gives no mean at t0, where the model's is the first value.
    means = np.append(task.data[0, 0], result.filter_mean)
    return {"log_evidence": np.asarray(result.logLiks).item(), "filtering": {"state": means}}
