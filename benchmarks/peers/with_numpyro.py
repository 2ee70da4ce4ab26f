"""The British model without its survey, as a skilled user would write it in NumPyro.

It is sealpop's relaxation, non-centred, in double precision, with pup survival measured from the
ridge of constant growth, and it starts near the posterior. It needs only NumPyro:

    python with_numpyro.py [SEED]

It prints JSON: the least ESS among the parameters, the divergences, and the posterior means.
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value

CHAINS, WARMUP, DRAWS, ACCEPTANCE = 2, 500, 2500, 0.9
numpyro.set_host_device_count(CHAINS)
numpyro.enable_x64()

HEADER, *ROWS = (Path(__file__).parents[2] / "sealpop/data/british-pups.csv").read_text().splitlines()[-28:]
REGIONS = HEADER.split(",")[1:]
COUNTS = np.genfromtxt(ROWS, delimiter=",")[:, 1:]
CAPACITY_SCALES = np.array([5000.0, 1250.0, 3750.0, 10_000.0])
NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)
SPREAD, SHARPNESS = 1.3, 8.0


def parameters():
    phi_a = numpyro.deterministic("phi_a", 0.8 + 0.17 * numpyro.sample("phi_a_unit", dist.Beta(1.6, 1.2)))
    alpha = numpyro.deterministic("alpha", 0.6 + 0.4 * numpyro.sample("alpha_unit", dist.Beta(2.0, 1.5)))
    # The pup survival at which the population is steady, and at which it grows by 7% a year.
    steady, typical = ((growth - phi_a) * growth**5 / (0.5 * alpha * phi_a**5) for growth in (1.0, 1.07))
    u = numpyro.sample("ridge", dist.ImproperUniform(dist.constraints.real, (), ()))
    stretched = SHARPNESS * (u + jnp.log((typical - steady) / (1 - steady)))
    log_excess = jnp.log(1 - steady) - jax.nn.softplus(-stretched) / SHARPNESS
    phi_pmax = numpyro.deterministic("phi_pmax", steady + jnp.exp(log_excess))
    prior = dist.Beta(2.87, 1.78, validate_args=False).log_prob(phi_pmax)
    numpyro.factor("phi_pmax_prior", prior + log_excess - jax.nn.softplus(stretched))
    rho = numpyro.sample("rho", dist.Gamma(4.0, 1 / 2.5))
    psi = numpyro.sample("psi", dist.Gamma(2.1, 1 / 66.67))
    chi = numpyro.sample("chi", dist.Gamma(4.0, 1 / CAPACITY_SCALES))
    return phi_a, alpha, phi_pmax, phi_pmax / steady - 1, rho, psi, chi


def first_pups(psi):
    """Uniform between m/1.3 and 1.3·m, where m is normal about the first count, and is summed out."""
    count, sd = COUNTS[0], COUNTS[0] / jnp.sqrt(psi)
    pups = count * jnp.exp(0.2 * numpyro.sample("first", dist.ImproperUniform(dist.constraints.real, (), (4,))))
    m = pups * SPREAD ** NODES[:, None]
    summed = jax.nn.logsumexp(dist.Normal(count, sd).log_prob(m), axis=0, b=WEIGHTS[:, None])
    numpyro.factor("first_prior", (summed - log_ndtr(count / sd) + jnp.log(pups)).sum())
    return pups


def binomial(n, p, z):
    return jnp.maximum(n * p + jnp.sqrt(n * p * (1 - p)) * z, 1e-6)


def model():
    phi_a, alpha, phi_pmax, crowding, rho, psi, chi = parameters()
    pups = first_pups(psi)
    first = numpyro.sample("first_noise", dist.Normal().expand((6, 4)))
    noise = numpyro.sample("noise", dist.Normal().expand((len(COUNTS) - 1, 7, 4)))

    def recruits(pups, z):
        return binomial(pups, 0.5 * phi_pmax / (1 + crowding * (pups / chi) ** rho), z)

    def year(state, z):
        pups, females = state
        older = binomial(females[:5].at[4].add(females[5]), phi_a, z[1:6])
        born = binomial(older[4], alpha, z[6])
        return (born, jnp.vstack([recruits(pups, z[0]), older])), born

    females = [recruits(pups, first[0])]
    for z in first[1:5]:
        females.append(binomial(females[-1], phi_a, z))
    females.append(pups / alpha + jnp.sqrt(pups * (1 - alpha)) / alpha * first[5])
    born = jax.lax.scan(year, (pups, jnp.stack(females)), noise)[1]
    seen = ~np.isnan(COUNTS[1:])
    numpyro.sample("counts", dist.Normal(born, born / jnp.sqrt(psi)).mask(seen), obs=np.nan_to_num(COUNTS[1:]))


def main(seed=0, kept=DRAWS):
    start = {"phi_a_unit": 0.85, "alpha_unit": 0.6, "ridge": 0.3, "rho": 5.0, "psi": 100.0, "first": np.zeros(4)}
    start |= {"chi": COUNTS[-1] * [2, 1, 1, 1], "first_noise": np.zeros((6, 4)), "noise": np.zeros((26, 7, 4))}
    kernel = NUTS(model, target_accept_prob=ACCEPTANCE, init_strategy=init_to_value(values=start))
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=kept, num_chains=CHAINS, progress_bar=False)
    mcmc.run(jax.random.key(seed))
    found = mcmc.get_samples(group_by_chain=True)
    draws = {name: np.asarray(found[name]) for name in ("phi_a", "phi_pmax", "alpha", "rho", "psi")}
    draws |= {f"chi[{region}]": np.asarray(found["chi"])[..., r] for r, region in enumerate(REGIONS)}
    return {
        "ess": min(float(effective_sample_size(values)) for values in draws.values()),
        "divergences": int(mcmc.get_extra_fields()["diverging"].sum()),
        "means": {name: float(values.mean()) for name, values in draws.items()},
        "version": numpyro.__version__,
    }


if __name__ == "__main__":
    print(json.dumps(main(*map(int, sys.argv[1:]))))
