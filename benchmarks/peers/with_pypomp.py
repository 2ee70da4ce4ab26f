"""The British model in `pypomp`, set up for speed: vectorised, jitted, and in single precision.

Its `fast_binomial` approximates the binomial.
"""

import functools
import secrets

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from pypomp.random import fast_binomial, fast_nbinomial
from serve import serve

SHARED = ("phi_a", "phi_pmax", "alpha", "rho", "psi")


def binomial(key, n, p):
    return fast_binomial(key, n, p, dtype=jnp.float32)


def recruitment(pups, chi, p):
    g = 0.5 * p["alpha"] * p["phi_pmax"] * p["phi_a"] ** 5 / (1 - p["phi_a"]) - 1
    return 0.5 * p["phi_pmax"] / (1 + g * (pups / chi) ** p["rho"])


@functools.cache
def compiled(table, size):
    counts = np.array(table, dtype=float)
    slots = range(counts.shape[1])

    def rinit(theta_, key, covars, t0):
        state = {}
        for r in slots:
            key, *keys = jax.random.split(key, 9)
            centre = counts[0, r] * jnp.abs(1 + jax.random.normal(keys[0]) / theta_["psi"] ** 0.5)
            ages = [jnp.round(centre * jax.random.uniform(keys[1], minval=1 / 1.3, maxval=1.3))]
            ages.append(binomial(keys[2], ages[0], recruitment(ages[0], theta_[f"chi{r}"], theta_)))
            for k in keys[3:7]:
                ages.append(binomial(k, ages[-1], theta_["phi_a"]))
            ages.append(ages[0] + fast_nbinomial(keys[7], ages[0], theta_["alpha"]))
            state |= {f"n{age}_{r}": n for age, n in enumerate(ages)}
        return state

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        state = {}
        for r in slots:
            key, *keys = jax.random.split(key, 8)
            n = [X_[f"n{age}_{r}"] for age in range(7)]
            ages = [binomial(keys[0], n[0], recruitment(n[0], theta_[f"chi{r}"], theta_))]
            ages += [binomial(k, x, theta_["phi_a"]) for k, x in zip(keys[1:6], [*n[1:5], n[5] + n[6]], strict=True)]
            ages.insert(0, binomial(keys[6], ages[-1], theta_["alpha"]))
            state |= {f"n{age}_{r}": x for age, x in enumerate(ages)}
        return state

    def dmeas(Y_, X_, theta_, covars, t):
        total = 0.0
        for r in slots:
            count, pups = Y_[f"y{r}"], X_[f"n0_{r}"]
            density = jax.scipy.stats.norm.logpdf(count, pups, jnp.maximum(pups, 1) / theta_["psi"] ** 0.5)
            total += jnp.where(count < 0, 0.0, density)
        return total

    names = [*SHARED, *(f"chi{r}" for r in slots)]
    model = pypomp.Pomp(
        ys=pd.DataFrame(counts[1:], np.arange(1.0, len(counts)), [f"y{j}" for j in slots]),
        theta=pypomp.PompParameters(dict.fromkeys(names, 0.9)),
        statenames=[f"n{age}_{r}" for r in slots for age in range(7)],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=1,
        validate_logic=False,
    )
    struct, order = model.to_struct(), [names.index(name) for name in model.canonical_param_names]

    @jax.jit
    def run(thetas, seed):
        keys = jax.random.split(jax.random.key(seed), (len(thetas), 1))
        return pypomp.functional.pfilter(struct, thetas[:, order], J=size, thresh=0.0, keys=keys)["logLik"].sum()

    return run


def log_likelihood(counts, theta, size):
    table = tuple(map(tuple, np.nan_to_num(counts, nan=-1)))
    rows = [[*theta[:5], *theta[6:]]]
    return compiled(table, size)(np.array(rows, dtype=np.float32), secrets.randbits(31))


serve(log_likelihood)
