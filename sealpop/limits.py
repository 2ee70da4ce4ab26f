"""The bounds on a job. Anything beyond the largest is refused before work starts."""

import psutil

from sealpop.errors import InputError

FILE_BYTES = 20_000_000
DRAWS_BYTES = 1_000_000_000
CELLS = 2_000_000
YEARS = 500
# A table may hold many more series than one model can fit together.
SERIES = 2000
REGIONS = 100
FLIGHTS = 40
ANIMAL_YEARS = 2_000_000
PARTICLES = 100_000_000
RUNS = 100_000
ESS = 1_000_000
# An ESS up to this asks NUTS for a rough fit: one round, however it turns out.
ROUGH_ESS = 100


def require_memory(needed: float, job: str, advice: str) -> None:
    free = psutil.virtual_memory().available
    if needed > free:
        raise InputError(f"{job} would need about {needed / 1e9:,.1f} GB, and {free / 1e9:.1f} GB is free. {advice}")
