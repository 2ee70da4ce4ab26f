"""A model run once through its years on fixed noise, which shows what its code really does.

Each year starts from a state rounded to about four digits. So rounding errors cannot grow, even in a
chaotic model, and a rehearsal comes out the same on any machine.
"""

import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from sealpop.errors import InputError
from sealpop.models.arrays import Array, Params, stack
from sealpop.models.draws import Relaxed
from sealpop.models.model import Model

PARTICLES = 24
# A longer series is rehearsed in so many rows, spread from its first to its last.
MOST_ROWS = 500
LEVELS = 4096
# Not a half, so that no round number lies on the edge between two levels.
OFFSET = 0.4817
HINTS = {
    "truth value": "Model code sees many particles at once: write draw.xp.where(test, a, b) in place of `if`.",
    "converted to Python scalars": "Model code sees arrays: take exp, log and the like from draw.xp, not from math.",
    "out of bounds": "For values that change by year, read params['year'] or a covariate, not a table of your own.",
}

# Turns a (region, PARTICLES) array of noise into that for the particles being run.
type Arrange = Callable[[np.ndarray], np.ndarray]


def fixed_stream(*key: int) -> Any:
    """NumPy promises never to change this generator's numbers."""
    return np.random.RandomState(key)


class Rehearsed(Relaxed):
    """The relaxation rounded to whole animals. It keeps each draw's arguments."""

    def __init__(self, t: int, regions: int, arrange: Arrange) -> None:
        super().__init__(None)
        self.stream, self.regions, self.arrange = fixed_stream(t), regions, arrange
        self.arguments: list[tuple[Array, Array]] = []
        self.fractional = self.jumps = False

    def next_noise(self) -> Array:
        self.used += 1
        return self.arrange(self.stream.standard_normal((self.regions, PARTICLES)))

    def whole(self, x: Array) -> Array:
        return np.rint(x)

    def normal(self, mean: Array, sd: Array) -> Array:
        self.arguments.append((mean, sd))
        return super().normal(mean, sd)

    def count(self, mean: Array, variance_per_mean: Array) -> Array:
        return np.floor(super().count(mean, variance_per_mean) + OFFSET)

    def binomial(self, n: Array, p: Array) -> Array:
        self.fractional |= bool(np.any(n % 1 > 0))
        return np.minimum(super().binomial(n, p), np.floor(n))

    def gamma(self, shape: Array, scale: Array) -> Array:
        self.arguments.append((shape, scale))
        return super().gamma(shape, scale)

    def categorical(self, weights: Sequence[Array]) -> Array:
        self.jumps = True
        self.arguments += [(weight, sum(weights)) for weight in weights]
        return super().categorical(weights)

    def multivariate_normal(self, mean: Sequence[Array], covariance: Sequence[Sequence[Array]]) -> list[Array]:
        values = super().multivariate_normal(mean, covariance)
        for i, j in combinations(range(len(mean)), 2):
            if not np.allclose(covariance[i][j], covariance[j][i], atol=0, equal_nan=True):
                raise ValueError(f"a covariance must be symmetric, but its entries [{i}][{j}] and [{j}][{i}] differ")
        return values

    def scattered(self, mean: Array, sd: Array, factor: Array) -> Array:
        self.arguments.append((mean * factor, sd))
        return np.rint(super().scattered(mean, sd, factor))


@dataclass
class Rehearsal:
    """The first three lists run over the `rows`, and their arrays end in (region, particle)."""

    rows: list[int]
    states: list[np.ndarray] = field(default_factory=list)
    draws: list[Rehearsed] = field(default_factory=list)
    likelihoods: list[np.ndarray] = field(default_factory=list)
    quantities: list[str] = field(default_factory=list)
    # Their values, the surveys' likelihood and the prior's condition.
    reported: list[np.ndarray] = field(default_factory=list)

    @property
    def regional(self) -> np.ndarray:
        """Everything that belongs to one region, as (row, region, particle)."""
        return np.concatenate([*self.states, self.likelihoods])


