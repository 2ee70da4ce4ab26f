"""Any methods, at any settings, on real and simulated data: their bias, noise and cost against the exact posterior.

`running` says what is to be run and runs it, and `result` makes the tables.
"""
