"""Standard methods to set beside ours: see docs/rivals.md.

- `pmmh`, `smc2` and `enkf` are the methods, each written as a user's algorithm would be;
- `nested` makes engines of the first two, with the particles that a `pilot` finds, and `ensemble` of the third.
"""
