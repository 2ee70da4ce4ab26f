"""ABC's summaries, the pilot rounds that learn them, and the regression adjustment."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, get_args

import numpy as np
from scipy.special import ndtr

from sealpop.engines.abc.features import (
    LARGEST,
    MOST_WINDOWS,
    SPAN,
    Features,
    Linear,
    Network,
    OwnSummaries,
    Scale,
    Simulated,
    course,
    errors_from,
    held_out,
    normal_scores,
    own_features,
    roughness,
    simulate,
    space_of,
)
from sealpop.errors import FitError
from sealpop.models import Model
from sealpop.runs.folder import Arrays
from sealpop.smc.mixture import Mixture
from sealpop.smc.resampling import systematic
from sealpop.smc.weights import Weights

# The summaries that ABC matches: regression estimates of the particle from the data (Fearnhead and Prangle 2012).

# Of the network's hidden layers. It only corrects a linear regression, so it can be small.
WIDTH = 64
# The network sees the linear estimates and this many principal components of the features.
COMPONENTS = 12


@dataclass(frozen=True, eq=False)
class Regressor:
    """A linear regression on all the features, and a network that corrects it and says how sure it is.

    `residual` whitens the linear regression's errors, and `standard` the errors that remain. `loss` is the
    normal log score for each summary, on simulations held out from the network.
    """

    scale: Scale
    linear: Linear
    components: Linear
    estimates: Scale
    residual: np.ndarray
    network: Network
    standard: np.ndarray
    loss: np.ndarray

    @classmethod
    def learned(cls, features: np.ndarray, particles: np.ndarray, steps: int, rng: np.random.Generator) -> "Regressor":
        scale = Scale.fitted(features)
        x = scale(features)
        linear, components = Linear.fitted(x, particles), Linear.whitening(x, COMPONENTS)
        first = linear(x)
        estimates, residual = Scale.fitted(first), Linear.whitening(particles - first).slopes
        inputs, targets = np.hstack([estimates(first), components(x)]), (particles - first) @ residual
        network = Network.untrained(inputs.shape[1], WIDTH, targets.shape[1], rng).trained(inputs, targets, steps, rng)
        standard = Linear.whitening((targets - network(inputs)[0]) @ np.linalg.inv(residual)).slopes
        held = slice(-held_out(len(x)), None)
        loss = network.loss(inputs[held], targets[held]) - np.linalg.slogdet(residual)[1] / len(residual)
        return cls(scale, linear, components, estimates, residual, network, standard, np.array(loss))

    def __call__(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The estimated particles; and the SDs of their errors, along the axes of `residual`."""
        x = self.scale(features)
        first = self.linear(x)
        correction, sd = self.network(np.hstack([self.estimates(first), self.components(x)]))
        return first + correction @ np.linalg.inv(self.residual), sd


@dataclass(frozen=True, eq=False)
class Refit:
    """More features: a `first` estimate of the particle, the course that it predicts, and the roughness about that.

    No small network finds the shape of a model's trajectories as well as the model draws them.
    """

    features: Features
    first: Regressor
    errors: Linear

    @classmethod
    def learned(cls, summaries: "Summaries", table: Simulated) -> "Refit":
        model, features = summaries.model, summaries.features
        assert features is not None
        counts, true = (features.scaled(model, x) for x in (table.counts, table.true))
        predicted = features.scaled(model, course(model, summaries.estimator(summaries.describe(table))[0].T))
        return cls(features, summaries.estimator, errors_from(np.hstack([counts, predicted]), counts - true))

    def __call__(self, model: Model, counts: np.ndarray, described: np.ndarray) -> np.ndarray:
        estimates = self.first(described)[0]
        predicted = self.features.scaled(model, course(model, estimates.T))
        errors = self.errors(np.hstack([self.features.scaled(model, counts), predicted]))
        return np.hstack([estimates, predicted, roughness(model, errors)], dtype=np.float32)


