"""Error against cost on the Outer Hebrides. Each engine has one effort, and few replicates."""

import sys

from tables import ROOT, markdown, publish

from sealpop.compare.efficiency import Efficiency, run_ladders
from sealpop.compare.study.running import DataSet
from sealpop.engines import ENGINES
from sealpop.job import Job
from sealpop.results.wording import plus_minus, rounded
from sealpop.runs import Runner

FOLDER = ROOT / "sealpop-results/studies/efficiency"
OPTIONS = {"regions": ["Outer Hebrides"], "ess": 30_000}
# By engine: its efforts, and its replicates.
LADDERS = {
    "exact": ([6400], 3),
    "pmmh": ([4000], 3),
    "smc2": ([250], 2),
    "nuts": ([4000], 3),
    "limit": ([100], 2),
    "liu-west": ([64_000], 3),
    "enkf": ([1600], 3),
    "pymc": ([400], 2),
    "abc": ([250], 2),
}


def studied() -> Efficiency:
    job, runner = Job.of("british", OPTIONS), Runner(workers=1, progress=True).saving_in(FOLDER)
    data = DataSet.real(job, runner.within("reference"))
    steps = {
        engine: run_ladders(job, {ENGINES[engine]: efforts}, replicates, data, runner)[0][-1]
        for engine, (efforts, replicates) in LADDERS.items()
    }
    return Efficiency(job.model, data.reference, list(steps.values()), {"liu-west": steps["limit"]})


def table(study: Efficiency) -> str:
    return markdown(
        [
            {
                "Engine": f"`{row.engine} --{row.option} {row.effort}`",
                "Processor seconds": rounded(row.cpu_seconds, row.cpu_seconds),
                "Error, in SDs": plus_minus(row.rmse_sd, row.rmse_mcse),
                "Passed its checks": row.converged,
            }
            for row in study.overall.itertuples()
        ]
    )


if __name__ == "__main__":
    publish("efficiency", table(study := studied()))
    print(*study.problems, sep="\n", file=sys.stderr)
