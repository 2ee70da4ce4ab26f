"""The budget against closed forms and against brute force."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import SERIES, seal_model, shared

import sealpop
from sealpop import FilterSettings
from sealpop.commands import budgeting
from sealpop.models.seals.changes import Changes
from sealpop.models.seals.processes import Harvest
from sealpop.montecarlo.readings import Random, generator
from sealpop.runs import Runner
from sealpop.smc.budget.demand import BOOTSTRAP, PathCounts, bootstrap_particles, demands
from sealpop.smc.budget.finding import _ranked, limit_target, measured
from sealpop.smc.budget.formula import FixedMoves
from sealpop.smc.budget.paths import FilterTarget, PathSampler
from sealpop.smc.limit.sampler import plan_runs
from sealpop.smc.liu_west import filter, moves
from sealpop.smc.liu_west.compiled import moves_for

HERE = Runner(workers=1)
SMALL = PathCounts(least=2048, most=2048, pilots=2, particles=10_000)
SHORT = SERIES[:7]
POINT = {"persistence": 0.7, "drift": 0.4}
PLAIN = FilterSettings(particles=500, discount=1, final_rejection=0)


@pytest.fixture
def small_blocks(monkeypatch):
    """So that hundreds of tiny runs do not spend their time on the first draws."""
    monkeypatch.setattr(moves, "REGION_PARTICLES", 1024)
    monkeypatch.setattr(filter, "PILOT", 2048)


def assert_agree(predicted, brute):
    both = predicted.merge(brute, on="quantity")
    error = np.hypot(both["mcse_x"], both["mcse_y"])
    assert len(both) == len(brute) and (error < 0.2 * both["particles_per_draw_x"]).all(), both
    assert (abs(both["particles_per_draw_x"] - both["particles_per_draw_y"]) < 3.5 * error).all(), both


def likelihood(values, variance):
    """Of `linear_gaussian` at POINT, with errors of this variance."""
    mean, spread, total = 0.0, 1.0, 1.0
    for t, y in enumerate(values):
        if t:
            mean, spread = POINT["drift"] + POINT["persistence"] * mean, POINT["persistence"] ** 2 * spread + 0.25
        if not np.isnan(y):
            total *= stats.norm.pdf(y, mean, np.sqrt(spread + variance))
            mean, spread = mean + spread / (spread + variance) * (y - mean), spread * variance / (spread + variance)
    return total


def test_without_resampling_it_is_the_variance_of_importance_sampling():
    # A normal density squared is another, with half the variance.
    square = likelihood(SERIES, 0.5) / (2 * np.sqrt(np.pi)) ** np.isfinite(SERIES).sum()
    off = {"tempering": 0, "initial_rejection": 0, "final_rejection": 0}
    result = sealpop.budget(sealpop.linear_gaussian(SERIES), parameters=POINT, paths=4096, workers=1, **off)
    particles, mcse = result.demand["log_evidence"]
    assert abs(particles - (square / likelihood(SERIES, 1.0) ** 2 - 1)) < 4 * mcse < 0.1 * particles
    assert "particle MCMC" in result.findings[0] and "drift" not in set(result.table["quantity"])


def test_fixed_parameters_match_brute_force_where_the_terms_of_order_one_are_most_of_it(small_blocks):
    model, theta = sealpop.linear_gaussian(SHORT), np.array([*POINT.values()])
    settings, labels = replace(BOOTSTRAP, particles=300), ["state_0", "state_6"]
    [demand] = demands(PathSampler.at(model, theta, generator(0)), [settings], labels, SMALL, 0, HERE)
    assert_agree(demand.table, measured(FixedMoves(model, theta=theta), settings, labels, 500, 0, HERE))
    assert demand.years["particles_per_draw"].sum() == pytest.approx(demand["log_evidence"][0])
    assert abs(bootstrap_particles(model, theta) - demand["log_evidence"][0]) < 1.5


@pytest.mark.parametrize("changes", [{"initial_rejection": 2}, {"drop_weights": True}])
def test_it_matches_brute_force(small_blocks, changes):
    model, settings = sealpop.linear_gaussian(SHORT), replace(PLAIN, **changes)
    labels = ["persistence", "drift", "state_0", "state_6"]
    if settings.weighs_rightly:
        target = FilterTarget.of(sealpop.fit(model, workers=1))
    else:
        target = limit_target(plan_runs(model, settings, 0, HERE), HERE)
    [demand] = demands(PathSampler.of(target, generator(0)), [settings], labels, SMALL, 0, HERE)
    assert_agree(demand.table, measured(moves_for(model, settings), settings, labels, 350, 0, HERE))


@pytest.mark.parametrize("culled", [0, 300])
def test_the_first_years_squares_are_drawn_as_the_filter_draws_them(culled):
    harvest = Harvest.of([[0, 0, culled, 0, 0]], np.arange(2), 1)
    model = replace(seal_model(years=3), changes=Changes(first_harvest=harvest) if culled else None)
    model, rng, size = model.integrated(), generator(0), 20_000
    params = model.params(model.priors.sample(rng, size))
    *plain, squares = model.first_state(params, Random(rng, size))
    again = model.with_squares([plain], params, rng)[0][-1]
    # Where the pups are far from the count, the normal must have been too.
    far = plain[0][0] > np.quantile(plain[0], 0.9)
    assert stats.ks_2samp(squares[0, far], again[0, far]).pvalue > 0.001
    assert stats.ks_2samp(squares[0], again[0, far]).pvalue < 1e-6


def test_the_command_writes_its_files(tmp_path):
    result = sealpop.budget(sealpop.linear_gaussian(SHORT), paths=256, particles=20_000, workers=1, out=tmp_path)
    table = pd.read_csv(tmp_path / "budget.csv")
    assert list(table.columns) == ["quantity", "particles_per_draw", "mcse"]
    assert list(table["quantity"][:3]) == ["log_evidence", "persistence", "drift"] and len(table) == 3 + len(SHORT)
    assert "asymptotic" in (tmp_path / "report.html").read_text(encoding="utf-8") and not result.problems
    noisy = replace(result.demand, table=result.demand.table.assign(mcse=result.table["particles_per_draw"]))
    assert "too noisy" in replace(result, demand=noisy).problems[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minutes": 0}, "positive"),
        ({"paths": 5}, "between"),
        ({"parameters": {"chi[Orkney]": 1e4}}, "every region"),
        ({"parameters": {"phi": 1}}, "no parameter"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(sealpop.InputError, match=message):
        sealpop.budget(**options)


def surprising_model():
    """Its values lie so far from the prior that a draw needs thousands of particles. By default a run has 50."""
    return replace(sealpop.linear_gaussian([0.3, 0.1, 6.5, 7.0]), filter_defaults={"particles": 50})


def test_a_comparison_runs_a_hopeless_filter_briefly_and_keeps_any_saved_runs(tmp_path):
    def compared(**options):
        return sealpop.compare_engines(
            surprising_model(), engines="exact,liu-west", ess=400, workers=1, out=tmp_path, **options
        )

    comparison = compared()
    finite, exact = comparison.fits["liu-west"], comparison.reference
    assert finite.posterior.runs == 2 and "made only 2" in comparison.notes[0]
    assert "particles for each effective draw" in comparison.needs[0]
    evidences = [float(number) for number in re.findall(r"-\d+\.\d+", comparison.needs[2])]
    assert evidences == pytest.approx([finite.log_evidence, exact.log_evidence], abs=0.051)
    assert "Its budget puts" in finite.problems[-1] and (tmp_path / "budget.csv").exists()
    # Earlier releases left all 16 runs in the folder.
    assert compared(runs=16).fits["liu-west"].diagnostics["resumed_runs"] == 2
    again = compared()
    assert again.fits["liu-west"].diagnostics["resumed_runs"] == 16 and not again.notes


def test_a_fit_that_follows_its_warning_passes_its_checks(monkeypatch):
    options = {"engine": "liu-west", "workers": 1}
    assert re.search(r"at least [\d,]+ particles", sealpop.fit(surprising_model(), **options).problems[-1])
    monkeypatch.setattr(budgeting, "WORTH_A_BUDGET", 0)
    warning = sealpop.fit(surprising_model(), **options).problems[-1]
    particles, runs = map(int, re.search(r"--particles (\d+) --runs (\d+)", warning).groups())
    fit = sealpop.fit(surprising_model(), particles=particles, runs=runs, **options)
    assert fit.converged and 100 < fit.diagnostics["ancestral_ess"] < 1000


def test_a_bias_that_was_measured_too_low_does_not_win_the_tuning():
    rows = {"renewal": [0, 0.01, 0.03, 0.1, 0.6], "bias": [0, 0, 0.025, 0, 0.12], "noise": [0.04, 0.03, 0.02, 0.02, 0]}
    rest = {"settings": list("abcde"), "bias_error": 0.0, "mcse": 0.0, "particles": 1.0, "name": list("abcde")}
    ranked = _ranked(pd.DataFrame(rows | rest), None).set_index("name")
    assert ranked["bias"].sort_index().tolist() == pytest.approx([0, 0.025 / 3, 0.025, 0.025, 0.12])
    assert ranked.index[0] == "b"


@pytest.mark.slow
def test_tuning_finds_a_setting_that_real_runs_confirm(tmp_path):
    model, size = seal_model("North Sea", years=12), {"particles": 5000, "final_rejection": 0}
    tuning = sealpop.budget(model, minutes=5, paths=1024, workers=1, out=tmp_path, **size).tuning
    table = pd.read_csv(tmp_path / "tuning.csv")
    bias = table.groupby("discount")["bias"].max()
    assert bias[0.95] > 0.1 and bias.is_monotonic_decreasing and bias[1] == 0
    real = []
    for row, options in ((table.iloc[0], tuning.best), (table[table["as_set"]].iloc[0], {})):
        settings, labels = FilterSettings(**size | options), sealpop.fit(model, workers=1).headline
        real.append(measured(moves_for(model, settings), settings, labels, 150, 0, HERE)[1:].mean(numeric_only=True))
        assert abs(row["particles_per_draw"] - real[-1]["particles_per_draw"]) < 3.5 * real[-1]["mcse"]
    assert real[0]["particles_per_draw"] < real[1]["particles_per_draw"]


@pytest.mark.slow
def test_a_corner_of_the_posterior_does_not_make_a_usable_filter_hopeless():
    # Where the observation error nears zero, the filter needs billions of particles.
    budget = sealpop.budget("gompertz", particles=50_000, runs=8, paths=1024, workers=1)
    fit = sealpop.fit("gompertz", engine="liu-west", particles=50_000, runs=8, workers=1)
    assert budget.cornered and budget.demand["tau"][0] > 1e6 and "misses some" in budget.need
    assert budget.expected_ess > 1
    # It is the evidence's figure, and not the hardest quantity's, that gives the ancestral ESS.
    assert 1 / 4 < 8 * 50_000 / budget.demand.table["bulk"][0] / fit.diagnostics["ancestral_ess"] < 4


@pytest.mark.slow
def test_the_reference_figures():
    reference = pd.read_csv(shared("reference/particles-per-draw.csv"))
    for (regions, tempering, look_ahead), rows in reference.groupby(["regions", "tempering", "look_ahead"]):
        options = {"tempering": tempering, "look_ahead": look_ahead == "yes", "discount": 1, "final_rejection": 0}
        demand = sealpop.budget(regions=None if regions == "all" else [regions], survey=False, **options).demand
        for row in rows.itertuples():
            particles, mcse = demand[row.quantity]
            assert abs(particles - row.predicted) < max(0.2 * row.predicted, 3 * np.hypot(mcse, row.predicted_se)), row


def test_smoothing_that_is_too_weak_for_the_limit_but_not_negligible_has_a_budget():
    model = sealpop.linear_gaussian(np.linspace(0, 2, 8))
    weak, none = (sealpop.budget(model, discount=x, workers=1).table.iloc[0] for x in (0.998, 1))
    assert abs(weak["particles_per_draw"] - none["particles_per_draw"]) < 4 * np.hypot(weak["mcse"], none["mcse"])
