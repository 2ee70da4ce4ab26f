import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import sealpop.models
from sealpop.cli import sealpop as commands
from sealpop.models.files import PRESETS

QUICK = ("--engine", "liu-west", "--particles", 1000, "--runs", 3, "--workers", 1)


def test_help_and_the_filter_do_not_import_pymc():
    script = (
        "import sys, sealpop, sealpop.cli; assert 'numpy' not in sys.modules;"
        "sealpop.fit(engine='liu-west', regions=['Orkney'], particles=50, runs=2, workers=1);"
        "assert not {'pymc', 'pytensor'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_simulated_counts_are_fitted_and_the_files_have_their_columns(command, tmp_path):
    assert command("simulate", "--region", "Orkney", "--set", "psi=150", "--out", "sim")[0] == 0
    assert pd.read_csv(tmp_path / "sim/truth.csv", index_col=0)["value"]["psi"] == 150
    code, out, _ = command("fit", "--pups", "sim/pups.csv", *QUICK, "--out", "fit")
    assert code == 0 and "chi[Orkney]" in out
    summary, population = (pd.read_csv(tmp_path / f"fit/{name}.csv") for name in ("summary", "population"))
    assert list(summary)[:7] == ["quantity", "mean", "sd", "lower", "upper", "mcse", "ess"]
    assert list(population)[:7] == ["quantity", "year", "region", "mean", "sd", "lower", "upper"]
    means = population.pivot(index=["year", "region"], columns="quantity", values="mean")
    assert len(means) == 27 * 2 and means["total"].tolist() == pytest.approx(means["pups"] + means["adults"])
    record = json.loads((tmp_path / "fit/run.json").read_text())
    assert record["format_version"] == 1 and record["settings"]["particles"] == 1000 and record["log_evidence"] < 0
    assert {"model", "seed", "data_hash", "versions", "timings", "diagnostics"} <= record.keys()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "--pups", "absent.csv"], "absent.csv"),
        (["fit", "--region", "Atlantis"], "it has North Sea"),
        (["fit", "welsh"], "british"),
        (["fit", "--engine", "gibbs"], "liu-west"),
        (["fit", "--discount", "1.5"], "discount"),
        (["fit", "--discount", "nan"], "discount"),
        (["fit", "--runs", "0"], "runs"),
        (["fit", "--seed", "-1"], "seed"),
        (["fit", "--likelihood-power", "-1"], "power"),
        (["fit", "--engine", "liu-west", "--particles", 10**12], "100,000,000"),
        (["compare", "--particles", 10**8, "--workers", 16], "GB"),
        (["compare", "--engines", "nuts"], "two different"),
        (["simulate", "--set", "phi_a=2"], "phi_a=2"),
    ],
)
def test_bad_input_exits_with_2_and_says_why(command, arguments, message):
    code, _, err = command(*arguments)
    assert code == 2 and message in err


def test_the_reference_pages_have_every_command_preset_and_part_of_a_model():
    listed, api = ((Path(__file__).parents[2] / f"docs/{name}.md").read_text("utf-8") for name in ("commands", "api"))
    assert not [name for name in (*commands.commands, *PRESETS) if f"`{name}" not in listed]
    assert not [name for name in sealpop.models.__all__ if f".{name}" not in api]
