"""The compiler against NumPy, finite differences, and the models' own code."""

from dataclasses import dataclass, replace

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sealpop
from sealpop.compiler import llvm, native
from sealpop.compiler.native import Kernel, compiled, patched
from sealpop.compiler.program import RULES, Program, gradient, jacobian
from sealpop.compiler.symbols import OPERATIONS, Untraceable, apply, inputs
from sealpop.compiler.tracing import CONSTANTS, trace
from sealpop.models import Process
from sealpop.models.draws import Relaxed

EDGES = [0.0, 1.0, -1.0, 2.0, -3.0, 0.5, 1e-310, 1e-17, 1e300, 709.7, -745.0, 800.0, -800.0, np.inf, -np.inf, np.nan]


def in_numpy(program, *groups):
    values = []
    with np.errstate(all="ignore"):
        for op, *args in program.steps:
            if op in ("input", "constant"):
                values.append(groups[args[0]][args[1]] if op == "input" else args[0])
            else:
                values.append(OPERATIONS[op](*(values[arg] for arg in args)) * 1.0)
    return [[values[position] for position in group] for group in program.outputs]


def arity(op):
    return getattr(OPERATIONS[op], "nin", 3)


@pytest.mark.parametrize("op", OPERATIONS)
def test_each_operation_equals_numpy(op):
    rng, count = np.random.default_rng(1), arity(op)
    x = rng.normal(size=(count, 2001)) * 10.0 ** rng.uniform(-6, 1.5, (count, 2001))
    if op in ("psi", "gammaln"):
        x = np.abs(x)
    else:
        x = np.hstack([x, rng.choice(EDGES[:6] if op == "power" else EDGES, (count, 500))])
    [found] = compiled(Program.of([apply(op, *inputs(0, count))]), 1)(x)
    with np.errstate(all="ignore"):
        wanted = OPERATIONS[op](*x) * 1.0
    tolerance = {"power": 2e-13, "erfc": 1e-12}.get(op, 2e-15)
    np.testing.assert_allclose(found.ravel(), wanted, tolerance, 1e-14 if op in ("psi", "gammaln") else 1e-300)


@pytest.mark.parametrize("op", RULES)
def test_each_derivative_equals_a_finite_difference(op):
    x, symbols = np.random.default_rng(2).uniform(0.2, 2, (arity(op), 50)), inputs(0, arity(op))
    y = apply(op, *symbols) * symbols[-1]
    value, forwards, backwards = in_numpy(Program.of([y], jacobian([y], symbols)[0], gradient([y], [1], symbols)), x)
    for k, step in enumerate(1e-7 * np.eye(len(x))[:, :, None]):
        wanted = (in_numpy(Program.of([y]), x + step)[0][0] - value[0]) / 1e-7
        np.testing.assert_allclose(forwards[k], wanted, rtol=1e-4, atol=1e-5)
        np.testing.assert_allclose(backwards[k], wanted, rtol=1e-4, atol=1e-5)


