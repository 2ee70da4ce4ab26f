"""Mistakes in a user's model code, and folders whose model has changed."""

import json
import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from support import assert_same_posterior, seal_model

import sealpop
from sealpop import InputError
from sealpop.models import Beta, Parameter, Process
from sealpop.models.files import PRESETS
from sealpop.models.loading import differences, fingerprint
from sealpop.models.observations import KnownSE
from sealpop.models.probing import probed

RNG = np.random.default_rng(0)


@dataclass(frozen=True, repr=False)
class OnOldest(Process):
    change: object
    couples_regions: bool = False

    def __call__(self, state, params, draw, t):
        return [*state[:-1], self.change(state[-1], params, draw, t)]


def with_step(change, regions=("Orkney", "Outer Hebrides"), **more):
    model = sealpop.load_model(regions=regions)
    return replace(model, counts=model.counts.head(6), processes=(OnOldest(change, **more), *model.processes))


def in_place(n, params, draw, t):
    n += 1
    return n


def swap(n, params, draw, t):
    leave = draw.binomial(n, 0.3)
    return n - leave + leave[..., ::-1, :]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda n, params, draw, t: n + RNG.poisson(200, n.shape), "randomness outside `draw`"),
        (lambda n, params, draw, t: n + np.random.default_rng(t).poisson(200, n.shape), "randomness outside `draw`"),
        (lambda n, params, draw, t: draw.binomial(n, 0.9) if t == 3 else n, "7 at time 1985 and 8 at time 1987"),
        (
            lambda n, params, draw, t: draw.binomial(n, 0.9) if np.ptp(params["fecundity"]) else n,
            "depends on the state",
        ),
        (lambda n, params, draw, t: n + np.rint(n.mean()), "other particles"),
        (lambda n, params, draw, t: n + draw.poisson(30.0), "no region axis"),
        (lambda n, params, draw, t: n if n > 5 else 0 * n, r"at line \d+ of test_probing.py.*draw.xp.where"),
        (lambda n, params, draw, t: math.exp(n), "not from math"),
        (lambda n, params, draw, t: n * params["phi_a"], "reads 'phi_a', and the model has only adult_survival"),
        (in_place, "changes the state"),
    ],
)
def test_unsound_code_is_refused_before_any_fit(change, message, tmp_path):
    with pytest.raises(InputError, match=message):
        sealpop.fit(with_step(change), out=tmp_path / "fit")
    assert not (tmp_path / "fit").exists()


@pytest.mark.parametrize("name", PRESETS)
def test_no_preset_is_faulted(name):
    model = sealpop.load_model(name)
    assert probed(model) is model


@pytest.mark.parametrize("prior", [Beta(2, 40), 0.05])
def test_a_parameter_that_nothing_reads_is_refused(prior):
    with pytest.raises(InputError, match="reads the parameter 'bycatch'"):
        probed(seal_model(years=4).with_parameters(Parameter("bycatch", "b", prior)))


def test_a_presets_parameter_that_a_change_leaves_unread_gets_a_note():
    model = seal_model(years=4)
    model = replace(model, counts=replace(model.counts, se=0.1 * model.counts.values), observation=KnownSE())
    assert "Nothing in the model reads psi" in probed(model).counts.notes[-1]


@pytest.mark.parametrize(
    ("change", "coupled"),
    [
        (swap, True),
        (lambda n, params, draw, t: n + draw.poisson(0 * n + 30)[..., :1, :], True),
        (lambda n, params, draw, t: n + (t == 4) * np.rint(0.01 * n[..., 2:3, :]) * np.eye(4)[:, 3:], True),
        (lambda n, params, draw, t: n + np.rint(0.01 * params["capacity"].sum(axis=0)), True),
        (lambda n, params, draw, t: n + draw.poisson(0.01 * params["capacity"]), False),
    ],
)
def test_coupling_is_found_however_it_arises(change, coupled):
    assert probed(with_step(change, regions=())).moves_together == coupled


@pytest.mark.slow
def test_undeclared_coupling_gives_the_declared_answer():
    hidden, declared = (
        sealpop.fit(with_step(swap, couples_regions=said), ess=500, seed=int(said), workers=1) for said in (False, True)
    )
    assert_same_posterior(hidden.posterior, declared.posterior, declared.headline)


def test_an_edited_model_does_not_resume_and_an_unedited_one_does(tmp_path):
    def fit(loss, **more):
        model = with_step(lambda n, params, draw, t: draw.binomial(n, 1 - loss), regions=["Orkney"])
        return sealpop.fit(model, engine="liu-west", particles=300, runs=2, workers=1, **more)

    fit(0.1, out=tmp_path)
    assert fit(0.1, out=tmp_path).diagnostics["resumed_runs"] == 2
    with pytest.raises(InputError, match="computed something else"):
        fit(0.10001, out=tmp_path)
    assert fit(0.2, out=tmp_path, overwrite=True).log_evidence == fit(0.2).log_evidence
    # A folder from before fingerprints resumes, unless asked to start afresh.
    for overwrite, resumed in ((False, 2), (True, 0)):
        stored = json.loads((tmp_path / "job.json").read_text())
        del stored["job"]["fingerprint"]
        (tmp_path / "job.json").write_text(json.dumps(stored))
        assert fit(0.2, out=tmp_path, overwrite=overwrite).diagnostics["resumed_runs"] == resumed


def test_a_fingerprint_survives_rounding_errors_even_in_a_chaotic_model():
    model = sealpop.load_model("ricker", data=np.full(300, 20))

    def off_by(error, part):
        own = getattr(model, part)
        return fingerprint(replace(model, **{part: lambda *given: own(*given) * (1 + error)}))

    assert differences(fingerprint(model), off_by(1e-15, "step")) == []
    assert "steps" in differences(fingerprint(model), off_by(1e-6, "step"))
    assert "likelihood" in differences(fingerprint(model), off_by(1e-6, "observe"))
