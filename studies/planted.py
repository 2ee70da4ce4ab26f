"""Right algorithms, and the same with one bug each, for studies/validation.py and the tests.

They have their own code for four models, which knows nothing of sealpop's. Those of paths are in planted_paths.py.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import gammaln

from sealpop.reference import filter as papers_filter


def log_normal(x, mean, sd):
    return np.square(x - mean) * (-0.5 / sd**2) - 0.5 * np.log(2 * np.pi * sd**2)


class Level:
    """The local level model. Its first value starts it."""

    quantity, first_row, noise, scale = "state", 1, "sigma", "tau"

    def __init__(self, p, y, rng):
        self.p, self.y, self.rng = p, y, rng

    def start(self, n):
        return self.y[0] + self.p["tau"] * self.rng.standard_normal(n)

    def expected(self, t, x):
        return x

    def step(self, t, x):
        return self.expected(t, x) + self.p["sigma"] * self.rng.standard_normal(x.shape)

    def log_step(self, t, before, x):
        return log_normal(x, self.expected(t, before), self.p["sigma"])

    def weigh(self, y, x):
        return log_normal(y, x, self.p["tau"])

    def look_ahead(self, y, expected):
        return self.weigh(y, expected)

    def guess(self, y, expected):
        """What one value says of the state: a mean and a precision."""
        return y, self.p["tau"] ** -2

    def guide(self, y, expected):
        """A step that heeds the value, and the log ratio of the model's density to its own."""
        sigma, (guess, precision) = self.p["sigma"], self.guess(y, expected)
        variance = 1 / (sigma**-2 + precision)
        mean = variance * (expected * sigma**-2 + guess * precision)
        x = mean + np.sqrt(variance) * self.rng.standard_normal(mean.shape)
        return x, log_normal(x, expected, sigma) - log_normal(x, mean, np.sqrt(variance))

    def value(self, x):
        return x

    def state(self, value):
        return value


class Ricker(Level):
    """The state is log N."""

    quantity, first_row, noise, scale = "N", 0, "sigma", "phi"

    def start(self, n):
        return self.step(0, np.zeros(n))

    def expected(self, t, x):
        return self.p["log_r"] + x - np.exp(x)

    def weigh(self, y, x):
        return y * (x + np.log(self.p["phi"])) - self.p["phi"] * np.exp(x) - gammaln(y + 1)

    def look_ahead(self, y, expected):
        """A negative binomial, which allows for the step's noise."""
        mean, size = self.p["phi"] * np.exp(expected), 0.5 / self.p["sigma"] ** 2
        return y * expected - (y + size) * np.log(mean + size)

    def guess(self, y, expected):
        return np.log((y + 0.5) / self.p["phi"]), y / 2

    def value(self, x):
        return np.exp(x)

    def state(self, value):
        return np.log(value)


class Growth(Level):
    """The nonlinear growth model, whose data do not show the state's sign."""

    first_row = 0

    def start(self, n):
        return self.step(0, np.sqrt(5) * self.rng.standard_normal(n))

    def expected(self, t, x):
        return x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * (t + 1))

    def weigh(self, y, x):
        return log_normal(y, x * x / 20, self.p["tau"])

    def look_ahead(self, y, expected):
        """A Cauchy, which allows for the step's noise."""
        width = self.p["tau"] + (np.abs(expected) + 1) * self.p["sigma"] / 10
        return -np.log(width + (y - expected**2 / 20) ** 2 / width)

    def guess(self, y, expected):
        return np.sign(expected) * np.sqrt(20 * max(y, 0)), 0.3 / self.p["sigma"] ** 2


class Volatility(Level):
    """The state is the log of the variance."""

    first_row, scale = 0, "mu"

    def start(self, n):
        return self.p["mu"] + self.p["sigma"] / np.sqrt(1 - self.p["phi"] ** 2) * self.rng.standard_normal(n)

    def expected(self, t, x):
        return self.p["mu"] + self.p["phi"] * (x - self.p["mu"])

    def weigh(self, y, x):
        return -0.5 * (np.log(2 * np.pi) + x + y * y * np.exp(-x))

    def guess(self, y, expected):
        return expected + y * y * np.exp(-expected) - 1, 0.3


