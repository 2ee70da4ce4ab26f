"""The filter's moves as machine code: the model's own year, traced, with each binomial still exact.

From the same particles and generator, each move gives what the plain one gives, to rounding. Only the
draws from the prior are made another way.
"""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sealpop.arguments import warn_unused
from sealpop.kernels.gammas import QuickGammas
from sealpop.kernels.native import compiled
from sealpop.kernels.normals import standard_normal
from sealpop.kernels.resampling import aligned
from sealpop.kernels.symbolic_arrays import symbol_array
from sealpop.kernels.symbols import LEAVES, Program, Untraceable, inputs
from sealpop.kernels.traced_draws import TracedQuantiles, slow_paths
from sealpop.kernels.tracing import CONSTANTS, Layout, Trace, trace
from sealpop.models import Model
from sealpop.models.arrays import Params, State
from sealpop.smc.look_ahead import look_ahead
from sealpop.smc.moves import Moves
from sealpop.smc.settings import FilterSettings

# With fewer particles than this, NumPy is done about as soon as the compiler would be.
WORTH_COMPILING = 50_000
_OWN = threading.local()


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
    """`noise_rows` has, for each year and draw, the regions that get noise of their own: all, or one for all."""

    step: Trace
    ahead: Trace
    bounding: Program
    noise_rows: dict[Any, list[int]]

    @classmethod
    def of(cls, model: Model) -> "FusedMoves":
        classes, _, draws = model.sizes
        regions, years, noise_rows = len(model.counts.regions), range(1, len(model.counts.years)), {}
        layout = Layout(regions, regions if model.moves_together else 1)

        def step(t: int, params: Params, before: State, noise: State) -> list[State]:
            draw = TracedQuantiles(noise)
            state = [np.broadcast_to(symbol_array(x), (regions, 1)) for x in model.next_state(before, params, draw, t)]
            noise_rows[t] = draw.rows
            return [state, model.track(state), [model.state_log_likelihood(t, state, params)]]

        def ahead(t: int, params: Params, before: State) -> list[State]:
            return [[look_ahead(model, t, before, params)]]

        return cls(
            model,
            step=_interleaved(trace(model, step, [classes, draws], years, layout)),
            ahead=trace(model, ahead, [classes], years, layout),
            bounding=_bounding(model),
            noise_rows=noise_rows,
        )

    @property
    def block(self) -> int:
        """There are few temporaries, so it is larger. Rows a multiple of 512 long would compete for cache lines."""
        return super().block // 512 * 1024 + 72

    def prior(self, rng: np.random.Generator) -> np.ndarray:
        return super().prior(QuickGammas(rng.bit_generator))

    def advance(
        self, t: int, theta: np.ndarray, before: np.ndarray, rng: np.random.Generator, into: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        _, regions, size = into.shape
        room = _scratch((self.model.sizes[2], regions * size + 8))
        for row, rows in zip(room, self.noise_rows[t], strict=False):
            standard_normal(rng, (rows, size), row)
        noise = room[:, : regions * size].reshape(len(room), regions, size)
        tracked = aligned((len(self.step.programs[t].outputs[1]) // self.step.layout.width, regions, size))
        by_region = aligned((1, regions, size))
        self._run(self.step, t, theta, [np.broadcast_to(before, into.shape), noise], [into, tracked, by_region])
        return tracked, self._total(by_region[0], t, theta, into[0])

    def look_ahead(self, t: int, theta: np.ndarray, before: np.ndarray) -> np.ndarray:
        by_region = aligned((1, *before.shape[1:]))
        self._run(self.ahead, t, theta, [before], [by_region])
        return self._total(by_region[0], t, theta, before[0])

    def bound(self, unbounded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta, allowed = aligned(unbounded.shape), aligned((1, unbounded.shape[1]))
        compiled(self.bounding, 1)(unbounded, out=[theta, allowed])
        return theta, allowed[0] > 0

    @staticmethod
    def _run(traced: Trace, t: int, theta: np.ndarray, given: list[np.ndarray], out: list[np.ndarray]) -> None:
        layout = traced.layout

        def laid_out(x: np.ndarray, copy: bool | None = None) -> np.ndarray:
            return x.reshape(len(x) * layout.width, 1, layout.groups, x.shape[-1], copy=copy)

        slow_paths()
        kernel = compiled(traced.programs[t], CONSTANTS + 1 + len(given), (CONSTANTS,))
        arrays = *layout.parameters(theta), traced.constants[t], *map(laid_out, given)
        kernel(*arrays, out=[laid_out(x, copy=False) for x in out])


def _scratch(shape: tuple[int, ...]) -> np.ndarray:
    """The same memory each time: the system is slow to hand out megabytes afresh."""
    size = math.prod(shape)
    if len(getattr(_OWN, "room", ())) < size:
        _OWN.room = aligned((size,))
    return _OWN.room[:size].reshape(shape)


def _interleaved(traced: Trace) -> Trace:
    """Each step as early as it can be, so that the processor works on several draws at once."""
    done = {}
    for program in set(traced.programs.values()):
        steps, depth = program.steps, list[int]()
        for op, *args in steps:
            depth.append(0 if op in LEAVES else 1 + max(depth[arg] for arg in args))
        place = {old: new for new, old in enumerate(sorted(range(len(steps)), key=depth.__getitem__))}
        moved = (steps[k] if steps[k][0] in LEAVES else (steps[k][0], *map(place.get, steps[k][1:])) for k in place)
        done[program] = Program(tuple(moved), tuple(tuple(place[k] for k in group) for group in program.outputs))
    return replace(traced, programs={t: done[program] for t, program in traced.programs.items()})


def _bounding(model: Model) -> Program:
    priors = model.priors
    try:
        theta = priors.bound(symbol_array(inputs(0, len(priors.labels)))[:, None])
        return Program.of(theta[:, 0], priors.allows(theta))
    except Exception as error:  # A user's own prior may fail on symbols in any way.
        raise Untraceable(f"its priors do not compile ({error})") from None
