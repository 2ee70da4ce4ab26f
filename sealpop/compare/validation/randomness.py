"""Checks that different seeds give independent runs, and that one seed gives one answer."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from sealpop.compare.validation.judging import EXACT, LEVEL
from sealpop.compare.validation.ladder import Trial
from sealpop.engines.algorithm import Output

ADVICE = "Take every random number from task.rng, or from a generator seeded with task.seed."
# In SDs or log evidence. A deterministic method that changes by less from one stage to the next has converged.
SETTLED = 0.02


def unrepeatable(first: Output, again: Output) -> Iterator[str]:
    """Sums may be added in another order, so they need agree only to within rounding."""
    one, other = ({k: x for k, x in output.arrays().items() if x.dtype.kind == "f"} for output in (first, again))
    if one.keys() != other.keys() or not all(
        x.shape == other[key].shape and np.allclose(x, other[key], rtol=1e-9, atol=0, equal_nan=True)
        for key, x in one.items()
    ):
        yield f"One seed gave two answers: run 0 changed when it was repeated. {ADVICE} Keep nothing between runs."


def ignores_seed(trial: Trial) -> Iterator[str]:
    batch, scatter = trial.batches[0], trial.tables[0]["scatter"]
    values = batch.values[np.isfinite(batch.values).all(axis=1)]
    distinct = len(np.unique(values, axis=0))
    if distinct == 1 and len(values) > 1:
        if (trial.table["bias"] - trial.tables[-2]["bias"]).abs().max() > SETTLED:
            yield f"Its runs are not independent: every seed gave the same answer, which has not converged. {ADVICE}"
    # Numbers that were rounded on their way here may be equal by chance.
    elif distinct < len(values) - 1 and (values.shape[1] > 3 or (values != values.astype(np.float32)).any()):
        if values.shape[1] > 3 or (values != values.round(5)).any():
            yield f"Its runs are not independent: {len(values)} seeds gave only {distinct} different answers. {ADVICE}"
    elif (scatter > EXACT).any() and _follow_on(trial):
        yield f"Its runs are not independent: each is correlated with the one before. {ADVICE}"


def _follow_on(trial: Trial) -> bool:
    """By the ranks of the noisiest statistic in each stage, whose lag-one correlation has a variance of about 1/n."""
    column, deviates = int(np.nanargmax(trial.tables[0]["scatter"])), []
    for batch in trial.batches:
        ranks = batch.values[:, column].argsort().argsort() - (batch.runs - 1) / 2
        tied = len(np.unique(batch.values[:, column])) < batch.runs
        deviates.append(0.0 if tied else (ranks[1:] @ ranks[:-1] / (ranks @ ranks) + 1 / batch.runs) * batch.runs**0.5)
    return abs(sum(deviates)) / len(deviates) ** 0.5 > -special.ndtri(LEVEL / 2)
