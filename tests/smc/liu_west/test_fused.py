"""The compiled filter against the plain one, which takes the same noise."""

import copy
import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import stats
from support import SERIES, assert_matches_kalman, seal_model

import sealpop
from sealpop import FilterSettings, FitError, ParticleFilter
from sealpop.models import Process
from sealpop.montecarlo.readings import generator
from sealpop.smc.liu_west import compiled
from sealpop.smc.liu_west.compiled import WORTH_COMPILING, FusedMoves, moves_for
from sealpop.smc.liu_west.moves import Members, Moves, Smoothing
from sealpop.smc.resampling import residual


@dataclass(frozen=True)
class Extra(Process):
    change: object

    def __call__(self, state, params, draw, t):
        return [self.change(state[0], draw, t), *state[1:]]


def with_extra(change):
    model = seal_model(years=6, missing=[3])
    return replace(model, processes=(*model.processes, Extra(change)))


def shortened(name, **options):
    model = sealpop.load_model(name, **options).without_surveys()
    return replace(model, counts=model.counts.head(7))


MODELS = {
    "british": lambda: sealpop.load_model(),
    "movement, with psi integrated out": lambda: shortened("dds").integrated(),
    "harvest": lambda: sealpop.load_model("atlantic"),
    "a shared year effect": lambda: shortened("british", year_effect="shared"),
    "drifting rates": lambda: shortened("drifting"),
    "ricker": lambda: shortened("ricker"),
    "few animals": lambda: with_extra(lambda pups, draw, t: pups + draw.binomial(draw.poisson(0.001 * t * pups), 0.1)),
}


SLOW = ("harvest", "drifting rates", "a shared year effect")


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW)) for n in MODELS])
def test_from_the_same_noise_it_gives_the_plain_filters_particles(name, monkeypatch):
    """Every particle gets the same noise, so the order in which the two take them does not matter."""
    model, rng, size = MODELS[name](), generator(0), 1001
    regions, draws, fused, plain = len(model.counts.regions), model.sizes[2], FusedMoves.of(model), Moves(model)
    ours = plain.first(model.priors.sample(rng, size), rng)[0]
    ours.unbounded = model.priors.unbound(ours.theta)
    theirs, queue, real_year = copy.deepcopy(ours), [], compiled.run_year

    def run_year(room, calls, *rest):
        """The step is made to read its noise from elsewhere."""
        given = np.repeat(noise.reshape(-1, 1), room.noise.shape[1], axis=1)
        step = np.where(calls.step == room.noise.ctypes.data, given.ctypes.data, calls.step)
        real_year(room, calls._replace(step=step), *rest)

    monkeypatch.setattr("sealpop.smc.liu_west.compiled.run_year", run_year)
    monkeypatch.setattr("sealpop.montecarlo.readings.standard_normal", lambda _, shape: shaped(queue.pop(0), shape))
    for t in range(1, len(model.counts.years)):
        noise, parents = rng.normal(size=(draws, regions, 1)), residual(rng.dirichlet(np.ones(size)), size, rng)
        queue[:] = noise
        # The shift takes some seals' parameters out of the truncated prior.
        kernel = Smoothing(0.9, 0.1 * ours.unbounded[:, :1] - 0.05, np.zeros((len(ours.theta),) * 2)) if t % 3 else None
        found = fused.look_ahead(t, ours), *fused.advance(t, ours, parents, kernel, rng), ours.theta, ours.state
        wanted = (
            plain.look_ahead(t, theirs),
            *plain.advance(t, theirs, parents, kernel, rng),
            theirs.theta,
            theirs.state,
        )
        for one, other in zip(found, wanted, strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-7)


def shaped(noise, shape):
    return np.broadcast_to(noise[: shape[0]] if len(shape) > 1 else noise[0], shape).copy()


def test_its_smoothing_keeps_the_spread_and_is_independent_of_the_years_noise():
    model, rng, size = sealpop.linear_gaussian(SERIES), generator(1), 100_000
    start, root = np.zeros((2, size)), np.array([[0.3, 0.0], [0.2, 0.1]])
    particles = Members(model.priors.bound(start), np.zeros((1, 1, size)), start)
    FusedMoves.of(model).advance(
        1, particles, np.arange(size, dtype=np.int32), Smoothing(1.0, np.zeros((2, 1)), root), rng
    )
    shocks = [*np.linalg.solve(root, particles.unbounded), (particles.state[0, 0] - particles.theta[1]) / 0.5]
    assert np.abs(np.cov(shocks) - np.eye(3)).max() < 4.5 * np.sqrt(2 / size)
    assert all(stats.kstest(shock, "norm").pvalue > 1e-4 for shock in shocks)


def test_with_its_own_draws_from_the_prior_it_matches_the_kalman_filter():
    options = {"particles": WORTH_COMPILING, "runs": 16, "discount": 1, "workers": 1}
    assert_matches_kalman(sealpop.fit(sealpop.linear_gaussian(SERIES), engine="liu-west", **options))


def test_a_large_run_is_compiled_and_can_be_sent_to_workers():
    moves = moves_for(seal_model(years=4), FilterSettings())
    assert pickle.loads(pickle.dumps(moves)).step.programs == moves.step.programs


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda pups, draw, t: pups if pups.max() > 5 else 0 * pups, "branches"),
        (lambda pups, draw, t: np.rint(draw.gamma(pups + 1, 1.0)), "draws compile"),
    ],
)
def test_code_that_does_not_compile_runs_in_numpy_with_a_note(change, reason):
    notes = []
    assert type(moves_for(with_extra(change), FilterSettings(), note=notes.append)) is Moves
    assert reason in notes[0]


def test_a_nan_stops_it_with_the_year():
    model = with_extra(lambda pups, draw, t: draw.binomial(pups, 1.5 if t == 3 else 1.0))
    with pytest.raises(FitError, match="In 1987, the state of Orkney is NaN"):
        ParticleFilter(model, FilterSettings(particles=500), moves=FusedMoves.of(model)).finish()