@dataclass(frozen=True, eq=False)
class Summaries:
    """Learned for one model from `features`, or else from the user's own; and from the surveys in either case."""

    model: Model
    own: OwnSummaries | None
    features: Features | None
    estimator: Regressor
    refit: Refit | None = None

    def describe(self, simulated: Simulated) -> np.ndarray:
        return describe(self.model, self.own, self.features, simulated.counts, simulated.misses, self.refit)

    @property
    def real_counts(self) -> np.ndarray:
        return np.where(self.model.observed.in_likelihood, self.model.observed.counts.values, 0)[..., None].astype(
            np.float32
        )

    @cached_property
    def real(self) -> np.ndarray:
        """The real data's features, as one row."""
        misses = np.zeros((len(self.model.surveys), 1))
        return describe(self.model, self.own, self.features, self.real_counts, misses, self.refit)

    def gaps(self, described: np.ndarray) -> np.ndarray:
        """(simulation, summary): its summaries less the real ones, in independent standard errors."""
        sound = defined(described)[:, None]
        estimates = self.estimator(np.where(sound, described, self.real))[0]
        return np.where(sound, (estimates - self.estimator(self.real)[0]) @ self.estimator.standard, LARGEST)


def describe(
    model: Model,
    users: OwnSummaries | None,
    features: Features | None,
    counts: np.ndarray,
    misses: np.ndarray,
    refit: Refit | None,
) -> np.ndarray:
    """(simulation, feature)."""
    parts = [misses.T]
    if users is not None:
        parts.append(own_features(users, model, counts))
    if features is not None:
        parts.append(features(model, counts))
    described = np.hstack(parts, dtype=float if users else np.float32)
    return np.hstack([described, refit(model, counts, described)]) if refit else described


def defined(described: np.ndarray) -> np.ndarray:
    """Which simulations have features that are numbers. The others cannot match the real data, which do."""
    return (np.abs(described) < LARGEST).all(axis=1)


# Rounds of simulations that close in on the data, each learning better summaries than the last.
#
# A round keeps simulations in proportion to prior/proposal times a kernel on the last round's summaries.
# That kernel depends on the simulated data alone, so a regression on what is kept still estimates the
# posterior mean under the whole prior: the real data only choose where to learn.

# The simulations that each round keeps, and its kernel's width as a multiple of the last one's in a run.
ROUNDS = ((8000, 2.7), (8000, 2.7), (12_000, 2.3), (16_000, 2.0), (24_000, 1.7))
# Of training, in each round.
STEPS_PER_ROW = 0.1
WINDOW_STEPS = 2500
# Simulations made at once, and the fewest that any regression can be fitted to.
BATCH, FEWEST_KEPT = 4000, 50
# The next proposal is fitted to so many, which are plenty for a mixture.
PROPOSAL_ROWS = 5000
# A round gives up after this many simulations for each that it wants to keep.
MOST_TRIES = 6
# Windows cost more than the simulations. They stay if, in the second round, they narrow errors by this share.
WINDOW_GAIN = 0.03
# Multiples of the width aimed at, among which a round chooses.
STRETCHES = np.geomspace(0.8, 30, 33)


@dataclass(frozen=True, eq=False)
class Round:
    """What a round leaves: summaries, and a proposal that suits a kernel of this `width` on them."""

    summaries: Summaries
    proposal: Mixture
    width: float


