import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sealpop.smc.resampling import gather_copies, resample_copies


@pytest.mark.parametrize("even_share", [0.0, 0.15])
def test_resampling_keeps_each_copys_expected_weight(even_share):
    weights, filters = np.array([0.0, 5.0, 0.01, 0.3, 0.0, 0.9]), 40_000
    with np.errstate(divide="ignore"):
        log_weight = np.log(weights)[:, None, None] + np.zeros((1, filters))
    parents, log_expected = resample_copies(log_weight, even_share, np.random.default_rng(0))
    new = np.exp(gather_copies(log_weight[None], parents)[0] - log_expected)
    for copy, weight in enumerate(weights):
        own = (new * (parents == copy)).sum(axis=0)
        assert abs(own.mean() - weight) <= 4.5 * own.std() / np.sqrt(filters) + 1e-9


def test_even_filters_and_dead_ones_are_left_alone():
    log_weight = np.array([[0.0, -np.inf, 0], [0.1, -np.inf, -9], [0.2, -np.inf, -9]])
    with np.errstate(invalid="ignore"):
        parents, _ = resample_copies(log_weight, 0.0, np.random.default_rng(0))
        assert resample_copies(log_weight[:, :2], 0.0, np.random.default_rng(0)) is None
    assert parents.tolist() == [[0, 0, 0], [1, 1, 0], [2, 2, 0]]


@given(st.integers(0, 99), st.tuples(*[st.integers(1, 5)] * 5))
def test_gathering_is_numpys(seed, sizes):
    rng, (rows, copies, picks, *rest) = np.random.default_rng(seed), sizes
    values, parents = rng.random((rows, copies, *rest)), rng.integers(copies, size=(picks, *rest))
    assert (gather_copies(values, parents) == np.take_along_axis(values, parents[None], axis=1)).all()
