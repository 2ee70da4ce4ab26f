"""The summaries that ABC matches: regression estimates of the particle from the data (Fearnhead and Prangle 2012)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sealpop.engines.abc.features import Features, OwnSummaries, Scale, errors_from, own_features, roughness
from sealpop.engines.abc.network import Linear, Network, held_out
from sealpop.engines.abc.simulated import LARGEST, Simulated, course
from sealpop.models import Model

# Of the network's hidden layers. It only corrects a linear regression, so it can be small.
WIDTH = 64
# The network sees the linear estimates and this many principal components of the features.
COMPONENTS = 12


@dataclass(frozen=True, eq=False)
class Estimator:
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
    def learned(cls, features: np.ndarray, particles: np.ndarray, steps: int, rng: np.random.Generator) -> "Estimator":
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
    first: Estimator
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
    """Learned for one model from `features`, or else from the user's `own`; and from the surveys in either case."""

    model: Model
    own: OwnSummaries | None
    features: Features | None
    estimator: Estimator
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
    own: OwnSummaries | None,
    features: Features | None,
    counts: np.ndarray,
    misses: np.ndarray,
    refit: Refit | None,
) -> np.ndarray:
    """(simulation, feature)."""
    parts = [misses.T]
    if own is not None:
        parts.append(own_features(own, model, counts))
    if features is not None:
        parts.append(features(model, counts))
    described = np.hstack(parts, dtype=float if own else np.float32)
    return np.hstack([described, refit(model, counts, described)]) if refit else described


def defined(described: np.ndarray) -> np.ndarray:
    """Which simulations have features that are numbers. The others cannot match the real data, which do."""
    return (np.abs(described) < LARGEST).all(axis=1)
