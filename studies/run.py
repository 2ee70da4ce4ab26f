"""Rewrites every measured table and figure in the manual: `uv run python studies/run.py [SCRIPT ...]`."""

import subprocess
import sys

from tables import ROOT

NOT_STUDIES = ("run", "tables", "textbook_data")
SCRIPTS = {path.stem: path for path in sorted((ROOT / "studies").glob("*.py")) if path.stem not in NOT_STUDIES}
SCRIPTS["benchmarks"] = ROOT / "benchmarks/run.py"

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SCRIPTS):
        sys.exit(f"There is no study {min(unknown)!r}; there are {', '.join(SCRIPTS)}.")
    for name in sys.argv[1:] or SCRIPTS:
        print(f"== {name}", flush=True)
        subprocess.run([sys.executable, SCRIPTS[name]], cwd=ROOT, check=True)
