"""The model as a linear-Gaussian one near a path, found by differentiating the model's own code.

    stateₜ ≈ value + by_state·(stateₜ₋₁ − before) + by_noise·(zₜ − noise)
    countₜ ≈ N(measured + slope·(countedₜ − near), variance)

The second comes with the true log density's own slope, its score. Each is a program, whose inputs are
the parameters, its constants, and the point. Code that cannot be traced is differenced in NumPy
instead, and its program merely passes those constants on.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from sealpop import limits
from sealpop.compiler.program import Program, jacobian
from sealpop.compiler.symbols import Untraceable, Value, inputs, is_zero
from sealpop.compiler.tracing import CONSTANTS, REGIONAL, SHARED, Layout, Rows, Trace, trace
from sealpop.models import Model
from sealpop.models.arrays import Array, Params, State
from sealpop.models.draws import Relaxed

# Of a central difference, relative to the value: about the cube root of the rounding error.
STEP = 1e-5
# A count is linearised no nearer to zero than this, where its SD would have no slope.
SMALLEST_COUNT = 0.01
POINT = CONSTANTS + 1

type Matrix = list[list[Value]]


@dataclass(frozen=True)
class Form:
    """All that a year's kernels depend on. A state has `size` rows, `width` to a class. The first are `counted`."""

    step: Program
    count: Program
    size: int
    draws: int
    width: int
    counted: int
    first: bool
    floors: tuple[float, ...]
    traced: bool
    long: bool

    def count_terms(self, constants: int, state: Sequence[Value]) -> list[list[Value]]:
        """Of each counted row: what is measured, its slope, the variance, the score and, if traced, the log density."""
        return self.count(Rows(SHARED), Rows(REGIONAL), Rows(constants), state)

    @cached_property
    def unsloped(self) -> list[int]:
        """The rows that move only their data's spread, as in stochastic volatility. Their densities are used whole.

        Only a `long` series has any, since plain particle filters serve a short one well.
        """
        slopes = self.count_terms(CONSTANTS, inputs(POINT, self.counted))[1] if self.long else []
        return [r for r, slope in enumerate(slopes) if is_zero(slope)]

    def linear(self, constants: int, point: Any) -> tuple[list[Value], Matrix, Matrix]:
        """The value and both slopes. The point is the state before or, in the first year, the noise."""
        value, by_state, by_noise = self.step(Rows(SHARED), Rows(REGIONAL), Rows(constants), point)
        return value, _matrix(by_state, self.size), _matrix(by_noise, self.size)

    def uniform(self, *constants: int) -> tuple[int, ...]:
        return constants if self.traced else ()


def _matrix(entries: list[Value], rows: int) -> Matrix:
    columns = len(entries) // rows
    return [entries[row * columns : (row + 1) * columns] for row in range(rows)]


