"""The parts that every sampler shares: exact quantiles, normals, weights and resampling."""
