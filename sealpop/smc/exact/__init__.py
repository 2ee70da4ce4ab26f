"""The exact method: importance sampling of the discrete model, with no smoothing and no relaxation.

Every binomial is its exact quantile at some normal noise z, so a population's path is a function
of the parameters θ and z. The sampler proposes both, and weights them by the exact model:

- `linearise` runs an extended Kalman filter, which approximates the likelihood of θ;
- `adapt` anneals from the prior to a `mixture` close to the posterior of θ, and of any
  first-year z that the `space` adds to it, with a `warp` against skew where regions are coupled;
- `guide` turns the linearisation into a proposal for each year's z that heeds all later counts;
- `paths` draws exact paths from that proposal, as many as `effort` asks, giving an unbiased likelihood;
- `sampler` repeats this until the ESS is reached, and seeks a second `opinion` on the result.

The approximations decide only how efficient the sampler is. The weights correct for all of them.
Other engines use these paths too, and every engine is checked with them.
"""
