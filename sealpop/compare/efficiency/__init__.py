"""Error against processor time: `replicates` repeats each engine's fit at each effort, and `result` sums them up."""
