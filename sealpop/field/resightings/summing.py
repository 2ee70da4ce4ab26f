"""Sums status and condition out of the likelihood, working back from the end of each history.

A step is a row of `steps`: the four numbers of `Blocks`, its encounter, and the step that follows.
Histories that end alike share those steps, and step 0 is the end of them all. Working back,
`ahead[step, status, condition]` is the chance of the records from that step on, rescaled.
"""

import numpy as np

from sealpop.montecarlo.compiled import kernel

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
