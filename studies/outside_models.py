"""Nine models by other people, each a function of its table. Parameters have the names that their answers give them."""

import numpy as np
from scipy import stats

from sealpop.models import Gamma, LogNormal, LogNormalErrors, Normal, NormalErrors, Uniform, state_space

# A gamma with shape 2 and rate 0.01.
VAGUE_SD = Gamma(2, 100)


def lynx_hare(table):
    def rates(u, v, p):
        return (p.theta1 - p.theta2 * v) * u, (p.theta4 * u - p.theta3) * v

    def runge_kutta(x, p, draw):
        slopes = [rates(*x, p)]
        for share in (0.5, 0.5, 1):
            slopes.append(rates(*(z + share * p.dt * slope for z, slope in zip(x, slopes[-1], strict=True)), p))
        return [z + p.dt * (a + 2 * b + 2 * c + d) / 6 for z, a, b, c, d in zip(x, *slopes, strict=True)]

    fast, slow = (stats.truncate(stats.Normal(mu=mu, sigma=sd), lb=0) for mu, sd in ((1, 0.5), (0.05, 0.05)))
    priors = {"theta1": fast, "theta2": slow, "theta3": fast, "theta4": slow}
    priors |= dict.fromkeys(["z_init1", "z_init2"], LogNormal(np.log(10), 1))
    return state_space(
        table,
        priors=priors | dict.fromkeys(["sigma1", "sigma2"], LogNormal(-1, 1)),
        first=lambda p, draw: (p.z_init1, p.z_init2),
        step=runge_kutta,
        max_step=0.25,
        observe={"hare": lambda x, p: x[0], "lynx": lambda x, p: x[1]},
        errors={"hare": LogNormalErrors("sigma1"), "lynx": LogNormalErrors("sigma2")},
    )


def autoregression(table):
    lags = range(1, 6)

    def mean(p, draw):
        return p.alpha + sum(p[f"beta{k}"] * p[f"lag{k}"] for k in lags)

    return state_space(
        table[5:],
        priors={"alpha": Normal(0, 10), "sigma": stats.halfcauchy(scale=2.5)}
        | {f"beta{k}": Normal(0, 10) for k in lags},
        first=mean,
        step=lambda x, p, draw: mean(p, draw),
        errors=NormalErrors("sigma"),
        covariates={f"lag{k}": table["y"].shift(k) for k in lags},
    )


def garch(table):
    return state_space(
        table,
        priors={"mu": Uniform(-100, 100), "alpha0": Uniform(0, 100), "alpha1": Uniform(0, 1), "beta1": Uniform(0, 1)},
        condition=lambda p: p.alpha1 + p.beta1 < 1,
        first=0.5,
        step=lambda s, p, draw: p.xp.sqrt(p.alpha0 + p.alpha1 * (p.last - p.mu) ** 2 + p.beta1 * s**2),
        errors=NormalErrors(lambda s, p: s, centre="mu"),
        covariates={"last": table["y"].shift(1, fill_value=0)},
    )


def hidden_markov(table):
    def step(state, p, draw):
        to_first = p.xp.where(state == 0, p.theta11, p.theta21)
        return draw.categorical([to_first, 1 - to_first])

    return state_space(
        table,
        priors={"theta11": Uniform(0, 1), "theta21": Uniform(0, 1), "mu1": Normal(3, 1), "mu2": Normal(10, 1)},
        first=lambda p, draw: draw.categorical([1, 1]),
        step=step,
        observe=lambda state, p: p.xp.where(state == 0, p.mu1, p.mu2),
        errors=NormalErrors(1),
    )


def harbour_seals(table):
    offsets = {"SJF": 0, "SJI": 0.79583, "EBays": 0.27528, "PSnd": -0.54335}
    variances = {"SJF": 0.02883, "SJI": 0.03063, "EBays": 0.01661, "PSnd": 0.01168}

    def step(x, p, draw):
        return draw.normal(x + p.u, p.xp.sqrt(p.q))

    return state_space(
        table,
        priors={"u": Normal(0, 1), "q": Uniform(0, 1), "x0": Normal(6, 1)},
        first=lambda p, draw: step(p.x0, p, draw),
        step=step,
        observe={site: lambda x, p, a=a: x + a for site, a in offsets.items()},
        errors={site: NormalErrors(np.sqrt(r)) for site, r in variances.items()},
    )


def ornstein_uhlenbeck(table):
    def step(x, p, draw):
        means = 0.8 * x[0] + 0.3 * x[1], -0.5 * x[0] + 0.9 * x[1]
        # The covariance of 3e and −0.5e + 2f.
        return draw.multivariate_normal(means, [[9, -1.5], [-1.5, 4.25]])

    return state_space(
        table,
        priors={"tau": LogNormal(0, 1)},
        first=lambda p, draw: step((-3, 4), p, draw),
        step=step,
        observe={"y1": lambda x, p: x[0], "y2": lambda x, p: x[1]},
        errors=NormalErrors("tau"),
    )


def ozone(table):
    return state_space(
        table[["t", "ozone"]],
        priors={"b_wind": Normal(0, 1), "b_temp": Normal(0, 1)}
        | dict.fromkeys(["sd_y", "sd_level", "sd_slope"], VAGUE_SD),
        first=lambda p, draw: (draw.normal(0, 10), draw.normal(0, 10)),
        step=lambda x, p, draw: (draw.normal(x[0] + x[1], p.sd_level), draw.normal(x[1], p.sd_slope)),
        observe=lambda x, p: x[0] + p.b_wind * p.wind + p.b_temp * p.temp,
        errors=NormalErrors("sd_y"),
        covariates=table[["t", "wind", "temp"]],
    )


def ozone_and_solar(table):
    return state_space(
        table,
        priors=dict.fromkeys(["b_wind", "b_temp", "b_solar"], Normal(0, 10))
        | dict.fromkeys(["sd_y", "sd_level", "sd_solar"], VAGUE_SD),
        first=lambda p, draw: (draw.normal(0, 10), draw.normal(0, 10)),
        step=lambda x, p, draw: (draw.normal(x[0], p.sd_level), draw.normal(x[1], p.sd_solar)),
        observe={
            "ozone": lambda x, p: x[0] + p.b_wind * p.wind + p.b_temp * p.temp + p.b_solar * x[1],
            "solar": lambda x, p: 1 + x[1],
        },
        errors={"ozone": NormalErrors("sd_y"), "solar": NormalErrors(0)},
        covariates=table[["t", "wind", "temp"]],
    )


def albacore(table):
    """Summing out a flat log q is setting q at its best value, times t. Half a unit more shape takes that t away."""

    def step(share, p, draw):
        grown = share + p.r * share * (1 - share) - p.last_catch / p.K
        return draw.lognormal(p.xp.log(p.xp.maximum(grown, 0.001)), p.xp.sqrt(p.s2))

    priors = {"r": LogNormal(-1.38, 3.845**-0.5), "K": LogNormal(5.042905, 3.7603664**-0.5)}
    priors |= {"s2": stats.invgamma(3.785518, scale=0.010223), "t2": stats.invgamma(1.708603 + 0.5, scale=0.008613854)}
    return state_space(
        table[["year", "cpue"]],
        priors=priors | {"q": stats.loguniform(0.001, 10)},
        first=lambda p, draw: draw.lognormal(0, p.xp.sqrt(p.s2)),
        step=step,
        observe=lambda share, p: p.q * p.K * share,
        errors=LogNormalErrors(lambda signal, p: p.xp.sqrt(p.t2)),
        covariates={"last_catch": table["catch"].shift(1, fill_value=0)},
    )
