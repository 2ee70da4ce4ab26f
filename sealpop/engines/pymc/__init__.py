"""A model as a `pm.Model`."""
