"""A bootstrap filter for any of sealpop's models. docs/algorithms.md explains it.

sealpop fit local-level --algorithm examples/bootstrap_filter.py:bootstrap --particles 10000
"""

import numpy as np
from scipy.special import logsumexp, softmax


def bootstrap(task):
    model, n, log_evidence, means = task.model, task.particles, 0.0, []
    x = model.start(n, theta := model.prior(n))
    for t in range(len(task.data)):
        x = model.step(t, x, theta) if t else x
        log_weights = model.weigh(t, x, theta)
        log_evidence, weights = log_evidence + logsumexp(log_weights) - np.log(n), softmax(log_weights)
        means.append({name: weights @ values for name, values in model.quantities(x, theta).items()})
        x, theta = x[parents := task.rng.choice(n, n, p=weights)], theta[parents]
    filtering = {name: [row[name] for row in means] for name in means[0]}
    return {"log_evidence": log_evidence, "filtering": filtering, "draws": dict(zip(model.names, theta.T, strict=True))}