def gather(model: Model, last: Round | None, rows: int, rng: np.random.Generator) -> tuple[Simulated, float]:
    """An equally weighted table of up to about `rows` simulations near the data; and the kernel's width.

    That is whichever width keeps the most of the first batch. The first round keeps the whole prior.
    """
    space, proposal = space_of(model), last.proposal if last else Mixture.prior()
    widths, size, parts = STRETCHES * last.width if last else [np.inf], min(BATCH, 2 * rows), list[Simulated]()
    while sum(map(len, parts)) < rows and len(parts) * size < MOST_TRIES * rows:
        particle = proposal.sample(space, size, rng)
        batch = simulate(model, particle, rng)
        with np.errstate(all="ignore"):
            log_ratio = batch.log_prior - proposal.log_density(particle, space.to_point(particle)[1])
        log_ratio[~np.isfinite(log_ratio)] = -np.inf
        if log_ratio.max() == -np.inf:
            raise FitError("Every simulation was infinite or undefined. Check the model's draws against its priors.")
        distance = np.square(last.summaries.gaps(last.summaries.describe(batch))).sum(axis=1) / 2 if last else 0.0
        options = {width: _trimmed(log_ratio - distance / width**2) for width in widths}
        width, weights = max(options.items(), key=lambda option: option[1].ess)
        widths = [width]
        parts.append(batch.take(rng.permutation(systematic(weights.normalised, round(weights.ess), rng))))
    return Simulated.join(parts), float(width)


def _trimmed(log_weights: np.ndarray) -> Weights:
    """At √n times the mean, so that one lucky simulation cannot take the table."""
    return Weights(np.minimum(log_weights, Weights(log_weights).log_sum - np.log(len(log_weights)) / 2))


def learn(
    model: Model,
    users: OwnSummaries | None,
    features: Features | None,
    table: Simulated,
    width: float,
    rng: np.random.Generator,
    refit: Refit | None = None,
) -> Round:
    features = features and features.refitted(model, table)
    described = describe(model, users, features, table.counts, table.misses, refit)
    described, particles = described[defined(described)], table.particle.T[defined(described)]
    if len(particles) < FEWEST_KEPT:
        raise FitError(
            f"Only {len(particles)} simulations were near the data and had summaries that are numbers, so ABC cannot "
            f"learn from them: it needs {FEWEST_KEPT}. Check the data against the priors, fit fewer regions, or try "
            f"{2 * FEWEST_KEPT // max(len(particles), 1)} times the --particles."
        )
    steps = int(STEPS_PER_ROW * len(particles)) + 100
    summaries = Summaries(model, users, features, Regressor.learned(described, particles, steps, rng), refit)
    gaps, particles = summaries.gaps(described[:PROPOSAL_ROWS]), particles[:PROPOSAL_ROWS]
    particles = particles + (_narrowed(gaps, width) - gaps) @ np.linalg.inv(summaries.estimator.standard)
    proposal = Mixture.fitted(particles.T, np.full(len(particles), 1 / len(particles)), rng)
    return Round(summaries, proposal, width)


def _narrowed(gaps: np.ndarray, width: float) -> np.ndarray:
    """Moved to where a kernel of this width would leave them, if they were normal. Reweighting would leave too few."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(gaps.T)))
    kept, centre = 1 / (1 + variances.clip(0) / width**2), gaps.mean(axis=0)
    return ((gaps - centre) @ axes * np.sqrt(kept) + centre @ axes * kept) @ axes.T


def pilot(
    model: Model, users: OwnSummaries | None, effort: float, width: float, rng: np.random.Generator
) -> Iterator[Round]:
    """The rounds that all runs share. `width` is that of the runs' kernel, and `effort` scales the work."""
    last, features = None, None
    for number, (rows, stretch) in enumerate(ROUNDS):
        table = gather(model, last, int(effort * rows), rng)[0]
        if number == 0 and users is None:
            features = Features.untrained(model, table, rng)
        if features and features.windows:
            features = replace(
                features, windows=features.windows.trained(model, table, int(effort * WINDOW_STEPS), rng)
            )
        last = learn(model, users, features, table, stretch * width, rng)
        if features and number == 1:
            plain = learn(model, users, replace(features, windows=None), table, stretch * width, rng)
            if plain.summaries.estimator.loss < last.summaries.estimator.loss + WINDOW_GAIN:
                last = plain
        features = last.summaries.features
        yield last


