"""Stochastic volatility, as a skilled user would write it in NumPyro.

It is non-centred, in double precision, and starts near the posterior. It needs only NumPyro:

    python volatility_numpyro.py RETURNS.txt [SEED [DRAWS]]

It prints JSON: the least ESS among the parameters, the divergences, and the posterior means.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value

CHAINS, WARMUP, DRAWS = 2, 500, 2500
numpyro.set_host_device_count(CHAINS)
numpyro.enable_x64()


def model(returns):
    mu = numpyro.sample("mu", dist.Normal(0, 2))
    phi = numpyro.deterministic("phi", 2 * numpyro.sample("phi_unit", dist.Beta(20, 1.5)) - 1)
    sigma = numpyro.sample("sigma", dist.HalfNormal(0.5))
    shocks = sigma * numpyro.sample("noise", dist.Normal().expand([len(returns)]))

    def step(before, shock):
        now = phi * before + shock
        return now, now

    _, deviations = jax.lax.scan(step, 0.0, shocks.at[0].divide(jnp.sqrt(1 - phi**2)))
    numpyro.sample("returns", dist.Normal(0, jnp.exp((mu + deviations) / 2)), obs=returns)


def main(file, seed=0, kept=DRAWS):
    returns = np.loadtxt(file)
    start = {"mu": np.log(returns.var()), "phi_unit": 0.95, "sigma": 0.3, "noise": jnp.zeros(len(returns))}
    kernel = NUTS(model, init_strategy=init_to_value(values=start))
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=kept, num_chains=CHAINS, progress_bar=False)
    mcmc.run(jax.random.key(seed), returns)
    samples = mcmc.get_samples(group_by_chain=True)
    draws = {name: np.asarray(samples[name]) for name in ("mu", "phi", "sigma")}
    return {
        "ess": min(float(effective_sample_size(values)) for values in draws.values()),
        "divergences": int(mcmc.get_extra_fields()["diverging"].sum()),
        "means": {name: float(values.mean()) for name, values in draws.items()},
    }


if __name__ == "__main__":
    print(json.dumps(main(sys.argv[1], *map(int, sys.argv[2:]))))
