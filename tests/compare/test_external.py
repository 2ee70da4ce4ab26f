import re

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support import SERIES, kalman_answer

import sealpop
from sealpop import InputError
from sealpop.compare.supplied import read_supplied
from sealpop.engines.algorithm.output import checked_output
from sealpop.results.outside import coverage, relabelled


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


def table(size=400, seed=0, **more):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"phi_a": rng.beta(90, 5, size), "psi": rng.gamma(9, 20, size), **more})


def as_read(path, *args, **options):
    found = sealpop.read_draws(path, *args, **options)
    return pd.DataFrame(found.posterior.parameters), found


CHAINS = np.repeat([1, 2], 200)
WRITERS = {
    "write.csv": lambda t, p: t.to_csv(p),
    "write.table": lambda t, p: t.sample(frac=1, random_state=0).sort_index().to_csv(p, sep=" ", index_label=False),
    "write.csv2": lambda t, p: t.to_csv(p, sep=";", decimal=","),
    "UTF-16 and tabs": lambda t, p: t.to_csv(p, sep="\t", index=False, encoding="utf-16"),
    "a title and a footnote": lambda t, p: p.write_text(f"My draws\n\n{t.to_csv(index=False)}Made in R,,\n"),
    "a workbook": lambda t, p: t.to_excel(p, index=False, engine="openpyxl"),
    "posterior": lambda t, p: (
        t.rename(columns={"chain": ".chain"})
        .assign(**{".iteration": t.index % 200, ".draw": t.index})
        .sample(frac=1, random_state=3)
        .sort_values(".chain")
        .to_csv(p, index=False)
    ),
    "ggmcmc": lambda t, p: (
        t.assign(Iteration=t.index % 200).melt(["Iteration", "chain"], var_name="Parameter").to_csv(p, index=False)
    ),
    "NIMBLE": lambda t, p: pd.concat(
        [own.drop(columns="chain").add_prefix(f"chain{c}.").reset_index(drop=True) for c, own in t.groupby("chain")],
        axis=1,
    ).to_csv(p),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_the_same_chains_however_they_are_written(tmp_path, write):
    write(table(chain=CHAINS), tmp_path / "mine.xlsx")
    values, found = as_read(tmp_path / "mine.xlsx")
    assert list(values) == ["phi_a", "psi"] and values.to_numpy() == pytest.approx(table().to_numpy())
    assert (found.posterior.design, found.posterior.runs, found.problems) == ("chains", 2, ())


def test_frames_trees_and_files_of_chains(tmp_path):
    draws = table()
    tree = az.from_dict({"posterior": {name: x.to_numpy().reshape(2, -1) for name, x in draws.items()}})
    (tmp_path / "CODAindex.txt").write_text("phi_a 1 200\npsi 201 400\n")
    for c, own in draws.groupby(CHAINS):
        stan = own.assign(lp__=-1.0, divergent__=0)[["lp__", "divergent__", *own]].to_csv(index=False).split("\n", 1)
        warmup = "# save_warmup = 1\n" + stan[0] + "\n-9,1,0.5,3\n# Adaptation terminated\n# Step size = 0.1\n"
        (tmp_path / f"out_{c}.csv").write_text(warmup + stan[1] + "#\n#  Elapsed Time: 1 seconds\n")
        np.savetxt(tmp_path / f"CODAchain{c}.txt", np.c_[np.arange(400), own.to_numpy().T.ravel()])
    in_memory = (tree, tree["posterior"], tree["posterior"].to_dataset().to_dataframe(), draws.assign(Chain=CHAINS))
    for source in (*in_memory, tmp_path, tmp_path / "out_*.csv", tmp_path / "CODAindex.txt"):
        values, found = as_read(source)
        assert values.to_numpy() == pytest.approx(draws.to_numpy()) and found.posterior.runs == 2 and found.converged


def test_the_posterior_packages_weights_are_weights():
    draws = table(**{".log_weight": np.where(np.arange(400) < 100, 0, -np.inf)})
    posterior = sealpop.read_draws(draws).posterior
    assert posterior.mean(posterior["psi"]) == pytest.approx(draws["psi"][:100].mean())


@pytest.mark.parametrize(
    ("regions", "headings", "labels"),
    [
        (["Orkney"], "chi[1] pups[27] adults[1990]", "chi[Orkney] pups_2010 adults_1990"),
        (["Orkney"], "chi pups.27. phi.a", "chi[Orkney] pups_2010 phi_a"),
        (["Orkney"], "chi[0] pups[26] adult_survival", "chi[Orkney] pups_2010 phi_a"),
        (["Orkney"], "chi[1] chi[2] pups[1] pups[2] psi", "psi"),
        (["Inner", "Orkney"], "chi.2 pups.27.2 adults[2,3]", "chi[Orkney] pups_2010[Orkney] adults_1986[Orkney]"),
        (["Inner", "Orkney"], "chi.Orkney. chi[IH] pups[2,2]", "chi[Orkney] chi[Inner_Hebrides] pups_1985[Orkney]"),
    ],
)
def test_other_programs_headings_take_our_labels_or_are_listed(tmp_path, regions, headings, labels):
    headings, model = headings.split(), sealpop.load_model(regions=regions)
    rows = np.random.default_rng(0).random((5, len(headings)))
    np.savetxt(tmp_path / "mine.csv", rows, delimiter=",", header=",".join(headings), comments="")
    values, found = as_read(tmp_path / "mine.csv", model)
    assert [label.replace("r H", "r_H") for label in values] == labels.split()
    assert found.diagnostics["unused"] == headings[: -len(labels.split())]
    assert values.to_numpy()[:, -1] == pytest.approx(rows[:, -1])


def test_a_verdict_says_what_it_leaves_out():
    reference = sealpop.read_draws(table(**{"chi[A]": np.arange(400) / 7, "rho": np.arange(400) / 9}))
    mine = relabelled(sealpop.read_draws(table(**{"chi[1]": np.arange(400) / 7, "tau": 0.5})), reference)
    assert re.fullmatch(
        r"Not checked, as the draws lack them: rho. Columns not used: tau. The errors .* chi\[1] was read as chi\[A].",
        coverage(mine, reference),
    )


@pytest.mark.parametrize(
    ("spoil", "problem"),
    [
        (lambda t: t.assign(psi=t["psi"].where(CHAINS == 1, 180.5)), "Chain 2 of 2 is stuck: psi"),
        (lambda t: t.assign(psi=180.5, phi_a=0.9), "stuck"),
        (lambda t: t.assign(psi=t["psi"] + 60 * CHAINS), "R-hat is 1.* for psi"),
        (lambda t: t.assign(psi=t["psi"] + 60 * CHAINS)[:-5], "R-hat"),
        (lambda t: t.assign(psi=t["psi"] + 200 * CHAINS).rename(columns={"chain": "lp__"}), "R-hat"),
        (lambda t: t.assign(psi=t["psi"] + 60 * CHAINS, iter=t.index % 200).drop(columns="chain"), "R-hat"),
        (lambda t: t.assign(divergent__=t.index % 100 == 0), "4 of its transitions diverged"),
        (
            lambda t: az.from_dict(
                {"posterior": {"psi": t["psi"].to_numpy()[None]}, "sample_stats": {"diverging": CHAINS[None] == 2}}
            ),
            "200 of its transitions diverged",
        ),
    ],
)
def test_bad_chains_fail_their_checks(spoil, problem):
    found = sealpop.read_draws(spoil(table(chain=CHAINS)))
    assert not found.errors_hold and re.search(problem, " ".join(found.problems))


def test_an_unmarked_chain_has_the_error_of_a_chain():
    chain = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=20_000))
    posterior = sealpop.read_draws(pd.DataFrame({"drift": chain})).posterior
    assert posterior.mcse(posterior["drift"]) == pytest.approx(1 / 0.2 / np.sqrt(20_000), rel=0.15)