def some_parameters(model: Model) -> np.ndarray:
    """The same `PARTICLES` draws from the prior every time."""
    priors, stream = model.priors, fixed_stream(0, 0)
    theta = np.stack([one.sample(stream, 100 * PARTICLES) for one in priors.distributions])
    return theta[:, np.argsort(~priors.allows(theta), kind="stable")[:PARTICLES]]


def rehearse(
    model: Model, theta: np.ndarray | None = None, arrange: Arrange = np.asarray, without: str | None = None
) -> Rehearsal:
    """Run the model, `without` one parameter if given. An error in its code becomes an `InputError` that says where."""
    theta, done = some_parameters(model) if theta is None else theta, Rehearsal(_rows(model))
    given = {name: values for name, values in model.priors.unpack(theta.copy()).items() if name != without}
    try:
        with np.errstate(all="ignore"):
            _run(model, given, (len(model.counts.regions), theta.shape[1]), arrange, done)
    except InputError:
        raise
    except Exception as error:  # Users' code may fail in any way.
        year = model.counts.shown[done.rows[: len(done.likelihoods) + 1][-1]]
        raise InputError(_explained(error, model, f"The code of {model.name} fails at time {year}")) from error
    return done


def _rows(model: Model) -> list[int]:
    """A survey finds its year by its place in the path, so then none is skipped."""
    rows = len(model.counts.years)
    return np.linspace(0, rows - 1, rows if model.surveys else min(rows, MOST_ROWS)).round().astype(int).tolist()


def _run(model: Model, given: Params, shape: tuple[int, int], arrange: Arrange, done: Rehearsal) -> None:
    params, path = model.derive(given), []
    for t in done.rows:
        draw = Rehearsed(t, shape[0], arrange)
        if t == 0:
            state = model.first_state(params, draw)
        else:
            before = _coarse(done.states[-1])
            passed = before.copy()
            state = model.next_state(list(passed), params, draw, t)
            if not np.array_equal(passed, before, equal_nan=True):
                raise InputError(f"{model.title} changes the state passed to it. Write n = n + x in place of n += x.")
        if not isinstance(state, list | tuple) or (t and len(state) != len(done.states[0])):
            raise InputError(f"{model.title} must return its state as a list, of the same length at every time.")
        done.states.append(np.stack([np.broadcast_to(x, shape) for x in state]).astype(float))
        done.draws.append(draw)
        path.append(stack(model.track(list(done.states[-1]))))
        done.likelihoods.append(np.broadcast_to(model.state_log_likelihood(t, list(done.states[-1]), params), shape))
    whole_path, condition = np.stack(path), model.priors.condition
    others = [model.log_survey(whole_path, params), True if condition is None else condition(given)]
    quantities = model.quantities(whole_path, params)
    done.quantities = list(quantities)
    done.reported = [np.asarray(x, dtype=float) for x in (*quantities.values(), *others)]


def require_gradients(model: Model, needed_by: str) -> None:
    """Refuses a model whose draws jump. A sampler that follows gradients would stay on one side of each jump."""
    if any(draw.jumps for draw in rehearse(model).draws):
        raise InputError(
            f"{needed_by} follows gradients, and the categorical draw in {model.name} has none. Use the exact engine."
        )


def _coarse(x: np.ndarray) -> np.ndarray:
    """Whole numbers stay whole."""
    mantissa, exponent = np.frexp(x)
    return np.ldexp(np.floor(mantissa * LEVELS + OFFSET) / LEVELS, exponent)


def _explained(error: Exception, model: Model, opening: str) -> str:
    package = str(Path(__file__).parents[1])
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(package) and "-packages" not in frame.filename]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    if isinstance(error, KeyError):
        names = [*(parameter.name for parameter in model.priors.parameters), *model.covariate_values]
        return f"{opening}{place}: it reads {error}, and the model has only {', '.join(names)}."
    hints = "".join(f" {hint}" for sign, hint in HINTS.items() if sign in str(error))
    return f"{opening}{place}: {type(error).__name__}: {str(error).rstrip('.')}.{hints}"
