"""Ranks fits of different models to the same data, by evidence and by mean posterior AIC."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from sealpop.errors import InputError
from sealpop.models import Model
from sealpop.models.probing import some_parameters
from sealpop.results import Fit
from sealpop.results.checks import log_likelihoods
from sealpop.results.posterior import INTERVAL, weighted_quantiles
from sealpop.results.tables import Shown, trusted
from sealpop.results.wording import plain_name, probability, with_error, with_interval

# Errors in the evidences reach the probabilities through this many seeded perturbations.
PERTURBATIONS = 2000


def require_same_data(models: dict[str, Model], only_counts: bool = False) -> None:
    """Evidence is the probability of the data, so it compares models only if those are the same."""

    def data(model: Model) -> dict[str, Any]:
        counts = model.observed.counts
        # Models with count errors round their data.
        values = np.where(model.whole_numbers & (counts.values >= 1), np.rint(counts.values), counts.values)
        cells = sorted(zip(counts.regions, np.nan_to_num(values.T, nan=np.inf).tolist(), strict=True))
        compared: dict[str, Any] = {"counts": (counts.shown, cells)}
        surveys = [(s.year, sorted(counts.regions[r] for r in s.regions), repr(s.estimate)) for s in model.surveys]
        # A count that builds a prior has no probability in the evidence.
        used = sorted(zip(counts.regions, model.observed.in_likelihood.T.tolist(), strict=True))
        more = {"surveys": sorted(surveys), "likelihood powers": model.power, "uses of the first count": used}
        return compared if only_counts else compared | more

    (first, model), *others = models.items()
    for name, other in others:
        for what, theirs in data(other).items():
            if theirs != data(model)[what]:
                way_out = {
                    "counts": " Give them one table with --data.",
                    "uses of the first count": " `sealpop hindcast` can compare them.",
                    "surveys": " --no-survey leaves them out.",
                }
                raise InputError(
                    f"{first} and {name} are fitted to different data (their {what} differ), so they cannot be "
                    f"ranked.{way_out.get(what, '')}"
                )


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Shown):
    """`fits` use all the data. `without_survey` is empty if there is no survey. Models are equally likely a priori."""

    fits: dict[str, Fit]
    without_survey: dict[str, Fit]

    @property
    def _models(self) -> list[Any]:
        return [fit.model for fit in self.fits.values()]

    @property
    def quantity(self) -> str | None:
        """The models' main quantity, if it is the same in all."""
        names = {fit.main_quantity for fit in self.fits.values()}
        return names.pop() if len(names) == 1 else None

    @cached_property
    def table(self) -> pd.DataFrame:
        """The table in selection.csv."""
        table = pd.DataFrame({"model": list(self.fits), **_evidence(self.fits)})
        if self.without_survey:
            table = table.assign(**{f"{name}_no_survey": x for name, x in _evidence(self.without_survey).items()})
        criteria = pd.DataFrame([_criteria(fit) for fit in (self.without_survey or self.fits).values()])
        for name in ("aic", "aicc"):
            criteria[f"{name}_weight"] = softmax(-criteria[name].to_numpy() / 2)
        sizes = pd.DataFrame([fit.summary.iloc[-1][["mean", "lower", "upper", "mcse"]] for fit in self.fits.values()])
        converged = [self._both(name) for name in self.fits]
        parts = [table, criteria, sizes.add_prefix(f"{self.quantity or 'last'}_").astype(float).reset_index(drop=True)]
        return pd.concat(parts, axis=1).assign(converged=converged)

    @cached_property
    def population(self) -> pd.DataFrame:
        """The quantities that all the models have, averaged over them by their probabilities."""
        posteriors, chances = [fit.posterior for fit in self.fits.values()], _probabilities(self.fits)
        weights = np.concatenate([p * one.weights.normalised for p, one in zip(chances[0], posteriors, strict=True)])
        tables = [fit.population.set_index(["quantity", "year", "region"]) for fit in self.fits.values()]
        cells = {label: cell for label, cell in posteriors[0].cells.items() if all(cell in t.index for t in tables)}
        if not cells:
            return next(iter(self.fits.values())).population.head(0)
        index = pd.MultiIndex.from_tuples(cells.values(), names=tables[0].index.names)
        means, sds, errors = (np.stack([t[name][index] for t in tables]) for name in ("mean", "sd", "mcse"))
        mean = chances[0] @ means
        draws = (np.concatenate([one[label] for one in posteriors]) for label in cells)
        lower, upper = np.transpose([weighted_quantiles(values, weights, INTERVAL) for values in draws])
        sd = np.sqrt(chances[0] @ (sds**2 + (means - mean) ** 2))
        mcse = np.sqrt(chances[0] ** 2 @ errors**2 + (chances[1:] @ means).var(axis=0))
        columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper, "mcse": mcse}
        return pd.DataFrame(columns, index).reset_index()

    @property
    def problems(self) -> list[str]:
        groups = {"": self.fits, " without the survey": self.without_survey}
        unconverged = [
            f"{name}{which} has not converged, so its evidence may be too low. {' '.join(fit.problems)}"
            for which, fits in groups.items()
            for name, fit in fits.items()
            if fit.problems
        ]
        for verdict in dict.fromkeys(fit.verdict for fit in self.fits.values() if fit.verdict):
            unconverged.append(
                f"{', '.join(name for name, fit in self.fits.items() if fit.verdict == verdict)}: {verdict}"
            )
        free = {s: name for name, fit in self.fits.items() if fit.model for s in error_parameters(fit.model)}
        if free:
            way_out = " Fix psi at one value for all with --precision, or go by the evidence." if "psi" in free else ""
            unconverged.append(
                f"AIC was computed with {' and '.join(free)} free. Each model then sets the size of its own errors, "
                f"which absorbs its misfit, so their AICs are not on one scale.{way_out}"
            )
        return unconverged

    @property
    def verdict(self) -> str:
        missed = all(fit.misfits for fit in self.fits.values())
        return "None of these models describes the data, so the ranking shows only the least bad." if missed else ""

    @property
    def findings(self) -> list[str]:
        sentences = [self.verdict] if self.verdict else []
        for suffix, opening in (("", "On all the data"), ("_no_survey", "On the counts alone")):
            if f"probability{suffix}" in self.table:
                best = self.shown.loc[self.table[f"probability{suffix}"].idxmax()]
                chance = probability(best[f"probability{suffix}"], best[f"probability_mcse{suffix}"])
                sentences.append(f"{opening}, {best['model']} is the most probable model; its probability is {chance}.")
        if self.quantity is None:
            return sentences
        last = self.population[self.population["quantity"] == self.quantity].iloc[-1]
        name = plain_name(f"{self.quantity}_{last['year']}", next(iter(self.fits.values())).model)
        return [
            *sentences,
            f"Averaged over the models, the estimate of {name} is "
            f"{with_interval(last['mean'], last['lower'], last['upper'])}{with_error(last['mcse'], self.errors_hold)}.",
        ]

    @property
    def errors_hold(self) -> bool:
        """Each model's probability rests on all of the fits."""
        return all(fit.errors_hold for fit in (*self.fits.values(), *self.without_survey.values()))

    @property
    def shown(self) -> pd.DataFrame:
        return trusted(self.table, self.errors_hold)

    @property
    def brief(self) -> pd.DataFrame:
        return self.shown.filter(regex="^(model|log_evidence|probability)(_no_survey)?$|^(mcse|aicc_weight)$")

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        return self.findings, self.brief

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for model in self._models if model for note in model.counts.notes))

    def _both(self, name: str) -> bool:
        return self.fits[name].converged and self.without_survey.get(name, self.fits[name]).converged


