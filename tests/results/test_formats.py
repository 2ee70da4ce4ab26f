"""Files stored by earlier releases must always open. Never regenerate the fixtures."""

import json
import shutil
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest

import sealpop

OPTIONS = {"engine": "liu-west", "particles": 60, "runs": 2, "workers": 1}


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).parents[1] / "fixtures/format-1", tmp_path / "stored")


def test_a_format_1_result_opens_whole(stored):
    fit = sealpop.load_fit(stored)
    for name in ("summary", "population"):
        saved = pd.read_csv(stored / f"{name}.csv")
        pd.testing.assert_frame_equal(fit.tables[name].iloc[:, :7], saved.iloc[:, :7], check_dtype=False, rtol=1e-6)
    assert fit.log_evidence == json.loads((stored / "run.json").read_text())["log_evidence"]
    assert sealpop.forecast(stored, years=1).posterior.years[-1] == 2004


def test_format_1_checkpoints_are_resumed(stored):
    before = sealpop.load_fit(stored)
    again = sealpop.fit(pups=stored / "pups.csv", out=stored, **OPTIONS)
    assert again.diagnostics["resumed_runs"] == 2 and np.array_equal(again.posterior.theta, before.posterior.theta)


def test_a_newer_or_damaged_file_gets_a_plain_message(stored, command):
    np.savez(stored / "checkpoints/filter-00001.npz", format_version=2)
    with pytest.raises(sealpop.InputError, match=r"filter-00001.*version 2.*Upgrade"):
        sealpop.fit(pups=stored / "pups.csv", out=stored, **OPTIONS)
    with h5netcdf.File(stored / "posterior.nc", "a") as file:
        file.attrs["format_version"] = 2
    code, _, err = command("forecast", stored)
    assert code == 2 and "Upgrade" in err
    (stored / "posterior.nc").write_bytes((stored / "posterior.nc").read_bytes()[:5000])
    code, _, err = command("forecast", stored)
    assert code == 2 and "damaged" in err
