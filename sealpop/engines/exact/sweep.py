"""The Kalman filter's likelihood alone, with a stretch of like years run in one call so that it stays in cache."""

from itertools import groupby
from typing import Any

import numpy as np

from sealpop.engines.exact.batch import Batch
from sealpop.engines.exact.kalman import CARRIED, kalman_year, year_kernel


def sweep(batch: Batch, years: range, carried: Any = None) -> Any:
    """`kalman_year` for each of these years in turn. It may overwrite `carried`."""
    linear = batch.linear
    for _, stretch in groupby(years, lambda t: (t == 0, id(linear.forms[t].step), id(linear.forms[t].count))):
        own = list(stretch)
        if len(own) == 1 or not linear.constants:
            for t in own:
                carried = kalman_year(batch, t, carried)
            continue
        thetas = [batch.thetas[t] for t in own]
        theta = thetas[0] if all(one is thetas[0] for one in thetas) else np.stack(thetas, axis=1)
        constants = (np.concatenate([linear.constants[t][k] for t in own], axis=1) for k in (0, 1))
        data = batch.data[own, :, 0].swapaxes(0, 1)
        year_kernel(linear.forms[own[0]]).recur(CARRIED, *batch.layout.parameters(theta), *constants, data, carried)
    return carried
