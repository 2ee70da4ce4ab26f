"""The filter of `cuthbert`, on the local level model. bridge.py runs it in that library's own environment."""

from functools import partial

import cuthbert
import jax
import jax.numpy as jnp
from cuthbert.smc import particle_filter
from cuthbertlib.resampling import adaptive as adapting
from cuthbertlib.resampling import systematic
from jax.scipy.stats import norm


@partial(jax.jit, static_argnames=("size", "resampling"))
def filtered(y, key, sigma, tau, size, resampling):
    built = particle_filter.build_filter(
        lambda key: y[0] + tau * jax.random.normal(key),
        lambda key, x, value: x + sigma * jax.random.normal(key),
        lambda before, x, value: jnp.where(jnp.isnan(value), 0.0, norm.logpdf(value, x, tau)),
        size,
        resampling,
    )
    first_key, key = jax.random.split(key)
    states = cuthbert.filter(built, y[1:], built.init_prepare(key=first_key), key=key)
    means = (jax.nn.softmax(states.log_weights) * states.particles).sum(axis=1)
    return {"log_evidence": states.log_normalizing_constant[-1], "filtering": {"state": means}}


def run(task, resampling):
    key = jax.random.key(task.seed)
    return filtered(task.data[:, 0], key, **task.parameters, size=task.particles, resampling=resampling)


adaptive = partial(run, resampling=adapting.ess_decorator(systematic.resampling, 0.5))
