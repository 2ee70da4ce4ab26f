"""The rules for adding rounds of chains, on simulated draws."""

import numpy as np
import pytest
from support import SERIES

import sealpop
from sealpop.errors import FitError
from sealpop.limits import ROUGH_ESS
from sealpop.pymc.chains import CHAINS, LONGER, TARGET_ACCEPT, Pace, chain_problems, sample_until
from sealpop.results import Posterior
from sealpop.results.sample import Sample
from sealpop.runs import Runner

DRAWS = 500


def run(ess, diverges_at=(), repeats=1, divergences=1, first=0.9, cut_short_at=()):
    """Draws that each repeat, and diverge at the given target acceptances; the paces tried, and the problems."""
    model, rng, tried = sealpop.linear_gaussian(SERIES), np.random.default_rng(0), []

    def task(pace, index):
        tried.append(pace)
        size = CHAINS * DRAWS
        theta = rng.random((2, size * pace.thin // repeats)).repeat(repeats, axis=1)[:, :: pace.thin]
        diverging = np.arange(size) < divergences * (pace.target in diverges_at)
        return {"theta": theta, "diverging": diverging, "maxdepth_reached": np.full(size, pace.target in cut_short_at)}

    def gather(rounds):
        theta, diverging = (np.concatenate([one[name] for one in rounds], axis=-1) for name in ("theta", "diverging"))
        order, path = np.arange(len(diverging)), np.zeros((len(SERIES), 1, 1, len(diverging)))
        posterior = Posterior.from_sample(
            model, Sample(theta, path, path[0], 0.0 * order, order), order // DRAWS, "chains"
        )
        posterior.extras["diverging"] = diverging
        return posterior

    found = sample_until(ess, "test", task, gather, Runner(1), Pace(first))[2]
    return tried, " ".join(chain_problems(found, ess, "Advice"))


def test_rounds_are_added_until_the_ess_is_reached():
    assert run(5000) == ([Pace()] * 3, "")


def test_a_divergence_starts_again_with_smaller_steps():
    assert run(1000, [0.9]) == ([Pace(0.9), Pace(0.98)], "")
    assert run(1000, [0.9, 0.98]) == ([Pace(0.9), Pace(0.98), Pace(0.995)], "")
    assert run(1000, [0.8], first=0.8) == ([Pace(0.8), Pace(0.9)], "")
    assert run(1000, [0.8], first=0.8, divergences=100) == ([Pace(0.8), Pace(0.98)], "")


def test_it_stops_when_steps_are_already_too_small():
    tried, problems = run(1000, TARGET_ACCEPT, cut_short_at=[0.98])
    assert tried == [Pace(0.9), Pace(0.98)] and "diverged even with small steps" in problems


def test_chains_too_short_for_their_r_hat_are_lengthened():
    assert run(400, repeats=10) == ([Pace(), Pace(), Pace(thin=LONGER)], "")


@pytest.mark.parametrize(
    ("ess", "rounds", "words"), [(ROUGH_ESS, 1, "would try smaller"), (1000, 3, "even with small")]
)
def test_divergences_that_remain_are_reported(ess, rounds, words):
    tried, problems = run(ess, TARGET_ACCEPT)
    assert len(tried) == rounds and words in problems


def test_another_release_of_nutpie_is_refused_by_name(monkeypatch):
    monkeypatch.setattr("nutpie.__version__", "0.16.99")
    with pytest.raises(FitError, match=r"0\.16\.99 is installed\. Run pip install nutpie=="):
        sealpop.fit(sealpop.linear_gaussian(SERIES), engine="nuts", ess=100, workers=1)