def model_of(task):
    if "mu" in task.parameters:
        return Volatility
    return Ricker if "phi" in task.parameters else Growth if "b" in task.parameters else Level


def normalised(log_w):
    """The weights, and the log of their mean before they were scaled."""
    if (top := log_w.max()) == -np.inf:
        return np.full_like(log_w, np.nan), np.nan
    total = (w := np.exp(log_w - top)).sum()
    return w * (1 / total), top + np.log(total / len(w))


def systematic(w, rng):
    """The parent of the kth child is the number of particles whose children all come before it."""
    ends = (np.cumsum(w[:-1]) * len(w) + rng.random()).astype(int)
    return np.cumsum(np.bincount(ends, minlength=len(w))[: len(w)])


def multinomial(w, rng, size=None):
    return np.searchsorted(np.cumsum(w[:-1]), rng.random(len(w) if size is None else size))


def residual(w, rng, leftover=lambda w, copies: len(w) * w - copies):
    copies = (len(w) * w).astype(int)
    left = leftover(w, copies).clip(1e-300)
    return np.append(np.repeat(np.arange(len(w)), copies), multinomial(left / left.sum(), rng, len(w) - copies.sum()))


RESAMPLERS = {
    "residual": residual,
    "resampled on a power of the weights": lambda w, rng: systematic(w**0.9 / (w**0.9).sum(), rng),
    "systematic resampling with no offset": lambda w, rng: np.searchsorted(
        np.cumsum(w[:-1]), np.arange(len(w)) / len(w)
    ),
    "residuals drawn by the whole weights": partial(residual, leftover=lambda w, copies: w),
    "best particle always kept": lambda w, rng: np.append(w.argmax(), multinomial(w, rng, len(w) - 1)),
}


def particle_filter(task, kind="bootstrap", bug=None):
    """`kind` is bootstrap, residual, adaptive, auxiliary or guided."""
    y, n, p, rng, which = task.data[:, 0], task.particles, dict(task.parameters), task.rng, model_of(task)
    if bug == "process parameter 5% low":
        p[which.noise] *= 0.95
    if bug == "observation parameter 10% high":
        p[which.scale] *= 1.1
    if bug == "data read one row late":
        y = np.append(y[0], y[:-1])
    if bug == "gap read as the value before":
        y = y[np.maximum.accumulate(np.where(np.isnan(y), 0, np.arange(len(y))))]
    if bug == "seed ignored":
        rng = np.random.default_rng(1)
    if bug == "particles ignored":
        n = 500
    model, log_w, log_evidence, means = which(p, y, rng), np.zeros(n), 0.0, []
    for t in range(len(y)):
        seen = not np.isnan(y[t]) and (t >= model.first_row or bug == "first value counted")
        if t == 0:
            x, w = model.start(n), np.full(n, 1 / n)
        else:
            if looks_ahead := kind == "auxiliary" and seen:
                ahead = model.look_ahead(y[t], model.expected(t, x))
                w, log_mean = normalised(log_w + ahead)
                log_evidence += log_mean * (bug != "look-ahead left out of the evidence")
            if kind != "adaptive" or 1 / (w @ w) < n / 2:
                parents = RESAMPLERS.get(bug or kind, systematic)(w, rng)
                x = x[parents]
                log_w = -ahead[parents] if looks_ahead and bug != "look-ahead not divided out" else np.zeros(n)
                if bug == "weights kept after resampling":
                    log_w = np.log(w[parents] / w[parents].mean())
            elif bug == "weights lost without resampling":
                log_w = np.zeros(n)
            if bug == "same noise in every row":
                model.rng = np.random.default_rng(task.seed)
            if kind == "guided" and seen:
                x, log_ratio = model.guide(y[t], model.expected(t, x))
                log_w = log_w + log_ratio * (bug != "proposal not corrected for")
            elif seen or bug != "no step across a gap":
                x = model.step(t, x)
        before = normalised(log_w)[0] if bug == "means taken before weighing" else None
        if seen:
            log_g = model.weigh(y[t], x)
            if bug == "weights floored":
                log_g = np.logaddexp(log_g, np.log(1e-9))
            if bug == "weights underflow":
                log_g = np.where(log_g > -745, log_g, -np.inf)
            log_w = log_w + log_g
        w, log_mean = normalised(log_w)
        term = normalised(log_g)[1] if bug == "old weights left out of the evidence" and seen else log_mean
        if bug == "N - 1 for N":
            term += np.log(n / (n - 1))
        log_evidence += term * (bug != "first term missing" or t != model.first_row)
        log_w = log_w - log_mean
        if np.isnan(log_evidence):
            return {"log_evidence": log_evidence}
        means.append((w if before is None else before) @ model.value(x))
    if bug == "means one row late":
        means = [means[0], *means[:-1]]
    return {"log_evidence": log_evidence, "filtering": {model.quantity: means}}


