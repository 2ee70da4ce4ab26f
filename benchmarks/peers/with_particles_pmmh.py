"""The PMMH of Chopin's `particles`, as a random walk on the unbounded scale. A JSON request in, a JSON answer out.

The models use NumPy's own draws and densities, which are quicker than the library's `distributions`.
"""

import json
import sys
import time

import numpy as np
import particles
from particles.mcmc import PMMH
from scipy.special import expit, log_expit
from with_particles import Seals, rng


class LocalLevel(particles.FeynmanKac):
    def __init__(self, data, theta):
        super().__init__(len(data) - 1)
        self.data, (self.sigma, self.tau) = data[:, 0], theta

    def M0(self, N):
        return self.M(0, rng.normal(self.data[0], self.tau, N))

    def M(self, t, xp):
        return xp + self.sigma * rng.standard_normal(len(xp))

    def logG(self, t, xp, x):
        return -0.5 * ((self.data[t + 1] - x) / self.tau) ** 2 - np.log(self.tau)


MODELS = {"local-level": LocalLevel, "british": lambda data, theta: Seals(data, theta, theta[6:])}


def bounded(u, kind, a, b=None, *rest):
    """A parameter, and its log prior density on the unbounded scale, but for a constant."""
    if kind == "Beta":
        return rest[0] + (rest[1] - rest[0]) * expit(u), a * log_expit(u) + b * log_expit(-u)
    if kind == "Gamma":
        return rest[0] + np.exp(u), a * u - np.exp(u) / b
    assert kind == "HalfNormal"
    return np.exp(u), u - 0.5 * (np.exp(u) / a) ** 2


class Prior:
    def __init__(self, request):
        self.priors, self.must_grow = request["priors"], request["model"] == "british"
        self.dtype = [(f"u{k}", float) for k in range(len(self.priors))]

    def at(self, u):
        return np.array([bounded(x, *prior) for x, prior in zip(u, self.priors, strict=True)]).T

    def logpdf(self, point):
        theta, terms = self.at(point[0].tolist())
        allowed = not self.must_grow or 0.5 * theta[2] * theta[1] * theta[0] ** 5 > 1 - theta[0]
        return terms.sum() if allowed else -np.inf


if __name__ == "__main__":
    request = json.load(sys.stdin)
    prior, data = Prior(request), np.array(request["data"])
    chain = PMMH(
        niter=request["steps"],
        ssm_cls=lambda **u: prior.at(u.values())[0],
        fk_cls=lambda ssm, data: MODELS[request["model"]](data, ssm),
        prior=prior,
        data=data,
        Nx=request["particles"],
        theta0=np.array([tuple(request["start"])], prior.dtype),
        adaptive=False,
        rw_cov=2.38**2 / len(prior.dtype) * np.array(request["covariance"]),
    )
    chain.run()
    seconds = time.process_time()
    print(json.dumps({"seconds": seconds, "draws": [prior.at(u)[0].tolist() for u in chain.arr]}))
