"""The density of a step, from the code that simulates it.

A step is a function of its random draws. Where the new state settles what each draw was, Newton's method finds them,
in one move if the state is linear in them. The density is then theirs, over the change of volume.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from sealpop.errors import InputError
from sealpop.models.arrays import Array, Params, State, normal_log_density
from sealpop.models.draws import Draws
from sealpop.models.model import Model
from sealpop.models.probing import fixed_stream, rehearse, some_parameters
from sealpop.models.statespace import StateSpace

MOST_MOVES = 50
# In units of a draw's spread: the step of a finite difference, and the longest move where the state is not linear.
NUDGE, LONGEST = 1e-5, 3.0
# A state is reached if it is this near, relative to its size and its spread.
REACHED = 1e-7


class _Given(Draws):
    """Each draw takes the next of the `given` values, or else a typical one. It keeps their densities and spreads."""

    def __init__(self, given: Sequence[Array] | None) -> None:
        self.given = given
        self.values: list[Array] = []
        self.spreads: list[Array] = []
        self.is_whole: list[bool] = []
        self.log_density: Array = 0.0

    def _next(self, typical: Array, spread: Array = None) -> Array:
        """A draw with no `spread` is a whole number."""
        self.values.append(typical if self.given is None else self.given[len(self.values)])
        self.spreads.append(1.0 if spread is None else spread)
        self.is_whole.append(spread is None)
        return self.values[-1]

    def _add(self, x: Array, terms: Array, possible: Array = True) -> Array:
        self.log_density = self.log_density + np.where(possible, terms, -np.inf)
        return x

    def normal(self, mean: Array, sd: Array) -> Array:
        x = self._next(mean, sd)
        return self._add(x, normal_log_density(x, mean, np.abs(sd)))

    def student(self, df: Array, centre: Array = 0.0, scale: Array = 1.0) -> Array:
        from scipy import stats

        x = self._next(centre + 0 * df, scale)
        return self._add(x, stats.t.logpdf(x, df, centre, scale))

    def uniform(self, lower: Array, upper: Array) -> Array:
        x = self._next((lower + upper) / 2, upper - lower)
        return self._add(x, -np.log(upper - lower), (lower <= x) & (x <= upper))

    def gamma(self, shape: Array, scale: Array) -> Array:
        x = self._next(shape * scale, np.sqrt(shape) * scale)
        return self._add(
            x, special.xlogy(shape - 1, x / scale) - x / scale - special.gammaln(shape) - np.log(scale), x > 0
        )

    def binomial(self, n: Array, p: Array) -> Array:
        k = self._next(np.floor(n * p))
        ways = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
        return self._add(k, ways + special.xlogy(k, p) + special.xlog1py(n - k, -p), (k >= 0) & (k <= n))

    def negative_binomial(self, n: Array, p: Array) -> Array:
        k = self._next(np.floor(n * (1 - p) / p))
        ways = np.where(k > 0, special.gammaln(n + k) - special.gammaln(n) - special.gammaln(k + 1), 0.0)
        return self._add(k, ways + special.xlogy(n, p) + special.xlog1py(k, -p), k >= 0)

    def poisson(self, mean: Array) -> Array:
        k = self._next(np.floor(mean))
        return self._add(k, special.xlogy(k, mean) - mean - special.gammaln(k + 1), k >= 0)

    def categorical(self, weights: Sequence[Array]) -> Array:
        k = self._next(0 * sum(weights))
        return self._add(k, np.log(sum((k == place) * weight for place, weight in enumerate(weights)) / sum(weights)))

    def scattered(self, mean: Array, sd: Array, factor: Array) -> Array:
        raise InputError("A scattered count has no density in closed form.")


@dataclass(frozen=True, eq=False)
class _Step:
    """Row t's step from the states `before`, which in row 0 give only the shape.

    Its draws' values, and its new states, are (entry, particle).
    """

    model: Model
    t: int
    before: State
    params: Params
    parts: int | None = None

    def flat(self, parts: Sequence[Array]) -> np.ndarray:
        shape = np.shape(self.before[0])
        return np.reshape([np.broadcast_to(x, shape) for x in parts], (-1, shape[1]))

    def own(self, state: State) -> np.ndarray:
        """In a `state_space`, the signals come first, and only repeat the state."""
        users = state[len(self.model.streams) :] if isinstance(self.model, StateSpace) else state
        return self.flat(users[: self.parts])

    def __call__(self, values: np.ndarray | None = None) -> tuple[np.ndarray, _Given]:
        draw = _Given(None if values is None else list(values.reshape(-1, *np.shape(self.before[0]))))
        model, params = self.model, self.params
        return self.own(
            model.next_state(self.before, params, draw, self.t) if self.t else model.first_state(params, draw)
        ), draw

    def solved(self, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values that give this state, and its log density. That is −inf if none do."""
        state, draw = self()
        if not draw.values:
            return np.empty(0), np.where(np.isclose(state, target, atol=0).all(axis=0), 0.0, -np.inf)
        values, spread = self.flat(draw.values), self.flat(draw.spreads)
        whole = np.repeat(draw.is_whole, len(self.before[0]))[:, None]
        nudges = np.where(whole[:, 0], 1.0, NUDGE)
        for _ in range(MOST_MOVES):
            # As (particle, entry of the state, draw), for a change of one spread in each draw.
            nudged = [self(values + spread * row[:, None])[0] - state for row in np.diag(nudges)]
            slopes = np.nan_to_num(np.transpose(nudged) / nudges)
            reach = np.abs(slopes).sum(axis=-1).T
            if (reached := (np.abs(state - target) <= REACHED * reach + 1e-12 * np.abs(target)).all(axis=0)).all():
                break
            unit = np.where(reach > 0, reach, 1.0)
            scaled, gap = slopes / unit.T[..., None], np.nan_to_num((target - state) / unit)
            move = np.linalg.solve(scaled.mT @ scaled + 1e-14 * np.eye(len(values)), scaled.mT @ gap.T[..., None]).T[0]
            move = np.where(whole, np.rint(move), move)
            if np.abs(move[:, ~reached]).max() < REACHED / 100:
                break
            state, draw = self(values + spread * move)
            if (farther := ~(np.abs((target - state) / unit).sum(axis=0) <= np.abs(gap).sum(axis=0))).any():
                move = np.where(farther & ~whole, move.clip(-LONGEST, LONGEST), move)
                state, draw = self(values + spread * move)
            values = values + spread * move
        real = (slopes / spread.T[:, None])[..., ~whole[:, 0]]
        density = self.flat([draw.log_density]).sum(axis=0) - np.linalg.slogdet(real.mT @ real)[1] / 2
        return values, np.where(reached & ~np.isnan(density), density, -np.inf)


