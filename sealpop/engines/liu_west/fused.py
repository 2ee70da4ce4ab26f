"""The filter's moves as machine code: the model's own year, traced, with each binomial still exact.

From the same noise it gives the particles that the plain `Moves` give, to rounding.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sealpop.arguments import warn_unused
from sealpop.compiler.native import LANES, compiled
from sealpop.compiler.program import Program
from sealpop.compiler.symbols import Untraceable, symbol_array
from sealpop.compiler.traced_draws import TracedQuantiles, slow_paths
from sealpop.compiler.tracing import CONSTANTS, Layout, Trace, trace, trace_rows
from sealpop.engines.liu_west.blocks import safe_starts
from sealpop.engines.liu_west.chunks import Calls, Room, run_year
from sealpop.engines.liu_west.look_ahead import look_ahead
from sealpop.engines.liu_west.moves import Moves, Particles
from sealpop.engines.liu_west.smoothing import Kernel
from sealpop.filter_settings import FilterSettings
from sealpop.models import Model
from sealpop.models.arrays import Array, Params, State
from sealpop.montecarlo.gammas import QuickGammas

# With fewer particles than this, NumPy is done about as soon as the compiler would be.
WORTH_COMPILING = 50_000
# A chunk's arrays hold about this many numbers in all.
CHUNK_NUMBERS = 50_000
# Several vectors at once, so that no step need wait for the one before.
WIDE = 4 * LANES


def moves_for(model: Model, settings: FilterSettings, note: Callable[[str], None] = lambda text: None) -> Moves:
    """The fastest moves that serve. `note` hears why, if the model's code cannot be compiled."""
    if settings.integrate_precision:
        plain, model = model, model.integrated()
        if model is plain and not model.filter_defaults.get("integrate_precision"):
            warn_unused(["integrate_precision"], "on a model with no free precision")
    if settings.binomial == "compiled" and settings.particles >= WORTH_COMPILING and len(model.counts.years) > 2:
        try:
            return FusedMoves.of(model)
        except Untraceable as reason:
            note(f"The filter runs this model in NumPy, which is slower, because {reason}.")
    return Moves(model, settings.binomial)


@dataclass(frozen=True, eq=False, kw_only=True)
class FusedMoves(Moves):
    step: Trace
    ahead: Trace
    bounding: Program

    @classmethod
    def of(cls, model: Model) -> "FusedMoves":
        classes, _, draws = model.sizes
        regions, years = len(model.counts.regions), range(1, len(model.counts.years))

        def step(t: int, params: Params, before: State, noise: State) -> list[State]:
            drawn = model.next_state(before, params, TracedQuantiles(noise), t)
            state = [np.broadcast_to(symbol_array(x), (regions, 1)) for x, _ in zip(drawn, before, strict=True)]
            fit = np.where(np.isnan(state[0]), state[0], model.state_log_likelihood(t, state, params))
            return [state, model.track(state), [fit]]

        def ahead(t: int, params: Params, before: State) -> list[State]:
            return [[look_ahead(model, t, before, params)]]

        layout = Layout(regions, regions if model.moves_together else 1)
        traces = trace(model, step, [classes, draws], years, layout), trace(model, ahead, [classes], years, layout)
        return cls(model, step=traces[0], ahead=traces[1], bounding=_bounding(model))

    def prior(self, rng: np.random.Generator) -> np.ndarray:
        return super().prior(QuickGammas(rng.bit_generator))

    def advance(
        self, t: int, particles: Particles, parents: np.ndarray, kernel: Kernel | None, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        model, theta, state = self.model, particles.theta, particles.state
        smooths, looks = kernel is not None, t > 1 and model.observed.informed[t + 1 : t + 2].any()
        room, unwanted = self._room(t, smooths), np.empty(0, np.int64)
        calls = Calls(
            bound=_call(self.bounding, [room.unbounded], [room.theta, room.allowed]) if smooths else unwanted,
            step=_year_call(self.step, t, room, [room.before, room.noise], [room.after, room.tracked, room.fit]),
            ahead=_year_call(self.ahead, t + 1, room, [room.after], [room.ahead]) if looks else unwanted,
        )
        starts = safe_starts(parents, room.before.shape[1])
        seeds = rng.bit_generator.random_raw((len(starts), len(room.noise), 2))
        smoothing = (theta, theta, 1.0) if kernel is None else (kernel.root, kernel.offset, kernel.shrinkage)
        unbounded = theta if particles.unbounded is None else particles.unbounded
        tracked, (fit, ahead) = (
            np.empty((len(room.tracked), len(parents)), model.path_type),
            np.empty((2, len(parents))),
        )
        rows = state.reshape(-1, len(parents), copy=False)
        run_year(room, calls, starts, seeds, parents, smoothing, (theta, unbounded, rows), (tracked, fit, ahead))

        particles.ahead = ahead if looks else None
        return tracked.reshape(-1, *state.shape[1:]), fit

    def _room(self, t: int, smooths: bool) -> Room:
        (classes, _, draws), layout, parameters = self.model.sizes, self.step.layout, len(self.model.priors.labels)
        rows = dict.fromkeys(("before", "after"), classes * layout.regions)
        rows |= {"tracked": len(self.step.programs[t].outputs[1]) * layout.groups}
        rows |= dict.fromkeys(("fit", "ahead"), layout.regions) | {"allowed": 1}
        rows |= dict.fromkeys(("inherited", "unbounded", "theta"), parameters)
        rows["noise"] = max(draws * layout.regions + parameters * smooths, 1)
        # An odd multiple, so that rows do not compete for the same few lines of cache.
        size = WIDE * (max(CHUNK_NUMBERS // (WIDE * sum(rows.values())), 2) | 1)
        return Room(**{name: _aligned(count * size).reshape(count, size) for name, count in rows.items()})


def _aligned(size: int) -> np.ndarray:
    """Starting on a line of cache: a vector that straddles two costs double."""
    room = np.empty(size + LANES)
    return room[-room.ctypes.data % (8 * LANES) // 8 :][:size]


def _year_call(traced: Trace, t: int, room: Room, given: list[np.ndarray], out: list[np.ndarray]) -> np.ndarray:
    layout = traced.layout

    def laid_out(x: np.ndarray) -> np.ndarray:
        classes = len(x) // layout.regions
        return x[: classes * layout.regions].reshape(classes * layout.width, 1, layout.groups, x.shape[1])

    slow_paths()
    arrays = [*layout.parameters(room.theta), traced.constants[t], *map(laid_out, given)]
    return _call(traced.programs[t], arrays, [laid_out(x) for x in out], (CONSTANTS,))


def _call(
    program: Program, given: list[np.ndarray], out: list[np.ndarray], uniform: tuple[int, ...] = ()
) -> np.ndarray:
    """The compiled program's address, and the table that `sealpop.compiler.llvm` describes."""
    arrays = [x if x.ndim == 4 else x[:, None, None] for x in (*given, *out)]
    table = [compiled(program, len(given), uniform, WIDE).address, *arrays[-1].shape[1:]]
    for x in arrays:
        table += x.ctypes.data, x.strides[0], 0, x.strides[2] * (x.shape[2] > 1)
    return np.array(table, np.int64)


def _bounding(model: Model) -> Program:
    def bounded(unbounded: np.ndarray) -> list[Array]:
        theta = model.priors.bound(unbounded)
        return [theta, model.priors.allows(theta)]

    return trace_rows(bounded, len(model.priors.labels))
