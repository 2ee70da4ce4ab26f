"""Numerical primitives that know no model: exact quantiles, normals, resampling, and the compiler."""
