"""The regressions that ABC learns from simulations. Rows are simulations."""

from dataclasses import dataclass

import numpy as np

# Adam's settings: the rows in a step; its rate, which rises over the first steps and then falls to zero; how quickly
# its two averages forget; and the weight decay.
BATCH, RATE, WARM_UP, FORGET, FORGET_SQUARES, DECAY = 256, 0.004, 30, 0.1, 0.01, 0.05
# The held-out rows are scored so many times in training, which costs little beside it.
CHECKS = 20
# The predicted SD stays within e to this power of the targets' own.
LARGEST_LOG_SD = 4.0


def held_out(rows: int) -> int:
    """How many of the last rows a network is not trained on."""
    return min(rows // 10 + 1, 10_000)


@dataclass(frozen=True, eq=False)
class Linear:
    """(x − centre) @ slopes + level."""

    centre: np.ndarray
    slopes: np.ndarray
    level: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre.astype(x.dtype)) @ self.slopes.astype(x.dtype) + self.level.astype(x.dtype)

    @classmethod
    def fitted(cls, x: np.ndarray, y: np.ndarray) -> "Linear":
        """Least squares, with just enough ridge to allow constant and repeated columns."""
        centre, level = x.mean(axis=0, dtype=float), y.mean(axis=0, dtype=float)
        centred = x - centre
        gram = centred.T @ centred
        gram += np.diag(1e-6 * np.diag(gram) + 1e-6)
        return cls(centre, np.linalg.solve(gram, centred.T @ (y - level)), level)

    @classmethod
    def whitening(cls, x: np.ndarray, leading: int | None = None) -> "Linear":
        """To uncorrelated columns of SD 1: the `leading` principal components, or those most like x's own."""
        centre, sd = x.mean(axis=0, dtype=float), x.std(axis=0, dtype=float) + 1e-6
        scaled = (x - centre) / sd
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(x))
        slopes = axes / np.sqrt(variances.clip(0) + 1e-6) / sd[:, None]
        return cls(centre, slopes @ axes.T if leading is None else slopes[:, -leading:], np.zeros(1))


@dataclass(frozen=True, eq=False)
class Network:
    """Two hidden layers that give each target's mean and SD. A layer's last row is its intercept."""

    first: np.ndarray
    second: np.ndarray
    last: np.ndarray

    @classmethod
    def untrained(cls, inputs: int, width: int, targets: int, rng: np.random.Generator) -> "Network":
        """It starts by predicting mean 0 and SD 1."""
        first, second = (rng.standard_normal((n + 1, width), np.float32) / (n + 1) ** 0.5 for n in (inputs, width))
        return cls(first, second, np.zeros((width + 1, 2 * targets), np.float32))

    def hidden(self, x: np.ndarray) -> np.ndarray:
        return self._layers(x)[-1]

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._outputs(self.hidden(x))

    def trained(self, x: np.ndarray, y: np.ndarray, steps: int, rng: np.random.Generator) -> "Network":
        """By Adam on the normal log score. The rows held out choose when to stop."""
        x, y, held = x.astype(np.float32), y.astype(np.float32), len(x) - held_out(len(x))
        weights = [layer.copy() for layer in (self.first, self.second, self.last)]
        moving, best, least = Network(*weights), self, self.loss(x[held:], y[held:])
        drifts, squares = ([np.zeros_like(layer) for layer in weights] for _ in range(2))
        for step in range(1, steps + 1):
            rows = rng.integers(held, size=BATCH)
            rate = RATE * min(step / WARM_UP, 1) * (1 - (step - 1) / steps) * (1 - (1 - FORGET_SQUARES) ** step) ** 0.5
            gradients = moving._gradients(x[rows], y[rows])
            for layer, drift, square, gradient in zip(weights, drifts, squares, gradients, strict=True):
                drift += FORGET * (gradient - drift)
                square += FORGET_SQUARES * (gradient * gradient + 1e-12 - square)
                layer -= rate * (drift / np.sqrt(square) + DECAY * layer)
            if (steps - step) % (steps // CHECKS + 1) == 0 and (loss := moving.loss(x[held:], y[held:])) < least:
                best, least = Network(*(layer.copy() for layer in weights)), loss
        return best

    def _layers(self, x: np.ndarray) -> list[np.ndarray]:
        layers = [x.astype(np.float32, copy=False)]
        for weights in (self.first, self.second):
            total = layers[-1] @ weights[:-1]
            total += weights[-1]
            layers.append(np.maximum(total, 0, out=total))
        return layers

    def _outputs(self, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, spread = np.hsplit(hidden @ self.last[:-1] + self.last[-1], 2)
        return mean, np.exp(spread.clip(-LARGEST_LOG_SD, LARGEST_LOG_SD))

    def loss(self, x: np.ndarray, y: np.ndarray) -> float:
        mean, sd = self(x)
        return float(np.mean(np.square((y - mean) / sd) / 2 + np.log(sd)))

    def _gradients(self, x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        layers = self._layers(x)
        mean, sd = self._outputs(layers[-1])
        miss = (mean - y) / sd
        # Clipped, so that one wild simulation cannot undo the rest.
        slope, gradients = np.hstack([miss / sd, 1 - miss * miss]).clip(-50, 50), []
        for weights, below in zip((self.last, self.second, self.first), layers[::-1], strict=True):
            gradients.append(np.vstack([below.T @ slope, slope.sum(axis=0)]))
            if weights is not self.first:
                slope = (slope @ weights[:-1].T) * (below > 0)
        return gradients[::-1]
