"""The extended Kalman filter of the linearised model: a quick, approximate likelihood.

What it carries from year to year is one array, whose rows are the state's mean, its covariance, and
last the log likelihood so far.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial, reduce
from itertools import groupby
from typing import Any

import numpy as np

from sealpop.compiler.native import Kernel, compiled
from sealpop.compiler.program import Program
from sealpop.compiler.symbols import Value, apply, inputs, is_zero, where
from sealpop.compiler.tracing import Rows
from sealpop.models.arrays import LOG_ROOT_2PI, stack
from sealpop.smc.linearise import Batch, Form, Linearisation, Matrix, Weighing, from_linear
from sealpop.smc.mixture import Space

FOR_STEP, FOR_COUNT, DATA, CARRIED = range(2, 6)
# A few paths that lost the data must not steer a correction, so errors in the log likelihood are cut off here.
LARGEST_ERROR = 6.0
# Its ridge penalties, in draws: a square does more harm far out. It is not carried more than so many SDs from its data.
LINEAR_PENALTY, SQUARE_PENALTY, REACH = 5.0, 50.0, 3.0
# Gauss-Hermite nodes, which reach 2.9 SDs.
NODES, NODE_WEIGHTS = (x.tolist() for x in np.polynomial.hermite_e.hermegauss(5))


@dataclass(frozen=True, eq=False)
class Correction:
    """A regression of the approximation's error on each of the parameters' coordinates and its square."""

    space: Space
    # A column for each parameter: its centre and scale, and the coefficients of itself and its square.
    terms: np.ndarray

    @classmethod
    def fitted(cls, space: Space, theta: np.ndarray, errors: np.ndarray) -> tuple["Correction", np.ndarray]:
        """To the exact log likelihoods less the approximate ones, at typical draws; and what it leaves of them."""
        errors, u = (errors - np.median(errors)).clip(-LARGEST_ERROR, LARGEST_ERROR), space.from_theta(theta)
        scales = np.array([u.mean(axis=1), u.std(axis=1) + 1e-12])
        z = cls(space, scales)._standardised(theta)
        design = np.vstack([z, z * z - 1, np.ones(len(errors))])
        penalties = np.repeat([LINEAR_PENALTY, SQUARE_PENALTY, 0.0], [len(z), len(z), 1])
        coefficients = np.linalg.solve(design @ design.T + np.diag(penalties), design @ errors)
        return cls(space, np.vstack([scales, coefficients[:-1].reshape(2, -1)])), errors - coefficients @ design

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        z = self._standardised(theta)
        return self.terms[2] @ z + self.terms[3] @ (z * z)

    def _standardised(self, theta: np.ndarray) -> np.ndarray:
        return ((self.space.from_theta(theta) - self.terms[0, :, None]) / self.terms[1, :, None]).clip(-REACH, REACH)


@dataclass(frozen=True, eq=False)
class Approximation:
    """The log likelihood at points, as `Estimator` takes them. It may cover only the first `rows`, with no survey."""

    linear: Linearisation
    starts: tuple[int, ...] = ()
    rows: int | None = None
    weighing: Weighing = field(default_factory=Weighing)
    correction: Correction | None = None

    @np.errstate(all="ignore")
    def __call__(self, points: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        batch, model = replace(Batch.at(self.linear, points, self.starts), weighing=self.weighing), self.linear.model
        if model.surveys and self.rows is None:
            # They are held against the filtered states.
            total, states, _ = extended_kalman(batch)
            by_class = np.stack([batch.layout.to_model(state)[:, 0] for state in states], axis=1)
            path = stack(model.track(from_linear(model, list(by_class)))).swapaxes(0, 1)
            total = total + model.log_survey(path, batch.params(0))
        else:
            total = log_likelihood(sweep(batch, batch.years[: self.rows]))
        total += self.correction(batch.thetas[0]) if self.correction else 0.0
        return np.where(total < np.inf, total, -np.inf)


def log_likelihood(carried: np.ndarray) -> np.ndarray:
    """Of all the groups together, or −∞ where the filter has broken down."""
    total = carried[-1, 0].sum(axis=0)
    return np.where(total < np.inf, total, -np.inf)


def kalman_year(batch: Batch, t: int, carried: np.ndarray | None) -> np.ndarray:
    linear, theta, form = batch.linear, batch.thetas[t], batch.linear.forms[t]
    carried = batch.first_noise() if carried is None else carried
    for_step = linear.step_constants(t, theta, carried[: form.size] if t else carried)
    for_count = linear.count_constants(t, theta, for_step)
    return year_kernel(form)(*batch.parameters(t), for_step, for_count, batch.data[t], carried)[0]


def sweep(batch: Batch, years: range, carried: Any = None) -> Any:
    """`kalman_year` for each year in turn, with like years in one call. It may overwrite `carried`."""
    linear = batch.linear
    for _, stretch in groupby(years, lambda t: (t == 0, id(linear.forms[t].step), id(linear.forms[t].count))):
        years_here = list(stretch)
        if len(years_here) == 1 or not linear.constants:
            for t in years_here:
                carried = kalman_year(batch, t, carried)
            continue
        thetas = [batch.thetas[t] for t in years_here]
        theta = thetas[0] if all(one is thetas[0] for one in thetas) else np.stack(thetas, axis=1)
        constants = (np.concatenate([linear.constants[t][k] for t in years_here], axis=1) for k in (0, 1))
        data = batch.data[years_here, :, 0].swapaxes(0, 1)
        year_kernel(linear.forms[years_here[0]]).recur(
            CARRIED, *batch.layout.parameters(theta), *constants, data, carried
        )
    return carried


def extended_kalman(batch: Batch) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """The log likelihood, each year's filtered state, and its `unsloped` rows' variances."""
    carried, states, variances = None, [], []
    for t in batch.years:
        carried = kalman_year(batch, t, carried)
        form = batch.linear.forms[t]
        states.append(carried[: form.size].copy())
        variances.append(carried[[form.size + triangle(r + 1) - 1 for r in form.unsloped]])
    assert carried is not None
    return log_likelihood(carried), states, variances


def linear_year(form: Form, constants: int, point: Rows) -> tuple[list[Value], Matrix, Matrix]:
    """The state at zero noise, and its slopes. A start that has been given is not noise any more."""
    value, by_state, by_noise = form.linear(constants, point)
    if not form.first:
        return value, by_state, by_noise
    free = [point[form.draws + j] if j < form.width else 1.0 for j in range(form.draws)]
    by_noise = [[x * entry for x, entry in zip(row, free, strict=True)] for row in by_noise]
    noise = [point[j] for j in range(form.draws)]
    return [x - dot(row, noise) for x, row in zip(value, by_noise, strict=True)], by_state, by_noise


def feasible(form: Form, state: list[Value]) -> list[Value]:
    return [x if floor == -np.inf else apply("maximum", x, floor) for x, floor in zip(state, form.floors, strict=True)]


@lru_cache(maxsize=32)
def year_kernel(form: Form) -> Kernel:
    size, carried, data = form.size, Rows(CARRIED), inputs(DATA, 2 * form.counted)
    mean, by_state, by_noise = linear_year(form, FOR_STEP, carried)
    covariance: Matrix = [[0.0] * size] * size
    total: Value = 0.0
    if not form.first:
        covariance = sandwich(by_state, symmetric([carried[size + k] for k in range(triangle(size))], size))
        total = carried[size + triangle(size)]
    for column in transposed(by_noise):
        covariance = plus_outer(covariance, column, column)

    state = mean
    measured, slopes, variances, *_ = form.count_terms(FOR_COUNT, mean)
    for r, (slope, variance) in enumerate(zip(slopes, variances, strict=True)):
        if r in form.unsloped:
            state, covariance, log_density = _by_quadrature(form, r, data[form.counted + r], state, covariance)
            total = total + log_density
            continue
        # A density to a power is a wider one, times a constant that depends on its SD.
        power, miss = data[form.counted + r], data[r] - measured[r] - slope * (state[r] - mean[r])
        widened = variance + power * slope * slope * covariance[r][r]
        precision = where(power > 0, power / widened, 0.0)
        gain = [x * (slope * precision) for x in covariance[r]]
        state = [x + entry * miss for x, entry in zip(state, gain, strict=True)]
        covariance = plus_outer(covariance, gain, [x * -slope for x in covariance[r]])
        squares = precision * miss * miss + apply("log", widened) + (power - 1) * apply("log", variance)
        total = total - where(power > 0, 0.5 * squares + power * LOG_ROOT_2PI, 0.0)
    program = Program.of([*feasible(form, state), *lower(covariance), total])
    return compiled(program, CARRIED + 1, (*form.uniform(FOR_STEP, FOR_COUNT), DATA))


def _by_quadrature(
    form: Form, r: int, power: Value, state: list[Value], covariance: Matrix
) -> tuple[list[Value], Matrix, Value]:
    """The update by a value that has no slope in row r, and its log density. The state keeps two moments."""
    sd = apply("sqrt", apply("maximum", covariance[r][r], 1e-200))
    densities = (form.count_terms(FOR_COUNT, [state[r] + sd * z] * form.counted)[4][r] for z in NODES)
    logs = [where(power > 0, power * x, 0.0) for x in densities]
    top = reduce(partial(apply, "maximum"), logs)
    weights = [weight * apply("exp", x - top) for weight, x in zip(NODE_WEIGHTS, logs, strict=True)]
    total = sum(weights)
    shift, square = (dot(weights, [z**order for z in NODES]) / total for order in (1, 2))
    along = [x / sd for x in covariance[r]]
    state = [x + entry * shift for x, entry in zip(state, along, strict=True)]
    covariance = plus_outer(covariance, along, [x * (square - shift * shift - 1) for x in along])
    return state, covariance, top + apply("log", total) - LOG_ROOT_2PI


# Small matrices of symbols. A zero costs nothing, and most of a Leslie matrix is zeros.


def dot(a: Iterable[Value], b: Iterable[Value], start: Value = 0.0) -> Value:
    return sum((x * y for x, y in zip(a, b, strict=True) if not is_zero(x) and not is_zero(y)), start)


def transposed(a: Matrix) -> Matrix:
    return [list(column) for column in zip(*a, strict=True)]


def lower(a: Matrix) -> list[Value]:
    """A symmetric matrix, packed."""
    return [x for i, row in enumerate(a) for x in row[: i + 1]]


def symmetric(packed: Sequence[Value], size: int) -> Matrix:
    return [[packed[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] for j in range(size)] for i in range(size)]


def triangle(size: int) -> int:
    return size * (size + 1) // 2


def sandwich(a: Matrix, middle: Matrix) -> Matrix:
    """a·middle·aᵀ, for a symmetric middle."""
    half = [[dot(row, column) for column in middle] for row in a]
    return symmetric([dot(half[i], a[j]) for i in range(len(a)) for j in range(i + 1)], len(a))


def plus_outer(a: Matrix, x: Sequence[Value], y: Sequence[Value]) -> Matrix:
    """a + x·yᵀ, where y is a multiple of x."""
    return symmetric([a[i][j] + x[i] * y[j] for i in range(len(a)) for j in range(i + 1)], len(a))
