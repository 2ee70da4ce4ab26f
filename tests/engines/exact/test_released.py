"""Checkpoints that version 0.1 saved. Never regenerate the fixture."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

import sealpop

FIXTURES = Path(__file__).parents[2] / "fixtures"


def test_they_resume_to_the_same_answer_and_extend_to_one_that_agrees(tmp_path):
    folder, pups = shutil.copytree(FIXTURES / "exact-0.1", tmp_path / "fit"), FIXTURES / "format-1/pups.csv"
    saved = pd.read_csv(folder / "summary.csv")
    again = sealpop.fit(pups=pups, ess=100, workers=1, out=folder)
    assert again.diagnostics["resumed_runs"] == 9
    np.testing.assert_allclose(again.summary["mean"], saved["mean"], rtol=1e-8)
    longer = sealpop.fit(pups=pups, ess=5000, workers=1, out=folder)
    assert longer.converged and (np.abs(longer.summary["mean"] - saved["mean"]) < 4.5 * saved["mcse"]).all()
