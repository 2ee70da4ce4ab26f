"""The loop that each peer runs in its own environment: a JSON request in, a JSON answer out.

A request has `counts` (year, region), `theta`, and `size`, the number of particles.
"""

import json
import os
import sys
import time
from pathlib import Path


def age():
    """Seconds since this process started."""
    ticks = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[19])
    return time.clock_gettime(time.CLOCK_BOOTTIME) - ticks / os.sysconf("SC_CLK_TCK")


def serve(log_likelihood):
    for line in sys.stdin:
        request = json.loads(line)
        started = time.perf_counter()
        value = float(log_likelihood(**request))
        print(json.dumps({"log_likelihood": value, "seconds": time.perf_counter() - started, "age": age()}), flush=True)
