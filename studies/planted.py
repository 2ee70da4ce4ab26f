"""Right algorithms, and the same with one bug each, for studies/validation.py and the tests.

They have their own code for three models, which knows nothing of sealpop's. A state has its particles last.
"""

from functools import partial

import numpy as np
from scipy.special import expit, gammaln, logit

from sealpop.reference import filter as papers_filter
from sealpop.reference import model as british


def log_normal(x, mean, sd):
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi)


class Level:
    """The local level model. Its first value starts it."""

    quantity, first_row, noise, scale = "state", 1, "sigma", "tau"

    def __init__(self, p, y, rng):
        self.p, self.y, self.rng = p, y, rng

    def start(self, n):
        return self.y[0] + self.p["tau"] * self.rng.standard_normal(n)

    def expected(self, x):
        return x

    def step(self, x):
        return self.expected(x) + self.p["sigma"] * self.rng.standard_normal(x.shape)

    def weigh(self, y, x):
        return log_normal(y, x, self.p["tau"])

    def look_ahead(self, y, x):
        return self.weigh(y, self.expected(x))

    def guess(self, y):
        """What one value says of the state: a mean and a precision."""
        return y, self.p["tau"] ** -2

    def guide(self, y, x):
        """A step that heeds the value, and the log ratio of the model's density to its own."""
        prior, sigma, (guess, precision) = self.expected(x), self.p["sigma"], self.guess(y)
        variance = 1 / (sigma**-2 + precision)
        mean = variance * (prior * sigma**-2 + guess * precision)
        x = mean + np.sqrt(variance) * self.rng.standard_normal(x.shape)
        return x, log_normal(x, prior, sigma) - log_normal(x, mean, np.sqrt(variance))

    def value(self, x):
        return x


class Ricker(Level):
    """The state is log N."""

    quantity, first_row, noise, scale = "N", 0, "sigma", "phi"

    def start(self, n):
        return self.step(np.zeros(n))

    def expected(self, x):
        return self.p["log_r"] + x - np.exp(x)

    def weigh(self, y, x):
        return y * (x + np.log(self.p["phi"])) - self.p["phi"] * np.exp(x) - gammaln(y + 1)

    def look_ahead(self, y, x):
        """A negative binomial, which allows for the step's noise."""
        mean, size = self.p["phi"] * np.exp(self.expected(x)), 0.5 / self.p["sigma"] ** 2
        return y * self.expected(x) - (y + size) * np.log(mean + size)

    def guess(self, y):
        return np.log((y + 0.5) / self.p["phi"]), y / 2

    def value(self, x):
        return np.exp(x)


class Seals(Level):
    """One region of the British model."""

    quantity, first_row, noise, scale = "pups", 1, "alpha", "psi"

    def __init__(self, p, y, rng):
        super().__init__(p, y, rng)
        chi = next(value for name, value in p.items() if name.startswith("chi"))
        self.theta = np.array([*(p[name] for name in british.priors([])), chi])[:, None]

    def start(self, n):
        return british.first_state(self.y[:1], self.theta.repeat(n, axis=1), self.rng)

    def expected(self, x):
        return british.next_state(x, self.theta, np.multiply)

    def step(self, x):
        return british.next_state(x, self.theta, self.rng.binomial)

    def weigh(self, y, x):
        return log_normal(y, x[0, 0], x[0, 0].clip(1) / np.sqrt(self.p["psi"]))

    def guide(self, y, x):
        """Breeding is tilted towards the count."""
        x, alpha = self.step(x), self.p["alpha"]
        mothers = x[-1, 0]
        tilted = expit(logit(alpha) + ((y - alpha * mothers) * self.p["psi"] / y**2).clip(-0.02, 0.02))
        x[0, 0] = pups = self.rng.binomial(mothers, tilted)
        return x, pups * np.log(alpha / tilted) + (mothers - pups) * np.log((1 - alpha) / (1 - tilted))

    def value(self, x):
        return x[0, 0]


def model_of(task):
    return Level if "tau" in task.parameters else Ricker if "phi" in task.parameters else Seals


def normalised(log_w):
    """The weights, and the log of their mean before they were scaled."""
    w = np.exp(log_w - log_w.max())
    return w / w.sum(), log_w.max() + np.log(w.mean())


def systematic(w, rng):
    edges = np.minimum(np.cumsum(w) * len(w) + rng.random(), len(w)).astype(int)
    edges[-1] = len(w)
    return np.repeat(np.arange(len(w)), np.diff(edges, prepend=0))


def particle_filter(task, kind="bootstrap", bug=None):
    """`kind` is bootstrap, adaptive, auxiliary or guided."""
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
            x = model.start(n)
        else:
            ahead = model.look_ahead(y[t], x) if kind == "auxiliary" and seen else np.zeros(n)
            w, log_mean = normalised(log_w + ahead)
            if kind != "adaptive" or 1 / (w @ w) < n / 2:
                parents = systematic(w**0.9 / (w**0.9).sum() if bug == "resampled on a power of the weights" else w, rng)
                x, log_w = x[..., parents], -ahead[parents] * (bug != "look-ahead not divided out")
                log_evidence += log_mean * (bug != "look-ahead left out of the evidence")
            elif bug == "weights lost without resampling":
                log_w = np.zeros(n)
            if bug == "same noise in every row":
                model.rng = np.random.default_rng(task.seed)
            if kind == "guided" and seen:
                x, log_ratio = model.guide(y[t], x)
                log_w = log_w + log_ratio * (bug != "proposal not corrected for")
            elif seen or bug != "no step across a gap":
                x = model.step(x)
        before = normalised(log_w)[0] if bug == "means taken before weighing" else None
        if seen:
            log_g = model.weigh(y[t], x)
            if bug == "weights floored":
                log_g = np.logaddexp(log_g, np.log(1e-9))
            if bug == "weights underflow":
                log_g = np.log(np.exp(log_g))
            log_w = log_w + log_g
        w, log_mean = normalised(log_w)
        term = normalised(log_g)[1] if bug == "old weights left out of the evidence" and seen else log_mean
        if bug == "N - 1 for N":
            term += np.log(n / (n - 1))
        log_evidence += term * (bug != "first term missing" or t != model.first_row)
        log_w = log_w - log_mean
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
            x = model.step(x) if t else x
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
    import pandas as pd

    counts = pd.DataFrame(task.data, task.model.times, task.model.columns)
    return papers_filter.run(counts, task.particles, task.rng, task.parameters, discount=1)._asdict()


FILTERS = {kind: partial(particle_filter, kind=kind) for kind in ("bootstrap", "adaptive", "auxiliary", "guided")}
KINDS = {
    "weights lost without resampling": "adaptive",
    "old weights left out of the evidence": "adaptive",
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
