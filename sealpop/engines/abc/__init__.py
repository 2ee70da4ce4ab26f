"""Approximate Bayesian computation, by PyMC's SMC on summaries that are learned from simulations."""
