"""The twisted proposal: one for each year's noise that steers a path towards all the counts still to come.

Working backwards through the linearised model, the log likelihood of the later counts is quadratic
in the state: slope·e − ½·e·curvature·e, where e is the distance from the year's target. Multiplied by
its N(0, 1) prior, that makes each draw's noise normal, with a mean that corrects for wherever the path
has drifted. The draws are integrated out one at a time, so no matrix is ever factorised.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sealpop.compiler.native import Kernel, Packed, compiled
from sealpop.compiler.program import Program
from sealpop.compiler.symbols import Value, apply, inputs, is_zero, where
from sealpop.compiler.tracing import CONSTANTS, Rows
from sealpop.smc.kalman import (
    DATA,
    FOR_COUNT,
    FOR_STEP,
    dot,
    extended_kalman,
    feasible,
    linear_year,
    lower,
    plus_outer,
    sandwich,
    symmetric,
    transposed,
    triangle,
)
from sealpop.smc.linearise import POINT, Batch, Form

# The likeliest noise is not trusted beyond this.
FARTHEST = 4.0
# Later counts leave a persistent state about this share of its filtered variance.
SMOOTHED = 0.6
# The backward step's inputs after those that it shares with the Kalman filter's, and then its packed outputs.
BEFORE, TARGET, VARIANCES, LATER, GAINS, PROSPECTS = range(DATA + 1, DATA + 7)


@dataclass(frozen=True, eq=False)
class Twist:
    """One year's. `mean` is its state at zero noise, on the way from the last target to this one."""

    form: Form
    target: np.ndarray
    gains: Packed
    prospects: Packed
    mean: np.ndarray

    def likeliest(self, expected: np.ndarray) -> list[np.ndarray]:
        """The noise, and the state to which it leads."""
        return _aiming(self.form)(self.gains, self.target, expected)

    def propose(self, expected: np.ndarray, plain: np.ndarray, untwisted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Noise made from `plain`, or that itself where `untwisted`; and the twist's log density over the prior's."""
        noise, log_twist = _proposing(self.form)(self.gains, self.target, expected, plain, untwisted[None])
        return noise, log_twist[0]

    def look_ahead(self, expected: np.ndarray) -> np.ndarray:
        """About the log likelihood of this year's counts and the later ones, plus a constant."""
        return _looking_ahead(self.form.size)(self.prospects, self.target, expected)[0][0]


def twists(batch: Batch, passes: int) -> list[Twist]:
    """Each of the `passes` is a Gauss-Newton step towards the likeliest path."""
    rows = [_backward_step(batch.linear.forms[t]).rows_out[k] for t in batch.years for k in (0, 1)]
    room = Packed.several(rows, batch.layout.groups, batch.size)
    noise = batch.first_noise()
    _, filtered, variances = extended_kalman(batch)
    by_year = _backwards(batch, noise, filtered, variances, room)
    for done in range(passes):
        before, noise = noise, batch.first_noise(by_year[0].likeliest(by_year[0].mean)[0])
        targets = [expected_state(batch, 0, noise)]
        for t, year in enumerate(by_year[1:], 1):
            targets.append(year.likeliest(expected_state(batch, t, targets[-1]))[1])
        if done:
            # Full steps would swing to and fro wherever one has not sufficed.
            noise, targets = (
                (noise + before) / 2,
                [(x + year.target) / 2 for x, year in zip(targets, by_year, strict=True)],
            )
        by_year = _backwards(batch, noise, targets, variances, room)
    return by_year


def expected_state(batch: Batch, t: int, point: np.ndarray) -> np.ndarray:
    """At zero noise, from the state before; or in the first year, at this noise."""
    constants = batch.linear.step_constants(t, batch.thetas[t], point, slopes=False)
    return _expecting(batch.linear.forms[t])(*batch.parameters(t), constants, point)[0]


def _backwards(
    batch: Batch, first_noise: np.ndarray, targets: list[np.ndarray], variances: list[np.ndarray], room: list[Packed]
) -> list[Twist]:
    linear, size, by_year = batch.linear, len(targets[0]), []
    later = np.zeros((size + triangle(size), *targets[0].shape[1:]))
    for t in reversed(batch.years):
        theta, form, before = batch.thetas[t], linear.forms[t], targets[t - 1] if t else first_noise
        constants = linear.step_constants(t, theta, before), linear.count_constants(t, theta, targets[t])
        given = *batch.parameters(t), *constants, batch.data[t], before, targets[t], variances[t], later
        *written, later = _backward_step(form)(*given, out=[*room[2 * t : 2 * t + 2], None, None])
        by_year.append(Twist(form, targets[t], *written))
    return by_year[::-1]


@lru_cache(maxsize=32)
def _expecting(form: Form) -> Kernel:
    return compiled(Program.of(form.linear(CONSTANTS, Rows(POINT))[0]), POINT + 1, form.uniform(CONSTANTS))


@lru_cache(maxsize=32)
def _backward_step(form: Form) -> Kernel:
    """From this year's and later slope and curvature, the gains for each draw and the same for the year before."""
    size, target, later = form.size, inputs(TARGET, form.size), inputs(LATER, form.size + triangle(form.size))
    mean, by_state, by_noise = linear_year(form, FOR_STEP, Rows(BEFORE))
    slope: list[Value] = list(later[:size])
    curvature = symmetric(later[size:], size)
    for r, (score, information) in enumerate(_count_terms(form, target)):
        slope[r], curvature[r][r] = slope[r] + score, curvature[r][r] + information
    gains: list[Value] = []
    for column in transposed(by_noise)[::-1]:
        coupling = [dot(row, column) for row in curvature]
        # Rounding could take it below 1.
        precision, pull = apply("maximum", dot(column, coupling, 1.0), 1.0), dot(column, slope)
        feedback = [x * (-1 / precision) for x in coupling]
        gains[:0] = apply("sqrt", precision), pull / precision, *feedback, *(x for x in column if not is_zero(x))
        slope = [x + entry * pull for x, entry in zip(slope, feedback, strict=True)]
        curvature = plus_outer(curvature, feedback, coupling)
    before: list[Value] = []
    if not form.first:
        off, back = [aim - x for aim, x in zip(target, mean, strict=True)], transposed(by_state)
        there = [dot(row, off, x) for row, x in zip(curvature, slope, strict=True)]
        before = [*(dot(row, there) for row in back), *lower(sandwich(back, curvature))]
    program, packed = Program.of(gains, [*slope, *lower(curvature)], mean, before), (GAINS, len(gains))
    uniform = (*form.uniform(FOR_STEP, FOR_COUNT), DATA)
    return compiled(program, LATER + 1, uniform, packed=(packed, (PROSPECTS, len(later))))


def _count_terms(form: Form, state: Sequence[Value]) -> Iterator[tuple[Value, Value]]:
    """Slope and expected curvature of each count's log likelihood, which need not be normal in the state."""
    data, terms = inputs(DATA, 2 * form.counted), form.count_terms(FOR_COUNT, state)
    for r, (measured, slope, variance, score, *_) in enumerate(zip(*terms, strict=True)):
        count, power = data[r], data[form.counted + r]
        score = where(abs(score) < np.inf, score, 0.0)
        # Far from the count the density is steeper than a normal, so it is curved enough not to point beyond it.
        reach = (abs(count - measured) + apply("sqrt", variance)) / abs(slope)
        information = apply("maximum", slope * slope / variance, abs(score) / reach)
        if r in form.unsloped:
            score, information = _averaged(form, r, state[r])
        yield where(power > 0, power * score, 0.0), where(power > 0, power * information, 0.0)


def _averaged(form: Form, r: int, target: Value) -> tuple[Value, Value]:
    """Slope and curvature over the range that paths take, which fit a skewed density better than those at a point."""
    sd = apply("sqrt", apply("maximum", SMOOTHED * Rows(VARIANCES)[form.unsloped.index(r)], 1e-12))
    below, above = (form.count_terms(FOR_COUNT, [x] * form.counted)[3][r] for x in (target - sd, target + sd))
    return (below + above) / 2, apply("maximum", (below - above) / (2 * sd), 0.0)


def _within(x: Value, limit: float) -> Value:
    return apply("minimum", apply("maximum", x, -limit), limit)


def _in_turn(form: Form, choose: Callable[[int, Value, Value], Value]) -> tuple[list[Value], list[Value]]:
    """The noise that `choose(j, mean, 1/SD)` picks for each draw, and the state to which that leads."""
    gains, target = map(Rows(0).__getitem__, itertools.count()), inputs(1, form.size)
    off = [x - aim for x, aim in zip(inputs(2, form.size), target, strict=True)]
    noise = []
    for j, column in enumerate(transposed(linear_year(form, CONSTANTS, Rows(POINT))[2])):
        root, pull, *feedback = (next(gains) for _ in range(form.size + 2))
        noise.append(choose(j, dot(feedback, off, pull), root))
        off = [x if is_zero(entry) else x + next(gains) * noise[-1] for x, entry in zip(off, column, strict=True)]
    return noise, [x + aim for x, aim in zip(off, target, strict=True)]


@lru_cache(maxsize=32)
def _aiming(form: Form) -> Kernel:
    noise, state = _in_turn(form, lambda j, mean, root: _within(mean, FARTHEST))
    return compiled(Program.of(noise, feasible(form, state)), 3, packed=((0, _backward_step(form).rows_out[0]),))


@lru_cache(maxsize=32)
def _proposing(form: Form) -> Kernel:
    plain, [untwisted] = inputs(3, form.draws), inputs(4, 1)
    squares: list[Value] = []
    roots: list[Value] = []

    def choose(j: int, mean: Value, root: Value) -> Value:
        mean = _within(mean, 3 * FARTHEST)
        noise = where(untwisted, plain[j], mean + plain[j] / root)
        squares.append(noise * noise - ((noise - mean) * root) ** 2)
        roots.append(root)
        return noise

    noise, _ = _in_turn(form, choose)
    logs = [apply("log", math.prod(roots[k : k + 8])) for k in range(0, len(roots), 8)]
    log_twist = sum(logs) + 0.5 * sum(squares)
    # Where the linearisation has broken down, the twist is not used at all.
    sound = abs(log_twist) < np.inf
    noise = [where(sound, x, untwisted) for x, untwisted in zip(noise, plain, strict=True)]
    return compiled(
        Program.of(noise, [where(sound, log_twist, 0.0)]), 5, packed=((0, _backward_step(form).rows_out[0]),)
    )


@lru_cache(maxsize=32)
def _looking_ahead(size: int) -> Kernel:
    prospects = inputs(0, size + triangle(size))
    off = [x - aim for x, aim in zip(inputs(2, size), inputs(1, size), strict=True)]
    halves = [x - 0.5 * dot(row, off) for x, row in zip(prospects, symmetric(prospects[size:], size), strict=False)]
    log_ahead = dot(off, halves)
    return compiled(Program.of([where(abs(log_ahead) < np.inf, log_ahead, 0.0)]), 3, packed=((0, len(prospects)),))
