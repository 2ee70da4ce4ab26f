"""The relaxation's check, on made-up draws whose error is known."""

import numpy as np
import pytest

from sealpop.pymc.nuts import relaxation_error, relaxation_problems
from sealpop.results import Posterior

SIZE = 4000
THETA, *STATES = np.random.default_rng(0).standard_normal((4, SIZE))


def judged(log_weight=0.0, middle=STATES[1], exact_middle=STATES[1]):
    """Only the parameter is asked about. The state of the middle year may differ."""

    def posterior(log_weight, middle):
        path = {"state": np.array([STATES[0], middle, STATES[2]])[:, None]}
        run = np.arange(SIZE) // 1000
        return Posterior({"a": THETA}, log_weight + np.zeros(SIZE), run, "chains", path, (1, 2, 3), ("A",))

    relaxation = relaxation_error(posterior(0.0, middle), posterior(log_weight, exact_middle), ["a"])
    return relaxation["errors"], " ".join(relaxation_problems(relaxation, None))


@pytest.mark.parametrize(("shift", "passes"), [(0.0, True), (0.05, True), (0.15, False)])
def test_weights_that_move_a_mean(shift, passes):
    """Tilting a standard normal by exp(shift·x) moves its mean by `shift`."""
    errors, problem = judged(shift * THETA)
    assert abs(errors[0]["difference_sd"] + shift) <= 4.5 * errors[0]["mcse"] + 1e-12
    assert not problem if passes else "the mean of a by 0.1" in problem and "--engine exact" in problem


def test_an_error_in_any_state_or_in_an_sd_alone_fails():
    assert "mean of state_2" in judged(middle=STATES[1] + 0.15)[1]
    assert "SD of state_2" in judged(middle=STATES[1] * 1.15)[1]


def test_a_state_that_is_certain_is_judged_too():
    extinct = np.zeros(SIZE)
    assert not judged(middle=extinct + 1e-6, exact_middle=extinct)[1]
    assert not judged(middle=extinct + 0.3, exact_middle=extinct + 0.3)[1]
    assert judged(middle=extinct + 0.3, exact_middle=extinct)[1]


def test_weights_too_uneven_to_show_that_the_error_is_small_fail():
    noise = np.random.default_rng(1).standard_normal(SIZE)
    assert "too uneven" in judged(3 * noise)[1] and "too uneven" in judged(-np.inf)[1]
    # An eighth of the draws is left, and the error is none, but it is measured to only 0.04 SD.
    assert "not clearly under" in judged(np.where(np.arange(SIZE) % 8, -np.inf, 0.01 * noise))[1]
