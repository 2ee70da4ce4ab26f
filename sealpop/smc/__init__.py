"""Sequential Monte Carlo. `core` is the particle filter's loop, and every method here runs on it."""
