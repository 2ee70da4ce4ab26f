"""A model run forward: simulated data, and forecasts."""
