"""The British model as a bootstrap filter in Chopin's `particles`, with NumPy's exact binomials."""

import numpy as np
import particles
from serve import serve

rng = np.random.Generator(np.random.SFC64())


class Seals(particles.FeynmanKac):
    """A particle is a row of 7 ages by R regions. Time 0 is the second year."""

    def __init__(self, counts, theta, chi):
        super().__init__(len(counts) - 1)
        self.counts, self.chi = counts, chi
        self.phi_a, self.phi_pmax, self.alpha, self.rho, self.psi = theta[:5]
        self.g = 0.5 * self.alpha * self.phi_pmax * self.phi_a**5 / (1 - self.phi_a) - 1

    def recruits(self, pups):
        return rng.binomial(pups, 0.5 * self.phi_pmax / (1 + self.g * (pups / self.chi) ** self.rho))

    def M0(self, N):
        shape = N, len(self.chi)
        centre = self.counts[0] * np.abs(1 + rng.standard_normal(shape) / np.sqrt(self.psi))
        ages = [np.rint(centre * rng.uniform(1 / 1.3, 1.3, shape)).astype(int).clip(1)]
        ages.append(self.recruits(ages[0]))
        for _ in range(4):
            ages.append(rng.binomial(ages[-1], self.phi_a))
        ages.append(ages[0] + rng.negative_binomial(ages[0], self.alpha))
        return self.M(0, np.stack(ages, axis=1))

    def M(self, t, xp):
        x, older = np.empty_like(xp), xp[:, 1:6].copy()
        older[:, -1] += xp[:, 6]
        x[:, 1], x[:, 2:] = self.recruits(xp[:, 0]), rng.binomial(older, self.phi_a)
        x[:, 0] = rng.binomial(x[:, 6], self.alpha)
        return x

    def logG(self, t, xp, x):
        sd = x[:, 0].clip(1) / np.sqrt(self.psi)
        return np.nansum(-0.5 * ((self.counts[t + 1] - x[:, 0]) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi)), axis=1)


def log_likelihood(counts, theta, size):
    run = particles.SMC(fk=Seals(np.array(counts), theta, np.array(theta[6:])), N=size, collect="off")
    run.run()
    return run.logLt


if __name__ == "__main__":
    serve(log_likelihood)
