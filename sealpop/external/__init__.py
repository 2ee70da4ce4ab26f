"""Posterior draws that were made elsewhere: reading them, naming them and checking their chains."""
