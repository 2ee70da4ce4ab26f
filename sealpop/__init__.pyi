from .commands.budgeting import budget
from .commands.comparing import compare_engines
from .commands.deciding import forecast, hindcast, select
from .commands.field import births, resightings, simulate_resightings, trends
from .commands.fitting import fit
from .commands.simulating import likelihood, likelihood_profile, simulate
from .commands.studies import calibrate, efficiency, measure_bias, study, validate
from .compare.agreement import Comparison
from .compare.hindcast import Hindcast
from .data.counts import Counts
from .data.pups import read_pups
from .engines.algorithm import Command, Task
from .errors import FitError, InputError
from .job import FilterSettings
from .models.classic.textbook import linear_gaussian
from .models.defining import state_space
from .models.distributions import fit_shifted_gamma
from .models.files import preset_text
from .models.loading import load_model
from .pymc.relaxation import to_pymc
from .pymc.translation import from_pymc
from .results.fit import Fit
from .results.outside import read_draws
from .results.posterior import Posterior
from .results.store import load_fit
from .smc.liu_west.filter import ParticleFilter

__all__ = [
    "Command",
    "Comparison",
    "Counts",
    "FilterSettings",
    "Fit",
    "FitError",
    "Hindcast",
    "InputError",
    "ParticleFilter",
    "Posterior",
    "Task",
    "births",
    "budget",
    "calibrate",
    "compare_engines",
    "efficiency",
    "fit",
    "fit_shifted_gamma",
    "forecast",
    "from_pymc",
    "hindcast",
    "likelihood",
    "likelihood_profile",
    "linear_gaussian",
    "load_fit",
    "load_model",
    "measure_bias",
    "preset_text",
    "read_draws",
    "read_pups",
    "resightings",
    "select",
    "simulate",
    "simulate_resightings",
    "state_space",
    "study",
    "to_pymc",
    "trends",
    "validate",
]
