"""Error against cost on three problems. It rewrites the tables and the figure of docs/engines.md.

Each engine has few replicates, and the dear ones have one effort, so that it takes about half an hour on one core.
"""

import sys

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from tables import ROOT, markdown, publish

from sealpop.compare.efficiency import Efficiency, run_ladders
from sealpop.compare.study.design import DataSet
from sealpop.engines import ENGINES
from sealpop.job import Job
from sealpop.report.chart import COLOURS
from sealpop.results.wording import plus_minus, rounded
from sealpop.runs import Runner

FOLDER = ROOT / "sealpop-results/studies/efficiency"
# Each problem's title, its options with the reference's ESS, and by engine its efforts and replicates.
PROBLEMS = {
    "one": (
        "The Outer Hebrides",
        {"model": "british", "regions": ["Outer Hebrides"], "ess": 30_000},
        {
            "exact": ([400, 6400], 3),
            "pmmh": ([250, 4000], 3),
            "smc2": ([250], 2),
            "nuts": ([400, 4000], 3),
            "limit": ([100], 2),
            "liu-west": ([4000, 64_000], 3),
            "enkf": ([100, 1600], 3),
            "pymc": ([400], 2),
            "abc": ([250], 2),
        },
    ),
    "four": (
        "Four regions, with the survey",
        {"model": "british", "ess": 10_000},
        {
            "exact": ([400], 3),
            "pmmh": ([250], 2),
            "nuts": ([400], 2),
            "liu-west": ([16_000], 3),
            "enkf": ([100, 1600], 3),
            "limit": ([100], 2),
            "pymc": ([400], 2),
            "abc": ([250], 2),
        },
    ),
    "ricker": (
        "ricker",
        {"model": "ricker", "ess": 2000},
        {
            "exact": ([400], 2),
            "pmmh": ([250], 2),
            "smc2": ([250], 2),
            "nuts": ([400], 2),
            "limit": ([100], 2),
            "liu-west": ([16_000], 3),
            "enkf": ([100, 1600], 3),
            "pymc": ([400], 2),
            "abc": ([250], 2),
        },
    ),
}
# With the 8,192 particles that it asks for, one fit would take half an hour.
CAPPED = {("four", "pmmh"): {"particles": 128}}
MARKERS = "osD^vPX<*"


def studied(name: str) -> Efficiency:
    _, options, ladders = PROBLEMS[name]
    model, options = options["model"], {key: value for key, value in options.items() if key != "model"}
    jobs = {engine: Job.of(model, options | CAPPED.get((name, engine), {})) for engine in ladders}
    job = jobs["exact"]
    runner = Runner(workers=1, progress=True).saving_in(FOLDER / name)
    data = DataSet.real(job, runner.within("reference"))
    steps = [
        step
        for engine, (efforts, replicates) in ladders.items()
        for step in run_ladders(jobs[engine], {ENGINES[engine]: efforts}, replicates, data, runner)[0]
    ]
    highest = {step.method.label: step for step in steps}
    return Efficiency(job.model, data.reference, steps, {"liu-west": highest["limit"]} if "limit" in highest else {})


def table(study: Efficiency) -> str:
    """Each engine at its highest effort."""
    floors, rows = study.floors.set_index("engine"), []
    for row in study.overall.drop_duplicates("engine", keep="last").itertuples():
        floor = floors.loc[row.engine]
        shown = floor["basis"] not in ("none shown", "unknown")
        rows.append(
            {
                "Engine": f"`{row.engine} --{row.option} {row.effort}`",
                "Seconds": rounded(row.cpu_seconds, row.cpu_seconds),
                "Error": plus_minus(row.rmse_sd, row.rmse_mcse),
                "Bias": plus_minus(row.bias_sd, row.bias_mcse),
                "Noise": plus_minus(row.noise_sd, row.noise_mcse),
                "Floor": floor["basis"] + f": {floor['floor_sd']:.2f}" * shown,
                "Passed its checks": row.converged,
            }
        )
    stopped = sorted({f"`{step.method.label}`" for step in study.steps} - {f"`{name}`" for name in floors.index})
    return markdown(rows) + f"\n\nFits of {' and '.join(stopped)} stopped with an error." * bool(stopped)


def draw(overall: dict[str, pd.DataFrame]) -> Figure:
    figure = Figure(figsize=(9.5, 3.9), layout="constrained")
    panels = figure.subplots(1, len(overall), sharex=True, sharey=True)
    for axes, (title, rows) in zip(panels, overall.items(), strict=True):
        for index, engine in enumerate(PROBLEMS["one"][2]):
            own = rows[rows["engine"] == engine]
            error, reach = own["rmse_sd"], np.exp(own["rmse_mcse"] / own["rmse_sd"])
            look = {"color": [*COLOURS, "#000000", "#777777", "#8c510a"][index], "marker": MARKERS[index]}
            bars = error - error / reach, error * reach - error
            axes.errorbar(own["cpu_seconds"], error, bars, label=engine, linewidth=1.2, elinewidth=0.6, **look)
        axes.set(xscale="log", yscale="log", xlabel="Processor seconds")
        axes.set_title(title, fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")
    panels[0].set_ylabel("Error (posterior SDs)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(ENGINES), fontsize=9)
    return figure


if __name__ == "__main__":
    studies = {name: studied(name) for name in PROBLEMS}
    for name, study in studies.items():
        publish(name, table(study))
        print(*study.problems, sep="\n", file=sys.stderr)
    figure = draw({PROBLEMS[name][0]: study.overall for name, study in studies.items()})
    figure.savefig(ROOT / "docs/figures/efficiency.png", dpi=150)
