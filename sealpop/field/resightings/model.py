"""The richest model that a file's histories support."""

import re
from typing import Any

import numpy as np
from scipy import optimize, special

from sealpop.data.histories import Histories
from sealpop.data.states import BREEDER, NON_BREEDER
from sealpop.errors import InputError
from sealpop.field.resightings import summing
from sealpop.field.resightings.condition import Condition, LastState, Mass
from sealpop.field.resightings.status import StatusModel, encounters
from sealpop.models.arrays import NUMPY, Array, Params
from sealpop.models.distributions import Beta, Distribution

FEWEST_WEIGHINGS = 10
KINDS = {Condition: "constant Cormack-Jolly-Seber", LastState: "multi-state", Mass: "mass-dependent"}
PLAIN_NAMES = {
    "survival": "yearly apparent survival",
    "transience": "share that never return",
    "tag_loss": "yearly tag loss",
    "breeding_when_marked": "chance of a pup when marked",
    "breeding_after_pup": "chance of a pup after a pup",
    "breeding_after_skip": "chance of a pup after none",
    "beta": "share of mass kept through nursing",
    "delta": "factor of mass for a pregnancy",
    "gain": "yearly factor of mass gain",
    "gain_slope": "change in gain with the covariate",
    "pupping_logit": "logit of pupping at the mean mass",
    "pupping_intercept": "logit of pupping at no mass",
    "pupping_slope": "change in that logit with mass",
    "sd_postpartum": "SD of postpartum mass",
    "sd_weaning": "SD of weaning mass",
    "mass_when_marked": "mean mass when marked",
    "sd_when_marked": "SD of mass when marked",
    "fecundity": "share of their years with a pup",
    "long_run_fecundity": "fecundity in the long run",
    "naive_fecundity": "fecundity if unseen years had no pup",
    "skipping_mass": "mass with an even chance of a pup",
    "growth_rate": "yearly growth rate",
    "bayesian_p_value": "Bayesian p-value of the fecundity",
}
STARTS = {"survival": 0.85, "transience": 0.1, "tag_loss": 0.05}


class CaptureModel:
    """`transients` defaults to on in the mass-dependent model only."""

    def __init__(self, histories: Histories, transients: bool | None = None, condition: Condition | None = None):
        self.histories, self.notes = histories, list(histories.notes)
        self.condition = condition or self._condition()
        self.kind, self.has_breeding = KINDS[type(self.condition)], type(self.condition) is not Condition
        own = [list(encounters(histories, animal)) for animal in range(len(histories.animals))]
        every = {one: index for index, one in enumerate(dict.fromkeys(one for years in own for one in years))}
        transients = isinstance(self.condition, Mass) if transients is None else transients
        self.status = StatusModel.of(list(every), self.has_breeding, transients)
        self._factors = self.status.table(list(every))
        if "tag" in self.status.marks and not self.status.tag_loss:
            self.notes.append("No tagged animal has a second mark, so a lost tag cannot be told from a death.")
        if histories.covariate is not None and "gain_slope" not in self.condition.priors:
            self.notes.append("The covariate is not used: it must vary, and it acts through the masses.")

        steps: dict[tuple, int] = {(-1, -1, 1, 1, 0, -1): 0}
        starts = []
        for animal, years in enumerate(own):
            step = 0
            for t, encounter in reversed(list(enumerate(years, histories.first[animal]))):
                step = steps.setdefault((*self.condition.locate(animal, t), every[encounter], step), len(steps))
            starts.append(step)
        self.steps, self.starts = np.array(list(steps), dtype=np.int64), np.array(starts, dtype=np.int64)

        flat = {
            name: (Beta(1, 1), 0.2 if "non_breeder" in name else STARTS.get(name, 0.7))
            for name in self.status.probabilities
        }
        self.priors: dict[str, tuple[Distribution, float]] = {**flat, **self.condition.priors}

    def _condition(self) -> Condition:
        histories = self.histories
        if (weighings := histories.weighed.sum()) >= FEWEST_WEIGHINGS:
            if np.isnan(histories.postpartum + histories.weaning).all():
                self.notes.append("No female is weighed twice in a season, so only the product of β and δ is known.")
            return Mass(histories)
        if weighings:
            self.notes.append(f"The masses are not used: there are {weighings}, and {FEWEST_WEIGHINGS} are needed.")
        states = [(histories.state == state).any() for state in (BREEDER, NON_BREEDER)]
        if any(states) and not all(states):
            self.notes.append("Every breeding state is the same, so they are not used.")
        return (LastState if all(states) else Condition)(histories)

    def plain_name(self, label: str) -> str:
        if found := re.fullmatch(r"resighting(?:_(brand|tag|pelage|other))?(_non_breeder)?", label):
            whose = " of a non-breeder" if found[2] else " of a breeder" * self.has_breeding
            return f"chance of resighting{whose}" + f", by {found[1]}" * bool(found[1])
        return PLAIN_NAMES.get(label, label)

    def describe(self) -> str:
        status = self.status
        parts = {
            "transients": status.transients,
            "tag loss": status.tag_loss,
            f"resighting by mark ({', '.join(status.marks)})": len(status.marks) > 1,
            "a covariate on mass gain": "gain_slope" in self.priors,
        }
        extras = ", ".join(name for name, used in parts.items() if used)
        return f"the {self.kind} model" + f", with {extras}" * bool(extras)

    def chances(self, params: Params, xp: Any = NUMPY) -> tuple[Array, Array]:
        """The condition's matrices, and the status's."""
        staying = params["survival"] * (1 - params.get("transience", 0.0))
        named = xp.stack([xp.as_tensor(np.float64(1)), staying, *(params[name] for name in self.status.probabilities)])
        one, two, three = (xp.concatenate([named, 1 - named])[positions.ravel()] for positions in self._factors)
        return self.condition.values(self.condition.derive(params), xp), (one * two * three).reshape(
            self._factors.shape[1:]
        )

    def log_likelihood(self, params: Params) -> float:
        return summing.log_likelihood(*self.chances(params), self.steps, self.starts)[0]

    def starting_values(self) -> Params:
        params: Params = {name: start for name, (_, start) in self.priors.items()}
        params["mass_noise"] = np.zeros(self.condition.unknown_masses)
        ahead = summing.backward(*self.chances(params), self.steps)[0]
        for animal in np.flatnonzero(ahead[self.starts, 0, 0] == 0):
            raise InputError(f"Animal {self.histories.animals[animal]!r} is seen when it has no mark to be known by.")
        return params

    def maximum_likelihood(self) -> tuple[dict[str, float], float] | None:
        """The estimates and −2 log L, for a model whose parameters are all probabilities; None if not converged."""

        def named(logits: np.ndarray) -> dict[str, float]:
            return dict(zip(self.priors, special.expit(logits).tolist(), strict=True))

        start = special.logit([start for _, start in self.priors.values()])
        found = optimize.minimize(
            lambda x: -2 * self.log_likelihood(named(x)),
            start,
            jac="3-point",
            bounds=[(-15, 15)] * len(start),
            tol=1e-12,
        )
        # So tight a tolerance can fail the last line search at the maximum itself, where the slope is nil.
        converged = np.isfinite(found.fun) and (found.success or np.abs(found.jac).max() < 1e-3)
        return (named(found.x), float(found.fun)) if converged else None
