"""The target of a filter that smooths or weighs wrongly: draws from its limit, and a way to carry their drift on."""

from dataclasses import dataclass, replace

import numpy as np

from sealpop.engines.limit.drift import Drift, resampling_years
from sealpop.engines.limit.sequence import Plan
from sealpop.engines.liu_west.budget.target import Target
from sealpop.engines.liu_west.smoothing import shrinkage_and_spread
from sealpop.filter_settings import FilterSettings
from sealpop.models import Model
from sealpop.montecarlo.tempering import MOST_SCATTER
from sealpop.montecarlo.weights import Weights, log_mean_with_error
from sealpop.runs import Runner

# Of the limit: enough for an error on its evidence, and some 2,000 draws.
RUNS = 4
# A year's jitter is predicted from the mean of this many, since what later counts ask of it changes slowly.
WINDOW = 4
# Smoothing that renews less than this share of the parameters' variance, over all years, is left out.
NEGLIGIBLE = 0.004


def renewal(model: Model, settings: FilterSettings) -> float:
    """The share of the parameters' variance that smoothing takes away, added up over the years."""
    shrinkage = shrinkage_and_spread(settings.discount, settings.jitter)[0]
    return float((1 - shrinkage**2) * resampling_years(model, settings).sum())


def needs_limit(model: Model, settings: FilterSettings) -> bool:
    """Whether the filter tends to something other than the exact posterior."""
    misread = not settings.weighs_rightly and resampling_years(model, settings).any()
    return bool(misread) or renewal(model, settings) > NEGLIGIBLE


def limit_target(plan: Plan, runner: Runner) -> Target:
    model, label = plan.space.model, "Budget: the filter's limit"
    if renewal(model, plan.settings) <= NEGLIGIBLE:
        plan = replace(plan, settings=replace(plan.settings, discount=1.0))
    done = dict(runner.run("limit-history", plan.histories, range(RUNS), label))
    runs = [done[index] for index in range(RUNS)]
    thetas, jitter, log_weight = (
        np.concatenate([run[name] for run in runs], axis=-1) for name in ("thetas", "jitter", "log_weight")
    )
    evidences = np.array([run["log_evidence"] for run in runs])
    target = Target(model, thetas, log_weight, *log_mean_with_error(evidences))
    if (scatter := evidences.std(ddof=1)) > MOST_SCATTER:
        doubt = f"The limit behind this budget has not converged: its runs' log evidences have an SD of {scatter:.1f}."
        target = replace(target, doubts=(doubt,))
    if plan.misreading is not None:
        target = replace(target, weighing=replace(plan.misreading, apart=True))
    if not Drift(model, plan.settings).years.any():
        return replace(target, thetas=thetas[:1])
    moments = np.mean([run["moments"] for run in runs], axis=0)
    return replace(target, onward=Onward.fitted(model, plan.settings, moments, thetas, jitter, Weights(log_weight)))


@dataclass(eq=False)
class Onward:
    """Proposes each later year's jitter about its posterior mean given the parameters, found by regression.

    By year, `slopes` act on 1 and the unbounded parameters. The compiled `Drift` is made where it is used.
    """

    model: Model
    settings: FilterSettings
    moments: np.ndarray
    slopes: dict[int, np.ndarray]

    @classmethod
    def fitted(
        cls,
        model: Model,
        settings: FilterSettings,
        moments: np.ndarray,
        thetas: np.ndarray,
        jitter: np.ndarray,
        weights: Weights,
    ) -> "Onward":
        years, root = np.flatnonzero(Drift(model, settings).years), np.sqrt(weights.normalised)
        jitter, slopes = jitter.reshape(len(years), -1, len(root)), {}
        for k, t in enumerate(years.tolist()):
            given, wanted = _regressors(model, thetas[t - 1]), jitter[k : k + WINDOW].mean(axis=0)
            slopes[t] = np.linalg.lstsq((given * root).T, (wanted * root).T)[0].T
        return cls(model, settings, moments, slopes)

    def __call__(self, theta: np.ndarray, t: int, rng: np.random.Generator) -> tuple[list[np.ndarray], np.ndarray]:
        drift, thetas, log_ratio = Drift(self.model, self.settings), [], np.zeros(theta.shape[1])
        for year, moments in zip(self.slopes, self.moments, strict=True):
            drift.learn(year, moments[0], moments[1:])
        for year in range(t + 1, len(drift.years)):
            if year in self.slopes:
                mean = self.slopes[year] @ _regressors(self.model, theta)
                jitter = mean + rng.standard_normal(mean.shape)
                log_ratio += (mean * (mean / 2 - jitter)).sum(axis=0)
                theta = np.ascontiguousarray(drift.jittered(theta, year, jitter))
            thetas.append(theta)
        return thetas, log_ratio


def _regressors(model: Model, theta: np.ndarray) -> np.ndarray:
    return np.vstack([np.ones(theta.shape[1]), model.priors.unbound(theta)])