@np.errstate(all="ignore")
def log_transition(model: Model, t: int, before: State, after: State, params: Params) -> np.ndarray:
    """For each particle. A part of the state that has no noise of its own must be what the step would make it."""
    if not has_transition_density(model):
        raise InputError(
            f"{model.title} has no transition density in closed form, since its state does not show what each of "
            "its random draws was."
        )
    step = _Step(model, t, before, params)
    return step.solved(step.own(after))[1]


@np.errstate(all="ignore")
def path_log_density(model: Model, path: np.ndarray, params: Params, parts: int | None = None) -> np.ndarray:
    """Of the first so many `parts` of these paths' states. It is not finite unless they show what each draw was."""
    if not has_transition_density(model):
        return np.full(path.shape[-1], np.nan)
    steps = (_Step(model, t, list(path[max(t - 1, 0)]), params, parts) for t in range(len(path)))
    return sum((step.solved(step.own(list(path[step.t])))[1] for step in steps), np.zeros(1))


@lru_cache(maxsize=16)
@np.errstate(all="ignore")
def has_transition_density(model: Model) -> bool:
    """Whether scattered values of a step's draws are found again from the state that they give."""
    theta = some_parameters(model)
    rehearsal = rehearse(model, theta)
    step = _Step(model, rehearsal.rows[:4][-1], list(rehearsal.states[:3][-1]), model.params(theta))
    typical = step()[1]
    if not typical.values:
        return False
    spread, whole = step.flat(typical.spreads), np.repeat(typical.is_whole, len(model.counts.regions))[:, None]
    moves = fixed_stream(0).uniform(-1, 1, spread.shape)
    values = step.flat(typical.values) + np.where(whole, np.rint(moves), spread * moves / 2)
    state, draw = step(values)
    possible = np.isfinite(step.flat([draw.log_density]).sum(axis=0) + state.sum(axis=0))
    return bool((np.abs(step.solved(state)[0] - values) <= 1e-3 * spread)[:, possible].all())
