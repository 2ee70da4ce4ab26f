"""The filter's stages and their switches. The defaults follow Thomas et al. (2019), section S3."""

from dataclasses import asdict, dataclass
from typing import Any

from sealpop import limits
from sealpop.arguments import check_fields
from sealpop.errors import InputError
from sealpop.models import Model
from sealpop.models.arrays import Array
from sealpop.options import DEFAULT, Jitter, Route

# Independent runs in a fit, unless more or fewer are asked for.
FILTER_RUNS: int = DEFAULT["runs"]
# The settings that the filter's limit depends on. The rest change only its noise.
DECIDING = ("discount", "jitter", "integrate_precision", "correct_tempering", "drop_weights")
DECIDING_IF_MISREAD = ("tempering", "look_ahead", "initial_rejection")


@dataclass(frozen=True, kw_only=True)
class FilterSettings:
    """One run of the filter. Its fields are the filter's options, which `sealpop fit --help` explains."""

    particles: int = DEFAULT["particles"]
    initial_rejection: float = DEFAULT["initial_rejection"]
    look_ahead: bool = DEFAULT["look_ahead"]
    tempering: float = DEFAULT["tempering"]
    correct_tempering: bool = DEFAULT["correct_tempering"]
    drop_weights: bool = DEFAULT["drop_weights"]
    discount: float = DEFAULT["discount"]
    jitter: Jitter = DEFAULT["jitter"]
    final_rejection: float = DEFAULT["final_rejection"]
    integrate_precision: bool = DEFAULT["integrate_precision"]
    binomial: Route = DEFAULT["binomial"]

    def __post_init__(self) -> None:
        check_fields(self)
        limits.require_within(2, limits.PARTICLES, particles_in_each_run=self.particles)
        limits.require_within(0, 100, initial_rejection=self.initial_rejection)
        limits.require_within(0, 1, tempering=self.tempering)
        limits.require_within(1 / 3, 1, discount=self.discount)
        limits.require_within(0, 1e300, final_rejection=self.final_rejection)
        if self.drop_weights and not self.correct_tempering:
            raise InputError("Dropped weights and uncorrected tempering are two readings of one step. Choose one.")

    @property
    def weighs_rightly(self) -> bool:
        """Whether the weights undo the resampling. If not, their sum is no evidence, and a fit has none."""
        return self.correct_tempering and not self.drop_weights

    def log_chance(self, log_weight: Array, log_ahead: Array) -> Array:
        """Step 4c: a particle's chance of being resampled, from its weight and its look-ahead weight."""
        return self.tempering * (log_ahead if self.drop_weights else log_weight + log_ahead)

    def log_inherited(self, log_weight: Array, log_ahead: Array) -> Array:
        """Step 4e: the weight that its copies inherit, but for a factor that all share."""
        if self.drop_weights:
            return -self.log_chance(log_weight, log_ahead)
        return log_weight - self.log_chance(log_weight, log_ahead) if self.correct_tempering else -log_ahead

    def log_shared(self, log_shared: float, log_mean_chance: float) -> float:
        """That factor. A wrong reading keeps it whole, so that its runs pool to what one huge run would give."""
        kept = 0.0 if self.weighs_rightly else 1.0 if self.drop_weights else 1 - self.tempering
        return kept * log_shared + log_mean_chance

    def bytes_each(self, model: Model) -> float:
        """Roughly the memory that one particle takes."""
        years, regions = model.counts.values.shape
        # Paths are pruned only in years that resample.
        stored = years if self.tempering == 0 else 8 + (~model.observed.informed).sum()
        return 8.0 * (regions * (2 * model.sizes[0] + stored) + 4 * len(model.priors.labels) + 24)

    def identity(self) -> dict[str, Any]:
        """What a folder of runs is claimed for. Folders older than `drop_weights` do not mention it."""
        return {name: value for name, value in asdict(self).items() if value or name != "drop_weights"}

    def deciding(self) -> dict[str, Any]:
        """Those that would still matter with infinitely many particles."""
        names = DECIDING if self.weighs_rightly and self.tempering else DECIDING + DECIDING_IF_MISREAD
        return {name: getattr(self, name) for name in names}
