"""Exact random draws, and their quantiles, as compiled kernels."""
