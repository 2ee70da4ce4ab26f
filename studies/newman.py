"""Runs examples/newman.toml, for the manual's table and figure."""

import time

from tables import ROOT, markdown, publish

import sealpop
from sealpop.commands.studies import read_study
from sealpop.results.wording import plus_minus

if __name__ == "__main__":
    started, folder = time.perf_counter(), ROOT / "sealpop-results/studies/newman"
    study = sealpop.study(**read_study(str(ROOT / "examples/newman.toml")), out=folder, progress=True)
    print(study, study.overall.to_string(), f"It took {time.perf_counter() - started:.0f} s.", sep="\n")
    rows = study.overall
    table = {
        "Method": rows["method"] + [f", discount {x:.10g}" if x > 0 else "" for x in rows["discount"].astype(float)],
        "Seconds": rows["cpu_seconds"].map("{:.1f}".format),
        "Bias": map(plus_minus, rows["bias_sd"], rows["bias_mcse"]),
        "Total error": map(plus_minus, rows["rmse_sd"], rows["rmse_mcse"]),
        "SD ratio": rows["sd_ratio"].map("{:.2f}".format),
        "Coverage": rows["coverage"].map("{:.0%}".format),
    }
    publish("newman", markdown(table))
    study.plot(against="cost").savefig(ROOT / "docs/figures/newman.png", dpi=110)
