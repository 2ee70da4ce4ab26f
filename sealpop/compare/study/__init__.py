"""Any methods, at any settings, on real and simulated data: their bias, noise and cost against the exact posterior.

`design` says what is to be run, `running` runs it, and `result` makes the tables.
"""
