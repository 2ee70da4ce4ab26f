"""Survival and fecundity from marked mothers (Smout, King and Pomeroy).

An animal's year is two Markov chains side by side. Its *status* is alive with a tag, alive without,
or gone; its *condition* is whatever decides whether it breeds, such as its mass.

- `status` and `condition` give each chain's one-year probabilities; `mass` has the paper's equations;
- `model` picks the parts that a file supports, and lays out each history as a sequence of steps;
- `summing` sums both chains out of the likelihood, and draws them back in for unseen years;
- `sampling` fits it with PyMC; `derived` and `result` make the paper's outputs; `simulation` makes data.
"""
