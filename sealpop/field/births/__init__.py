"""Pup production from a few aerial counts in a season (Russell et al. 2019).

- `counts`: the mean and covariance of the counts, given a birth curve;
- `estimate`: the maximum likelihood fit of one season, and its interval;
- `regions`: colonies added up;
- `production`: the result.
"""
