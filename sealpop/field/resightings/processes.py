"""A marked female's year: her mass, her status, and whether she breeds."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sealpop.field.resightings.formats import BREEDER, NOT_LOOKED_FOR, UNKNOWN
from sealpop.field.resightings.histories import Histories
from sealpop.models.arrays import NUMPY, Array, Params, normal_log_density
from sealpop.models.distributions import Beta, Distribution, Gamma, Normal

# How a female's mass changes, and decides whether she breeds.
#
# She ends a season at mass W and forages up to ε·W. She then has a pup with a probability that is
# logistic in ε·W. Her mass is M ~ N(δ·ε·W, σM²) as the next season starts, and N(β·M, σW²) as it ends.
# Without a pup, δ and β are 1.


def gain(params: Params, covariate: Array) -> Array:
    """ε = a + b·x, with the covariate measured from its mean."""
    return params["gain"] + params.get("gain_slope", 0.0) * covariate


def pupping(params: Params, foraged: Array, xp: Array = NUMPY) -> Array:
    return xp.sigmoid(params["pupping_intercept"] + params["pupping_slope"] * foraged)


def multipliers(params: Params, pups: Array) -> tuple[Array, Array]:
    """δ and β where `pups` is 1, and 1 where it is 0."""
    return 1 + pups * (params["delta"] - 1), 1 + pups * (params["beta"] - 1)


def draw_season(
    params: Params, foraged: np.ndarray, sd: Array, pups: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """M and W, where `sd` is that of M."""
    delta, beta = multipliers(params, pups)
    postpartum = rng.normal(delta * foraged, sd)
    return postpartum, rng.normal(beta * postpartum, params["sd_weaning"])


# Survival, transience, tag loss and resighting: a year's chance of each status, and of what was recorded.

UNTAGGED, TAGGED, GONE = range(3)
# From the easiest to read. "other" is whatever identifies an animal with no mark on record.
MARK_TYPES = ("brand", "tag", "pelage", "other")


class Encounter(NamedTuple):
    """What one year's probabilities depend on. `lasting` is the animal's best permanent mark before it."""

    since_first: int  # 0, 1, or 2 for any later year
    looked: bool
    seen: bool
    lasting: str | None
    may_have_tag: bool
    tag: float | None

    def mark(self, status: int) -> str | None:
        return "tag" if status == TAGGED and self.lasting != "brand" else self.lasting


def encounters(histories: Histories, animal: int) -> Iterator[Encounter]:
    """From the animal's first sighting to the end of the study, or to its removal."""
    first, lasting, may_have_tag = histories.first[animal], None, False
    for t in range(first, histories.last[animal] + 1 if histories.removed[animal] else len(histories.years)):
        state, recorded = histories.state[animal, t], histories.tag[animal, t]
        tag = None if np.isnan(recorded) else recorded
        yield Encounter(min(t - first, 2), state != NOT_LOOKED_FOR, state >= UNKNOWN, lasting, may_have_tag, tag)
        may_have_tag = may_have_tag if tag is None else bool(tag)
        noted = [name for name in ("brand", "pelage") if lasting == name or getattr(histories, name)[animal, t] == 1]
        lasting = noted[0] if noted else lasting or (None if may_have_tag else "other")


