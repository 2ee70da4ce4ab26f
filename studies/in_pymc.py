"""Time series as PyMC's users write them, on simulated data, each with the same model in `state_space`.

The tests and benchmarks/from_pymc.py use them. PyMC is imported only by those that need it.
"""

import numpy as np
from scipy import stats

import sealpop
from sealpop.models import Beta, HalfNormal, Normal, NormalErrors, PoissonCounts, Uniform


def scanned(step, start, steps, *parameters):
    """`step(x, rng, *parameters)` gives the next state and generator."""
    import pytensor
    import pytensor.tensor as pt

    start = [start, pt.random.shared_rng(seed=None)]
    return pytensor.scan(step, None, start, list(parameters), n_steps=steps, return_updates=False)[0]


def volatility_data():
    return sealpop.load_model("volatility").counts.values[:200, 0]


def volatility():
    import pymc as pm

    y = volatility_data()
    with pm.Model(coords={"day": np.arange(len(y))}) as model:
        mu, sigma = pm.Normal("mu", -1, 1), pm.HalfNormal("sigma", 0.5)
        h = pm.AR("h", [0.95], sigma=sigma, init_dist=pm.Normal.dist(0, 0.8), dims="day")
        pm.Normal("y", 0, pm.math.exp((mu + h) / 2), observed=y, dims="day")
    return model


def volatility_twin():
    return sealpop.state_space(
        volatility_data(),
        priors={"mu": Normal(-1, 1), "sigma": HalfNormal(0.5)},
        first=lambda p, draw: draw.normal(0, 0.8),
        step=lambda h, p, draw: draw.normal(0.95 * h, p.sigma),
        observe=lambda h, p: p.xp.exp((p.mu + h) / 2),
        errors=NormalErrors(lambda sd, p: sd, centre=0),
    )


def walk_data():
    rng = np.random.default_rng(1)
    effort = rng.normal(size=50)
    y = rng.poisson(np.exp(2 + rng.normal(0, 0.15, 50).cumsum() + 0.3 * effort)).astype(float)
    y[[7, 30, 31]] = np.nan
    return y, effort


def walk():
    import pymc as pm

    y, effort = walk_data()
    with pm.Model(coords={"season": np.arange(1975, 2025)}) as model:
        sigma, beta = pm.HalfNormal("sigma", 0.3), pm.Normal("beta", 0, 1)
        level = pm.GaussianRandomWalk("level", 0, sigma, init_dist=pm.Normal.dist(2, 1), dims="season")
        pm.Deterministic("abundance", pm.math.exp(level), dims="season")
        pm.Poisson("y", pm.math.exp(level + beta * pm.Data("effort", effort, dims="season")), observed=y, dims="season")
    return model


def walk_twin():
    y, effort = walk_data()
    return sealpop.state_space(
        y,
        priors={"sigma": HalfNormal(0.3), "beta": Normal(0, 1)},
        first=lambda p, draw: draw.normal(2, 1),
        step=lambda x, p, draw: draw.normal(x, p.sigma),
        observe=lambda x, p: p.xp.exp(x + p.beta * p.effort),
        errors=PoissonCounts(),
        covariates={"effort": effort},
    )


def ar2_data():
    rng, x = np.random.default_rng(2), [0.0, 0.0]
    for _ in range(58):
        x.append(0.9 * x[-1] - 0.4 * x[-2] + rng.normal())
    return rng.normal(x, 0.5)


def ar2():
    import pymc as pm

    with pm.Model() as model:
        x = pm.AR("x", pm.Normal("rho", 0, 0.5, shape=2), sigma=1, init_dist=pm.Normal.dist(0, 2), shape=60)
        pm.Normal("y", x, 0.5, observed=ar2_data())
    return model


def ar2_twin():
    def step(x, p, draw):
        later = p.t > 2
        return draw.normal(p.xp.where(later, p.rho0 * x[0] + p.rho1 * x[1], 0), p.xp.where(later, 1, 2)), x[0]

    priors, first = {"rho0": Normal(0, 0.5), "rho1": Normal(0, 0.5)}, lambda p, draw: (draw.normal(0, 2), 0)
    return sealpop.state_space(ar2_data(), priors=priors, first=first, step=step, errors=NormalErrors(0.5))