def particle_mcmc(task, bug=None, inner=32, steps=60):
    """Particle marginal Metropolis-Hastings for sigma alone, with a chain for every 64 particles."""
    y, chains, rng, priors = task.data[:, 0], max(task.particles // 64, 2), task.rng, task.model

    def log_target(u):
        model = model_of(task)(task.parameters | {"sigma": priors.bound(u)}, y, rng)
        x, total = model.start((chains, inner)), priors.log_prior(priors.bound(u)) * (bug != "prior missing")
        for t in range(len(y)):
            x = model.step(t, x) if t else x
            if t >= model.first_row and not np.isnan(y[t]):
                log_w = model.weigh(y[t], x)
                w = np.exp(log_w - log_w.max(axis=1, keepdims=True))
                total = total + log_w.max(axis=1) + np.log(w.mean(axis=1))
                # Every chain's share is equal, so each keeps its own particles.
                x = x.ravel()[systematic((w / w.sum(axis=1, keepdims=True)).ravel() / chains, rng)].reshape(x.shape)
        return total + priors.log_jacobian(u) * (bug != "Jacobian missing")

    u = priors.unbound(priors.prior(chains))
    current, kept = log_target(u), []
    for _ in range(steps):
        proposal = (u + 1.5 * rng.standard_normal(u.shape)).clip(-30, 30)
        proposed = log_target(proposal)
        accepted = np.log(rng.random(chains)) < proposed - current
        u, current = np.where(accepted[:, None], proposal, u), np.where(accepted, proposed, current)
        kept.append(priors.bound(u)[:, 0])
    draws = np.array(kept[steps // 2 :]).T
    return {"draws": {"sigma": draws.ravel(), "chain": np.repeat(np.arange(chains), draws.shape[1])}}


def reference_filter(task):
    """The paper's filter, at a discount of 1."""
    counts = pd.DataFrame(task.data, task.model.times, task.model.columns)
    return papers_filter.run(counts, task.particles, task.rng, task.parameters, discount=1)._asdict()


FILTERS = {
    kind: partial(particle_filter, kind=kind) for kind in ("bootstrap", "residual", "adaptive", "auxiliary", "guided")
}
KINDS = {
    "weights lost without resampling": "adaptive",
    "old weights left out of the evidence": "adaptive",
    "weights kept after resampling": "adaptive",
    "look-ahead left out of the evidence": "auxiliary",
    "look-ahead not divided out": "auxiliary",
    "proposal not corrected for": "guided",
} | dict.fromkeys(
    [
        "data read one row late",
        "means one row late",
        "means taken before weighing",
        "first term missing",
        "first value counted",
        "no step across a gap",
        "gap read as the value before",
        "weights floored",
        "weights underflow",
        "resampled on a power of the weights",
        "systematic resampling with no offset",
        "residuals drawn by the whole weights",
        "best particle always kept",
        "process parameter 5% low",
        "observation parameter 10% high",
        "N - 1 for N",
        "same noise in every row",
        "seed ignored",
        "particles ignored",
    ],
    "bootstrap",
)
BUGS = {bug: partial(particle_filter, kind=kind, bug=bug) for bug, kind in KINDS.items()}
SAMPLER_BUGS = {bug: partial(particle_mcmc, bug=bug) for bug in ("Jacobian missing", "prior missing")}
