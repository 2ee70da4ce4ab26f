import itertools
import json
import tomllib

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats
from support import assert_moments, shared

import sealpop
from sealpop.field.resightings import model as derived
from sealpop.field.resightings import model as summing
from sealpop.field.resightings import processes
from sealpop.field.resightings.histories import read_histories
from sealpop.field.resightings.model import CaptureModel
from sealpop.field.resightings.processes import Mass
from sealpop.field.resightings.result import Resightings
from sealpop.field.resightings.simulation import COLONIES
from sealpop.results import Fit, Posterior

P = COLONIES["north-rona"].truth | {"breeding_when_marked": 0.9, "breeding_after_pup": 0.8, "breeding_after_skip": 0.55}
P |= {"tag_loss": 0.3, "resighting_non_breeder": 0.4}
X = [0.0, 0.8, -1.0, 0.2]
# For each year: None if unseen, or (pupped, tag recorded, postpartum mass, weaning mass).
HISTORIES = {
    "brand": [(1, 1, 170, 112), None, (1, 0, None, 104), (0, 1, None, None)],
    "tag": [(1, 1, None, None), (1, None, 150, 99), None, None],
    "pelage": [None, (0, 1, None, 120), None, (None, None, None, None)],
    "pelage again": [(1, 0, 200, 125), (1, 0, 185, 122), None, (1, 0, 160, 100)],
    "tag again": [None, None, (1, 1, 140, 95), None],
}
COLUMNS = ["animal", "year", "pupped", "tag", "postpartum_mass", "weaning_mass", "brand", "pelage", "covariate"]


def model_of(histories, masses):
    rows = [
        (name, t, *seen, 1 * ("brand" in name), 1 * ("pelage" in name), X[t])
        for name, years in histories.items()
        for t, seen in enumerate(years)
        if seen
    ]
    found = read_histories(pd.DataFrame(rows, columns=COLUMNS))
    model = CaptureModel(found, True, Mass(found, spacing=4) if masses else None)
    logit = P["pupping_intercept"] + P["pupping_slope"] * getattr(model.condition, "typical", 0)
    return model, P | {"pupping_logit": logit}


def chance_of_records(name, years, pups):
    """Every way to be a transient, die and lose a tag, given the breeding states."""
    total, size = 0.0, len(years)
    for transient, lives, *tags in itertools.product((0, 1), range(1, size + 1), *[(0, 1)] * (size - 1)):
        chance = P["transience"] * (lives == 1) if transient else (1 - P["transience"]) * P["survival"] ** (lives - 1)
        chance *= 1 if transient or lives == size else 1 - P["survival"]
        tag = on_record = years[0][1]
        for t, carried in enumerate(tags, 1):
            chance *= tag * (1 - P["tag_loss"]) if carried else 1 - tag * (1 - P["tag_loss"])
            mark = "" if "brand" in name else "_tag" if carried else "_pelage" if "pelage" in name else None
            p = 0 if mark is None or t >= lives else P[f"resighting{mark}" + "_non_breeder" * (1 - pups[t])]
            chance, tag = chance * (p if years[t] else 1 - p), carried
            if years[t] and years[t][1] is not None:
                tag = 1 if years[t][1] and not on_record else tag
                chance, on_record = chance * (tag == years[t][1]), years[t][1]
        total += chance
    return total


def chance_of_breeding(years, first, pups):
    rates = [
        P["breeding_when_marked"],
        *(P["breeding_after_pup" if last else "breeding_after_skip"] for last in pups[:-1]),
    ]
    return np.prod(stats.bernoulli.pmf(pups, rates))


def chance_of_breeding_and_masses(years, first, pups):
    """Integrates over both masses of each season, a kilogram at a time."""
    grid, weaning, weights = np.arange(1.0, 450), np.zeros(1), np.ones(1)
    for t, (seen, pup) in enumerate(zip(years, pups, strict=True)):
        foraged = (P["gain"] + P["gain_slope"] * X[first + t]) * weaning if t else weaning + P["mass_when_marked"]
        rate = special.expit(P["pupping_intercept"] + P["pupping_slope"] * foraged) if t else P["breeding_when_marked"]
        start, weaning = (grid if not seen or not seen[k] else np.array([seen[k]]) for k in (2, 3))
        arrives = stats.norm.pdf(
            start, P["delta"] ** pup * foraged[:, None], P["sd_postpartum" if t else "sd_when_marked"]
        )
        weights = (weights * (rate if pup else 1 - rate)) @ arrives
        weights = weights @ stats.norm.pdf(weaning, P["beta"] ** pup * start[:, None], P["sd_weaning"])
    return weights.sum()


def enumerated(name, years, breeding):
    """The chance of the history with each possible run of breeding states."""
    first = next(t for t, seen in enumerate(years) if seen)
    options = [(0, 1) if not seen or seen[0] is None else (seen[0],) for seen in years[first:]]
    return {
        pups: breeding(years[first:], first, pups) * chance_of_records(name, years[first:], pups)
        for pups in itertools.product(*options)
    }


