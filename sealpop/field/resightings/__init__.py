"""Survival and fecundity from marked mothers (Smout, King and Pomeroy).

An animal's year is two Markov chains side by side. Its *status* is alive with a tag, alive without,
or gone; its *condition* is whatever decides whether it breeds, such as its mass.

- `sightings` and `formats` read a file, and `histories` checks it;
- `processes` has each chain's one-year probabilities, and the paper's equations for mass;
- `model` picks the parts that a file supports, sums both chains out of the likelihood, and draws them back in;
- `sampling` fits it with PyMC, `result` makes the paper's outputs, and `simulation` makes data.
"""
