"""The one loop, against enumeration of a two-state chain."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pytest

from sealpop.smc.core import Filter, Particles

STAY, LIKELIHOODS = 0.8, np.array([[0.9, 0.1], [0.2, 0.7], [0.05, 0.6], [0.5, 0.1]])


@dataclass
class Chain(Filter):
    """It starts in state 0. `favour` multiplies the chances of state 1, which must not change the answer."""

    size: int
    rng: np.random.Generator
    favour: float

    def log_chances(self, t, particles):
        return particles.log_weight + particles.state * np.log(self.favour)

    def move(self, t, particles, parents):
        state = particles.state[parents] ^ (self.rng.random(self.size) > STAY)
        return state, np.log(LIKELIHOODS[t, state])


@pytest.mark.parametrize("favour", [1, 6])
def test_the_likelihood_is_unbiased_with_two_particles_whatever_their_chances(favour):
    wanted = sum(
        np.where(np.diff([0, *path]), 1 - STAY, STAY).prod() * LIKELIHOODS[range(4), path].prod()
        for path in product((0, 1), repeat=4)
    )
    chain, start = Chain(2, np.random.default_rng(0), favour), Particles(np.zeros(2, int), np.log([0.5, 0.5]))
    estimates = [np.exp(chain.run(start, range(4)).log_weight).sum() for _ in range(4000)]
    assert abs(np.mean(estimates) - wanted) < 4 * np.std(estimates) / np.sqrt(4000) < 0.15 * wanted


def test_an_undefined_particle_is_reported_and_gets_no_weight():
    class Overflowing(Chain):
        def move(self, t, particles, parents):
            return particles.state, np.array([0.0, np.nan, np.inf])

        def on_undefined(self, t, state, undefined, log_inherited):
            heard.append((t, undefined.tolist()))

    heard = []
    after = Overflowing(3, np.random.default_rng(0), 1).step(5, Particles(np.zeros(3, int), np.zeros(3)))
    assert after.log_weight == pytest.approx([0, -np.inf, -np.inf]) and heard == [(5, [False, True, True])]
