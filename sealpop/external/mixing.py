"""Whether someone else's MCMC chains can be trusted."""

from typing import Any

import numpy as np

# For the parameters of our own chains (Vehtari et al. 2021). Other people's are judged on every quantity, and the
# largest of what may be hundreds is allowed to be higher.
MAX_RHAT, MAX_RHAT_OF_MANY = 1.01, 1.05
# With less than this, the ESS, and the errors made from it, are themselves unreliable.
MIN_ESS = 100
SHORTEST_CHAIN = 4


def check_chains(values: np.ndarray, labels: list[str], run: np.ndarray) -> tuple[dict[str, Any], list[str]]:
    """Diagnostics and problems. `values` is (quantity, draw), sorted by chain; chains are cut to the shortest."""
    from arviz_stats.base import array_stats

    lengths = np.bincount(run)
    if (length := lengths.min()) < SHORTEST_CHAIN:
        return {}, [f"Its shortest chain has {length} draws, too few to check. Run the chains for longer."]
    chains = values[:, np.cumsum(lengths)[:, None] - length + np.arange(length)]
    varies = np.ptp(values, axis=1) > 0
    # A count of few animals may rightly stay put, but not a real number.
    still = (np.ptp(chains, axis=2) == 0) & (varies & (values % 1 != 0).any(axis=1))[:, None]
    if still.any() or not varies.any():
        quantity, chain = np.unravel_index(still.argmax(), still.shape)
        stuck = f"Chain {chain + 1} of {len(lengths)} is stuck: {labels[quantity]} never moves in it."
        return {}, [f"{stuck} Start it elsewhere, or take smaller steps."]
    chains, names = chains[varies], np.array(labels)[varies]
    halves = chains if len(lengths) > 1 else chains[..., length % 2 :].reshape(len(chains), 2, -1)
    with np.errstate(all="ignore"):
        rhat = np.nan_to_num(array_stats.rhat(halves), nan=1.0, posinf=np.inf)
        ess = np.nan_to_num(array_stats.ess(chains, method="bulk"))
    problems = []
    if rhat.max() > MAX_RHAT_OF_MANY:
        problems.append(
            f"Its chains have not converged: R-hat is {rhat.max():.2f} for {names[rhat.argmax()]}, and should be under "
            f"{MAX_RHAT_OF_MANY}. Run them for longer, and leave out the warm-up."
        )
    elif ess.min() < MIN_ESS:
        problems.append(
            f"Its chains mix too slowly to judge: the ESS is {ess.min():.0f} for {names[ess.argmin()]}, and should be "
            f"over {MIN_ESS}. Run them for longer."
        )
    return {"chains": len(lengths), "max_rhat": float(rhat.max()), "min_bulk_ess": float(ess.min())}, problems
