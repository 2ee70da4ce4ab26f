"""The `limit` engine: what the filter would give with infinitely many particles. docs/limit.md derives it.

In that limit the filter samples an ordinary state-space model:

- `drift`: its parameters drift, by a kernel made from that same model's filtering mean and covariance;
- `reading`: its paths are weighed by the likelihood or, if step 4e is read wrongly, by a known other rule.

It is sampled a year at a time, since each year's kernel needs the year before's posterior:

- `sequence` is one run of resample-move SMC, whose particles are the first parameters and every year's jitter;
- `moves` renews those particles, and `states` sums the states out of them and then draws exact paths;
- `planning` prepares what the runs share, `sampler` pools them, and `yearly` tabulates what they learnt.
"""