@pytest.mark.parametrize(("masses", "breeding"), [(False, chance_of_breeding), (True, chance_of_breeding_and_masses)])
def test_the_likelihood_and_the_imputed_states_equal_enumeration(masses, breeding):
    model, params = model_of(HISTORIES, masses)
    expected = [enumerated(name, years, breeding) for name, years in HISTORIES.items()]
    # The grid's ends cut off a little of an unweighed animal's mass.
    total = sum(np.log(sum(one.values())) for one in expected)
    assert model.log_likelihood(params) == pytest.approx(total, abs=2e-3 if masses else 1e-10)

    size, first = 4000, model.histories.first
    uniform = np.random.default_rng(0).random((size, 4))
    pups = summing.draw_paths(
        *model.chances(params), model.steps, model.starts[[0] * size], first[[0] * size], uniform
    )[0]
    share = expected[0][1, 1, 1, 0] / sum(expected[0].values())
    assert stats.binomtest(int(pups[:, 1].sum()), size, share).pvalue > 1e-4


def test_a_missing_weaning_mass_integrates_out():
    histories = HISTORIES | {"tag again": [None, (1, 1, 150, None), (1, 1, 140, 95), None]}
    (model, params), noise = model_of(histories, True), np.linspace(-6, 6, 41)
    found = [np.exp(model.log_likelihood(params | {"mass_noise": np.array([z])})) for z in noise]
    total = sum(np.log(sum(enumerated(*one, chance_of_breeding_and_masses).values())) for one in histories.items())
    assert np.log(integrate.trapezoid(found * stats.norm.pdf(noise), noise)) == pytest.approx(total, abs=2e-3)


def test_the_gradient_is_the_likelihoods():
    (model, params), rng = model_of(HISTORIES, True), np.random.default_rng(1)
    inputs = model.chances(params)
    gradients = summing.log_likelihood(*inputs, model.steps, model.starts)[1:]
    moves = [1e-6 * x * rng.standard_normal(x.shape) for x in inputs]
    up, down = (
        summing.log_likelihood(
            *(x + side * move for x, move in zip(inputs, moves, strict=True)), model.steps, model.starts
        )[0]
        for side in (1, -1)
    )
    assert (up - down) / 2 == pytest.approx(
        sum(np.vdot(*pair) for pair in zip(gradients, moves, strict=True)), rel=1e-5
    )


def test_growth_is_the_leslie_matrixs():
    leslie = np.diag([0.5 * 0.6 * 0.8] + [0.9] * 5, -1)
    leslie[6, 6], leslie[0, 5:] = 0.9, 0.9 * 0.7
    rates = {"survival": np.array([0.9]), "fecundity": np.array([0.7]), "transience": 0.2}
    assert derived.growth_rate(rates, 0.6, 6) == pytest.approx(np.linalg.eigvals(leslie).real.max())


