"""The particles that the filter needs, found without running it at that size. docs/filter.md derives the formula.

With N particles, N·Var(estimate) tends to a constant: a posterior mean of ρₜ, the density of a path
through year t under the posterior over its density among the filter's unweighted particles.

`paths` draws paths from the posterior that the filter tends to, `formula` is the sum along each, and `demand` averages
those. `finding` does all that for a job and for a grid of settings, and `result` puts it in words.
"""