def sde_data():
    rng, x = np.random.default_rng(3), [1.0]
    for _ in range(79):
        x.append(x[-1] + 0.1 * (x[-1] - x[-1] ** 3) + 0.7 * np.sqrt(0.1) * rng.normal())
    return rng.normal(x, 0.3)


def sde():
    """A double well."""
    import pymc as pm

    with pm.Model() as model:
        rates = pm.HalfNormal("pull", 2), pm.HalfNormal("sigma", 1)
        start = pm.Normal.dist(1, 0.5)
        x = pm.EulerMaruyama("x", 0.1, lambda x, a, s: (a * (x - x**3), s), rates, init_dist=start, shape=80)
        pm.Normal("y", x, 0.3, observed=sde_data())
    return model


def sde_twin():
    return sealpop.state_space(
        sde_data(),
        priors={"pull": HalfNormal(2), "sigma": HalfNormal(1)},
        first=lambda p, draw: draw.normal(1, 0.5),
        step=lambda x, p, draw: draw.normal(x + 0.1 * p.pull * (x - x**3), np.sqrt(0.1) * p.sigma),
        errors=NormalErrors(0.3),
    )


PEOPLE = 40


def epidemic_data():
    """Of an infection that gives no immunity, and is also caught from outside."""
    rng, ill, seen = np.random.default_rng(4), 3, []
    for _ in range(30):
        ill = rng.binomial(PEOPLE, 1 - 0.98 * np.exp(-1.4 * ill / PEOPLE))
        seen.append(rng.binomial(ill, 0.6))
    return np.array(seen)


def epidemic():
    import pymc as pm
    import pytensor.tensor as pt

    def step(ill, rng, beta):
        chance = 1 - 0.98 * pt.exp(-beta * ill / PEOPLE)
        return pm.Binomial.dist(PEOPLE, chance, rng=rng, return_next_rng=True)[::-1]

    with pm.Model() as model:
        beta, reported = pm.HalfNormal("beta", 2), pm.Beta("reported", 6, 4)
        ill = pm.CustomDist(
            "ill", beta, dist=lambda beta, size: scanned(step, np.int64(3), 30, beta), initval=np.full(30, 30)
        )
        pm.Binomial("y", ill, reported, observed=epidemic_data())
    return model


def epidemic_twin():
    def step(ill, p, draw):
        return draw.binomial(PEOPLE, 1 - 0.98 * p.xp.exp(-p.beta * ill / PEOPLE))

    return sealpop.state_space(
        epidemic_data(),
        priors={"beta": HalfNormal(2), "reported": Beta(6, 4)},
        first=lambda p, draw: step(3, p, draw),
        step=step,
        errors=sealpop.models.BinomialCounts("reported"),
    )


def chain_data():
    rng = np.random.default_rng(5)
    return stats.norm(2.0 * ((rng.random(100) < 0.1).cumsum() % 2)).rvs(random_state=rng)


def chain():
    """A hidden Markov chain."""
    import pymc as pm
    import pytensor.tensor as pt

    def step(regime, rng, moves):
        return pm.Categorical.dist(moves[regime], rng=rng, return_next_rng=True)[::-1]

    with pm.Model() as model:
        stay, high = pm.Beta("stay", 8, 2), pm.Uniform("high", 0.5, 4)
        moves = pt.stack([[stay, 1 - stay], [1 - stay, stay]])
        regime = pm.CustomDist("regime", moves, dist=lambda moves, size: scanned(step, np.int64(0), 100, moves))
        pm.Normal("y", pt.stack([0, high])[regime], 1, observed=chain_data())
    return model