@dataclass(frozen=True)
class StatusModel:
    """Each probability is a product of three named factors, so one table of names serves NumPy and PyTensor."""

    marks: tuple[str, ...]
    by_state: bool
    tag_loss: bool
    transients: bool

    @classmethod
    def of(cls, every: list[Encounter], by_state: bool, transients: bool) -> "StatusModel":
        later = [one for one in every if one.since_first]
        # Losing the only mark looks just like dying.
        tag_loss = any(one.may_have_tag and one.lasting for one in later)
        held = {one.mark(TAGGED if one.may_have_tag else UNTAGGED) for one in later}
        held |= {one.lasting for one in later if tag_loss}
        return cls(tuple(mark for mark in MARK_TYPES if mark in held), by_state, tag_loss, transients)

    def resighting(self, mark: str, pups: int) -> str:
        suffix = "_non_breeder" if self.by_state and pups != BREEDER else ""
        return "resighting" + (f"_{mark}" if mark != self.marks[0] else "") + suffix

    @property
    def probabilities(self) -> list[str]:
        resighting = dict.fromkeys(self.resighting(mark, pups) for mark in self.marks for pups in (1, 0))
        return [
            "survival",
            *resighting,
            *(["transience"] if self.transients else []),
            *(["tag_loss"] if self.tag_loss else []),
        ]

    @property
    def factors(self) -> list[str]:
        """`staying` is the chance of being there the year after the first sighting."""
        names = ["one", "staying", *self.probabilities]
        return [*names, *(f"not {name}" for name in names)]

    def table(self, every: list[Encounter]) -> np.ndarray:
        """(factor, encounter, breeding state, status before, status after): positions in `factors`."""
        cells = list(itertools.product(every, range(2), range(3), range(3)))
        position = {name: index for index, name in enumerate(self.factors)}
        positions = [[position[name] for name in (*self._names(*cell), "one", "one")[:3]] for cell in cells]
        return np.array(positions).T.reshape(3, len(every), 2, 3, 3)

    def _names(self, now: Encounter, pups: int, before: int, after: int) -> tuple[str, ...]:
        impossible = ("not one",)
        if now.since_first == 0:
            return ("one",) if (before, after) == (UNTAGGED, now.tag or UNTAGGED) else impossible
        lives = "staying" if now.since_first == 1 else "survival"
        if before == TAGGED and not now.may_have_tag:
            return impossible
        if after == GONE:
            return impossible if now.seen else ("one" if before == GONE else f"not {lives}",)
        # A tag put on at this sighting played no part in it.
        carried = UNTAGGED if now.tag and not now.may_have_tag else after
        if before == GONE or carried > before or now.tag not in (None, after):
            return impossible
        if before == TAGGED and self.tag_loss:
            keeps = "not tag_loss" if carried else "tag_loss"
        else:
            keeps = "one" if carried == before else "not one"
        chance = (
            self.resighting(mark, pups) if (mark := now.mark(carried)) in self.marks and mark and now.looked else None
        )
        return lives, keeps, (chance or "not one") if now.seen else (f"not {chance}" if chance else "one")


# What decides whether an animal breeds: nothing, her last breeding state, or her mass.
#
# Each gives, as one flat array, matrices of P(breeding state, next condition | condition).
# `locate` says where in that array the matrices of one animal's year are.

MOST_NODES = 80
# Gauss-Hermite's three points for a mean over a standard normal covariate, and their weights.
COVARIATES, COVARIATE_WEIGHTS = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6


class Blocks(NamedTuple):
    """Where the matrices start for a non-breeder and for a breeder, or −1 if the record rules one out."""

    without_pup: int
    with_pup: int
    rows: int
    columns: int


def _allowed(blocks: Blocks, state: int) -> Blocks:
    return blocks if state < 0 else blocks._replace(**{"without_pup" if state else "with_pup": -1})