@pytest.mark.parametrize("memory", [0, 0.9])
@pytest.mark.parametrize("columns", [{}, {"chain": 1, "weight": 1 + np.arange(4000) % 2 / 100}])
def test_draws_that_say_nothing_and_a_weighted_chain_have_errors_that_hold(memory, columns):
    series = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(100, 4000)))
    result = sealpop.read_draws(pd.DataFrame(series.T).add_prefix("x").assign(**columns))
    errors = [result.posterior.mcse(values) for values in result.posterior.theta]
    assert np.mean(errors) == pytest.approx(1 / (1 - memory) / np.sqrt(4000), rel=0.1)
    assert not result.problems and "convergence is not checked" in result.diagnostics["notes"][0]


def test_sorted_draws_have_the_error_of_independent_ones_and_say_so():
    result = sealpop.read_draws(pd.DataFrame({"x": np.sort(np.random.default_rng(0).normal(size=4000))}))
    assert result.posterior.mcse(result.posterior["x"]) == pytest.approx(4000**-0.5, rel=4.5 / np.sqrt(2 * 4000))
    assert "only for independent draws" in result.diagnostics["notes"][0]


def test_a_bad_cell_far_down_is_named_only_if_its_column_is_used(tmp_path):
    draws = table(extra=1.5).astype(object)
    draws.loc[300, "extra"] = "NA"
    draws.to_csv(tmp_path / "mine.csv", index=False)
    assert sealpop.read_draws(tmp_path / "mine.csv", sealpop.load_model()).diagnostics["unused"] == ["extra"]
    draws.loc[350, "psi"] = "12O"
    draws.to_csv(tmp_path / "mine.csv", index=False)
    with pytest.raises(InputError, match="row 352, draw 351, psi: '12O'"):
        sealpop.read_draws(tmp_path / "mine.csv", sealpop.load_model())


def test_rs_spellings_serve_for_chains_and_for_filtering():
    chains = sealpop.read_draws(table().set_axis(["X1.psi", "X2.psi"], axis=1)).posterior
    assert chains.runs == 2 and chains["psi"] == pytest.approx(table().to_numpy().T.ravel())
    model = sealpop.load_model(regions=["North Sea", "Orkney"])
    means = pd.DataFrame({"adults.Orkney.": 2.0 + np.arange(len(model.counts.shown)), "adults.North.Sea.": 1.0})
    assert checked_output({"filtering": means}, model).filtering["adults"][0].tolist() == [1, 2]
    [draws] = read_supplied(means.assign(year=1990), model, False).filtering
    assert draws.posterior["adults_1990[Orkney]"][0] == 2
