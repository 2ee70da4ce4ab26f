"""Constant, exponential and smooth regressions of counts on the year. statsmodels does the fitting."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, optimize, stats
from statsmodels.gam.generalized_additive_model import GLMGam
from statsmodels.gam.smooth_basis import GenericSmoothers, UnivariateGenericSmoother
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.tools.sm_exceptions import PerfectSeparationError

KNOTS = 5
# With fewer counts than these, AICc's correction swamps any evidence for the model.
FEWEST_FOR_NEGATIVE_BINOMIAL = 6
FEWEST_FOR_SMOOTH = 7
# A smooth with fewer degrees of freedom has collapsed to the straight line.
LEAST_SMOOTH_EDF = 2.05
LOG_THETA = (-4.0, 16.0)
Z = stats.norm.ppf(0.975)

# Years to rows of a design matrix.
type Basis = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Regression:
    """log mean = basis(year)·coefficients. `reach` is the 97.5% point of their standardised error."""

    basis: Basis
    coefficients: np.ndarray
    covariance: np.ndarray
    edf: float
    theta: float = np.nan
    aicc: float = np.nan
    reach: float = Z

    def band(self, years: np.ndarray) -> np.ndarray:
        """The mean, and its lower and upper limits."""
        return np.exp(self._limits(self.basis(years)))

    def percent_a_year(self, first: int, last: int) -> np.ndarray:
        """From one year to another, with its lower and upper limits."""
        return 100 * np.expm1(self._limits(np.diff(self.basis(np.array([first, last])), axis=0))[:, 0] / (last - first))

    def _limits(self, rows: np.ndarray) -> np.ndarray:
        se = np.sqrt(((rows @ self.covariance) * rows).sum(axis=1).clip(0))
        centre = rows @ self.coefficients
        return np.stack([centre, centre - self.reach * se, centre + self.reach * se]).clip(max=50)


def fit_series(years: np.ndarray, counts: np.ndarray) -> tuple[str, dict[str, Regression]]:
    """The chosen model's name, and every model that could be fitted. Needs two counts and a finite slope."""
    bases = {name: partial(_powers, years.mean(), size) for name, size in (("constant", 1), ("exponential", 2))}
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):  # A perfect fit is no fault here.
        if len(years) < FEWEST_FOR_NEGATIVE_BINOMIAL:
            fits = {name: _quasi_poisson(basis, years, counts) for name, basis in bases.items()}
            _, lower, upper = fits["exponential"].percent_a_year(0, 1)
            return "constant" if lower <= 0 <= upper else "exponential", fits
        fits = {name: _negative_binomial(basis, years, counts) for name, basis in bases.items()}
        if len(years) >= FEWEST_FOR_SMOOTH and (smooth := _smooth(years, counts, fits["exponential"].theta)):
            fits["smooth"] = smooth
    return min(fits, key=lambda name: fits[name].aicc), fits


def _powers(centre: float, size: int, years: np.ndarray) -> np.ndarray:
    return np.vander(years - centre, size, increasing=True)


def _quasi_poisson(basis: Basis, years: np.ndarray, counts: np.ndarray) -> Regression:
    """A few counts can lie on a line by luck, so the dispersion is at least Poisson's."""
    fit = GLM(counts, basis(years), family=families.Poisson()).fit(wls_method="pinv")
    dispersion = max(fit.pearson_chi2 / fit.df_resid, 1.0) if fit.df_resid else np.nan
    reach = stats.t.ppf(0.975, fit.df_resid)
    return Regression(basis, fit.params, dispersion * fit.normalized_cov_params, len(fit.params), reach=reach)


def _family(theta: float) -> Any:
    return families.NegativeBinomial(alpha=1 / theta)


def _best_theta(counts: np.ndarray, mean: np.ndarray) -> float:
    """The variance is mean + mean²/θ."""
    found = optimize.minimize_scalar(lambda x: -_family(np.exp(x)).loglike(counts, mean), bounds=LOG_THETA)
    return float(np.exp(found.x))


def _aicc(log_likelihood: float, edf: float, size: int) -> float:
    k = edf + 1
    return -2 * log_likelihood + 2 * k * size / (size - k - 1) if size > k + 1 else np.inf


def _negative_binomial(basis: Basis, years: np.ndarray, counts: np.ndarray) -> Regression:
    """The coefficients and θ in turn. They are nearly orthogonal, so a few rounds are enough."""
    theta, start = 10.0, None
    for _ in range(25):
        fit = GLM(counts, basis(years), family=_family(theta)).fit(start_params=start)
        before, theta, start = theta, _best_theta(counts, fit.mu), fit.params
        if abs(1 / theta - 1 / before) < 1e-4 * (1 / theta + 1 / counts.mean()):
            break
    return Regression(
        basis, fit.params, fit.cov_params(), len(fit.params), before, _aicc(fit.llf, len(fit.params), len(years))
    )


def thin_plate(years: np.ndarray) -> Basis:
    """Wood's (2003) spline of rank KNOTS: a constant, a line, and curves whose roughness is Σ coefficient²."""

    def radial(at: np.ndarray) -> np.ndarray:
        return np.abs((at[:, None] - years) / years.std()) ** 3

    values, vectors = linalg.eigh(radial(years))
    vectors = vectors[:, np.argsort(-np.abs(values))[:KNOTS]]
    curved = vectors @ linalg.null_space(_powers(years.mean(), 2, years).T @ vectors)
    curved = curved @ linalg.inv(linalg.cholesky(curved.T @ radial(years) @ curved))
    return lambda at: np.hstack([_powers(years.mean(), 2, at), radial(at) @ curved])


def _smooth(years: np.ndarray, counts: np.ndarray, theta: float) -> Regression | None:
    """The penalty maximises the Laplace approximation to the likelihood with the curves integrated out."""
    basis = thin_plate(years)
    line, curves = np.split(basis(years), [2], axis=1)
    ridge = np.eye(curves.shape[1])
    smoother = GenericSmoothers(years, [UnivariateGenericSmoother(years, curves, None, None, ridge)])
    centre = np.log(np.square(curves).sum() / (1 / theta + 1 / counts.mean()))

    def fitted(log_penalty: float, theta: float) -> tuple[float, Any]:
        penalty = np.exp(log_penalty)
        fit = GLMGam(counts, line, smoother=smoother, alpha=penalty / 2, family=_family(theta)).fit()
        information = (curves.T * (fit.mu / (1 + fit.mu / theta))) @ curves
        cost = penalty * fit.params[2:] @ fit.params[2:] + np.linalg.slogdet(ridge + information / penalty)[1]
        return cost / 2 - _family(theta).loglike(counts, fit.mu), fit

    def with_theta(log_penalty: float) -> tuple[float, Any, float]:
        own = _best_theta(counts, fitted(log_penalty, theta)[1].mu)
        return *fitted(log_penalty, own), own

    try:
        bounds = centre - 16, centre + 4
        best = optimize.minimize_scalar(lambda x: with_theta(x)[0], bounds=bounds, options={"xatol": 0.05})
        _, fit, theta = with_theta(best.x)
    except (PerfectSeparationError, ValueError):  # The line is perfect, or a run of zeros sends the spline to −∞.
        return None
    edf = min(float(fit.edf.sum()), KNOTS)
    aicc = _aicc(_family(theta).loglike(counts, fit.mu), edf, len(years))
    return Regression(basis, fit.params, fit.cov_params(), edf, theta, aicc) if edf > LEAST_SMOOTH_EDF else None
