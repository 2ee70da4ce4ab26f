"""A model as a `pm.Model`, the density of its relaxation, and NUTS on either."""
