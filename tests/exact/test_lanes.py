import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sealpop.exact.lanes import Layout, cholesky, identity, log_determinant, product, solve

sizes = st.integers(1, 6)


def stacked(x):
    return np.moveaxis(x, -1, 0)


@given(sizes, sizes, sizes, st.integers(0, 99))
def test_lane_algebra_is_numpys(rows, columns, lanes, seed):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(rows, columns, lanes)) * (rng.random((rows, columns, 1)) < 0.6)
    np.testing.assert_allclose(stacked(product(a, a, flip_a=True)), stacked(a).mT @ stacked(a), atol=1e-12)
    square = product(a, a, flip_b=True) + identity(rows)
    root = cholesky(square)
    np.testing.assert_allclose(stacked(root), np.linalg.cholesky(stacked(a) @ stacked(a).mT + np.eye(rows)), atol=1e-12)
    np.testing.assert_allclose(product(square, solve(root, solve(root, a), flip=True)), a, atol=1e-10)
    np.testing.assert_allclose(2 * log_determinant(root), np.linalg.slogdet(stacked(square))[1], atol=1e-10)


@given(sizes, sizes, sizes, st.booleans())
def test_lanes_hold_one_draw_and_come_back_unchanged(regions, draws, copies, coupled):
    layout = Layout(regions, draws, regions if coupled else 1)
    state = np.random.default_rng(0).random((3, copies, regions, draws))
    lanes = layout.from_model(list(state), copies)
    assert (layout.to_model(lanes) == state).all()
    np.testing.assert_allclose(layout.per_draw(lanes.sum(axis=(0, 1))), state.sum(axis=(0, 1, 2)))