def error_parameters(model: Model) -> list[str]:
    """The symbols of the free parameters on which the SD of a count depends, given what it estimates."""
    theta, every = some_parameters(model), slice(None)

    def sd(theta: np.ndarray) -> np.ndarray:
        params = model.in_year(every, {"se": 1.0} | model.params(theta))
        with np.errstate(all="ignore"):
            sds = [
                one.observation.sd(np.nan_to_num(one.counts.values)[..., None], params, one.errors(every))
                for one in model.streams
            ]
        return np.nan_to_num(np.broadcast_arrays(*sds))

    def moved(name: str) -> np.ndarray:
        other, rows = theta.copy(), model.priors.rows[name]
        other[rows] = theta[rows][..., ::-1]
        return other

    return [p.symbol for p in model.priors.free if not np.allclose(sd(moved(p.name)), sd(theta))]


def _probabilities(fits: dict[str, Fit]) -> np.ndarray:
    """(1 + PERTURBATIONS, model): as estimated, and then with the evidences moved by their errors."""
    log, error = np.array([(fit.log_evidence, fit.log_evidence_mcse) for fit in fits.values()], dtype=float).T
    noise = np.random.default_rng(0).standard_normal((PERTURBATIONS, len(log)))
    return softmax(np.vstack([log, log + error * noise]), axis=1)


def _evidence(fits: dict[str, Fit]) -> dict[str, Any]:
    chances = _probabilities(fits)
    return {
        "log_evidence": [fit.log_evidence for fit in fits.values()],
        "mcse": [fit.log_evidence_mcse for fit in fits.values()],
        "probability": chances[0],
        "probability_mcse": chances[1:].std(axis=0),
    }


def _criteria(fit: Fit) -> dict[str, float]:
    """AIC at each draw's own path and parameters, averaged over the posterior."""
    assert fit.model is not None
    posterior, size, counts = fit.posterior, len(fit.model.priors.labels), int(fit.model.observed.in_likelihood.sum())
    log_likelihood = log_likelihoods(fit.model, posterior)[0]
    aic = 2 * size - 2 * posterior.mean(log_likelihood)
    return {
        "parameters": size,
        "mean_log_likelihood": posterior.mean(log_likelihood),
        "aic": aic,
        "aic_mcse": 2 * posterior.mcse(log_likelihood),
        "aicc": aic + 2 * size * (size + 1) / (counts - size - 1) if counts > size + 1 else np.nan,
    }
