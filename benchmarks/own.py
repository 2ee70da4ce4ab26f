"""Times one sealpop fit in a fresh process, and watches the memory of it and its workers."""

import json
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import psutil

import sealpop


def measure(years: int = 27, regions: int = 4, **options) -> dict:
    """`seconds` includes starting the workers. Memory is the peak resident size in GB."""
    request = json.dumps({"years": years, "regions": regions, **options})
    with psutil.Popen([sys.executable, __file__, request], stdout=subprocess.PIPE, text=True) as process:
        main = worker = 0.0
        while process.poll() is None:
            try:
                main = max(main, process.memory_info().rss / 1e9)
                worker = max([worker, *(child.memory_info().rss / 1e9 for child in process.children())])
            except psutil.Error:
                pass
            time.sleep(0.1)
        return json.loads(process.stdout.read()) | {"main_gb": main, "worker_gb": worker}


def sized_model(years: int, regions: int, survey: bool):
    """The British model, or for other sizes counts simulated from it."""
    british = sealpop.load_model(survey=survey)
    if (years, regions) == british.counts.values.shape:
        return british
    names = tuple(f"Region {r}" for r in range(regions))
    model = sealpop.load_model(pups=replace(british.counts, regions=names, values=np.full((years, regions), 5000.0)))
    return sealpop.simulate(model, parameters={"phi_a": 0.95, "phi_pmax": 0.45, "rho": 5, "psi": 150}).model


if __name__ == "__main__":
    asked = json.loads(sys.argv[1])
    sizes = asked.pop("years"), asked.pop("regions"), asked.pop("survey", True)
    chosen = asked.pop("preset", None) or sized_model(*sizes)
    before = psutil.Process().memory_info().rss / 1e9
    fit = sealpop.fit(chosen, **asked)
    ess = min(fit.posterior.ess(values) for values in fit.posterior.parameters.values())
    print(
        json.dumps(
            {
                "seconds": fit.timings["total"],
                "ess": ess,
                "converged": fit.converged,
                "idle_gb": before,
                "work": fit.diagnostics.get("particle_years"),
                **fit.timings,
            }
        )
    )
