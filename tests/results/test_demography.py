import numpy as np
import pytest
from scipy import stats
from support import assert_matches_reference, seal_model

import sealpop
from sealpop.models.seals.demography import eigenanalysis
from sealpop.results.checks import split_half


def test_the_eigenanalysis_solves_the_euler_lotka_equation():
    phi_a, phi_pmax, alpha = 0.95, 0.48, 0.9
    found = eigenanalysis(seal_model(), np.array([[phi_a, phi_pmax, alpha, 5.95, 112, 1.7, 17_800]]).T)
    growth, at_capacity = found["intrinsic_growth"].item(), found["pup_survival_at_capacity"].item()
    assert growth**5 * (growth - phi_a) == pytest.approx(0.5 * alpha * phi_pmax * phi_a**5)
    assert at_capacity == pytest.approx((1 - phi_a) / (0.5 * alpha * phi_a**5))
    for regime, survival, rate in (("growing", phi_pmax, growth), ("at_capacity", at_capacity, 1)):
        shares = np.array([1, *(0.5 * survival / rate * (phi_a / rate) ** np.arange(5)), 1 / alpha])
        assert [found[f"share_{regime}[age {age}]"].item() for age in range(7)] == pytest.approx(shares / shares.sum())


@pytest.mark.slow
def test_the_powered_likelihood_matches_its_reference_and_the_tables_follow_the_draws():
    fit = sealpop.fit(likelihood_power=0.25, ess=3000, workers=1)
    tables, posterior = fit.tables, fit.posterior
    summary = fit.summary.set_index("quantity")
    assert summary["prior_overlap"]["omega"] > 0.9 and summary["prior_overlap"]["chi[Orkney]"] < 0.3
    scaled = tables["demography"].set_index("quantity")["mean"]["adults_2010_all_colonies"]
    assert scaled == pytest.approx(summary["mean"]["adults_2010"] / 0.8953)
    assert tables["growth"]["mean"].prod() == pytest.approx(
        posterior.mean(posterior["adults_2010"] / posterior["adults_1984"]), rel=0.01
    )
    residuals = tables["residuals"].set_index(["year", "region"])
    assert (
        len(residuals) == 107 + 1 and residuals["residual"][1988, "North Sea"] < -1 < residuals["residual"].mean() < 1
    )
    assert np.corrcoef(residuals["below"], stats.norm.cdf(residuals["residual"]))[0, 1] > 0.99
    # The reference misses Orkney's long tail, which `test_a_long_tail_has_its_share` measures.
    assert_matches_reference(fit, "british-power-0.25", 0.1, 0.1, but_sd_of="chi[Orkney]")


def test_split_half_is_half_the_gap_between_the_halves():
    posterior = sealpop.Posterior({}, np.log([1, 3, 1, 1.0]), np.arange(4), "runs")
    assert split_half(posterior, np.array([0, 4, 10, 12.0])) == pytest.approx((11 - 3) / 2)


def test_a_shifted_gamma_is_recovered_from_its_replicates():
    replicates = stats.gamma(12.955, 59_168, 2719).rvs(100_000, np.random.default_rng(0))
    found = sealpop.fit_shifted_gamma(replicates)
    assert stats.kstest(replicates, stats.gamma(found.shape, found.shift, found.scale).cdf).pvalue > 0.01
    assert found.log_density(replicates).sum() >= stats.gamma(12.955, 59_168, 2719).logpdf(replicates).sum()
    with pytest.raises(sealpop.InputError, match="20 replicates"):
        sealpop.fit_shifted_gamma([1, 2, 3])
