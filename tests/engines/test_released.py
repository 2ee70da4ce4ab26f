"""Checkpoints that earlier releases saved. Never regenerate the fixtures."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sealpop

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(
    ("name", "ess", "more"),
    [
        ("exact-0.1", 100, 5000),
        ("exact-0.3", None, 20_000),
        ("limit-0.3", None, None),
        ("nuts-0.3", None, None),
        ("pmmh-0.3", None, None),
        pytest.param("limit-0.3", None, 8000, marks=pytest.mark.slow),
        pytest.param("nuts-0.3", None, 8000, marks=pytest.mark.slow),
        pytest.param("pmmh-0.3", None, 4000, marks=pytest.mark.slow),
    ],
)
def test_they_resume_to_the_same_answer_and_extend_to_one_that_agrees(name, ess, more, tmp_path):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "fit")
    options = {"pups": FIXTURES / "format-1/pups.csv", "engine": name.partition("-")[0], "workers": 1, "out": folder}
    saved, runs = pd.read_csv(folder / "summary.csv"), len(list(folder.glob("checkpoints/*")))
    again = sealpop.fit(ess=ess, **options)
    assert again.diagnostics["resumed_runs"] == runs
    np.testing.assert_allclose(again.summary["mean"], saved["mean"], rtol=1e-8)
    if more:
        longer = sealpop.fit(ess=more, **options)
        assert len(list(folder.glob("checkpoints/*"))) > runs
        assert longer.converged and (np.abs(longer.summary["mean"] - saved["mean"]) < 4.5 * saved["mcse"]).all()
