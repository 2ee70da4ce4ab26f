"""The British grey seal model of Thomas et al. (2019). Sections, equations and tables are that paper's.

Particles lie along the last axis of every array. `theta` is (parameter, particle), in the order of `priors`.
A state `n` is (age, region, particle): n[0] is the pups, n[1] to n[5] young females, and n[6] females aged 6 and over.
"""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from numpy import nan, ndarray
from scipy import stats

# Table S1: pups born each year, as estimated by the Sea Mammal Research Unit, University of St Andrews.
COUNTS = pd.DataFrame({
    "North Sea":      [1325, 1711, 1834, 1867, 1474, 1922, 2278, 2375, 2436, 2710, 2652, 2757, 2938, 3698,
                       3989, 3380, 4303, 4134, 4520, 4870, 5015, 5232, 5484, 5771, 6501, 7360, 8119],
    "Inner Hebrides": [1332, 1190, 1711, 2002, 1960, 1956, 2032, 2411, 2816, 2923, 2719, 3050, 3117, 3076,
                       3087, 2787, 3223, 3032, 3096, 3386, 3385, 3427, 3470, 3118, 3317, nan, 3108],
    "Outer Hebrides": [7594, 8165, 8455, 8777, 8689, 9275, 9801, 10617, 12215, 11915, 12054, 12713, 13176, 11946,
                       12434, 11759, 13472, 12427, 11248, 12741, 12319, 12397, 11719, 11342, 12279, 11887, 11831],
    "Orkney":         [4741, 5199, 5796, 6389, 5948, 6773, 6982, 8653, 9854, 11034, 11851, 12670, 14531, 14395,
                       16625, 15720, 16546, 18196, 17952, 18652, 19123, 18126, 19332, 19184, 17813, 18548, 18582],
}, index=range(1984, 2011))  # fmt: skip

# Figure S6: the independent estimate of the adults in all four regions. Its density at N is the likelihood of N.
SURVEY_YEAR, SURVEY = 2008, stats.gamma(12.95541, loc=59167.84161, scale=2719.37889)

CHI_SCALE = {"North Sea": 5000, "Inner Hebrides": 1250, "Outer Hebrides": 3750, "Orkney": 10000}


def priors(regions: Iterable[str]) -> dict:
    """Table 1. They hold only where the population can grow: see `crowding`."""
    return {
        "phi_a": stats.beta(1.6, 1.2, loc=0.8, scale=0.17),  # adult survival
        "phi_pmax": stats.beta(2.87, 1.78),  # pup survival in an empty region
        "alpha": stats.beta(2, 1.5, loc=0.6, scale=0.4),  # fecundity
        "rho": stats.gamma(4, scale=2.5),  # the shape of density dependence
        "psi": stats.gamma(2.1, scale=66.67),  # the counts' precision, 1/CV²
        "omega": stats.gamma(28.08, loc=1.6, scale=0.0037),  # adults for each adult female
    } | {f"chi[{region}]": stats.gamma(4, scale=CHI_SCALE[region]) for region in regions}  # pups born at capacity


def crowding(theta: ndarray) -> ndarray:
    """The bracket of equation 3, whose minus sign was lost in print. A population can grow only if it is positive."""
    phi_a, phi_pmax, alpha, *_ = theta
    return 0.5 * alpha * phi_pmax * phi_a**5 / (1 - phi_a) - 1


def pup_survival(pups: ndarray, theta: ndarray) -> ndarray:
    _, phi_pmax, _, rho, _, _, *chi = theta
    beta = crowding(theta) ** (1 / rho) / chi  # equation 3
    return phi_pmax / (1 + (beta * pups) ** rho)  # equation 1


def first_state(counts: ndarray, theta: ndarray, rng: np.random.Generator) -> ndarray:
    """Section 2.5: the prior of the first year is built from its counts, which the likelihood then leaves out."""
    phi_a, _, alpha, _, psi, *_ = theta
    y, sd = counts[:, None], counts[:, None] / np.sqrt(psi)
    centre = stats.truncnorm.rvs(-y / sd, np.inf, y, sd, sd.shape, random_state=rng)  # equation 4, kept positive
    pups = rng.uniform(centre / 1.3, 1.3 * centre).round().astype(int)  # equation 5
    young = [rng.binomial(pups, 0.5 * pup_survival(pups, theta))]
    for _ in range(2, 6):
        young.append(rng.binomial(young[-1], phi_a))  # the 0.5 printed here would halve the females again
    without_pup = np.where(pups > 0, rng.negative_binomial(pups.clip(1), alpha), 0)
    return np.array([pups, *young, pups + without_pup])


def next_state(n: ndarray, theta: ndarray, binomial: Callable) -> ndarray:
    """Section 2.3. With `rng.binomial` this is a random year; with `np.multiply`, its expectation (equation 2)."""
    phi_a, _, alpha, *_ = theta
    pups, older = binomial(n[0], pup_survival(n[0], theta)), binomial(n[1:], phi_a)  # survival
    females = [binomial(pups, 0.5), *older[:4], older[4] + older[5]]  # ageing: half of the pups are female
    return np.array([binomial(females[-1], alpha), *females])  # breeding


def log_likelihood(counts: ndarray, n: ndarray, theta: ndarray) -> ndarray:
    """Section 2.4: a year's counts are normal about the pups, with a constant CV. Missing ones are skipped."""
    _, _, _, _, psi, *_ = theta
    seen = ~np.isnan(counts)
    pups = n[0, seen]
    return stats.norm.logpdf(counts[seen, None], pups, pups.clip(1) / np.sqrt(psi)).sum(axis=0)


def adults(females: ndarray, theta: ndarray) -> ndarray:
    """Section 2.4: seals aged 1 and over. The state has no males, so ω adds them."""
    _, _, _, _, _, omega, *_ = theta
    return omega * females


def check(counts: pd.DataFrame, survey: bool) -> None:
    """Refuse data that the model as written here cannot describe."""
    if len(counts) < 2 or not (counts.iloc[0] > 0).all() or (np.diff(counts.index) != 1).any():
        raise ValueError("The counts need two or more consecutive years, with pups in every region in the first.")
    if survey and (counts.shape[1] != 4 or SURVEY_YEAR not in counts.index):
        raise ValueError(f"The survey needs all four regions, and the year {SURVEY_YEAR}.")