class BodyCondition:
    """The plain Cormack-Jolly-Seber model, which ignores breeding. `priors` come with a value to start from."""

    size = 1
    unknown_masses = 0

    def __init__(self, histories: Histories) -> None:
        self.histories = histories
        self.priors: dict[str, tuple[Distribution, float]] = {}

    def derive(self, params: Params) -> Params:
        return params

    def locate(self, animal: int, t: int) -> Blocks:
        return Blocks(-1, 0, 1, 1)

    def values(self, params: Params, xp: Any = NUMPY) -> Array:
        return xp.as_tensor(np.ones(1))

    def imputed(self, params: Params, nodes: np.ndarray) -> np.ndarray:
        """The conditions that these (animal, year) columns of the matrices stand for."""
        return nodes

    def advance(self, params: Params, before: np.ndarray, t: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """A random breeding state and condition in year t."""
        return np.ones(len(before), dtype=bool), before

    def long_run_fecundity(self, params: Params) -> np.ndarray:
        """For each draw, the share of years with a pup that the model's rates settle to."""
        return np.ones_like(params["survival"])


class LastState(BodyCondition):
    """The multi-state model. Its rows are: skipped last year, pupped last year, and newly marked."""

    size = 2
    chances = ("breeding_after_skip", "breeding_after_pup", "breeding_when_marked")

    def __init__(self, histories: Histories) -> None:
        super().__init__(histories)
        self.priors = dict.fromkeys(self.chances, (Beta(1, 1), 0.7))

    def locate(self, animal: int, t: int) -> Blocks:
        new = t == self.histories.first[animal]
        return _allowed(Blocks(4, 10, 1, 2) if new else Blocks(0, 6, 2, 2), self.histories.state[animal, t])

    def values(self, params: Params, xp: Any = NUMPY) -> Array:
        pups = xp.stack([params[name] for name in self.chances])[:, None]
        return xp.stack([(1 - pups) * np.array([1.0, 0.0]), pups * np.array([0.0, 1.0])]).ravel()

    def advance(self, params: Params, before: np.ndarray, t: int, rng: np.random.Generator) -> tuple[Array, Array]:
        pups = rng.random(len(before)) < np.where(before, params["breeding_after_pup"], params["breeding_after_skip"])
        return pups, pups

    def long_run_fecundity(self, params: Params) -> np.ndarray:
        starting, stopping = params["breeding_after_skip"], 1 - params["breeding_after_pup"]
        return starting / (starting + stopping)


class Mass(BodyCondition):
    """The condition is the mass at the end of a season: the one measured, or else each node of a grid.

    Sums over an even grid integrate a normal density almost exactly once the spacing is under its SD.
    A female weighed only at the start of a season has her final mass sampled, as `mass_noise`.
    """

    def __init__(self, histories: Histories, spacing: float | None = None) -> None:
        super().__init__(histories)
        h = histories
        both = ~np.isnan(h.weaning + h.postpartum) & (h.state == 1)
        beta = float(np.median((h.weaning / h.postpartum)[both]).clip(0.05, 0.95)) if both.any() else 0.65
        ends = np.where(np.isnan(h.weaning), beta * h.postpartum, h.weaning)
        self.typical = typical = float(np.nanmean(ends))
        spacing = spacing or 0.9 * min(_scatter(ends[:, :-1], later[:, 1:], typical) for later in (ends, h.postpartum))
        low, high = min(0.7 * np.nanmin(ends), 0.3 * typical), max(1.2 * np.nanmax(ends), 2 * typical)
        self.grid = np.linspace(low, high, min(int((high - low) / spacing) + 2, MOST_NODES))
        self.size = len(self.grid)

        self.covariate = np.zeros(len(h.years)) if h.covariate is None else h.covariate - h.covariate[0]
        spread = Gamma(2, 0.05 * typical)
        self.priors = {
            "beta": (Beta(1, 1), beta),
            "delta": (Gamma(16, 0.08), 0.9 / beta),
            "gain": (Gamma(25, 0.044), 1.1),
            "sd_postpartum": (spread, 0.12 * typical),
            "sd_weaning": (spread, 0.07 * typical),
            "pupping_logit": (Normal(0, 2.5), 1.0),
            "pupping_slope": (Normal(0, 20 / typical), 3 / typical),
            "breeding_when_marked": (Beta(1, 1), 0.9),
            "mass_when_marked": (Gamma(16, typical / 14), 1.1 * typical),
            "sd_when_marked": (Gamma(2, 0.15 * typical), 0.3 * typical),
        }
        if self.covariate.any():
            self.priors["gain_slope"] = (Normal(0, 0.1 / self.covariate[1:].std()), 0.0)
        self.half_weighed = np.flatnonzero(h.weighed & np.isnan(h.weaning))
        self.unknown_masses = len(self.half_weighed)
        self._lay_out()

    def derive(self, params: Params) -> Params:
        """The curve is sampled at the typical mass, where its height and slope are nearly independent."""
        return params | {"pupping_intercept": params["pupping_logit"] - params["pupping_slope"] * self.typical}

    def _lay_out(self) -> None:
        """A row is a year, and a mass before it: a node, a weighed (animal, year), or none for a new animal."""
        h, cells = self.histories, self.histories.state.size
        onto_grid: list[tuple[int, int]] = []
        onto_masses: list[tuple[int, int, int]] = []
        starts: dict[tuple, int] = {}
        self._places = {}
        for animal, t in np.argwhere(np.arange(len(h.years)) >= h.first[:, None]).tolist():
            cell, new = animal * len(h.years) + t, t == h.first[animal]
            known = [-1] if new else [cell - 1] if h.weighed[animal, t - 1] else range(cells, cells + self.size)
            rows = [(0 if new else t, source) for source in known]
            if h.weighed[animal, t]:
                self._places[animal, t] = len(onto_masses), len(rows)
                onto_masses += [(*row, cell) for row in rows]
            else:
                if rows[0] not in starts:
                    starts[rows[0]] = len(onto_grid)
                    onto_grid += rows
                self._places[animal, t] = starts[rows[0]], len(rows)
        self._onto_grid = np.array(onto_grid or [(0, -1)]).T
        self._onto_masses = np.array(onto_masses).T

    def locate(self, animal: int, t: int) -> Blocks:
        (start, rows), half = self._places[animal, t], self._onto_grid.shape[1] * self.size
        if self.histories.weighed[animal, t]:
            blocks = Blocks(2 * half + start, 2 * half + start, rows, 1)
        else:
            blocks = Blocks(start * self.size, half + start * self.size, rows, self.size)
        return _allowed(blocks, self.histories.state[animal, t])

    def values(self, params: Params, xp: Any = NUMPY) -> Array:
        h = self.histories
        onto_grid = self._to_nodes(params, self.covariate[self._onto_grid[0]], self._onto_grid[1], xp)

        years, sources, cells = self._onto_masses
        start, end, pups = (x.ravel()[cells] for x in (h.postpartum, h.weaning, h.state))
        has_start, has_end, start, end = 1.0 * (start > 0), 1.0 * (end > 0), np.nan_to_num(start), np.nan_to_num(end)
        chance, mean, sd, beta = self._season(params, self.covariate[years], sources, 1.0 * pups, xp)
        end_sd = xp.sqrt((1 - has_start) * (beta * sd) ** 2 + params["sd_weaning"] ** 2)
        log_density = has_start * normal_log_density(start, mean, sd, xp)
        log_density += has_end * normal_log_density(end, beta * (start + (1 - has_start) * mean), end_sd, xp)
        return xp.concatenate([onto_grid.ravel(), chance * xp.exp(log_density) + 1e-200])

    def _to_nodes(self, params: Params, covariate: np.ndarray, sources: np.ndarray, xp: Any) -> Array:
        """(breeding state, row, node): the chance of that state, and of ending the season at that node."""
        chance, mean, sd, beta = self._season(params, covariate, sources, np.arange(2.0)[:, None], xp)
        precision = 1 / ((beta * sd) ** 2 + params["sd_weaning"] ** 2)
        density = xp.exp(-0.5 * precision[..., None] * (self.grid - (beta * mean)[..., None]) ** 2) + 1e-200
        # Normalised, so that a mass that would leave the grid stays at its edge and is not taken for a death.
        return density * (chance / density.sum(axis=-1))[..., None]

    def _season(self, params: Params, covariate: np.ndarray, sources: np.ndarray, pups: np.ndarray, xp: Any) -> tuple:
        """For each row: the chance of that breeding state, the mean and SD of M, and β."""
        new = 1.0 * (sources < 0)
        foraged = gain(params, covariate) * self._masses(params, sources)
        foraged += new * params["mass_when_marked"]
        chance = new * params["breeding_when_marked"] + (1 - new) * pupping(params, foraged, xp)
        delta, beta = multipliers(params, pups)
        sd = new * params["sd_when_marked"] + (1 - new) * params["sd_postpartum"]
        return pups * chance + (1 - pups) * (1 - chance), delta * foraged, sd, beta

    def _masses(self, params: Params, sources: np.ndarray) -> Array:
        """`sources` index every animal-year, then the grid; −1 gives zero."""
        h = self.histories
        known = np.concatenate([np.nan_to_num(h.weaning).ravel(), self.grid, [0.0]])[sources]
        if not self.unknown_masses:
            return known
        beta = multipliers(params, 1.0 * h.state.ravel()[self.half_weighed])[1]
        drawn = beta * h.postpartum.ravel()[self.half_weighed] + params["sd_weaning"] * params["mass_noise"]
        which = np.searchsorted(self.half_weighed, sources).clip(max=self.unknown_masses - 1)
        return known + 1.0 * (self.half_weighed[which] == sources) * drawn[which]

    def imputed(self, params: Params, nodes: np.ndarray) -> np.ndarray:
        measured = self._masses(params, np.arange(nodes.size)).reshape(nodes.shape)
        return np.where(self.histories.weighed, measured, self.grid[nodes])

    def advance(self, params: Params, before: np.ndarray, t: int, rng: np.random.Generator) -> tuple[Array, Array]:
        foraged = gain(params, self.covariate[t]) * before
        pups = rng.random(len(before)) < pupping(params, foraged)
        return pups, draw_season(params, foraged, params["sd_postpartum"], pups, rng)[1]

    def long_run_fecundity(self, params: Params) -> np.ndarray:
        """In a colony where each death brings in a female with the mass of a newly marked one.

        Without deaths there may be no long run, since a heavy female can go on gaining for ever. The covariate varies
        from year to year as the study's did.
        """
        size, yearly, rates = self.size, self.covariate[1:], []
        covariate = np.repeat(yearly.mean() + yearly.std() * COVARIATES, size + 1)
        sources = np.tile([*self.histories.state.size + np.arange(size), -1], len(COVARIATES))
        for values in zip(*params.values(), strict=True):
            draw = dict(zip(params, values, strict=True)) | {"mass_noise": np.zeros(self.unknown_masses)}
            chances = self._to_nodes(draw, covariate, sources, NUMPY).reshape(2, -1, size + 1, size)
            skipping, pupping = np.tensordot(COVARIATE_WEIGHTS, chances, (0, 1))
            moves, newcomer = (skipping + pupping)[:-1], (skipping + pupping)[-1]
            years_at_mass = np.linalg.solve(np.eye(size) - draw["survival"] * moves.T, newcomer)
            rates.append(np.average(pupping[:-1].sum(axis=1), weights=years_at_mass))
        return np.array(rates)

    def coarseness(self, params: Params) -> float:
        """The grid's spacing over the narrowest SD that it must resolve."""
        beta, sd = params["beta"], params["sd_postpartum"]
        widths = [np.hypot(beta * sd, params["sd_weaning"])]
        if (self.histories.postpartum > 0).any():
            widths.append(sd / (params["delta"] * params["gain"]))
        return float((self.grid[1] - self.grid[0]) / min(widths))


def _scatter(before: np.ndarray, after: np.ndarray, typical: float) -> float:
    """Roughly how well a mass gives the one before it. Only the grid's spacing depends on this."""
    pairs = ~np.isnan(before + after)
    if pairs.sum() < 20:
        return 0.06 * typical
    return max(float(np.std(before[pairs] - after[pairs] * before[pairs].sum() / after[pairs].sum())), 0.01 * typical)
