"""Runs a model on fixed noise, and checks its code for the mistakes that would give a wrong answer."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np

from sealpop.data.scripts import failure_of, place_of
from sealpop.errors import InputError, PriorNote
from sealpop.models.arrays import Array, Params, stack
from sealpop.models.draws import Relaxed
from sealpop.models.model import Model
from sealpop.models.priors import SPARE

# A model run once through its years on fixed noise, which shows what its code really does.
#
# Each year starts from a state rounded to about four digits. So rounding errors cannot grow, even in a
# chaotic model, and a rehearsal comes out the same on any machine.

PARTICLES = 24
# A longer series is rehearsed in so many rows, spread from its first to its last.
MOST_ROWS = 500
LEVELS = 4096
# Not a half, so that no round number lies on the edge between two levels.
OFFSET = 0.4817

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
    if isinstance(error, KeyError):
        names = [*(parameter.name for parameter in model.priors.parameters), *model.covariate_values]
        return f"{opening}:{place_of(error)} it reads {error}, and the model has only {', '.join(names)}."
    hint = " For values that change by year, read params['year'] or a covariate, not a table of your own."
    return f"{opening}: {failure_of(error)}{hint if isinstance(error, IndexError) else ''}"


# Checks a model's code for the mistakes that would give a wrong answer in silence, before any fit.

# Saved fits and PyMC models have variables or dimensions with these names.
RESERVED = (
    "age ancestor cell chain count counts diverging draw energy exact_log_weight first_noise last_state log_weight "
    "noise region run sample survey year"
)


def probed[M: Model](model: M) -> M:
    """The model, with any coupling of regions declared. Code that no engine can run rightly is refused."""
    notes, years = [], model.counts.years
    if lost := [survey for survey in model.surveys if survey.year not in years]:
        model = replace(model, surveys=tuple(survey for survey in model.surveys if survey.year in years))
        notes += [
            f"The {survey.year} survey is not used: the counts run from {years[0]} to {years[-1]}." for survey in lost
        ]
    theta = some_parameters(model)
    first = rehearse(model, theta)
    _check_outputs(model, first)
    _check_draws(model, first)
    _check_repeats(model, theta, first)
    _check_particles(model, theta, first)
    notes += [*_unread(model, theta, first), *_about_covariates(model, theta, first)]
    if any(draw.fractional for draw in first.draws):
        notes.append("A binomial draw is given a number of trials that is not whole. Round it with draw.whole.")
    if len(model.counts.regions) > 1 and not model.moves_together and _mixes_regions(model, theta, first):
        model = replace(model, mixes_regions=True)
        notes.append("The model's code mixes regions without declaring it, so they are fitted together.")
    if new := [note for note in notes if note not in model.counts.notes]:
        model = replace(model, counts=replace(model.counts, notes=(*model.counts.notes, *new)))
    return model


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.allclose(a, b, rtol=1e-7, atol=1e-9, equal_nan=True))


def _alike(a: Rehearsal, b: Rehearsal) -> bool:
    same_size = len(a.reported) == len(b.reported) and a.states[0].shape == b.states[0].shape
    return same_size and all(map(_same, [a.regional, *a.reported], [b.regional, *b.reported]))


def _check_outputs(model: Model, first: Rehearsal) -> None:
    names = [*(parameter.symbol for parameter in model.priors.free), *first.quantities]
    for name, values in zip(first.quantities, first.reported, strict=False):
        if values.shape != (len(first.rows), len(model.counts.regions), PARTICLES):
            raise InputError(f"The reported quantity {name!r} must have a value for each time, region and particle.")
    for name in names:
        if name in RESERVED.split() or "/" in name:
            raise InputError(f"{name!r} is a name that saved fits use, or has a / in it. Choose another.")
        if names.count(name) > 1:
            raise InputError(f"{name!r} names both a parameter and a reported quantity. Rename one.")


def _check_draws(model: Model, first: Rehearsal) -> None:
    years, regions = [model.counts.shown[t] for t in first.rows], len(model.counts.regions)
    for t, draw in enumerate(first.draws):
        if t > 1 and draw.used != first.draws[1].used:
            raise _varying(model, f"{first.draws[1].used} at time {years[1]} and {draw.used} at time {years[t]}")
        if regions > 1 and any(np.broadcast(*pair).shape[-2:-1] != (regions,) for pair in draw.arguments):
            raise InputError(
                f"{model.title} makes a draw whose arguments have no region axis, so some engines would share it "
                "between regions and others would not. Add 0 * state[0] to an argument for one draw in each region, "
                "and to share one, keep only [..., :1, :] of the result."
            )


def _varying(model: Model, how: str) -> InputError:
    return InputError(
        f"{model.title} makes a varying number of draws: {how}. Make the same draws in every step, and switch one off "
        "through its arguments, such as a chance of draw.xp.where(test, p, 0.0)."
    )


def _check_repeats(model: Model, theta: np.ndarray, first: Rehearsal) -> None:
    again, params = rehearse(model, theta), model.params(theta)
    with np.errstate(all="ignore"):
        try:
            counts = [model.sample_counts(0, first.states[0][0], params, np.random.default_rng(0)) for _ in range(2)]
        except (ValueError, NotImplementedError):  # Some engines never ask for samples.
            counts = [np.zeros(1)] * 2
    if not (_alike(first, again) and _same(*counts)):
        raise InputError(
            f"{model.title} gives different results from the same noise, so it has randomness outside `draw`, or "
            "remembers earlier calls. Take every random number from `draw` (binomial, poisson, negative_binomial, "
            "normal, student, uniform, gamma...), and in an observation's `sample`, from its `rng`."
        )


def _check_particles(model: Model, theta: np.ndarray, first: Rehearsal) -> None:
    """A particle must do alone what it did among the others. The most extreme are the likeliest not to."""
    size = np.nan_to_num(np.arcsinh(first.states[-1])).sum(axis=(0, 1))
    for k in {int(size.argmin()), int(size.argmax())}:
        alone = rehearse(model, theta[:, [k]], lambda noise, k=k: noise[:, [k]])  # type: ignore[misc]
        if [draw.used for draw in alone.draws] != [draw.used for draw in first.draws]:
            raise _varying(model, "it depends on the state or the parameters")
        if not _same(alone.regional, first.regional[..., [k]]):
            raise InputError(
                f"In {model.name}, one particle's state depends on the other particles, or on randomness outside "
                "`draw`. The last axis holds independent particles: do not sum, average or test over it. A sum over "
                "regions is x.sum(axis=-2, keepdims=True)."
            )


def _differs(first: Rehearsal, model: Model, theta: np.ndarray, without: str | None = None) -> bool:
    try:
        return not _alike(first, rehearse(model, theta, without=without))
    except InputError:
        return True


def _about_covariates(model: Model, theta: np.ndarray, first: Rehearsal) -> list[str]:
    if (covariates := model.covariates) is None:
        return []
    notes = list(covariates.notes)
    for name in covariates.names:
        # Not `replace`, since a model may rightly refuse to be built without it.
        lacking = copy(model)
        vars(lacking)["covariate_values"] = {key: x for key, x in model.covariate_values.items() if key != name}
        if not _differs(first, lacking, theta):
            notes.append(f"Nothing in the model reads the covariate {name}.")
    return notes


def _unread(model: Model, theta: np.ndarray, first: Rehearsal) -> list[str]:
    """Refuses a parameter that the code runs just as well without. One left over from a preset gets a note."""
    notes: list[str] = []
    for parameter in model.priors.parameters if len(model.counts.years) > 1 else ():
        if parameter == SPARE or _differs(first, model, theta, parameter.name):
            continue
        if parameter.symbol not in getattr(model, "description", {}).get("priors", ()):
            raise InputError(
                f"Nothing in {model.name} reads the parameter {parameter.name!r}, so it could not affect the fit. Use "
                "it or remove it. To change an existing parameter's prior, give its name or symbol to with_priors."
            )
        if parameter.distributions:
            notes.append(
                PriorNote(f"Nothing in the model reads {parameter.symbol}, so its posterior is only its prior.")
            )
    return notes


def _mixes_regions(model: Model, theta: np.ndarray, first: Rehearsal) -> bool:
    """Give some regions other noise and parameters, and see whether the rest notice.

    Splitting by each bit of a region's number, both ways round, separates every pair.
    """
    regions, expected = np.arange(len(model.counts.regions)), first.regional
    bits = [(regions >> bit) % 2 == 1 for bit in range(int(regions[-1]).bit_length())]
    for changed in (*bits, *(~one for one in bits)):

        def swapped(x: np.ndarray, changed: np.ndarray = changed) -> np.ndarray:
            return np.where(changed[:, None], np.roll(x, PARTICLES // 2, axis=1), x)

        other = theta.copy()
        for rows in model.priors.rows.values():
            if isinstance(rows, slice) and rows.stop - rows.start == len(regions):
                other[rows] = swapped(theta[rows])
        if not _same(rehearse(model, other, swapped).regional[:, ~changed], expected[:, ~changed]):
            return True
    return False
