"""Small state-space models drawn at random, with simulated data. Nothing here comes from sealpop.

A family takes a generator, and returns a model and the parameters to simulate from; those that it leaves out are
drawn from their priors. A grid's spacing starts near the least SD that it must resolve, and `solve` does the rest.
"""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from scipy import stats
from small_exact import Axis, SmallModel, packed, unpacked

LEAST_ROWS, MOST_ROWS = 10, 25
# The share of models, of any family, that miss a few observations.
WITH_GAPS = 0.25


def uniform(lower, upper):
    return stats.uniform(lower, upper - lower)


def lognormal(median, sd_log):
    return stats.lognorm(sd_log, scale=median)


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def normal_errors(scale):
    return "NormalErrors", {"scale": scale}


def count_errors(rng):
    return pick(rng, ("PoissonCounts", {}), ("NegativeBinomialCounts", {"size": rng.uniform(2, 20)}))


def easy(rng):
    """A linear Gaussian autoregression with informative priors."""
    sigma, tau = rng.uniform(0.3, 1, 2)
    return SmallModel(
        {"phi": uniform(-0.9, 0.9), "level": stats.norm(0, 1)},
        lambda p, draw: draw.normal(0, 1),
        lambda x, p, draw: draw.normal(p.level + p.phi * x, sigma),
        normal_errors(tau),
    ), {}


def _local_level(priors, start, spread):
    return SmallModel(
        priors,
        lambda p, draw: draw.normal(start, spread),
        lambda x, p, draw: draw.normal(x, p.sigma),
        normal_errors("tau"),
    )


def gaps(rng):
    """A random walk, with up to half of its rows missing in one run; see `simulated`."""
    return _local_level({"sigma": stats.halfnorm(scale=1), "tau": lognormal(0.5, 0.5)}, 0, 3), {}


def trend(rng):
    """A level with no noise of its own, and a slope that wanders."""
    return SmallModel(
        {"wander": stats.halfnorm(scale=rng.uniform(0.1, 0.5)), "tau": lognormal(0.5, 0.7)},
        lambda p, draw: (draw.normal(0, 3), draw.normal(0, 1)),
        lambda x, p, draw: (x[0] + x[1], draw.normal(x[1], p.wander)),
        normal_errors("tau"),
    ), {}


def offset(rng):
    """A random walk that lies up to a billion of its steps from zero."""
    start, scale = pick(rng, -1, 1) * 10 ** rng.uniform(4, 7), 10 ** rng.uniform(-2, 0)
    return _local_level({"sigma": lognormal(scale, 0.6), "tau": lognormal(scale, 0.6)}, start, 10 * scale), {}


def vague(rng):
    """Priors tens or hundreds of times too wide: on a walk's SDs, or under an exp() that they can overflow."""
    if rng.random() < 0.5:
        wide = stats.halfnorm(scale=100), lognormal(1, 3), stats.gamma(1, scale=50), uniform(0, 100)
        truth = {"sigma": rng.uniform(0.3, 1.5), "tau": rng.uniform(0.3, 1.5)}
        return _local_level({name: pick(rng, *wide) for name in truth}, 0, 1000), truth
    sigma = rng.uniform(0.15, 0.4)
    return SmallModel(
        {"drift": stats.norm(0, pick(rng, 10, 30, 100))},
        lambda p, draw: draw.normal(2, 1),
        lambda x, p, draw: draw.normal(x + p.drift, sigma),
        count_errors(rng),
        (Axis("real", -6, 8, 0.08),),
        lambda x, p: p.xp.exp(x),
    ), {"drift": rng.uniform(-0.05, 0.05)}


def bounded(rng):
    """The truth lies at or beyond a bound of the prior, so the posterior piles up against it."""
    sigma, top = rng.uniform(0.3, 1), rng.uniform(0.3, 0.8)
    return SmallModel(
        {"phi": pick(rng, uniform(0, top), stats.beta(2, 1, scale=top)), "tau": uniform(0.4, 2)},
        lambda p, draw: draw.normal(0, 2),
        lambda x, p, draw: draw.normal(p.phi * x, sigma),
        normal_errors("tau"),
    ), {"phi": top + rng.uniform(0, 0.2), "tau": rng.uniform(0.1, 0.5)}


