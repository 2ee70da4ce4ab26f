"""Holds a model's traced code to the same code in NumPy, which is what defines the model."""

from functools import lru_cache

import numpy as np

from sealpop.compiler.program import Program
from sealpop.compiler.symbols import inputs, symbol_array
from sealpop.models import Model
from sealpop.models.arrays import Array, State
from sealpop.models.draws import Relaxed
from sealpop.models.rehearsal import PARTICLES, fixed_stream, rehearse, some_parameters

# The two routes round differently. A difference in meaning is far larger than this.
TOLERANCE = 1e-6


@lru_cache(maxsize=8)
def disagreement(model: Model) -> str:
    """How the two routes differ, in the first, second or last year of a rehearsal; nothing if they agree."""
    theta, regions, (_, *draws) = some_parameters(model), len(model.counts.regions), model.sizes
    done = rehearse(model, theta)
    for place in sorted({0, min(1, len(done.rows) - 1), len(done.rows) - 1}):
        t = done.rows[place]
        noise = fixed_stream(t).standard_normal((draws[t > 0], regions, PARTICLES))
        given = theta, done.states[place - 1], noise
        symbols = [symbol_array(inputs(k, x[..., 0].size)).reshape(*x.shape[:-1], 1) for k, x in enumerate(given)]
        with np.errstate(all="ignore"):
            try:
                rows = [np.broadcast_to(symbol_array(x), (regions, 1))[:, 0] for x in _year(model, t, *symbols)]
            except Exception:  # Tracing will fail too, and say why.
                return ""
            traced = Program.of(*map(list, rows)).on_arrays(*(x.reshape(-1, PARTICLES) for x in given))
            for by_region, wanted in zip(traced, _year(model, t, *given), strict=True):
                found = np.stack([np.broadcast_to(x, PARTICLES) for x in by_region])
                close = np.isclose(found, wanted, TOLERANCE, TOLERANCE) | ~np.isfinite(wanted)
                if not close.all():
                    return f"its traced code and NumPy give different results at time {model.counts.shown[t]}"
    return ""


def _year(model: Model, t: int, theta: Array, before: Array, noise: Array) -> State:
    """The new state, and its log likelihood."""
    params, draw = model.params(theta), Relaxed(list(noise))
    state = model.next_state(list(before), params, draw, t) if t else model.first_state(params, draw)
    return [*state, model.state_log_likelihood(t, state, params)]
