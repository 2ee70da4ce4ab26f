"""The richest model that a file's histories support, its likelihood, and what follows from it."""

import re
from typing import Any

import numpy as np
from scipy import optimize, special

from sealpop.errors import InputError
from sealpop.field.resightings import processes
from sealpop.field.resightings.formats import BREEDER, NON_BREEDER
from sealpop.field.resightings.histories import Histories
from sealpop.field.resightings.processes import GONE, BodyCondition, LastState, Mass, StatusModel, encounters
from sealpop.models.arrays import NUMPY, Array, Params
from sealpop.models.distributions import Beta, Distribution
from sealpop.models.seals.processes import pup_survival_for_growth
from sealpop.montecarlo.compiled import kernel
from sealpop.runs.folder import Arrays
from sealpop.runs.runner import progress_bar

# Sums status and condition out of the likelihood, working back from the end of each history.
#
# A step is a row of `steps`: the four numbers of `Blocks`, its encounter, and the step that follows.
# Histories that end alike share those steps, and step 0 is the end of them all. Working back,
# `ahead[step, status, condition]` is the chance of the records from that step on, rescaled.

_LOOSE = {"reassoc", "contract"}  # Lets sums use vector instructions.


@kernel(inline="always", fastmath=_LOOSE)
def _mix(chances: np.ndarray, later: np.ndarray, columns: int, out: np.ndarray) -> bool:
    """Sums over the next status. False if nothing can follow."""
    total = 0.0
    for c in range(columns):
        out[c] = chances[0] * later[0, c] + chances[1] * later[1, c] + chances[2] * later[2, c]
        total += out[c]
    return total > 0


