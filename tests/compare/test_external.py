import arviz as az
import numpy as np
import pandas as pd
import pytest
from support import SERIES, kalman_answer

import sealpop
from sealpop import InputError


def test_weighted_csv_draws_are_judged_against_the_exact_answer(tmp_path):
    (mean, sd), rng = kalman_answer()[1]["drift"], np.random.default_rng(0)
    z = rng.normal(1, 1.5, 20_000)
    table = pd.DataFrame({"drift": mean + sd * z, "unknown": z, "run": rng.choice(list("abcdefghij"), len(z))})
    table.to_csv(tmp_path / "wrong.csv", index=False)
    table.assign(weight=np.exp(((z - 1) / 1.5) ** 2 / 2 - z**2 / 2)).to_csv(tmp_path / "right.csv")
    files = [tmp_path / "right.csv", tmp_path / "wrong.csv"]
    comparison = sealpop.compare_engines(sealpop.linear_gaussian(SERIES), draws=files, workers=1, out=tmp_path / "c")
    assert comparison.table[["quantity", "engine", "reference", "verdict"]].to_numpy().tolist() == [
        ["drift", "right", "exact", "agrees"],
        ["drift", "wrong", "exact", "differs"],
    ]


def test_arviz_draws_take_our_labels(tmp_path):
    rng = np.random.default_rng(0)
    draws = {"rho": rng.random((2, 50)), "chi": rng.random((2, 50, 2)), "adults": rng.random((2, 50, 3, 2))}
    coords, dims = {"region": ["A", "B"], "year": [1990, 1991, 1992]}, {"chi": ["region"], "adults": ["year", "region"]}
    az.from_dict({"posterior": draws}, coords=coords, dims=dims).to_netcdf(tmp_path / "mine.nc", engine="h5netcdf")
    posterior = sealpop.read_draws(tmp_path / "mine.nc").posterior
    assert posterior.design == "chains" and posterior.runs == 2
    assert (posterior["chi[B]"] == draws["chi"][..., 1].ravel()).all()
    assert (posterior["adults_1991[A]"] == draws["adults"][:, :, 1, 0].ravel()).all()
    assert posterior["adults_1992"] == pytest.approx(draws["adults"][:, :, 2].sum(axis=-1).ravel())


def test_copies_do_not_count_as_more_draws(tmp_path):
    pd.DataFrame({"rho": np.repeat(np.arange(10.0), 500)}).to_csv(tmp_path / "copies.csv", index=False)
    assert sealpop.read_draws(tmp_path / "copies.csv").posterior.weights.ess == pytest.approx(10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rho\n1\nfive\n", "2, rho: 'five'"),
        ("rho,weight\n1,1\n2,-1\n", "2: the weight is negative"),
        ("rho,weight\n1,0\n2,0\n", "every weight is zero"),
        ("shape\n1\n2\n", "none of the model's quantities.*phi_a"),
        ("", "mine"),
    ],
)
def test_bad_draws_are_refused_before_any_fit(tmp_path, text, message):
    (tmp_path / "mine.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        sealpop.compare_engines(draws=[tmp_path / "mine.csv"], out=tmp_path / "c")
    assert not (tmp_path / "c").exists()