def test_the_prior_of_alpha_is_the_long_run_rate_and_not_the_share_among_the_marked():
    """With the fur seals' rates, among whose marked females the share is 0.615 ± 0.004."""
    model, rng, size = model_of(HISTORIES, False)[0], np.random.default_rng(0), 4000
    rates = {"survival": (0.768, 0.006), "fecundity": (0.615, 0.004)}
    rates |= {"breeding_after_skip": (0.403, 0.015), "breeding_after_pup": (0.725, 0.009)}
    draws = {name: rng.normal(*moments, size) for name, moments in rates.items()}
    posterior = Posterior(draws, np.zeros(size), np.arange(size) // 1000, "chains")
    result = Resightings(model, Fit(engine="nuts", posterior=posterior), np.empty(0), 0.6, 6)
    share = np.ones(size)
    for _ in range(50):
        share = share * draws["breeding_after_pup"] + (1 - share) * draws["breeding_after_skip"]
    alpha = stats.beta(*tomllib.loads(result.priors_toml)["priors"]["alpha"]["beta"])
    assert [alpha.mean(), alpha.std()] == pytest.approx([share.mean(), share.std()], rel=1e-4)
    assert [alpha.mean(), alpha.std()] == pytest.approx([0.594, 0.012], abs=0.001)
    growth = derived.growth_rate(draws | {"fecundity": share}, 0.6, 6)
    assert result.fit.posterior["growth_rate"] == pytest.approx(growth)


def test_the_long_run_fecundity_by_mass_is_that_of_simulated_lives():
    (model, params), rng, size = model_of(HISTORIES, True), np.random.default_rng(0), 50_000
    marked = rng.random(size) < P["breeding_when_marked"]
    weaning = processes.draw_season(P, np.full(size, P["mass_when_marked"]), P["sd_when_marked"], marked, rng)[1]
    born, lifespan = np.zeros(size), rng.geometric(1 - P["survival"], size)
    for year in range(lifespan.max()):
        alive = lifespan > year
        foraged = processes.gain(P, rng.choice(X[1:], alive.sum()) - np.mean(X[1:])) * weaning[alive]
        pups = rng.random(len(foraged)) < processes.pupping(P, foraged)
        weaning[alive] = processes.draw_season(P, foraged, P["sd_postpartum"], pups, rng)[1]
        born[alive] += pups
    [rate] = model.condition.long_run_fecundity({name: np.array([value]) for name, value in params.items()})
    assert abs((born - rate * lifespan).mean()) < 4 * stats.sem(born - rate * lifespan)


def test_the_scenarios_are_what_becomes_of_simulated_mothers():
    """Without noise in the masses, a mother's chance of a pup is the share of many like her that have one."""
    params = {
        "gain": 1.2,
        "gain_slope": -0.1,
        "delta": 1.3,
        "beta": 0.6,
        "pupping_intercept": -5,
        "pupping_slope": 0.05,
    }
    skipping, rng, size = derived.skipping_mass(params, 0.5), np.random.default_rng(0), 100_000
    assert skipping == pytest.approx(100 / 1.15)
    weaning, years = np.full(size, skipping), []
    for _ in range(2):
        foraged = 1.15 * weaning
        years.append(rng.random(size) < special.expit(0.05 * foraged - 5))
        weaning = processes.draw_season(params | {"sd_weaning": 0}, foraged, 0, years[-1], rng)[1]
    shares = [years[0].mean(), years[1][years[0]].mean(), years[1][~years[0]].mean()]
    expected = derived.scenario(params, skipping, 0.5).values()
    assert list(expected) == pytest.approx(shares, abs=4 * 0.5 / np.sqrt(size / 2))


def test_a_search_that_fails_gives_no_maximum_likelihood(monkeypatch):
    model, minimize = model_of(HISTORIES, False)[0], optimize.minimize
    monkeypatch.setattr(optimize, "minimize", lambda *args, **more: minimize(*args, **more, options={"maxiter": 1}))
    assert model.maximum_likelihood() is None


def test_the_dippers_maximum_likelihood():
    best, deviance = CaptureModel(read_histories(shared("data/dipper.csv"))).maximum_likelihood()
    assert [*best.values(), deviance] == pytest.approx([0.5602, 0.9026, 666.8377], abs=5e-5)


@pytest.mark.slow
def test_plain_histories_give_the_posterior_on_a_grid_and_priors_that_load(command, tmp_path):
    (tmp_path / "a.inp").write_text("111 30;\n110 12;\n101 9;\n100 14;\n011 25;\n010 11;\n")
    code, out, _ = command("resightings", "a.inp", "--workers", 1, "--out", "fit")
    assert (
        code == 0 and "Cormack-Jolly-Seber" in out and json.loads((tmp_path / "fit/run.json").read_text())["converged"]
    )
    s, p = np.meshgrid(*[(np.arange(400) + 0.5) / 400] * 2)
    last, gap = 1 - s * p, s * (1 - p)
    density = (s * p) ** (60 + 12 + 9 + 25) * last ** (12 + 11) * gap**9 * (1 - s + gap * last) ** 14
    posterior = sealpop.load_fit(tmp_path / "fit").posterior
    for name, values in {"survival": s, "resighting": p}.items():
        mean = np.average(values, weights=density)
        assert_moments(posterior, name, mean, np.sqrt(np.average((values - mean) ** 2, weights=density)))
    assert az.from_netcdf(tmp_path / "fit/posterior.nc")["posterior"]["survival"].dims == ("chain", "draw")
    prior = sealpop.load_model(tmp_path / "fit/priors.toml", pups=sealpop.load_model().counts).priors.distributions[0]
    assert stats.beta(prior.a, prior.b).std() == pytest.approx(posterior["survival"].std(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("colony", COLONIES)
def test_table_2_is_recovered_and_the_naive_fecundity_is_low(colony):
    table, truth = sealpop.simulate_resightings(colony)
    found = sealpop.resightings(table)
    rows = found.table.set_index("quantity")
    print(found, truth, found.fit.timings, found.fit.diagnostics)
    assert not found.problems and ((rows["mean"] - pd.Series(truth)) / rows["sd"])[list(truth)].abs().max() < 3.5
    assert rows["mean"]["naive_fecundity"] < truth["fecundity"] - 3 * rows["sd"]["fecundity"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dipper", "shearwater", "fur-seal-resightings"])
def test_real_files_fit(name, tmp_path):
    found = sealpop.resightings(shared(f"data/{name}.csv"), out=tmp_path)
    survival = found.table.iloc[0]
    print(found, found.fit.timings)
    assert found.fit.converged and abs(survival["mean"] - survival["mle"]) < 0.5 * survival["sd"]
