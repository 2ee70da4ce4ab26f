"""Survival, transience, tag loss and resighting: a year's chance of each status, and of what was recorded."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sealpop.data.histories import Histories
from sealpop.data.states import BREEDER, NOT_LOOKED_FOR, UNKNOWN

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
        suffix = "_non_breeder" * (self.by_state and pups != BREEDER)
        return "resighting" + f"_{mark}" * (mark != self.marks[0]) + suffix

    @property
    def probabilities(self) -> list[str]:
        resighting = dict.fromkeys(self.resighting(mark, pups) for mark in self.marks for pups in (1, 0))
        return ["survival", *resighting, *["transience"] * self.transients, *["tag_loss"] * self.tag_loss]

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