def outliers(rng):
    """One to three values are moved far off (see `simulated`), under Student errors or under normal ones."""
    sigma, tau = rng.uniform(0.25, 0.6, 2)
    scale, prior = pick(rng, (tau, {}), ("tau", {"tau": lognormal(tau, 0.3)}))
    return SmallModel(
        {"drift": stats.norm(0, 0.2)} | prior,
        lambda p, draw: draw.normal(0, 1),
        lambda x, p, draw: draw.normal(0.8 * x + p.drift, sigma),
        pick(rng, normal_errors(scale), *(("StudentErrors", {"scale": scale, "df": df}) for df in (2, 3, 5))),
        (Axis("real", -10, 10, 0.2),),
    ), {}


def counts(rng):
    """A Gompertz population with lognormal or gamma noise, counted or measured with lognormal errors."""
    size, sigma = rng.uniform(3, 40), rng.uniform(0.15, 0.5)

    def expected(n, p):
        return size * p.xp.exp(p.b * p.xp.log(n / size))

    return SmallModel(
        {"b": stats.beta(2, 2)},
        lambda p, draw: draw.lognormal(np.log(size), 0.5),
        pick(
            rng,
            lambda n, p, draw: draw.lognormal(p.xp.log(expected(n, p)), sigma),
            lambda n, p, draw: draw.gamma(sigma**-2, expected(n, p) * sigma**2),
        ),
        pick(rng, count_errors(rng), ("LogNormalErrors", {"scale": rng.uniform(0.1, 0.4)})),
        (Axis("log", -3, 7, 0.08),),
    ), {}


def extinction(rng):
    """A few animals that breed or only die, each seen with some chance. Most such populations die out."""
    start, errors = rng.integers(5, 25), ("BinomialCounts", {"chance": rng.uniform(0.3, 0.8)})
    prior, step = pick(
        rng,
        (lognormal(1, 0.3), lambda n, p, draw: draw.poisson(n * p.growth)),
        (lognormal(1, 0.3), lambda n, p, draw: draw.poisson(n * p.growth)),
        (stats.beta(4, 2), lambda n, p, draw: draw.binomial(n, p.growth)),
    )
    model = SmallModel({"growth": prior}, lambda p, draw: draw.poisson(start), step, errors, (Axis("whole", 0, 80),))
    return model, {"growth": rng.uniform(0.55, 0.85)}


def immigration(rng):
    """Small whole numbers, kept up by arrivals."""
    return SmallModel(
        {"growth": uniform(0, 0.8), "arrivals": stats.gamma(3, scale=1)},
        lambda p, draw: draw.poisson(5),
        lambda n, p, draw: draw.poisson(n * p.growth + p.arrivals),
        pick(rng, ("BinomialCounts", {"chance": rng.uniform(0.3, 0.9)}), ("PoissonCounts", {})),
        (Axis("whole", 0, 50),),
    ), {}


def mirrored(rng):
    """A walk seen through |x| or x², so that a path and its mirror image fit alike."""
    centre, spread, sigma = rng.uniform(0, 1.5), rng.uniform(1, 4), rng.uniform(0.25, 0.5)
    observe, tau = pick(rng, (lambda x, p: p.xp.abs(x), 0.3), (lambda x, p: x * x / 5, 0.5))
    return SmallModel(
        {"drift": stats.norm(0, 0.3)},
        lambda p, draw: draw.normal(centre, spread),
        lambda x, p, draw: draw.normal(x + p.drift, sigma),
        normal_errors(tau * rng.uniform(0.7, 1.5)),
        (Axis("real", -20, 20, 0.15),),
        observe,
    ), {"drift": rng.uniform(-0.25, 0.25)}


def switching(rng):
    """Two regimes: a hidden Markov chain, a level that such a chain pulls on, or a level with a threshold."""
    sigma, tau = rng.uniform(0.3, 0.6, 2)
    stay, shift, level = {"stay": stats.beta(6, 2)}, {"shift": uniform(0.3, 2)}, Axis("real", -7, 7, 0.25)

    def regime(before, p, draw):
        return draw.binomial(1, p.xp.where(before > 0.5, p.stay, 1 - p.stay))

    def pulled(x, p, draw):
        return draw.normal(0.5 * x[0] + 2 * x[1] - 1, sigma), regime(x[1], p, draw)

    def threshold(x, p, draw):
        return draw.normal(0.3 * x + p.xp.where(x > 0, p.shift, -p.shift) / 2, sigma)

    errors, binary = normal_errors(2 * tau), Axis("binary")
    return pick(
        rng,
        SmallModel(
            stay | shift, lambda p, draw: draw.binomial(1, 0.5), regime, normal_errors(tau), (binary,), _shifted
        ),
        SmallModel(stay, lambda p, draw: (draw.normal(0, 1), draw.binomial(1, 0.5)), pulled, errors, (level, binary)),
        SmallModel(shift, lambda p, draw: draw.normal(0, 1), threshold, errors, (level,)),
    ), {}