@given(st.integers(0, 10_000), st.integers(1, 19), st.sampled_from([1, 2, 4, 8]))
def test_a_random_program_cut_into_parts_equals_numpy(seed, particles, lanes):
    rng, values = np.random.default_rng(seed), [*inputs(0, 3), *inputs(1, 2), 0.0, 1.0, 2.0]
    for op in rng.choice(["add", "subtract", "multiply", "maximum", "less", "where", "logical_or"], 40):
        values.append(apply(op, *(values[k] for k in rng.integers(len(values), size=arity(op)))))
    program = Program.of(values[-12:], values[:7])
    x, same = rng.normal(size=(3, 2, 1, particles)), rng.normal(size=(2, 1, 3, 1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(llvm, "PART", 5)
        found = Kernel(program, 2, (1,), lanes)(x, same)
    for rows, wanted in zip(found, in_numpy(program, x, same), strict=True):
        np.testing.assert_allclose(rows, [np.broadcast_to(one, rows.shape[1:]) for one in wanted], atol=1e-9)


def test_a_patch_is_called_only_where_it_is_wanted():
    slow = numba.cfunc("f8(f8, f8)")(lambda a, b: a - b)
    a, b = inputs(0, 2)
    x = np.random.default_rng(3).normal(size=(2, 37))
    [found] = compiled(Program.of([patched(a > 1, a * b, slow, a, b)]), 1)(x)
    np.testing.assert_allclose(found.ravel(), np.where(x[0] > 1, x[0] - x[1], x[0] * x[1]))


def test_an_input_with_too_few_rows_is_refused_rather_than_read_past():
    with pytest.raises(ValueError, match="wrong shape"):
        compiled(Program.of([sum(inputs(0, 3))]), 1)(np.ones((2, 5)))


@dataclass(frozen=True)
class Extra(Process):
    change: object

    def __call__(self, state, params, draw, t):
        return [self.change(state[0], t), *state[1:]]


def with_extra(change):
    model = sealpop.load_model()
    return replace(model, processes=(*model.processes, Extra(change)))


def step_of(model):
    def step(t, params, state, noise):
        draw = Relaxed(noise)
        return [model.next_state(state, params, draw, t) if t != 0 else model.first_state(params, draw)]

    return step


MODELS = {
    **{name: lambda name=name: sealpop.load_model(name) for name in ("british", "eddf", "atlantic")},
    "a bad year": lambda: with_extra(lambda pups, t: 0.5 * pups if t == 3 else pups),
    "by region": lambda: with_extra(lambda pups, t: np.clip(pups * np.arange(4)[:, None], 0, 500 + t)),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_traced_year_equals_the_models_own_code(name):
    model, rng = MODELS[name](), np.random.default_rng(4)
    classes, *draws = model.sizes
    theta, regions, years = model.priors.sample(rng, 11), len(model.counts.regions), [0, 2, 3, 25]
    state, noise = rng.uniform(50, 9000, (classes, 2, regions, 11)), rng.normal(size=(max(draws), 2, regions, 11))
    traced = trace(model, step_of(model), [classes, max(draws)], years)
    layout = traced.layout
    for t in years:
        arrays = [layout.from_model(x, 2, 11) for x in (state, noise)]
        [found] = compiled(traced.programs[t], 5, (CONSTANTS,))(*layout.parameters(theta), traced.constants[t], *arrays)
        [wanted] = step_of(model)(t, model.params(theta), list(state), list(noise))
        np.testing.assert_allclose(layout.to_model(found), wanted, rtol=1e-9, atol=1e-8)
    assert traced.programs[2] is traced.programs[25]


@pytest.mark.parametrize(
    "change, reason",
    [
        (lambda pups, t: pups if pups.max() > 5 else 0 * pups, "branches"),
        (lambda pups, t: np.interp(pups, [0, 1e6], [0, 9e5]), "interp"),
    ],
)
def test_code_that_needs_numbers_is_untraceable_and_says_why(change, reason):
    model = sealpop.load_model(regions=["Orkney"])
    with pytest.raises(Untraceable, match=reason):
        trace(model, lambda t, params, state: [[change(state[0], t)]], [1], [1])


def test_a_recurrence_reads_all_of_its_state_before_it_writes_any():
    a, b = inputs(0, 2)
    [shock] = inputs(1, 1)
    state, shocks = np.arange(22.0).reshape(2, 1, 1, 11), np.random.default_rng(5).normal(size=(1, 6, 1, 11))
    x, y, trail = *state.copy(), []
    for one in shocks[0]:
        x, y = y, 0.5 * x + y * one
        trail.append(y[0])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(llvm, "PART", 1)
        found = Kernel(Program.of([b, 0.5 * a + b * shock], [0.5 * a + b * shock]), 2, (), 8).recur(0, state, shocks)
    np.testing.assert_allclose(state, [x, y])
    np.testing.assert_allclose(found[1][0], trail)


def test_long_code_is_kept_on_disk_and_a_damaged_copy_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setattr(native, "WORTH_KEEPING", 0)
    monkeypatch.setenv("SEALPOP_CACHE_DIR", str(tmp_path))

    def answer():
        return Kernel(Program.of([inputs(0, 1)[0] * 3]), 1, (), 8)(np.array([[2.0]]))[0].item()

    assert answer() == 6
    [path] = tmp_path.iterdir()
    whole, written = path.read_bytes(), path.stat().st_ino
    assert answer() == 6 and path.stat().st_ino == written
    path.write_bytes(whole[:-40])
    assert answer() == 6 and path.read_bytes() == whole
    monkeypatch.setenv("SEALPOP_CACHE_DIR", str(path / "not a folder"))
    assert answer() == 6
