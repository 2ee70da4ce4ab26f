import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from support import SERIES, assert_is_prior, kalman_answer, seal_model

import sealpop
from sealpop.engines.abc.features import course, simulate, space_of
from sealpop.engines.abc.sampler import fit_abc, sample_abc
from sealpop.engines.abc.summaries import gather, pilot
from sealpop.models import Observation
from sealpop.montecarlo.readings import generator
from sealpop.runs import Runner

RELEASED = Path(__file__).parents[2] / "fixtures" / "abc-0.1"
SMALL = {"engine": "abc", "particles": 50, "runs": 2, "workers": 1}


@dataclass(frozen=True)
class SimulatedOnly(Observation):
    def sd(self, true, params, se, xp=None):
        return 1 + 0 * true

    def log_density(self, *arguments):
        raise AssertionError("ABC asked for a likelihood.")


def assert_close(posterior, label, mean, sd, shift, ratio):
    values = posterior[label]
    assert abs(posterior.mean(values) - mean) < shift * sd, label
    assert 1 / ratio < posterior.sd(values) / sd < ratio, label


def test_it_gives_the_kalman_smoothers_answer_with_no_likelihood():
    """The bounds are four Monte Carlo errors, of about 0.05 SD and 4%. With no adjustment, SDs are far too wide."""
    model = replace(sealpop.linear_gaussian(SERIES), observation=SimulatedOnly())
    fit = fit_abc(model, particles=250, tolerance=4.0, runs=4, seed=0, runner=Runner(workers=1))
    assert not fit.diagnostics["outside"]
    for label, (mean, sd) in kalman_answer()[1].items():
        assert_close(fit.posterior, label, mean, sd, 0.2, 1.17)


@pytest.mark.slow
def test_the_sampler_matches_its_target_worked_out_by_weighting_the_prior():
    model, rng, width = sealpop.linear_gaussian(SERIES), generator(1), 0.6
    *_, last = pilot(model, None, 0.05, 1.0, rng)
    start, start_width = gather(model, last, 1500, rng)
    accepted, report = sample_abc(last, start, start_width, width, rng)
    assert start_width > 2 * width and report["exponent"] == 1

    def values(simulated):
        gaps = last.summaries.gaps(last.summaries.describe(simulated))
        return np.vstack([simulated.particle, simulated.path[-1, 0], np.square(gaps).sum(axis=1)])

    direct = values(simulate(model, space_of(model).sample_prior(rng, 100_000), rng))
    weights = np.exp(-direct[-1] / (2 * width**2))
    mean, sd = np.average(direct, axis=1, weights=weights), np.sqrt(np.diag(np.cov(direct, aweights=weights)))
    # Resampling leaves about a third as many independent particles.
    error = np.sqrt(3 / len(accepted) + np.square(weights).sum() / weights.sum() ** 2)
    assert (np.abs(values(accepted).mean(axis=1) - mean) < 4 * error * sd).all()


def test_a_particles_course_is_the_mean_of_its_simulations():
    """Thousands of seals are nearly linear, so the mean path is the path of the means, to a part in a thousand."""
    model, rng = seal_model(years=8), generator(2)
    particle = space_of(model).sample_prior(rng, 1)
    true = simulate(model, particle.repeat(4000, axis=1), rng).true[1:]
    wanted = course(model, particle)[1:, :, 0]
    assert (np.abs(true.mean(axis=-1) - wanted) < 4.5 * true.std(axis=-1) / 4000**0.5 + 1e-3 * wanted).all()


@pytest.mark.slow
def test_with_no_data_it_returns_the_prior():
    assert_is_prior(sealpop.fit(seal_model(years=2, missing=[1]), **SMALL | {"particles": 150, "runs": 10}).posterior)


@pytest.mark.slow
def test_own_summaries_are_all_that_it_knows_of_the_counts():
    fit = sealpop.fit(sealpop.linear_gaussian(SERIES), **SMALL | {"particles": 300}, summaries=lambda y: y[:2, 0])
    early = np.where(np.arange(len(SERIES)) < 2, SERIES, np.nan)
    for label, (mean, sd) in kalman_answer(early)[1].items():
        assert_close(fit.posterior, label, mean, sd, 0.3, 1.25)


@pytest.mark.slow
def test_other_summaries_do_not_resume_a_folder_and_bad_ones_are_refused(tmp_path):
    model = sealpop.linear_gaussian(SERIES)
    sealpop.fit(model, **SMALL, summaries=np.nanmean, out=tmp_path)
    again = sealpop.fit(model, **SMALL, summaries=lambda y: [np.nanmean(y)], out=tmp_path)
    assert again.diagnostics["resumed_runs"] == 2
    refusals = {np.nanmax: "other settings", None: "other settings", np.mean: "finite numbers", str: "return numbers"}
    for summaries, message in refusals.items():
        with pytest.raises(sealpop.InputError, match=message):
            sealpop.fit(model, **SMALL, summaries=summaries, out=tmp_path)


@pytest.mark.slow
def test_it_names_data_that_lie_outside_the_simulations():
    values = SERIES.copy()
    values[5] = 14.0
    fit = sealpop.fit(sealpop.linear_gaussian(values), **SMALL)
    assert "lie outside all the simulations" in fit.problems[0]
    assert [name[-4:] for name in fit.diagnostics["outside"] if "count" in name] == ["in 5"]


@pytest.mark.slow
def test_a_folder_from_the_release_opens_and_carries_on_without_mixing_its_runs_in(tmp_path):
    folder, model = shutil.copytree(RELEASED, tmp_path / "old"), sealpop.linear_gaussian(SERIES[:4])
    assert len(sealpop.load_fit(folder).posterior.run) == 100
    fit = sealpop.fit(model, **SMALL, out=folder)
    assert fit.summary.equals(sealpop.fit(model, **SMALL).summary)
    assert "sealpop 0.1" in fit.diagnostics["notes"][0] and (folder / "checkpoints" / "abc-00001.npz").exists()
    assert sealpop.fit(model, **SMALL | {"runs": 3}, out=folder).diagnostics["resumed_runs"] == 2


@pytest.mark.slow
def test_a_tiny_tolerance_ends_with_a_warning_and_a_file_on_any_workers(tmp_path):
    options = {"engine": "abc", "tolerance": 1e-9, "particles": 100, "runs": 2}
    fit = sealpop.fit(seal_model(years=8), **options, workers=2, out=tmp_path)
    assert 1e-3 < fit.diagnostics["tolerance_reached"] < 10 and "stopped at a tolerance" in " ".join(fit.problems)
    with az.from_netcdf(tmp_path / "posterior.nc") as tree:
        assert np.isfinite(tree["posterior"]["adults"]).all()
    assert fit.summary.equals(sealpop.fit(seal_model(years=8), **options, workers=1).summary)


@pytest.mark.slow
def test_on_simulated_seals_it_is_close_to_the_exact_engine():
    model = sealpop.simulate(seal_model(), seed=1).model
    fit, exact = (sealpop.fit(model, engine=engine, workers=1) for engine in ("abc", "exact"))
    for row in exact.summary.itertuples():
        noise = np.hypot(fit.posterior.mcse(fit.posterior[row.quantity]), row.mcse) / row.sd
        assert noise < 0.15, row.quantity
        assert_close(fit.posterior, row.quantity, row.mean, row.sd, 0.3 + 2 * noise, 1.4)
    pups, last = fit.posterior.population["pups"], fit.posterior.extras["last_state"]
    assert (pups == np.rint(pups)).all() and (pups[-1] == last[0]).all()