def packed(last: Round) -> Arrays:
    """For a checkpoint, which holds arrays alone."""
    summaries = last.summaries
    parts = {"features": summaries.features, "estimator": summaries.estimator, "proposal": last.proposal}
    return {"width": np.array(last.width)} | dict(chain(*(_flat(name, part) for name, part in parts.items())))


def unpacked(arrays: Arrays, model: Model, users: OwnSummaries | None) -> Round:
    summaries = Summaries(model, users, _nested(Features, "features", arrays), _nested(Regressor, "estimator", arrays))
    proposal = {key.removeprefix("proposal."): values for key, values in arrays.items()}
    return Round(summaries, Mixture.restored(proposal), float(arrays["width"]))


def _flat(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if is_dataclass(value):
        for part in fields(value):
            yield from _flat(f"{name}.{part.name}", getattr(value, part.name))
    elif value is not None:
        yield name, value


def _nested(kind: Any, name: str, arrays: Arrays) -> Any:
    if not any(key.startswith(f"{name}.") for key in arrays):
        return arrays.get(name)
    kind = (*get_args(kind), kind)[0]  # Of `X | None`, X.
    return kind(**{part.name: _nested(part.type, f"{name}.{part.name}", arrays) for part in fields(kind)})


# The regression adjustment: moves each accepted simulation to where it would be had its data been the real ones.

# A state's local regression uses this share of the table, and at least this many simulations.
NEAR_SHARE = 0.15
FEWEST_NEAR = 400
# Where windows help, a network reads this many years about each state.
STATE_SPAN = 13
STATE_STEPS = 16_000


def adjusted_parameters(summaries: Summaries, accepted: Simulated) -> tuple[np.ndarray, np.ndarray]:
    """`theta`, adjusted in mean and spread (Blum and François 2010); and which of them the prior allows."""
    estimator, described = summaries.estimator, summaries.describe(accepted)
    (estimates, sds), (estimate, sd) = estimator(described), estimator(summaries.real)
    errors = (accepted.particle.T - estimates) @ estimator.residual / sds
    # The network has not seen these simulations, so a linear fit to them finds what it has wrong.
    gaps = summaries.gaps(described)
    errors -= gaps @ Linear.fitted(gaps, errors).slopes
    particles = estimate + errors * sd @ np.linalg.inv(estimator.residual)
    point, log_prior = space_of(summaries.model).to_point(particles.T)
    return point[: len(summaries.model.priors.labels)], log_prior > -np.inf


def adjusted_states(
    summaries: Summaries, table: Simulated, accepted: Simulated, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The paths and last states, by regressions on the simulations in `table`.

    Each result becomes the nearest value that its series took in any simulation. So a state keeps its
    support, and whole numbers stay whole, with no word from the model.
    """
    known = summaries.describe(table)
    table = table.take(np.flatnonzero(defined(known)))
    size, both = len(table), Simulated.join([table, accepted])
    # In every array of inputs, the table comes first, then the accepted simulations, and the real data last.
    described = np.vstack([known[defined(known)], summaries.describe(accepted), summaries.real])
    gaps = summaries.gaps(described).astype(np.float32)
    shared = np.hstack([summaries.estimator.scale(described), gaps])
    counts = np.concatenate([both.counts, summaries.real_counts], axis=-1)

    # (class, region, year, simulation). The last state's classes are series of one year.
    path, last_state = both.path.transpose(1, 2, 0, 3), both.last_state[:, :, None]
    adjusted = []
    for states in (path, last_state):
        # A window reads a state from the one column that belongs to it.
        one_each = states is path and not summaries.model.other_streams
        windows = summaries.features.windows if summaries.features and one_each else None
        scale = normal_scores if windows else _logged
        scores = np.apply_along_axis(scale, -1, states.reshape(*states.shape[:2], -1)).reshape(states.shape)
        linear = Linear.fitted(shared[:size], scores[..., :size].reshape(-1, size).T)
        means = linear(shared).T.reshape(*states.shape[:3], -1)
        sds = np.ones_like(means)
        if windows:
            inputs = partial(windows.inputs, summaries.model, span=STATE_SPAN)
            means, sds = _by_network(inputs, counts, gaps, means, scores[..., :size], rng)
        moved = np.empty((*states.shape[:3], len(accepted)), states.dtype)
        for series in np.ndindex(states.shape[:2]):
            ordered, marks = np.sort(states[series], axis=None), np.sort(scores[series], axis=None)
            between = (marks[1:] + marks[:-1]) / 2
            for t, of_year in enumerate(scores[series]):
                year, reach = t + len(counts) - states.shape[2], SPAN // 2
                # The user's own summaries are all that is known of the counts.
                nearby = counts[max(year - reach, 0) : year + reach + 1 if summaries.features else 0]
                x = np.hstack([gaps, nearby[:, series[1] :: states.shape[1]].reshape(-1, len(gaps)).T])
                corrected = _locally_adjusted(of_year, means[series][t], sds[series][t], x, size)
                moved[series][t] = ordered[np.searchsorted(between, corrected.astype(between.dtype))]
        adjusted.append(moved)
    # Where a path keeps a class of the state, a forecast must start from that same value.
    for tracked, whole in np.ndindex(len(path), len(last_state)):
        if np.array_equal(path[tracked, :, -1], last_state[whole, :, 0]):
            adjusted[1][whole, :, 0] = adjusted[0][tracked, :, -1]
    return adjusted[0].transpose(2, 0, 1, 3), adjusted[1][:, :, 0]


def _logged(values: np.ndarray) -> np.ndarray:
    """Sizes change by proportions. Anything that can be negative is left as it is."""
    return values if values.min() < 0 else np.log(values + 0.01 * values.mean() + 1e-30)


def _by_network(
    inputs: Callable[[np.ndarray], np.ndarray],
    counts: np.ndarray,
    gaps: np.ndarray,
    linear: np.ndarray,
    scores: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Each state's mean and SD, from the window about it, the summaries and its `linear` prediction."""
    classes, cells = len(scores), counts[..., 0].size

    def rows(some: np.ndarray) -> np.ndarray:
        windows = inputs(counts[..., some])
        summaries = np.broadcast_to(gaps[some, None, None] / 2, (*windows.shape[:3], gaps.shape[1]))
        return np.concatenate([windows, summaries, linear[..., some].T], axis=-1).reshape(len(some) * cells, -1)

    taught = np.arange(min(scores.shape[-1], MOST_WINDOWS // cells + 1))
    x, y = rows(taught), scores[..., taught].T.reshape(-1, classes)
    steps = int(STATE_STEPS * min(scores.shape[-1] / 10_000, 1)) + 1
    network = Network.untrained(x.shape[1], WIDTH, classes, rng).trained(x, y, steps, rng)
    parts = np.array_split(np.arange(len(gaps)), min(counts.size // 10_000 + 1, len(gaps)))
    means, sds = (
        np.vstack(outputs).reshape(linear.T.shape).T for outputs in zip(*(network(rows(p)) for p in parts), strict=True)
    )
    return means, sds


def _locally_adjusted(scores: np.ndarray, means: np.ndarray, sds: np.ndarray, x: np.ndarray, size: int) -> np.ndarray:
    """One state's scores, from the simulations in the table whose predictions are nearest the real one.

    A state can be known well after a large count and hardly at all after a zero, so only those have errors
    of the right shape. The accepted simulations take their quantiles, each by the rank of its own error,
    which keeps the dependence among states and parameters.
    """
    errors = (scores - means[:-1]) / sds[:-1]
    near = np.argsort(np.abs(means[:size] - means[-1]))[: max(int(NEAR_SHARE * size), FEWEST_NEAR)]
    x = np.column_stack([means[near] - means[-1], x[near] - x[-1]])
    local = np.sort(errors[near] - x @ Linear.fitted(x, errors[near]).slopes)
    return means[-1] + sds[-1] * local[(ndtr(normal_scores(errors[size:])) * len(local)).astype(int)]
