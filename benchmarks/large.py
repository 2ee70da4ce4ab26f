"""Long and wide models on simulated data. `python large.py MODEL SIZE ESS` fits one, and prints JSON."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

import sealpop
from sealpop.models import Beta, Gamma, HalfNormal, LogNormalErrors, Normal, NormalErrors, state_space


def local_level(rows: int):
    rng = np.random.default_rng(1)
    return sealpop.load_model("local-level", data=np.cumsum(rng.normal(0, 0.5, rows)) + rng.normal(size=rows))


def returns(rows: int, mu: float = -1.0, phi: float = 0.95, sigma: float = 0.25) -> list[float]:
    rng, values = np.random.default_rng(1), []
    log_variance = rng.normal(mu, sigma / np.sqrt(1 - phi**2))
    for _ in range(rows):
        values.append(rng.normal(0, np.exp(log_variance / 2)))
        log_variance = rng.normal(mu + phi * (log_variance - mu), sigma)
    return values


def volatility(rows: int):
    return state_space(
        returns(rows),
        priors={"mu": Normal(0, 2), "phi": Beta(20, 1.5, -1, 1), "sigma": HalfNormal(0.5)},
        first=lambda p, draw: draw.normal(p.mu, p.sigma / p.xp.sqrt(1 - p.phi**2)),
        step=lambda h, p, draw: draw.normal(p.mu + p.phi * (h - p.mu), p.sigma),
        errors=NormalErrors(lambda h, p: p.xp.exp(h / 2), centre=0),
    )


def age_classes(classes: int):
    """Only their sum is counted."""
    rng, start, counts = np.random.default_rng(0), 100 * 0.9 ** np.arange(classes), []
    ages = start.astype(int)
    for _ in range(40):
        ages = np.append(rng.poisson(0.12 * ages[1:].sum()), rng.binomial(ages[:-1], 0.9))
        counts.append(ages.sum() * rng.lognormal(0, 0.05))
    return state_space(
        counts,
        priors={"s": Beta(18, 2), "f": Gamma(8, 0.02)},
        first=lambda p, draw: tuple(draw.poisson(n) for n in start),
        step=lambda x, p, draw: (draw.poisson(p.f * sum(x[1:])), *(draw.binomial(n, p.s) for n in x[:-1])),
        observe=lambda x, p: sum(x),
        errors=LogNormalErrors(0.05),
    )


def main(name: str, size: str, ess: str) -> dict:
    model = {one.__name__: one for one in (local_level, volatility, age_classes)}[name](int(size))
    with tempfile.TemporaryDirectory() as folder:
        # The rival writes no files, so neither does the fit that races it.
        out = None if name == "volatility" else Path(folder)
        fit = sealpop.fit(model, ess=int(ess), seed=1, workers=1, out=out)
        written = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())
    draws = fit.posterior.all_draws
    means = {label: draws.mean(values) for label, values in draws.parameters.items()}
    return {"ess": draws.least_ess, "means": means, "converged": fit.converged, "megabytes": written / 1e6}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
