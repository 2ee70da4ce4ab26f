"""Rewrites every measured table and figure in the manual: `uv run python studies/run.py [SCRIPT ...]`.

Each study starts afresh, since fits saved by older code would give stale figures. To resume one, run its own script.
"""

import shutil
import subprocess
import sys
import time

from tables import ROOT

NOT_STUDIES = (
    "in_pymc",
    "option_table",
    "outside_models",
    "planted",
    "planted_paths",
    "run",
    "small_cases",
    "small_exact",
    "small_families",
    "tables",
    "textbook_data",
)
SCRIPTS = {path.stem: path for path in sorted((ROOT / "studies").glob("*.py")) if path.stem not in NOT_STUDIES}
# These only print their results, and run only if they are named.
ON_REQUEST = ("abc_accuracy", "nuts", "textbook")
SCRIPTS["benchmarks"] = ROOT / "benchmarks/run.py"

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SCRIPTS):
        sys.exit(f"There is no study {min(unknown)!r}; there are {', '.join(SCRIPTS)}.")
    failed = []
    for name in sys.argv[1:] or [name for name in SCRIPTS if name not in ON_REQUEST]:
        print(f"== {name}", flush=True)
        shutil.rmtree(ROOT / "sealpop-results/studies" / name, ignore_errors=True)
        started = time.perf_counter()
        if subprocess.run([sys.executable, SCRIPTS[name]], cwd=ROOT, check=False).returncode:
            failed.append(name)
        print(f"== {name} took {time.perf_counter() - started:.0f} s", flush=True)
    sys.exit(f"These failed: {', '.join(failed)}." if failed else 0)
