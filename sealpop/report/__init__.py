"""Figures, and the single offline page that each command writes."""
