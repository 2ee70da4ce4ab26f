"""The bounds on a job. Anything beyond the largest is refused before work starts."""

import math
from contextlib import suppress
from pathlib import Path

import psutil

from sealpop.errors import InputError

FILE_BYTES = 20_000_000
DRAWS_BYTES = 1_000_000_000
CELLS = 2_000_000
# A seal model has up to so many years, and a general model so many rows.
YEARS, ROWS = 500, 20_000
# Past so many rows a series is long: its paths are thinned, and the engines save on whatever each row costs.
LONG = 500
# A table may hold many more series than one model can fit together.
SERIES = 2000
REGIONS = 100
FLIGHTS = 40
ANIMAL_YEARS = 2_000_000
PARTICLES = 100_000_000
ABC_PARTICLES = 5000
RUNS = 100_000
ESS = 1_000_000
# Pooled runs are thinned to about this many draws, so that neither memory nor files grow with the runs.
POOLED_DRAWS = 40_000
# Runs that are weighted by their evidence must count as this many, or their spread gives no usable error.
MIN_EFFECTIVE_RUNS = 3.0
# With less than this, the ESS, and the errors made from it, are themselves unreliable.
MIN_ESS = 100
# An ESS up to this asks NUTS for a rough fit: one round, however it turns out.
ROUGH_ESS = 100


def require_within(low: float, high: float, **named: float | None) -> None:
    """Refuses any value outside these bounds. One that is None was not given."""
    for name, value in named.items():
        if value is not None and not low <= value <= high:
            wanted = "zero or more" if (low, high) == (0, math.inf) else f"between {low:,.10g} and {high:,.10g}"
            raise InputError(f"The {name.replace('_', ' ')} must be {wanted}, not {value}.")


# Where each version of cgroups is mounted, and its files of the limit and of what is in use.
CGROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
}


def cgroup_room(root: Path = Path("/")) -> list[int]:
    """The bytes left under each limit that a container or a batch job puts on this process."""
    room = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            for mount, limit, used in (CGROUPS[name] for name in controllers.split(",") if name in CGROUPS):
                # Any ancestor may hold the limit, and a container sees its own group as the root.
                relative = Path(group.lstrip("/"))
                for folder in (root / mount / path for path in (relative, *relative.parents)):
                    with suppress(OSError, ValueError):  # No such group, or the limit is "max".
                        room.append(max(int((folder / limit).read_text()) - _in_use(folder, used), 0))
    return room


def _in_use(folder: Path, used: str) -> int:
    """Cached files are counted as used, but give way."""
    taken = 0
    with suppress(OSError, ValueError):
        taken = int((folder / used).read_text())
        sizes = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        taken -= sum(int(sizes.get(f"total_{name}", sizes.get(name, 0))) for name in ("inactive_file", "active_file"))
    return taken


def require_memory(needed: float, job: str, advice: str) -> None:
    free = min([psutil.virtual_memory().available, *cgroup_room()])
    if needed > free:
        raise InputError(f"{job} would need about {needed / 1e9:,.1f} GB, and {free / 1e9:.1f} GB is free. {advice}")
