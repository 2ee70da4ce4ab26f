"""The textbook models."""
