"""Plain warnings that a fit, however well it has converged, may not describe its data."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sealpop.models import Model
from sealpop.models.observations import ConstantCV
from sealpop.models.seals.model import SealModel
from sealpop.results.checks import PRIOR_DRAWS, prior_draws
from sealpop.results.posterior import Posterior
from sealpop.results.tables import cell_text

FEW_COUNTS = 8
# A series has fallen if its last counts are under this share of its highest.
FALL = 0.75
# A prior is contradicted if this little of it lies beyond the posterior mean.
TAIL = 0.005
RUN_CORRELATION = 0.8
OUTLIER = 4.0


def cautions(model: Model, posterior: Posterior, residuals: pd.DataFrame) -> list[str]:
    found = [*_conflicts(model, posterior)]
    if isinstance(model, SealModel) and model.power > 0:
        found = [*_series(model), *found, *_misfits(residuals)]
    return found


def _series(model: SealModel) -> Iterator[str]:
    counts = model.counts
    if (size := int(counts.seen.sum(axis=0).max())) < FEW_COUNTS:
        yield (
            f"The longest series has only {size} count{'s' * (size > 1)}, so the parameters, and the number of adults "
            "for each pup, mostly repeat the priors. Make sure that those suit this population."
        )
    for region, column in zip(counts.regions, counts.values.T, strict=True):
        seen = column[~np.isnan(column)]
        level = np.convolve(seen, np.full(3, 1 / 3), "valid") if len(seen) > 5 else seen
        if len(seen) > 2 and level[-1] < FALL * level.max() and level.max() > 20:
            yield (
                f"{region} has fallen from about {level.max():,.0f} pups to {level[-1]:,.0f}. The prior allows only "
                "populations that can grow, so the model explains a fall as overshooting a capacity, as harvest or as "
                "error in the counts. If the cause is another, do not rely on its parameters or forecasts."
            )
        if isinstance(model.observation, ConstantCV) and (seen == 0).any():
            yield (
                f"{region} has counts of zero, which a constant CV can explain only by being large in every year. "
                'Try observation = "cv_and_poisson" in the model, or --zeros missing.'
            )


def _conflicts(model: Model, posterior: Posterior) -> Iterator[str]:
    for label, (draws, _) in prior_draws(model).items():
        mean = posterior.mean(posterior[label])
        if not TAIL < (draws < mean).mean() < 1 - TAIL:
            low, high = np.quantile(draws, [TAIL, 1 - TAIL])
            yield (
                f"The data contradict the prior on {label}: its posterior mean is {cell_text(mean)}, and 99% of the "
                f"prior lies between {cell_text(low)} and {cell_text(high)}. The estimates are a compromise; "
                "check both."
            )
    for survey in model.surveys:
        adults = sum(posterior[f"adults_{survey.year}[{posterior.regions[r]}]"] for r in survey.regions)
        mean, draws = posterior.mean(np.asarray(adults)), survey.estimate.sample(np.random.default_rng(0), PRIOR_DRAWS)
        if not TAIL < (draws < mean).mean() < 1 - TAIL:
            yield (
                f"The counts and priors contradict the {survey.year} survey: the fit has {mean:,.0f} adults, and the "
                f"survey about {draws.mean():,.0f}."
            )


def _misfits(residuals: pd.DataFrame) -> Iterator[str]:
    for region, rows in residuals.groupby("region", sort=False):
        z = rows["residual"].to_numpy()
        if np.abs(z).max() > OUTLIER:
            worst = rows.iloc[np.abs(z).argmax()]
            yield (
                f"The model misses {region} in {worst['year']} by {abs(worst['residual']):.1f} SDs: it predicts "
                f"{worst['predicted']:,.0f} pups, and {worst['count']:,.0f} were counted."
            )
        elif len(z) >= FEW_COUNTS and z[1:] @ z[:-1] > RUN_CORRELATION * (z @ z) and z @ z > len(z) / 2:
            yield f"The model stays above or below {region}'s counts for years on end, so its intervals are too narrow."
