"""The filter's stages and their switches. The defaults follow Thomas et al. (2019), section S3."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from sealpop import limits
from sealpop.arguments import check_fields
from sealpop.errors import InputError
from sealpop.montecarlo.readings import Route

type Jitter = Literal["liu-west", "printed"]

# The settings that the filter's limit depends on. The rest change only its noise.
DECIDING = ("discount", "jitter", "integrate_precision", "correct_tempering", "drop_weights")
DECIDING_IF_MISREAD = ("tempering", "look_ahead", "initial_rejection")


@dataclass(frozen=True, kw_only=True)
class FilterSettings:
    """One run of the filter.

    particles: how many there are in every year.
    initial_rejection: threshold of the first rejection control, in mean weights; 0 is off.
    look_ahead: whether resampling weighs in next year's counts at the expected state.
    tempering: exponent of the resampling probabilities; 1 is untempered and 0 never resamples.
    correct_tempering: False leaves the tempering out of the new weights. That is wrong, and is
        here to be studied.
    drop_weights: True resamples by the tempered look-ahead alone, and forgets the earlier weights.
        That is wrong too.
    discount: δ of the kernel smoothing; 1 is off.
    jitter: Liu and West's kernel, or the formula as the 2019 paper prints it.
    final_rejection: threshold of the last rejection control, in mean weights; 0 is off.
    integrate_precision: whether a free ψ is integrated out, instead of carried by the particles.
    binomial: the compiled route, or NumPy's generator. Both are exact.
    """

    particles: int = 250_000
    initial_rejection: float = 1.0
    look_ahead: bool = True
    tempering: float = 0.25
    correct_tempering: bool = True
    drop_weights: bool = False
    discount: float = 0.99997
    jitter: Jitter = "liu-west"
    final_rejection: float = 100.0
    integrate_precision: bool = False
    binomial: Route = "compiled"

    def __post_init__(self) -> None:
        check_fields(self)
        rules = {
            "particles": (2 <= self.particles <= limits.PARTICLES, f"between 2 and {limits.PARTICLES:,} in each run"),
            "initial_rejection": (0 <= self.initial_rejection <= 100, "between 0 and 100"),
            "tempering": (0 <= self.tempering <= 1, "between 0 and 1"),
            "discount": (1 / 3 <= self.discount <= 1, "between 1/3 and 1"),
            "jitter": (self.jitter in ("liu-west", "printed"), "'liu-west' or 'printed'"),
            "final_rejection": (0 <= self.final_rejection < float("inf"), "zero or more"),
            "binomial": (self.binomial in ("compiled", "numpy"), "'compiled' or 'numpy'"),
        }
        for name, (valid, rule) in rules.items():
            if not valid:
                raise InputError(f"The filter's {name} must be {rule}, not {getattr(self, name)!r}.")
        if self.drop_weights and not self.correct_tempering:
            raise InputError("Dropped weights and uncorrected tempering are two readings of one step. Choose one.")

    @property
    def weighs_rightly(self) -> bool:
        """Whether the weights undo the resampling. If not, their sum is no evidence, and a fit has none."""
        return self.correct_tempering and not self.drop_weights

    def identity(self) -> dict[str, Any]:
        """What a folder of runs is claimed for. Folders older than `drop_weights` do not mention it."""
        return {name: value for name, value in asdict(self).items() if value or name != "drop_weights"}

    def deciding(self) -> dict[str, Any]:
        """Those that would still matter with infinitely many particles."""
        names = DECIDING if self.weighs_rightly and self.tempering else DECIDING + DECIDING_IF_MISREAD
        return {name: getattr(self, name) for name in names}
