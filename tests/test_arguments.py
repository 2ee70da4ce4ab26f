import dataclasses
import inspect
import pickle
import pydoc
import warnings
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sealpop
from sealpop.arguments import converted
from sealpop.engines import ENGINES, AlgorithmEngine, warn_ignored
from sealpop.errors import UnusedOption
from sealpop.options import EngineOptions, FilterOptions, ModelOptions, Source

FUNCTIONS = [name for name in sealpop.__all__ if not inspect.isclass(getattr(sealpop, name))]
QUICK = {"engine": "liu-west", "particles": 200, "runs": 2, "workers": 1}


@pytest.fixture(scope="module")
def model():
    return sealpop.linear_gaussian([0.3, 1.4, 0.2, 2.1])


@pytest.mark.parametrize(
    ("kind", "value", "wanted"),
    [
        (int, 1e4, 10_000),
        (int, np.uint8(3), 3),
        (int, np.array(7), 7),
        (float, np.float32(0.5), 0.5),
        (float, "0.9", 0.9),
        (float | None, " 1e2 ", 100.0),
        (float, Decimal("0.5"), 0.5),
        (int, "1e3", 1000),
        (int, str(2**63 - 1), 2**63 - 1),
        (Sequence[float], "0.9", [0.9]),
        (dict[str, float], {"a": "0.5"}, {"a": 0.5}),
        (float | Source, "100", "100"),
        (bool, np.True_, True),
        (bool, 0, False),
        (str | Path, np.str_("a"), "a"),
        (int | float, 2.0, 2.0),
        (Literal["a", "b"], np.str_("b"), "b"),
        (Sequence[str], "North Sea", ["North Sea"]),
        (Sequence[str], pd.Index(["a", "b"]), ["a", "b"]),
        (Sequence[int], range(2), [0, 1]),
        (Sequence[int], np.array([1e3, 1e4]), [1000, 10_000]),
        (dict[str, float], pd.Series({"a": 0.5}), {"a": 0.5}),
    ],
)
def test_values_become_plain_ones_of_the_annotated_type(kind, value, wanted):
    assert repr(converted("x", value, kind)) == repr(wanted)


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        *((int, value) for value in (2.5, "2.5", "1,000", True, np.nan, np.inf, [1], 1j, np.random.default_rng(0))),
        *((float, value) for value in ("0,9", "", False, np.ones(2), 10**400)),
        *((bool, value) for value in ("False", 2, [])),
        *((Sequence[float], value) for value in ("a", [0.9, "a"], np.ones((2, 2)), {"a": 1}, {0.9: 1})),
        (Literal["a"], np.array(["a", "a"])),
        (dict[str, float], ["a"]),
        (str | Path, 3),
    ],
)
def test_anything_else_is_an_input_error_and_a_type_error(kind, value):
    with pytest.raises(sealpop.InputError, match=r"^x must be ") as raised:
        converted("x", value, kind)
    assert isinstance(raised.value, TypeError)


@settings(derandomize=True, deadline=None)
@given(st.one_of(st.integers(), st.floats(), st.text(), st.booleans(), st.fractions(), st.decimals(), st.binary()))
def test_a_whole_number_is_never_changed_in_value(value):
    try:
        whole = converted("x", value, int)
    except sealpop.InputError:
        return
    assert type(whole) is int and whole == (Decimal(value) if isinstance(value, str) else value)


def test_numbers_given_as_text_make_the_same_model():
    as_text = sealpop.load_model(regions=["Orkney"], precision="100", likelihood_power="0.5")
    assert as_text.describe() == sealpop.load_model(regions=["Orkney"], precision=100, likelihood_power=0.5).describe()


def test_numpy_arguments_give_the_same_fit_and_resume_its_folder(model, tmp_path):
    plain = sealpop.fit(model, **QUICK, seed=1, out=tmp_path)
    again = sealpop.fit(model, **QUICK | {"particles": 2e2, "runs": np.int64(2)}, seed=np.arange(3)[1], out=tmp_path)
    assert again.log_evidence == plain.log_evidence and again.diagnostics["resumed_runs"] == 2


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_public_function_shows_and_checks_its_arguments(name):
    function = getattr(sealpop, name)
    for parameter in inspect.signature(function).parameters.values():
        assert parameter.kind is not parameter.VAR_KEYWORD and parameter.annotation is not parameter.empty
    with pytest.raises(sealpop.InputError, match="no option 'nonsense'"):
        function(nonsense=1)
    assert pickle.loads(pickle.dumps(function)) is function


def test_help_lists_the_options_and_a_misspelling_gets_a_suggestion():
    assert "ess: int | None" in pydoc.render_doc(sealpop.fit, renderer=pydoc.plaintext)
    with pytest.raises(TypeError, match="Did you mean particles"):
        sealpop.fit(particle=10)


def test_the_shared_options_are_those_of_what_they_are_passed_to():
    assert set(ModelOptions.__annotations__) == set(list(inspect.signature(sealpop.load_model).parameters)[1:])
    assert set(FilterOptions.__annotations__) == {field.name for field in dataclasses.fields(sealpop.FilterSettings)}
    assert {name for engine in (*ENGINES.values(), AlgorithmEngine) for name in engine.reads} == set(
        EngineOptions.__annotations__
    )


def test_data_may_be_an_array_but_not_stand_beside_pups():
    assert sealpop.simulate("local-level", data=[3, 1, 4, 1, 5]).model.counts.values.shape == (5, 1)
    with pytest.raises(sealpop.InputError, match="pups"):
        sealpop.fit(data="a.csv", pups="b.csv")


def test_an_option_without_effect_is_named_at_the_callers_line(model):
    with pytest.warns(UnusedOption, match="ess and tolerance have no effect on the liu-west engine") as caught:
        sealpop.fit(model, **QUICK, ess=10, tolerance=1)
    assert caught[0].filename == __file__
    with pytest.warns(UnusedOption, match="ess has no effect"):
        sealpop.simulate(model, ess=10)
    with warnings.catch_warnings(action="error", category=UnusedOption):
        sealpop.fit(model, **QUICK, discount=0.9, ess=None)


@pytest.mark.parametrize("reading", [{}, {"drop_weights": True}, {"correct_tempering": False}, {"tempering": 0}])
def test_the_limit_warns_of_just_the_settings_that_do_not_decide_it(reading):
    settings = sealpop.FilterSettings(**reading)
    with pytest.warns(UnusedOption) as caught:
        warn_ignored(dataclasses.asdict(settings), ["limit"])
    unused = {name for warning in caught for name in warning.message.names}
    assert unused == set(FilterOptions.__annotations__) - set(settings.deciding())


def test_the_command_line_names_the_flag(command):
    code, _, err = command("fit", "--region", "Orkney", "--ess", 50, "--no-look-ahead", "--workers", 1)
    assert code == 0 and "WARNING: --no-look-ahead has no effect on the exact engine." in err
