"""Warnings that a fit, however well it has converged, is at odds with a prior or a survey."""

from collections.abc import Iterator

import numpy as np

from sealpop.models import Model
from sealpop.results.checks import prior_draws
from sealpop.results.posterior import Posterior
from sealpop.results.wording import named, rounded

# A prior is contradicted if this little of it lies beyond the posterior mean.
TAIL = 0.005


def conflicts(model: Model, posterior: Posterior) -> Iterator[str]:
    for label, (draws, _) in prior_draws(model).items():
        mean = posterior.mean(posterior[label])
        if not TAIL < (draws < mean).mean() < 1 - TAIL:
            low, high = np.quantile(draws, [TAIL, 1 - TAIL])
            yield (
                f"The data contradict the prior on {named(label, model)}: its posterior mean is {rounded(mean)}, and "
                f"99% of the prior lies between {rounded(low)} and {rounded(high)}. The estimates are a compromise; "
                "check both."
            )
    for stream in model.survey_streams if posterior.population else ():
        mean = posterior.mean(stream.signal(posterior.population, model.params(posterior.theta))[0])
        survey, draws = stream.survey, stream.observation.draws
        if not TAIL < (draws < mean).mean() < 1 - TAIL:
            yield (
                f"The counts and priors contradict the {survey.year} survey: the fit has {rounded(mean)}, and the "
                f"survey about {rounded(draws.mean())}."
            )
