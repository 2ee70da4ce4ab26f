"""All that the engines need to know about the checkpoints of earlier releases."""

import numpy as np

from sealpop.runs.folder import Arrays
from sealpop.runs.runner import Runner

# Runs, by name, whose method was wrong or has changed, so that they cannot be pooled with today's.
SUPERSEDED = {
    "abc": "The folder's ABC runs from sealpop 0.1 matched cruder summaries.",
    "limit": "The folder's runs of the limit from sealpop 0.2 could miss a mode of the posterior.",
}


def superseded(runner: Runner, name: str) -> tuple[str, ...]:
    """A note, if the folder holds such runs."""
    return (f"{SUPERSEDED[name]} They are kept, but this fit uses none.",) if runner.count_saved(name) else ()


def first_exact_draws(saved_proposal: Arrays, usual: int) -> int:
    """Version 0.1, whose proposals name no batch, always began with 2,048 draws."""
    return usual if "batch" in saved_proposal else 2048


def first_nuts_round(runner: Runner, ess: int, usual: tuple[int, float]) -> tuple[int, float]:
    """Its draws and target acceptance. Version 0.1 began with more draws and smaller steps."""
    older = int(min(max(1.25 * ess, 500), 1250)), 0.9
    return older if runner.count_saved("nuts-{}-{}".format(*older)) else usual


def nuts_has_path(saved_round: Arrays) -> np.ndarray:
    """Which of its draws kept a path. Up to version 0.2, all did."""
    return saved_round.get("has_path", np.ones(saved_round["theta"].shape[1], bool))


def nuts_headline_twins(saved_round: Arrays) -> np.ndarray | None:
    """Up to version 0.2, a round kept only the headline quantities of its exact paths."""
    return saved_round.get("twins")
