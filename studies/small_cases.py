"""A seeded small model with its exact answer, and the judgement of a fit to it.

one = case(7, "extinction")
assert not one.judge(sealpop.fit(one.model(), ess=ESS)).confidently_wrong
"""

import hashlib
import itertools
import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import small_exact
import small_families
from scipy import stats
from small_exact import TOLERANCE, Answer, SmallModel, Uncertified, solve
from small_families import FAMILIES, simulated

import sealpop.models
from sealpop.results import Fit
from sealpop.runs.folder import write_bytes

FOLDER = Path(__file__).resolve().parent.parent / "sealpop-results/studies/small_models"
# Saved answers and results hold only for the code that drew and solved their models.
VERSION = hashlib.sha256(b"".join(Path(m.__file__).read_bytes() for m in (small_exact, small_families))).hexdigest()[:8]
ESS = 400
MOST_SDS, MOST_ERRORS = 0.2, 5.0
# At this kurtosis, ESS independent draws give an SD as good as their mean. Beyond it, MOST_SDS is within their noise.
HEAVY_TAILS = 5.0


@dataclass(frozen=True)
class Judgement:
    """A fit's worst errors, in posterior SDs and in Monte Carlo errors, and the estimates that have them."""

    passed: bool
    sds: float
    sds_at: str
    errors: float
    errors_at: str

    @property
    def wrong(self) -> bool:
        return self.sds > MOST_SDS or self.errors > MOST_ERRORS

    @property
    def confidently_wrong(self) -> bool:
        return self.passed and self.wrong


@dataclass(frozen=True)
class Case:
    family: str
    small: SmallModel
    answer: Answer
    # The models drawn before this one, whose answers could not be certified.
    redrawn: int = 0

    def model(self) -> sealpop.models.Model:
        small, (errors, settings) = self.small, self.small.errors
        return sealpop.models.state_space(
            small.data,
            priors=small.priors,
            first=small.first,
            step=small.step,
            observe=small.observe,
            errors=getattr(sealpop.models, errors)(**settings),
        )

    def judge(self, fit: Fit, ess: int = ESS) -> Judgement:
        """Its errors are widened for the reference's own, and for few runs. `ess` is what the fit was asked for."""
        posterior, right = fit.posterior, self.answer
        states = [f"{fit.main_quantity}_{posterior.years[t]}" for t in self.small.rows]
        sds, errors = {}, {}
        for k, label in enumerate([*self.small.priors, *states]):
            draws, unit, heavy = posterior[label], right.unit[k], right.kurtosis[k] > HEAVY_TAILS
            sd = posterior.sd(draws)
            mcse = np.nan_to_num([posterior.mcse(draws), posterior.sd_mcse(draws) * sd])
            if heavy and right.sd[k] > 0:
                # A sample that happens to miss a rare value understates its errors, however it was drawn.
                spread = np.array([1, np.sqrt(right.kurtosis[k] - 1) / 2])
                mcse = np.maximum(mcse, right.sd[k] * spread / np.sqrt(ess))
            misses = np.abs([posterior.mean(draws) - right.mean[k], sd - right.sd[k]])
            for name, miss, error in zip(("mean", "SD"), misses, mcse, strict=True):
                errors[f"{name} of {label}"] = _in_errors(miss / unit, error / unit, posterior.degrees_of_freedom)
                if name == "mean" or not heavy:
                    sds[f"{name} of {label}"] = float(np.nan_to_num(miss / unit, nan=np.inf))
        if fit.log_evidence is not None:
            miss, error = abs(fit.log_evidence - right.log_evidence), np.nan_to_num(fit.log_evidence_mcse or 0)
            errors["log evidence"] = _in_errors(miss, error, posterior.degrees_of_freedom)
        sds_at, errors_at = max(sds, key=sds.get), max(errors, key=errors.get)
        return Judgement(fit.converged, sds[sds_at], sds_at, errors[errors_at], errors_at)


def _in_errors(miss: float, mcse: float, freedom: float) -> float:
    """An error from a few runs is itself noisy, so it is widened until MOST_ERRORS of it are as rare as a normal's."""
    widening = stats.t.isf(stats.norm.sf(MOST_ERRORS), freedom) / MOST_ERRORS
    return float(np.nan_to_num(miss / np.hypot(widening * mcse, TOLERANCE), nan=np.inf))


def family_of(seed: int) -> str:
    return list(FAMILIES)[seed % len(FAMILIES)]


def case(seed: int, family: str | None = None) -> Case:
    """The first model drawn from this seed whose answer can be certified. Seeds take the families in turn."""
    family = family or family_of(seed)
    saved = FOLDER / "answers" / VERSION / f"{family}-{seed}.json"

    def drawn(attempt: int) -> SmallModel:
        return simulated(family, np.random.default_rng([seed, attempt, *family.encode()]))

    if saved.exists():
        attempt, fields = json.loads(saved.read_text())
        return Case(family, drawn(attempt), Answer(**{name: np.array(x)[()] for name, x in fields.items()}), attempt)
    for attempt in itertools.count():
        with suppress(Uncertified):
            small = drawn(attempt)
            answer = solve(small)
            saved.parent.mkdir(parents=True, exist_ok=True)
            write_bytes(saved, json.dumps([attempt, asdict(answer)], default=np.ndarray.tolist).encode())
            return Case(family, small, answer, attempt)
