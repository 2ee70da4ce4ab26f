"""Assembles a seal model from a description that has been matched to its counts."""

from functools import partial

from sealpop.data import Counts
from sealpop.errors import InputError
from sealpop.models.observations import ConstantCV, CVAndPoisson, KnownSE, Observation, Survey
from sealpop.models.priors import Parameter, Priors
from sealpop.models.seals.description import Description, distribution
from sealpop.models.seals.harvest import Harvest
from sealpop.models.seals.model import SealModel, can_grow
from sealpop.models.seals.movement import MoveByDistance, MovePooled
from sealpop.models.seals.processes import Breed, Process, SurviveAndAge

NAMES = {
    "phi_a": "adult_survival",
    "phi_pmax": "max_pup_survival",
    "alpha": "fecundity",
    "rho": "density_shape",
    "psi": "precision",
    "omega": "adults_per_female",
    "rho_age": "maturation",
    "gamma": "mobility",
    "gamma_sf": "site_fidelity",
    "gamma_dd": "mobility",
    "gamma_dist": "distance_decay",
    "sigma_alpha": "fecundity_sd",
    "chi": "capacity",
}


def build(described: Description, counts: Counts) -> SealModel:
    age = described["first_breeding_age"]
    if described["gradual_maturity"] and age < 3:
        raise InputError("gradual_maturity needs a first_breeding_age of 3 or more.")
    if described["movement"] == "pooled" and described["movement_age"] >= age:
        raise InputError(f"movement_age must be under first_breeding_age, which is {age}.")
    parameters = []
    for symbol, entry in described["priors"].items():
        prior = tuple(map(distribution, entry)) if symbol == "chi" else distribution(entry)
        parameters.append(Parameter(NAMES[symbol], symbol, prior))  # type: ignore[arg-type]
    observations: dict[str, Observation] = {
        "cv": ConstantCV(),
        "cv_and_poisson": CVAndPoisson(),
        "se": KnownSE(described["se_scale"]),
    }
    return SealModel(
        name=described["name"],
        counts=counts,
        priors=Priors(tuple(parameters), counts.regions, partial(can_grow, breeding_age=age)),
        observation=observations[described["observation"]],
        power=described["likelihood_power"],
        surveys=tuple(
            Survey(entry["year"], tuple(entry["regions"]), distribution(entry["adults"]))  # type: ignore[arg-type]
            for entry in described["surveys"]
        ),
        breeding_age=age,
        crowded=described["density_dependence"],
        processes=_year(described, counts),
        monitored_shares=tuple(map(tuple, described["monitored_share"])),
        filter_defaults=described["filter"],
        description=described,
    )


def _year(described: Description, counts: Counts) -> tuple[Process, ...]:
    processes: list[Process] = [SurviveAndAge(), Breed(described["year_effect"])]
    if described["movement"] == "distance":
        processes.insert(0, MoveByDistance(tuple(map(tuple, described["distances"]))))
    if described["movement"] == "pooled":
        processes.insert(1, MovePooled(described["movement_age"], len(counts.regions)))
    if described["harvest"]:
        processes.insert(0, Harvest.of(described["harvest"], counts.years, len(counts.regions)))
    return tuple(processes)
