"""What a fit returns: weighted draws, their summaries with Monte Carlo errors, and their files."""

from sealpop.results.fit import Fit
from sealpop.results.posterior import Posterior

__all__ = ["Fit", "Posterior"]