@kernel(fastmath=_LOOSE)
def backward(values: np.ndarray, status: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`ahead`, what each step was divided by, and the log of that for it and all later steps."""
    size = steps[:, 3].max()
    ahead, mixed = np.zeros((len(steps), 3, size)), np.empty(size)
    scale, log_scale = np.ones(len(steps)), np.zeros(len(steps))
    ahead[0] = 1.0
    for n in range(1, len(steps)):
        rows, columns, encounter, following = steps[n, 2], steps[n, 3], steps[n, 4], steps[n, 5]
        total = 1e-300
        for pups in range(2):
            for before in range(3 if steps[n, pups] >= 0 else 0):
                if _mix(status[encounter, pups, before], ahead[following], columns, mixed):
                    for r in range(rows):
                        row, chance = values[steps[n, pups] + r * columns :], 0.0
                        for c in range(columns):
                            chance += row[c] * mixed[c]
                        ahead[n, before, r] += chance
                        total += chance
        for before in range(3):
            for r in range(rows):
                ahead[n, before, r] *= 1 / total
        scale[n], log_scale[n] = total, np.log(total) + log_scale[following]
    return ahead, scale, log_scale


@kernel(fastmath=_LOOSE, nogil=True)
def log_likelihood(
    values: np.ndarray, status: np.ndarray, steps: np.ndarray, starts: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Of the histories that begin at `starts`, and its gradients in `values` and `status`."""
    ahead, scale, log_scale = backward(values, status, steps)
    behind, by_value, by_status = np.zeros_like(ahead), np.zeros_like(values), np.zeros_like(status)
    total, mixed, reached = 0.0, np.empty(ahead.shape[2]), np.empty(ahead.shape[2])
    for n in starts:
        total += np.log(ahead[n, 0, 0]) + log_scale[n]
        behind[n, 0, 0] += 1 / ahead[n, 0, 0]
    for n in range(len(steps) - 1, 0, -1):
        rows, columns, encounter, following = steps[n, 2], steps[n, 3], steps[n, 4], steps[n, 5]
        for pups in range(2):
            for before in range(3 if steps[n, pups] >= 0 else 0):
                if _mix(status[encounter, pups, before], ahead[following], columns, mixed):
                    reached[:columns] = 0.0
                    for r in range(rows):
                        weight, start = behind[n, before, r] / scale[n], steps[n, pups] + r * columns
                        row, gradient = values[start:], by_value[start:]
                        for c in range(columns if weight else 0):
                            reached[c] += weight * row[c]
                            gradient[c] += weight * mixed[c]
                    for after in range(3):
                        chance, through = status[encounter, pups, before, after], 0.0
                        for c in range(columns if chance else 0):
                            through += reached[c] * ahead[following, after, c]
                            behind[following, after, c] += chance * reached[c]
                        by_status[encounter, pups, before, after] += through
    return total, by_value, by_status


@kernel
def draw_paths(
    values: np.ndarray,
    status: np.ndarray,
    steps: np.ndarray,
    starts: np.ndarray,
    first: np.ndarray,
    uniform: np.ndarray,
) -> np.ndarray:
    """(3, animal, year): a breeding state, status and condition given all the records; −1 outside a history."""
    ahead = backward(values, status, steps)[0]
    paths, reach = np.full((3, *uniform.shape), -1), np.empty(6 * ahead.shape[2])
    for animal in range(len(starts)):
        n, t, before, row = starts[animal], first[animal], 0, 0
        while n:
            columns, total = steps[n, 3], 0.0
            for option in range(6):
                pups, after = divmod(option, 3)
                chance = status[steps[n, 4], pups, before, after] * (steps[n, pups] >= 0)
                for c in range(columns):
                    if chance:
                        total += chance * values[steps[n, pups] + row * columns + c] * ahead[steps[n, 5], after, c]
                    reach[option * columns + c] = total
            option, row = divmod(np.searchsorted(reach[: 6 * columns], (1 - uniform[animal, t]) * total), columns)
            paths[0, animal, t], before = divmod(option, 3)
            paths[1, animal, t], paths[2, animal, t] = before, row
            n, t = steps[n, 5], t + 1
    return paths


# The richest model that a file's histories support.

FEWEST_WEIGHINGS = 10
KINDS = {BodyCondition: "constant Cormack-Jolly-Seber", LastState: "multi-state", Mass: "mass-dependent"}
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

    def __init__(self, histories: Histories, transients: bool | None = None, condition: BodyCondition | None = None):
        self.histories, self.notes = histories, list(histories.notes)
        self.condition = condition or self._condition()
        self.kind, self.has_breeding = KINDS[type(self.condition)], type(self.condition) is not BodyCondition
        by_animal = [list(encounters(histories, animal)) for animal in range(len(histories.animals))]
        every = {one: index for index, one in enumerate(dict.fromkeys(one for years in by_animal for one in years))}
        transients = isinstance(self.condition, Mass) if transients is None else transients
        self.status = StatusModel.of(list(every), self.has_breeding, transients)
        self._factors = self.status.table(list(every))
        if "tag" in self.status.marks and not self.status.tag_loss:
            self.notes.append("No tagged animal has a second mark, so a lost tag cannot be told from a death.")
        if histories.covariate is not None and "gain_slope" not in self.condition.priors:
            self.notes.append("The covariate is not used: it must vary, and it acts through the masses.")

        steps: dict[tuple, int] = {(-1, -1, 1, 1, 0, -1): 0}
        starts = []
        for animal, years in enumerate(by_animal):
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

    def _condition(self) -> BodyCondition:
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
        return (LastState if all(states) else BodyCondition)(histories)

    def plain_name(self, label: str) -> str:
        if match := re.fullmatch(r"resighting(?:_(brand|tag|pelage|other))?(_non_breeder)?", label):
            whose = " of a non-breeder" if match[2] else (" of a breeder" if self.has_breeding else "")
            return f"chance of resighting{whose}" + (f", by {match[1]}" if match[1] else "")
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
        return f"the {self.kind} model" + (f", with {extras}" if extras else "")

    def chances(self, params: Params, xp: Any = NUMPY) -> tuple[Array, Array]:
        """The condition's matrices, and the status's."""
        staying = params["survival"] * (1 - params.get("transience", 0.0))
        named = xp.stack([xp.as_tensor(np.float64(1)), staying, *(params[name] for name in self.status.probabilities)])
        one, two, three = (xp.concatenate([named, 1 - named])[positions.ravel()] for positions in self._factors)
        return self.condition.values(self.condition.derive(params), xp), (one * two * three).reshape(
            self._factors.shape[1:]
        )

    def log_likelihood(self, params: Params) -> float:
        return log_likelihood(*self.chances(params), self.steps, self.starts)[0]

    def starting_values(self) -> Params:
        params: Params = {name: start for name, (_, start) in self.priors.items()}
        params["mass_noise"] = np.zeros(self.condition.unknown_masses)
        ahead = backward(*self.chances(params), self.steps)[0]
        for animal in np.flatnonzero(ahead[self.starts, 0, 0] == 0):
            raise InputError(f"Animal {self.histories.animals[animal]!r} is seen when it has no mark to be known by.")
        return params

    def maximum_likelihood(self) -> tuple[dict[str, float], float] | None:
        """The estimates and −2 log L, for a model whose parameters are all probabilities; None if not converged."""

        def named(logits: np.ndarray) -> dict[str, float]:
            return dict(zip(self.priors, special.expit(logits).tolist(), strict=True))

        start = special.logit([start for _, start in self.priors.values()])
        search = optimize.minimize(
            lambda x: -2 * self.log_likelihood(named(x)),
            start,
            jac="3-point",
            bounds=[(-15, 15)] * len(start),
            tol=1e-12,
        )
        # So tight a tolerance can fail the last line search at the maximum itself, where the slope is nil.
        converged = np.isfinite(search.fun) and (search.success or np.abs(search.jac).max() < 1e-3)
        return (named(search.x), float(search.fun)) if converged else None


# What the paper works out from the parameters: fecundity with unseen years, its scenarios, and growth.


def impute(model: CaptureModel, draws: Arrays, chains: int, rng: np.random.Generator, progress: bool = False) -> Arrays:
    """Fills in every animal's years for each draw.

    "fecundity" is the share of years alive in which a female pupped. The year she was marked is left
    out, since breeders are the ones that get marked. "tallies" is (chain, 4, animal, year): the means
    of being alive, and of that times pupping, mass and mass squared.
    """
    h, size = model.histories, len(draws["survival"])
    later = np.arange(len(h.years)) > h.first[:, None]
    tallies, shares = np.zeros((chains, 4, *later.shape)), np.empty((2, size))
    with progress_bar("Filling in unseen years", size, progress) as advance:
        for index in range(size):
            params = {name: values[..., index] for name, values in draws.items()}
            uniform = rng.random(later.shape)
            pups, status, nodes = draw_paths(*model.chances(params), model.steps, model.starts, h.first, uniform)
            alive, condition = (status >= 0) & (status != GONE), model.condition.imputed(params, nodes)
            tallies[index * chains // size] += alive * np.stack([alive, pups, condition, condition**2])
            if model.has_breeding:
                shares[:, index] = pups[alive & later].mean(), _replicate(model, params, condition, rng)
            advance(index + 1)
    fecundities = dict(zip(("fecundity", "replicated_fecundity"), shares, strict=True)) if model.has_breeding else {}
    return fecundities | {"tallies": tallies * chains / size}


def _replicate(model: CaptureModel, params: Params, imputed: np.ndarray, rng: np.random.Generator) -> float:
    """The fecundity of the same animals, simulated afresh from their first sightings."""
    first, params = model.histories.first, model.condition.derive(params)
    alive = rng.random(len(first)) >= params.get("transience", 0.0)
    condition, born, years = imputed[np.arange(len(first)), first], 0, 0
    for t in range(1, imputed.shape[1]):
        alive &= (first >= t) | (rng.random(len(first)) < params["survival"])
        there = alive & (first < t)
        pups, condition[there] = model.condition.advance(params, condition[there], t, rng)
        born, years = born + pups.sum(), years + len(pups)
    return born / max(years, 1)


def naive_fecundity(histories: Histories) -> float:
    """Takes every unseen year, between a female's first sighting and her last, for a year without a pup."""
    t = np.arange(len(histories.years))
    known = (t > histories.first[:, None]) & (t <= histories.last[:, None])
    return float((histories.state[known] == BREEDER).mean())


def skipping_mass(params: Params, poor: float) -> np.ndarray:
    """W50: the weaning mass from which a year with this covariate leaves an even chance of pupping."""
    return -params["pupping_intercept"] / (params["pupping_slope"] * processes.gain(params, poor))


def scenario(params: Params, weaning: np.ndarray, covariate: float) -> dict[str, np.ndarray]:
    """The paper's Table 3: her chance of pupping after one such year, and after two, at her expected mass."""
    gain = processes.gain(params, covariate)
    return {
        "next year": processes.pupping(params, gain * weaning),
        "the year after, having pupped": processes.pupping(
            params, gain**2 * params["delta"] * params["beta"] * weaning
        ),
        "the year after, having skipped": processes.pupping(params, gain**2 * weaning),
    }


def growth_rate(params: Params, pup_survival: float, breeding_age: int) -> np.ndarray:
    """The Leslie matrix's leading eigenvalue, by bisection. Transients are recruits that do not stay."""
    rates = {"adult_survival": params["survival"], "fecundity": params["fecundity"].clip(1e-9)}
    recruited, low, high = pup_survival * (1 - params.get("transience", 0.0)), params["survival"], np.array(2.0)
    for _ in range(45):
        middle = (low + high) / 2
        slower = pup_survival_for_growth(middle, rates, breeding_age) > recruited
        low, high = np.where(slower, low, middle), np.where(slower, middle, high)
    return low
