"""Runs a model's code on symbols, differentiates the record, and turns it into machine code."""
