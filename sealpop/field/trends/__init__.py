"""Trends in counts, as in section 2.3 of Russell et al. (2019).

`regressions` fits one series by maximising its `likelihood`, `steps` looks for a change of method in it, and `result`
holds all of them.
"""
