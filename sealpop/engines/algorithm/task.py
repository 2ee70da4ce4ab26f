"""What an algorithm is given: the data, and any model as a few functions of particles."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from sealpop.errors import InputError
from sealpop.models import Model
from sealpop.models.arrays import Params, State, stack
from sealpop.models.draws import Expected
from sealpop.models.loading import rows_of, settled
from sealpop.models.priors import SPARE
from sealpop.models.transitions import log_transition
from sealpop.montecarlo.readings import Random, generator
from sealpop.results.sample import Sample
from sealpop.smc.inner import Filters
from sealpop.smc.mixture import Mixture, Space
from sealpop.smc.sampler import next_power, tempered
from sealpop.smc.weights import Weights

# A proposal for the parameters, fitted to weighted draws of them. It is the exact engine's mixture.

# Weights are flattened until they are worth about so many draws for each parameter, so that no few draws shape it.
LEAST_ESS_EACH = 5


@dataclass(frozen=True, eq=False)
class ParameterProposal:
    """Student's t components, with a share of the prior so that no tail is missed."""

    space: Space
    mixture: Mixture
    rng: np.random.Generator

    @classmethod
    @np.errstate(all="ignore")
    def fitted(
        cls, space: Space, theta: np.ndarray, log_weight: np.ndarray, rng: np.random.Generator
    ) -> "ParameterProposal":
        u = space.from_theta(theta.T)
        usable = np.isfinite(u).all(axis=0) & (log_weight > -np.inf)
        # Copies of a draw count as one.
        u, copy_of = np.unique(u[:, usable], axis=1, return_inverse=True)
        if u.shape[1] <= len(u):
            return cls(space, Mixture.prior(), rng)
        merged = np.full(u.shape[1], -np.inf)
        np.logaddexp.at(merged, copy_of, log_weight[usable])
        power = next_power(tempered(0.0, merged), 0.0, LEAST_ESS_EACH * (len(u) + 2))
        return cls(space, Mixture.fitted(u, Weights(power * merged).normalised, rng), rng)

    def draw(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Independent draws of `theta`, and their `log_ratio`."""
        u = self.rng.permutation(self.mixture.sample(self.space, size, self.rng), axis=1)
        theta, log_ratio = self._at(u)
        # Outside the prior the model may be undefined, so another draw stands in, with no weight.
        theta[:, log_ratio == -np.inf] = theta[:, [log_ratio.argmax()]]
        return theta.T, log_ratio

    @np.errstate(all="ignore")
    def log_ratio(self, theta: np.ndarray) -> np.ndarray:
        """The log of the prior's density over the proposal's."""
        return self._at(self.space.from_theta(theta.T))[1]

    @np.errstate(all="ignore")
    def _at(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta, log_prior = self.space.to_point(u)
        log_ratio = log_prior - self.mixture.log_density(u, log_prior)
        return theta, np.where(log_ratio < np.inf, log_ratio, -np.inf)


@dataclass(frozen=True, eq=False)
class PartlyFixed(Space):
    """The unbounded scale of a `ParticleModel`. The model's own coordinates need all of its parameters."""

    free: Any = None

    def sample_prior(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return self.free.unbound(self.free.prior(size)).T

    def from_theta(self, theta: np.ndarray) -> np.ndarray:
        return self.free.unbound(theta.T).T

    def to_point(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta = self.free.bound(u.T)
        return theta.T, self.free.log_prior(theta) + self.free.log_jacobian(u.T)


# Any model as a user's algorithm sees it: a few functions of arrays that have the particles along the first axis.

type Theta = np.ndarray | Mapping[str, Any] | None

# Fixed values under which the model's condition fails for this many prior draws on end are taken to rule it out.
MOST_REJECTED = 100_000


class ParticleModel:
    """`t` is a row of the data, from 0. A state `x` has a row for each particle, so `x[parents]` resamples.

    `theta` gives the parameters that are not fixed. It is an array with a column for each of `names`, and one row
    for all the particles or a row for each. Or it is a dictionary, of numbers or of one number for each particle.

    names: the parameters that are not fixed.
    fixed: the values of the others.
    times, columns: what the data's rows and columns are.
    used: which of the data `weigh` uses. It leaves out gaps, and any values that the first state is drawn around.
    """

    def __init__(self, model: Model, fixed: Mapping[str, float], rng: np.random.Generator) -> None:
        self._model, self._held = settled(model, fixed)
        self._rng, self._priors = rng, self._model.priors
        labels = self._priors.labels
        self._free = [row for row in range(len(labels)) if row not in self._held]
        self._distributions = [self._priors.distributions[row] for row in self._free]
        self.names = [labels[row] for row in self._free]
        self.fixed = self._priors.fixed_by_label | {labels[row]: float(self._held[row]) for row in sorted(self._held)}
        self.times, self.columns = np.array(model.counts.shown), list(model.observed.counts.regions)
        self.used = model.observed.in_likelihood.copy()

    def prior(self, size: int) -> np.ndarray:
        """`theta` for this many particles, drawn from the prior given the fixed values."""
        theta, wanted, rejected = np.empty((size, len(self.names))), np.arange(size), 0
        while self.names and len(wanted):
            theta[wanted] = np.stack([one.sample(self._rng, len(wanted)) for one in self._distributions], axis=1)
            allowed = self._priors.allows(self._matrix(theta[wanted]))
            wanted, rejected = wanted[~allowed], 0 if allowed.any() else rejected + len(wanted)
            if rejected > MOST_REJECTED:
                raise InputError("With these fixed values, the model's condition on its parameters never holds.")
        return theta

    def log_prior(self, theta: Theta) -> np.ndarray:
        """For each row of `theta`. If a truncated prior has some of its values fixed, this lacks a constant."""
        matrix = self._matrix(theta)
        with np.errstate(all="ignore"):
            terms = [one.log_density(matrix[row]) for row, one in zip(self._free, self._distributions, strict=True)]
            total = sum(terms, -np.log(self._priors.mass))
            return np.where(self._priors.allows(matrix) & ~np.isnan(total), total, -np.inf)

    def unbound(self, theta: np.ndarray) -> np.ndarray:
        """`theta` on a scale where any real numbers will do: logits and logarithms."""
        return self._by_column("unbound", theta)

    def bound(self, unbounded: np.ndarray) -> np.ndarray:
        """The inverse of `unbound`."""
        return self._by_column("bound", unbounded)

    def log_jacobian(self, unbounded: np.ndarray) -> np.ndarray:
        """Added to `log_prior(bound(unbounded))`, it gives the prior's density on the unbounded scale."""
        return self._by_column("log_jacobian", unbounded).sum(axis=-1)

    def start(self, size: int, theta: Theta = None) -> np.ndarray:
        """This many draws of the state in row 0."""
        return self._packed(self._model.first_state(self._params(theta, size), Random(self._rng, size)), size)

    def step(self, t: int, x: np.ndarray, theta: Theta = None) -> np.ndarray:
        """A draw of the state in row t, from each state in row t − 1."""
        params, draw = self._params(theta, len(x)), Random(self._rng, len(x))
        return self._packed(self._model.next_state(self._state(x), params, draw, self._row(t, 1)), len(x))

    def log_transition(self, t: int, before: np.ndarray, x: np.ndarray, theta: Theta = None) -> np.ndarray:
        """The log density of each state `x` in row t, given the state `before` it. Either may be one state for all."""
        before, x = np.broadcast_arrays(np.atleast_2d(before), np.atleast_2d(x))
        params = self._params(theta, len(x))
        return log_transition(self._model, self._row(t, 1), self._state(before), self._state(x), params)

    def expected(self, t: int, x: np.ndarray, theta: Theta = None) -> np.ndarray:
        """`step` with each random draw at its mean, as an auxiliary filter looks ahead."""
        params = self._params(theta, len(x))
        return self._packed(self._model.next_state(self._state(x), params, Expected(), self._row(t, 1)), len(x))

    def weigh(self, t: int, x: np.ndarray, theta: Theta = None) -> np.ndarray:
        """The log density of row t's data, and of any survey then, given each state. It is zero at a gap."""
        model, state, params, total = self._model, self._state(x), self._params(theta, len(x)), np.zeros(len(x))
        if model.observed.informed[self._row(t)]:
            total += model.state_log_likelihood(t, state, params).sum(axis=0)
        return total + model.survey_log_likelihood(t, state, params)

    def moments(self, t: int, x: np.ndarray, theta: Theta = None) -> tuple[np.ndarray, np.ndarray]:
        """The mean and SD of row t's data given each state, as particles × columns. Exact for normal errors."""
        observed = self._model.observed
        mean, sd = observed.count_moments(self._row(t), observed.signals(self._state(x)), self._params(theta, len(x)))
        return mean.T.copy(), sd.T.copy()

    def observed(self, t: int, x: np.ndarray, theta: Theta = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All that `weigh` uses in row t, as normal measurements: their values, and then as `moments` gives them.

        Surveys come last. The SDs allow for any power on the likelihood.
        """
        model, used = self._model, self.used[self._row(t)]
        mean, sd = (part[:, used] for part in self.moments(t, x, theta))
        values, means, sds = [model.observed.counts.values[t, used]], [mean], [sd / np.sqrt(model.power)]
        params = self._params(theta, len(x))
        for survey, signal in model.surveys_at(t, self._state(x), params):
            mean, sd = survey.count_moments(t, signal, params)
            values.append(survey.counts.values[t])
            means.append(mean.T)
            sds.append(sd.T)
        return np.hstack(values), np.hstack(means), np.hstack(sds)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """States or paths with their counts made whole and not negative, as `step` needs after any arithmetic."""
        model = self._model
        counts = [model.whole_numbers and k not in model.real_classes for k in range(model.sizes[0])]
        return np.where(np.repeat(counts, len(model.counts.regions)), np.rint(x).clip(min=0), x)

    def quantities(self, x: np.ndarray, theta: Theta = None) -> dict[str, np.ndarray]:
        """What outputs report of each state, by name: a vector, or particles × regions if there are several."""
        path = stack(self._model.track(self._state(x)))[None]
        reported = self._model.quantities(path, self._params(theta, len(x)))
        by_region = {name: np.broadcast_to(values, path[:, 0].shape)[0].T for name, values in reported.items()}
        return {name: (values if values.shape[1] > 1 else values[:, 0]).copy() for name, values in by_region.items()}

    def draws(self, theta: Theta, paths: np.ndarray, log_weight: np.ndarray | None = None) -> Sample:
        """What to return as `draws` so that a fit has its states too. `paths` is draws × rows × the state."""
        size, paths = len(paths), np.asarray(paths, float)
        weights = np.zeros(size) if log_weight is None else np.asarray(log_weight, float)
        if paths.shape[1:2] != (len(self.times),) or weights.shape != (size,):
            raise InputError(f"paths must be draws × {len(self.times)} rows × the state, with a log weight each.")
        tracked = np.stack([stack(self._model.track(self._state(x))) for x in paths.swapaxes(0, 1)])
        matrix = np.broadcast_to(self._matrix(theta), (len(self._priors.labels), size))
        return Sample(matrix, tracked, stack(self._state(paths[:, -1])), weights, np.arange(size))

    def filters(self, theta: np.ndarray, particles: int, rows: int | None = None) -> Filters:
        """A bootstrap filter for each row of `theta`, run through the first `rows` of the data, or all.

        Regions that are independent given the parameters are filtered apart, which takes far fewer particles.
        """
        rows = len(self.times) if rows is None else self._row(rows - 1) + 1
        return Filters.run(self._model, self._matrix(theta), particles, rows, self._rng)

    def extended(self, filters: Filters) -> Filters:
        """The same filters, run through one more row."""
        return filters.extended(self._model, self._rng)

    def theta(self, holder: Filters | Sample) -> np.ndarray:
        """The parameters of some filters or draws."""
        return holder.theta[self._free].T

    def proposal(self, theta: np.ndarray, log_weight: np.ndarray | None = None) -> ParameterProposal:
        """A distribution fitted to these draws, in coordinates that straighten any ridge that the model knows of."""
        space = PartlyFixed(self._model, free=self) if self._held else Space(self._model)
        return ParameterProposal.fitted(
            space, theta, np.zeros(len(theta)) if log_weight is None else log_weight, self._rng
        )

    def _row(self, t: int, first: int = 0) -> int:
        if not first <= t < len(self.times):
            raise InputError(f"t must be a row from {first} to {len(self.times) - 1}, not {t}.")
        return t

    def _state(self, x: np.ndarray) -> State:
        shape = self._model.sizes[0], len(self._model.counts.regions)
        if np.shape(x)[1:] != (shape[0] * shape[1],):
            raise InputError(f"A state is particles × {shape[0] * shape[1]}, as `start` gives it, not {np.shape(x)}.")
        return list(np.ascontiguousarray(np.transpose(x), float).reshape(*shape, len(x)))

    def _packed(self, state: State, size: int) -> np.ndarray:
        """A transposed view, so that the next call finds each class contiguous, as model code runs fastest."""
        x = np.empty((len(state), len(self._model.counts.regions), size))
        for row, values in zip(x, state, strict=True):
            row[...] = values
        return x.reshape(-1, size).T

    def _params(self, theta: Theta, size: int) -> Params:
        matrix = self._matrix(theta)
        if matrix.shape[1] not in (1, size):
            raise InputError(f"theta has values for {matrix.shape[1]:,} particles, and there are {size:,}.")
        return self._model.params(matrix)

    def _matrix(self, theta: Theta) -> np.ndarray:
        """As `Priors` holds parameters, with the fixed ones filled in."""
        rows: dict[int, Any] = {0: 0.5} if self.names == [SPARE.symbol] else dict(self._held)
        if isinstance(theta, Mapping):
            for name, values in theta.items():
                rows |= dict.fromkeys(self._rows_of(name, values), values)
        elif theta is not None:
            rows |= zip(self._free, self._columns(theta), strict=True)
        if missing := [name for row, name in zip(self._free, self.names, strict=True) if row not in rows]:
            raise InputError(
                f"There is no value for {', '.join(missing)}. Pass `theta`, as from `task.model.prior`, or fix them."
            )
        matrix = np.empty((len(rows), max(np.size(values) for values in rows.values())))
        for row, values in rows.items():
            matrix[row] = values
        return matrix

    def _rows_of(self, name: str, values: Any) -> list[int]:
        if name in self.fixed and name not in self._priors.labels:
            if np.all(values == self.fixed[name]):
                return []
        elif rows := rows_of(self._model, name):
            return rows
        raise InputError(f"The model itself fixes {name}, so `theta` cannot change it.")

    def _columns(self, values: np.ndarray) -> np.ndarray:
        if np.ndim(values) not in (1, 2) or np.shape(values)[-1] != len(self.names):
            raise InputError(f"theta needs a column for each of {self.names}, not the shape {np.shape(values)}.")
        return np.transpose(values)

    def _by_column(self, method: str, values: np.ndarray) -> np.ndarray:
        columns = zip(self._distributions, self._columns(values), strict=True)
        changed = [getattr(one, method)(np.asarray(column, float)) for one, column in columns]
        return np.reshape(changed, np.shape(values)[::-1]).T


# What an algorithm is given.

# A prime, and the largest seed that R takes.
SEEDS = 2**31 - 1
# Between the seeds of consecutive runs. It is large, so that an algorithm may use seed + 1, seed + 2 and so on.
SEED_STRIDE = 1_327_217_885
ITERATIONS = 1000


@dataclass(frozen=True, eq=False)
class Task:
    """One run's work.

    data: rows × columns, with NaN for a gap.
    parameters: the fixed values, by the names that outputs give them. `model.names` lists the others.
    particles: how many to use.
    rng: this run's own random numbers, which `model` draws from too.
    seed: this run's own seed, for code that has another generator.
    model: the model, on arrays of particles.
    settings: in a study, the method's own keys, such as a tuning constant.
    iterations: how many a Markov chain should make.
    start: for a kernel that is being validated, the exact draw to move, by labels such as sigma and state_3.
    """

    data: np.ndarray
    parameters: dict[str, float]
    particles: int
    rng: np.random.Generator
    seed: int
    model: ParticleModel
    settings: dict[str, Any] = field(default_factory=dict)
    iterations: int = ITERATIONS
    start: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Model, fixed: Mapping[str, float], particles: int, seed: int, **others: Any) -> "Task":
        """`seed` is the task's own, as a message about a failed run gives it. The `others` are its last fields."""
        rng = generator(seed)
        on_particles = ParticleModel(model, fixed, rng)
        data = model.observed.counts.values.astype(float)
        return cls(data, dict(on_particles.fixed), particles, rng, seed, on_particles, **others)


def run_seed(seed: int, run: int) -> int:
    """No two runs of a job share one."""
    return (_first_seed(seed) + run * SEED_STRIDE) % SEEDS


@cache
def _first_seed(seed: int) -> int:
    return int(generator(seed).integers(SEEDS))
