"""The filters of `particles`, on the local level model. bridge.py runs them in that library's own environment."""

from functools import partial

import numpy as np
import particles
from particles import distributions, state_space_models
from particles.collectors import Moments


class LocalLevel(state_space_models.StateSpaceModel):
    """`seen` says which rows are weighed. The library has a flat distribution for the others."""

    def PX0(self):
        return distributions.Normal(self.first, self.tau)

    def PX(self, t, xp):
        return distributions.Normal(xp, self.sigma)

    def PY(self, t, xp, x):
        return distributions.Normal(x, self.tau) if self.seen[t] else distributions.FlatNormal(x)

    def proposal0(self, data):
        return self.PX0()

    def proposal(self, t, xp, data):
        return self.PX(t, xp).posterior(data[t : t + 1], self.tau) if self.seen[t] else self.PX(t, xp)

    def logeta(self, t, x, data):
        ahead = distributions.Normal(x, np.hypot(self.sigma, self.tau))
        return ahead.logpdf(data[t + 1]) if self.seen[t + 1] else np.zeros(len(x))


def run(task, kind, gap=0.0):
    """`gap` stands in the data for a missing value. Any number will do, since it is not weighed."""
    np.random.seed(task.seed)  # noqa: NPY002 (the library draws from NumPy's global generator)
    y = task.data[:, 0]
    model = LocalLevel(first=y[0], seen=~np.isnan(y) & (np.arange(len(y)) > 0), **task.parameters)
    smc = particles.SMC(fk=kind(ssm=model, data=np.nan_to_num(y, nan=gap)), N=task.particles, collect=[Moments()])
    smc.run()
    return {"log_evidence": smc.logLt, "filtering": {"state": [row["mean"] for row in smc.summaries.moments]}}


bootstrap = partial(run, kind=state_space_models.Bootstrap)
guided = partial(run, kind=state_space_models.GuidedPF)
auxiliary = partial(run, kind=state_space_models.AuxiliaryPF)
with_nan = partial(bootstrap, gap=np.nan)


def check_with_nan():
    found = distributions.FlatNormal().logpdf(np.nan)
    return f"`FlatNormal`, which it offers for a missing value, gives a log density of {found} if that value is NaN."