def _shifted(regime, p):
    return p.shift * regime


def chaos(rng):
    """Ricker's map where it is chaotic, with Poisson counts; or the sine map, with normal errors."""
    if rng.random() < 0.6:
        sigma, effort = rng.uniform(0.2, 0.5), rng.uniform(3, 10)
        return SmallModel(
            {"log_r": uniform(2, 4)},
            lambda p, draw: draw.lognormal(0, 0.5),
            lambda n, p, draw: draw.lognormal(p.log_r + p.xp.log(n) - n, sigma),
            ("PoissonCounts", {}),
            (Axis("log", -16, 4, 0.06),),
            lambda n, p: effort * n,
        ), {"log_r": rng.uniform(2.7, 3.3)}
    sigma = rng.uniform(0.15, 0.4)
    return SmallModel(
        {"gain": uniform(2, 4)},
        lambda p, draw: draw.normal(0, 1),
        lambda x, p, draw: draw.normal(p.gain * p.xp.sin(x), sigma),
        normal_errors(rng.uniform(0.2, 0.8)),
        (Axis("real", -6, 6, 0.06),),
    ), {"gain": rng.uniform(2.75, 3.8)}


def volatility(rng):
    """Stochastic volatility from its stationary start, with the usual prior on its persistence."""
    second = pick(rng, {"mu": stats.norm(0, 2)}, {"sigma": uniform(0.25, 1)})
    fixed = {"mu": rng.normal(), "sigma": rng.uniform(0.25, 0.6)}

    def setting(p):
        return [getattr(p, name) if name in second else value for name, value in fixed.items()]

    def first(p, draw):
        mu, sigma = setting(p)
        return draw.normal(mu, sigma / p.xp.sqrt(1 - p.phi**2))

    def step(h, p, draw):
        mu, sigma = setting(p)
        return draw.normal(mu + p.phi * (h - mu), sigma)

    errors = "NormalErrors", {"scale": lambda h, p: p.xp.exp(h / 2), "centre": 0}
    priors = {"phi": stats.beta(20, 1.5, -1, 2)} | second
    return SmallModel(priors, first, step, errors, (Axis("real", -12, 12, 0.25),)), {}


# Their number is no multiple of three, so that every third seed meets them all.
FAMILIES = {
    family.__name__: family
    for family in (
        *(easy, gaps, trend, offset, vague, bounded, outliers),
        *(counts, extinction, immigration, mirrored, switching, chaos, volatility),
    )
}


def simulated(family: str, rng: np.random.Generator) -> SmallModel:
    """A model of that family, with its data."""
    model, truth = FAMILIES[family](rng)
    p = SimpleNamespace(xp=np, **{name: prior.rvs(random_state=rng) for name, prior in model.priors.items()} | truth)
    # NumPy's generator has the same draws, with the same arguments, as sealpop's `draw`.
    parts, rows = unpacked(model.first(p, rng)), rng.integers(LEAST_ROWS, MOST_ROWS + 1)
    data = np.empty(rows)
    for t in range(rows):
        errors, *arguments = model.measurement(parts, p)
        data[t] = errors.rvs(*arguments, random_state=rng)
        parts = unpacked(model.step(packed(parts), p, rng))
    if family == "outliers":
        moved = rng.choice(rows, rng.integers(1, 4), replace=False)
        data[moved] += rng.choice([-1, 1], len(moved)) * rng.uniform(3, 6, len(moved))
    if family == "gaps":
        data[np.roll(np.arange(rows) < rng.integers(3, rows // 2 + 1), rng.integers(rows))] = np.nan
    elif rng.random() < WITH_GAPS:
        data[rng.choice(rows, rng.integers(1, 4), replace=False)] = np.nan
    return replace(model, data=data)
