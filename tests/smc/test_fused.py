"""The compiled filter against the plain one, which takes the same noise."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
from support import SERIES, assert_matches_kalman, seal_model

import sealpop
from sealpop import FilterSettings, FitError, ParticleFilter
from sealpop.models import Process
from sealpop.smc.fused import WORTH_COMPILING, FusedMoves, moves_for
from sealpop.smc.moves import Moves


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


class SameStart(FusedMoves):
    block, prior = Moves.block, Moves.prior


MODELS = {
    "british": lambda: sealpop.load_model(),
    "movement, with psi integrated out": lambda: shortened("dds").integrated(),
    "harvest": lambda: sealpop.load_model("atlantic"),
    "a shared year effect": lambda: shortened("british", year_effect="shared"),
    "drifting rates": lambda: shortened("drifting"),
    "ricker": lambda: shortened("ricker"),
    "few animals": lambda: with_extra(lambda pups, draw, t: pups + draw.binomial(draw.poisson(0.001 * t * pups), 0.1)),
}


@pytest.mark.parametrize("name", MODELS)
def test_it_gives_the_plain_filters_particles(name):
    model, settings = MODELS[name](), FilterSettings(particles=1001, discount=0.9, initial_rejection=0.1)
    both = SameStart.of(model), Moves(model)
    fused, plain = (ParticleFilter(model, settings, moves=moves).finish() for moves in both)
    for field, values in plain.arrays().items():
        np.testing.assert_allclose(getattr(fused, field), values, rtol=1e-5, atol=1e-7, err_msg=field)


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
