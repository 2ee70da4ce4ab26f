"""The particles that the filter needs, found without running it at that size. docs/budget.md derives the formula.

With N particles, N·Var(estimate) tends to a constant: a posterior mean of ρₜ, the density of a path
through year t under the posterior over its density among the filter's unweighted particles.

- `target` is the posterior that the filter tends to, and `paths` draws paths from it and branches off them;
- `pilot` runs a small filter for its normalising constants, and replays its resampling along those paths;
- `terms` is the formula for each path, and `averages` is their mean, with its errors;
- `demand` puts these together, and `bootstrap` is the special case that particle MCMC needs.
"""