@dataclass(frozen=True, eq=False)
class Linearisation:
    """`notes` say why the model could not be compiled, if it could not."""

    model: Model
    layout: Layout
    forms: list[Form]
    constants: list[tuple[np.ndarray, np.ndarray]]
    notes: tuple[str, ...] = ()

    @classmethod
    def untraced(cls, model: Model) -> "Linearisation":
        """All that a bootstrap filter needs."""
        return cls(model, Layout.of(model), [], [])

    @classmethod
    @lru_cache(maxsize=4)
    def of(cls, model: Model) -> "Linearisation":
        """Tracing takes a while, so the engines of one job share it."""
        layout, years, (classes, *draws) = Layout.of(model), range(len(model.counts.years)), model.sizes
        size, width, whole = classes * layout.width, layout.width, model.whole_numbers
        streams = len(model.streams)
        counted, least = streams * width, SMALLEST_COUNT if whole else 0.0 if model.multiplicative else -np.inf
        floors = to_linear(model, [-np.inf if k in model.real_classes else least for k in range(classes)])

        def form(t: int, step: Program, count: Program, traced: bool) -> Form:
            rows, lowest = draws[t > 0] * width, tuple(np.repeat(floors, width).tolist())
            return Form(step, count, size, rows, width, counted, t == 0, lowest, traced, len(years) > limits.LONG)

        try:
            first = trace(model, lambda _, params, z: [_step(model, 0, params, [], z)], draws[:1], [0], layout)
            later = trace(model, lambda t, *rest: [_step(model, t, *rest)], [classes, draws[1]], years[1:], layout)
            count = trace(model, lambda t, *rest: [_count(model, t, *rest)], [streams], years, layout)
            steps: list[Trace] = [later if t else first for t in years]
            programs = [(_slopes(steps[t].programs[t], t and size, draws[t > 0] * width), t) for t in years]
            forms = [form(t, step, _count_slopes(count.programs[t], counted), True) for step, t in programs]
            return cls(model, layout, forms, [(steps[t].constants[t], count.constants[t]) for t in years])
        except Untraceable as reason:
            steps_given = [_passed_on(size, (t > 0) * size * size, size * draws[t > 0] * width) for t in years]
            forms = [form(t, steps_given[t], _passed_on(*[counted] * 4), False) for t in years]
            return cls(model, layout, forms, [], (f"The model's code is not compiled, so it is slower: {reason}.",))

    def step_constants(self, t: int, theta: np.ndarray, point: np.ndarray, slopes: bool = True) -> np.ndarray:
        """Without `slopes`, they serve for the value alone."""
        if self.constants:
            return self.constants[t][0]
        form, params, layout = self.forms[t], self.model.params(theta), self.layout
        zero = np.zeros((form.draws, *point.shape[1:]))
        x = np.concatenate([point, zero]) if t else point[: form.draws]

        def value(x: np.ndarray) -> np.ndarray:
            state, noise = (list(layout.to_model(part)) if len(part) else [] for part in np.split(x, [t and form.size]))
            return layout.from_model(_step(self.model, t, params, state, noise), x.shape[1], theta.shape[1])

        if not slopes:
            return value(x)
        centre, by = _differences(value, x)
        parts = np.split(by, [t and form.size], axis=1)
        return np.concatenate([centre, *(part.reshape(-1, *centre.shape[1:]) for part in parts)])

    def count_constants(self, t: int, theta: np.ndarray, state: np.ndarray) -> np.ndarray:
        if self.constants:
            return self.constants[t][1]
        layout, params = self.layout, self.model.params(theta)

        def value(x: np.ndarray) -> np.ndarray:
            return layout.from_model(_count(self.model, t, params, list(layout.to_model(x))), *x.shape[1::2])

        centre, by = _differences(value, state[: self.forms[t].counted])
        measured, variance, _ = np.split(centre, 3)
        slope, _, score = (np.einsum("iigp->igp", part)[:, None] for part in np.split(by, 3))
        return np.concatenate([measured, slope, variance, score])


def to_linear(model: Model, state: State) -> State:
    """The coordinates in which the model is linearised: log(n + 1) for a multiplicative one's numbers."""
    return [np.log(x + 1) if _logged(model, k) else x for k, x in enumerate(state)]


def from_linear(model: Model, state: State) -> State:
    return [np.exp(x) - 1 if _logged(model, k) else x for k, x in enumerate(state)]


def _logged(model: Model, k: int) -> bool:
    return model.multiplicative and k not in model.real_classes


def _step(model: Model, t: Any, params: Params, state: State, noise: State) -> State:
    draw = Relaxed(noise)
    after = model.next_state(from_linear(model, state), params, draw, t) if state else model.first_state(params, draw)
    return to_linear(model, after)


def _count(model: Model, t: Any, params: Params, signals: State) -> list[Array]:
    """What each stream measures; then their variances; and then their values' log densities."""
    means, variances, log_densities = [], [], []
    for k, (stream, signal) in enumerate(zip(model.streams, from_linear(model, signals), strict=True)):
        measured, sd = stream.count_moments(t, signal, params)
        # Whole animals blur even a perfect count, as seen from the noise.
        variance = sd * sd + (model.whole_numbers and k not in model.real_classes) / 12
        means.append(np.log(measured + 1) if _logged(model, k) else measured)
        variances.append(variance / (measured + 1) ** 2 if _logged(model, k) else variance)
        count = np.nan_to_num(stream.counts.values[t], nan=1.0)[:, None]
        log_densities.append(stream.count_log_density(t, count, signal, params))
    return [*means, *variances, *log_densities]


@cache
def _slopes(step: Program, size: int, draws: int) -> Program:
    """Later years are linearised at zero noise. The first year's is wide, so it is linearised where it is headed."""
    given = [Rows(group) for group in (SHARED, REGIONAL, CONSTANTS)]
    before, noise = inputs(POINT, size), inputs(POINT + (size > 0), draws)
    [value] = step(*given, before, noise) if size else step(*given, noise)
    slopes = ([x for row in jacobian(value, by) for x in row] for by in (before, noise))
    program = Program.of(value, *slopes)
    return Program.of(*program(*given, before, [0.0] * draws)) if size else program


@cache
def _count_slopes(count: Program, width: int) -> Program:
    counted = inputs(POINT, width)
    [rows] = count(Rows(SHARED), Rows(REGIONAL), Rows(CONSTANTS), counted)
    slopes = [row[k % width] for k, row in enumerate(jacobian(rows, counted))]
    return Program.of(rows[:width], slopes[:width], rows[width : 2 * width], slopes[2 * width :], rows[2 * width :])


