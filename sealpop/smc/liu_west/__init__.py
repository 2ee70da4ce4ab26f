"""The paper's filter: an auxiliary particle filter with Liu and West's kernel smoothing. Start at `filter`."""
