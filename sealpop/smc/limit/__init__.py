"""What the filter would give with infinitely many particles. docs/filter.md derives it.

In that limit the filter samples an ordinary state-space model, which `target` describes. Its parameters drift, by a
kernel made from that same model's filtering mean and covariance. Each year's kernel needs the year before's posterior,
so `sequence` samples it a year at a time, with the moves and likelihoods in `particles`. `sampler` pools such runs,
or under weak smoothing, pairs each draw of the true posterior with a twin that drifts.
"""