@cache
def _passed_on(*sizes: int) -> Program:
    rows = iter(inputs(CONSTANTS, sum(sizes)))
    return Program.of(*([next(rows) for _ in range(size)] for size in sizes))


def _differences(function: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value at x, which has one copy, and (output, input, group, particle) slopes."""
    steps = STEP * (np.abs(x[:, 0]) + 1)
    points = np.repeat(x, len(x) + 1, axis=1)
    np.einsum("iigp->igp", points[:, 1:])[...] += steps
    moved = function(points)
    return moved[:, :1], (moved[:, 1:] - moved[:, :1]) / steps


# A model at many parameter values at once, and the rule by which its paths are weighed.


@dataclass(frozen=True)
class Weighing:
    """By the likelihood. The filter's limit has other rules."""

    def powers(self, years: int) -> np.ndarray:
        """The power of each year's likelihood that comes nearest to this rule."""
        return np.ones(years)

    def of_year(self, batch: "Batch", t: int, before: State, state: State) -> np.ndarray:
        """Year t's log weight, region by region."""
        return batch.model.state_log_likelihood(t, state, batch.params(t))

    def of_path(self, batch: "Batch", path: np.ndarray) -> np.ndarray | float:
        """Any log weight that cannot be shared out among the regions."""
        return 0.0


@dataclass(frozen=True, eq=False)
class Batch:
    """`thetas` are the parameters in each year so far. `start_noise` is the first draw's, in the regions `starts`."""

    linear: Linearisation
    thetas: Sequence[np.ndarray]
    starts: tuple[int, ...] = ()
    start_noise: np.ndarray = field(default_factory=lambda: np.empty(0))
    weighing: Weighing = field(default_factory=Weighing)
    _known: dict[tuple[str, int], Any] = field(default_factory=dict, init=False)

    @classmethod
    def at(cls, linear: Linearisation, points: np.ndarray, starts: tuple[int, ...] = ()) -> "Batch":
        """With parameters that stay as they are. A point is `theta` above any `start_noise`."""
        theta, start_noise = np.split(points, [len(points) - len(starts)])
        return cls(linear, [np.ascontiguousarray(theta)] * len(linear.model.counts.years), starts, start_noise)

    def take(self, columns: np.ndarray) -> "Batch":
        taken = {id(theta): theta.take(columns, axis=1) for theta in {id(x): x for x in self.thetas}.values()}
        noise = self.start_noise[:, columns] if self.starts else self.start_noise
        return replace(self, thetas=[taken[id(theta)] for theta in self.thetas], start_noise=noise)

    @property
    def model(self) -> Model:
        return self.linear.model

    @property
    def layout(self) -> Layout:
        return self.linear.layout

    @property
    def size(self) -> int:
        return self.thetas[0].shape[1]

    @property
    def years(self) -> range:
        return range(len(self.thetas))

    def params(self, t: int) -> Params:
        return self._once(self.model.params, t)

    def parameters(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """As kernels take them."""
        return self._once(self.layout.parameters, t)

    def _once(self, function: Callable[[np.ndarray], Any], t: int) -> Any:
        key = function.__name__, id(self.thetas[t])
        if key not in self._known:
            self._known[key] = function(self.thetas[t])
        return self._known[key]

    @cached_property
    def data(self) -> np.ndarray:
        """By year: each stream's values, and below them the power of each one's likelihood, as a uniform input."""
        model, layout, years = self.model, self.layout, len(self.model.counts.years)
        values = to_linear(model, [np.where(one.in_likelihood, one.counts.values, 0.0) for one in model.streams])
        powers = [one.in_likelihood * (model.power * self.weighing.powers(years))[:, None] for one in model.streams]
        return np.stack([*values, *powers], axis=1).reshape(years, -1, 1, layout.groups, 1)

    def first_noise(self, noise: np.ndarray | None = None) -> np.ndarray:
        """The first year's noise with the starts put in; below it, 0 for each region's start and otherwise 1."""
        copies = 1 if noise is None else noise.shape[1]
        rows = np.zeros(((self.model.sizes[1] + 1) * self.layout.width, copies, self.layout.groups, self.size))
        if noise is not None:
            rows[: len(noise)] = noise
        by_region = self.layout.to_model(rows)
        by_region[-1] = self._free
        if self.starts:
            by_region[0][:, list(self.starts)] = self.start_noise
        return rows

    @cached_property
    def _free(self) -> np.ndarray:
        return ~np.isin(np.arange(self.layout.regions), self.starts)[:, None]