def chain_twin():
    def step(regime, p, draw):
        rises = p.xp.where(regime > 0, p.stay, 1 - p.stay)
        return draw.categorical([1 - rises, rises])

    return sealpop.state_space(
        chain_data(),
        priors={"stay": Beta(8, 2), "high": Uniform(0.5, 4)},
        first=lambda p, draw: step(0, p, draw),
        step=step,
        observe=lambda regime, p: p.high * regime,
        errors=NormalErrors(1),
    )


def british():
    """The British model, with whole seals. A state is (age, region), and has the pups at age 0."""
    import pymc as pm
    import pytensor.tensor as pt

    from sealpop.reference.model import CHI_SCALE, COUNTS

    y, seen = COUNTS.to_numpy(float), COUNTS.notna().to_numpy(copy=True)
    seen[0] = False

    def binomial(n, p, rng):
        return pm.Binomial.dist(n, p, rng=rng, return_next_rng=True)[::-1]

    def recruited(pups, phi_a, phi_pmax, alpha, rho, chi):
        return 0.5 * phi_pmax / (1 + (0.5 * alpha * phi_pmax * phi_a**5 / (1 - phi_a) - 1) * (pups / chi) ** rho)

    def step(n, rng, phi_a, phi_pmax, alpha, rho, chi):
        yearlings, rng = binomial(n[0], recruited(n[0], phi_a, phi_pmax, alpha, rho, chi), rng)
        older, rng = binomial(pt.concatenate([n[1:5], (n[5] + n[6])[None]]), phi_a, rng)
        pups, rng = binomial(older[-1], alpha, rng)
        return pt.specify_shape(pt.concatenate([pups[None], yearlings[None], older]), (7, 4)), rng

    def seals(spread, psi, phi_a, phi_pmax, alpha, rho, chi, size):
        centre = pm.TruncatedNormal.dist(y[0], y[0] / pt.sqrt(psi), lower=0)
        born = pt.round(spread * centre).astype("int64")
        young = [pm.Binomial.dist(born, recruited(born, phi_a, phi_pmax, alpha, rho, chi))]
        for _ in range(4):
            young.append(pm.Binomial.dist(young[-1], phi_a))
        first = pt.specify_shape(pt.stack([born, *young, born + pm.NegativeBinomial.dist(n=born, p=alpha)]), (7, 4))
        return pt.concatenate([first[None], scanned(step, first, len(y) - 1, phi_a, phi_pmax, alpha, rho, chi)])

    with pm.Model(coords={"year": COUNTS.index, "age": range(7), "region": COUNTS.columns}) as model:
        phi_a = pm.Deterministic("phi_a", 0.8 + 0.17 * pm.Beta("phi_a_unit", 1.6, 1.2))
        alpha = pm.Deterministic("alpha", 0.6 + 0.4 * pm.Beta("alpha_unit", 2, 1.5))
        phi_pmax, rho, psi = (
            pm.Beta("phi_pmax", 2.87, 1.78),
            pm.Gamma("rho", 4, 1 / 2.5),
            pm.Gamma("psi", 2.1, 1 / 66.67),
        )
        omega = pm.Deterministic("omega", 1.6 + pm.Gamma("omega_excess", 28.08, 1 / 0.0037))
        chi = pm.Gamma("chi", 4, [1 / CHI_SCALE[region] for region in COUNTS.columns], dims="region")
        pm.Potential("can_grow", pt.switch(0.5 * alpha * phi_pmax * phi_a**5 > 1 - phi_a, 0, -np.inf))
        # As a draw inside `seals`, this and the centre would lie on a curved ridge, which no normal proposal follows.
        spread = pm.Uniform("spread", 1 / 1.3, 1.3, dims="region")
        rates = phi_a, phi_pmax, alpha, rho, chi
        n = pm.CustomDist("n", spread, psi, *rates, dist=seals, dims=("year", "age", "region"))
        pm.Deterministic("adults", omega * n[:, 1:].sum(axis=(1, 2)), dims="year")
        pups = n[:, 0][seen]
        pm.Normal("y", pups, pt.maximum(pups, 1) / pt.sqrt(psi), observed=y[seen])
    return model


NAMES = ("volatility", "walk", "ar2", "sde", "epidemic", "chain")
