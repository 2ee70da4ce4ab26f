"""Simulated histories for the paper's two colonies.

Survival, β, δ, the resighting of brands, transience and tag loss are its Table 2. The gain and the
pupping curve are worked back from its Table 3. The mass of new females is set so that fecundity
comes out as in Table 2. The rest it does not publish, so they are ours.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sealpop.field.resightings.processes import draw_season, gain, pupping

OURS = {"sd_postpartum": 12.0, "sd_weaning": 5.0, "sd_when_marked": 25.0}
# Resighting of a tag and of a pelage pattern, relative to a brand.
VISIBILITY = {"tag": 0.85, "pelage": 0.7}
WEIGHED_WHEN_SEEN = 0.7


# North Rona, and the Isle of May.
VALUES = {
    "survival": (0.89, 0.94),
    "beta": (0.65, 0.65),
    "delta": (1.34, 1.40),
    "resighting": (0.89, 0.83),
    "resighting_non_breeder": (0.08, 0.05),
    "transience": (0.21, 0.04),
    "tag_loss": (0.07, 0.02),
    "gain": (1.141, 1.093),
    "gain_slope": (-0.038, 0.021),
    "pupping_intercept": (-7.99, -12.3),
    "pupping_slope": (0.0775, 0.130),
    "mass_when_marked": (119.0, 115.0),
}


@dataclass(frozen=True)
class Colony:
    """`pelage_only` and `weighed` are shares of the animals, from the paper's Table 1."""

    column: int
    animals: int
    first_year: int
    years: int
    pelage_only: float
    weighed: float

    @property
    def truth(self) -> dict[str, float]:
        truth = {name: values[self.column] for name, values in VALUES.items()} | OURS
        for (mark, share), state in itertools.product(VISIBILITY.items(), ("", "_non_breeder")):
            truth[f"resighting_{mark}{state}"] = share * truth[f"resighting{state}"]
        return truth


COLONIES = {
    "north-rona": Colony(0, 584, 1993, 21, 394 / 584, 210 / 584),
    "isle-of-may": Colony(1, 273, 1987, 28, 1 / 273, 217 / 273),
}


def simulate_colony(colony: Colony, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    """A row for each sighting, and the truth. Females are first marked with a pup, evenly over the years."""
    truth, size, order = colony.truth, colony.animals, np.arange(colony.animals)
    covariate = rng.permutation(np.linspace(-1, 1, colony.years - 1)).round(2)
    first, weighed = order % (colony.years - 1), order < colony.weighed * size
    # Of the tagged, a third also have a brand, and a third a known pelage.
    tag, second = order < (1 - colony.pelage_only) * size, rng.integers(3, size=size)
    brand, pelage = tag & (second == 0), ~tag | (second == 1)
    stays = rng.random(size) >= truth["transience"]
    alive, weaning, rows, bred = np.zeros(size, dtype=bool), np.zeros(size), [], []
    for t in range(colony.years):
        alive &= stays & (rng.random(size) < truth["survival"])
        tag &= ~alive | (rng.random(size) >= truth["tag_loss"])
        new = first == t
        foraged = np.where(new, truth["mass_when_marked"], gain(truth, covariate[t - 1]) * weaning)
        pups = new | (rng.random(size) < pupping(truth, foraged))
        sd = np.where(new, truth["sd_when_marked"], truth["sd_postpartum"])
        postpartum, weaning = draw_season(truth, foraged, sd, pups, rng)
        visibility = np.select([brand, tag, pelage], [1, VISIBILITY["tag"], VISIBILITY["pelage"]])
        chance = visibility * np.where(pups, truth["resighting"], truth["resighting_non_breeder"])
        seen = new | (alive & (rng.random(size) < chance))
        caught = np.where(weighed & pups & (rng.random(size) < WEIGHED_WHEN_SEEN), 1, np.nan)
        columns = {"animal": order + 1, "year": colony.first_year + t, "pupped": 1 * pups}
        columns |= {"postpartum_mass": (caught * postpartum).round(1), "weaning_mass": (caught * weaning).round(1)}
        columns |= {"brand": 1 * brand, "tag": 1 * tag, "pelage": 1 * pelage, "covariate": covariate[t - 1] if t else 0}
        rows.append(pd.DataFrame(columns)[seen])
        bred.append(pups[alive])
        alive |= new
    table = pd.concat(rows).sort_values(["animal", "year"], ignore_index=True)
    return table, truth | {"fecundity": float(np.concatenate(bred).mean())}
