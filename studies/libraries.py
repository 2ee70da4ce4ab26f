"""Validates the filters of other libraries, unmodified. It installs each in an environment of its own, with uv.

Beside each adapter that fails is a function `check_NAME`, which shows the same fault without sealpop.
"""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tables import ROOT, kept, markdown, publish

import sealpop
from sealpop.compare.validate.stress import shortened

sys.path.append(str(ADAPTERS := ROOT / "examples/libraries"))
from bridge import in_environment

ENVIRONMENTS = Path(os.environ.get("SEALPOP_ENVIRONMENTS", Path(tempfile.gettempdir()) / "sealpop-environments"))
# A library and its version, the file of its adapters, and their names.
LIBRARIES = [
    ("particles", "0.4", "particles", ("bootstrap", "guided", "auxiliary", "with_nan")),
    ("pypomp", "1.2.0", "pypomp", ("bootstrap",)),
    ("cuthbert", "0.1.1", "cuthbert", ("adaptive",)),
    ("stonesoup", "1.9.1", "stonesoup", ("ensemble",)),
    ("filterpy", "2.0.0", "filterpy", ("kalman", "information")),
    ("filterpy", "2.0.0", "resamplers", ("filterpy_systematic", "filterpy_residual")),
    ("pfilter", "0.2.5", "resamplers", ("pfilter_residual",)),
    ("simdkalman", "1.0.4", "simdkalman", ("smoother",)),
]
ROWS, FIXED = 30, {"sigma": 40, "tau": 120}


def python_with(library, version):
    python = ENVIRONMENTS / library / "bin/python"
    if not python.exists():
        subprocess.run(["uv", "venv", "--python", "3.12", ENVIRONMENTS / library], check=True)
        subprocess.run(["uv", "pip", "install", "--python", python, f"{library}=={version}"], check=True)
    return str(python)


def measured(library, version, file, name):
    python, model = python_with(library, version), shortened(sealpop.load_model("local-level"), ROWS)
    result = sealpop.validate(in_environment(python, f"with_{file}", name), model, parameters=FIXED, workers=1)
    print(library, *result.findings, *result.notes, flush=True)
    wrong = ", ".join(f"`{kind}`" for kind in result.statistics.query("fails")["kind"].unique())
    check = [python, "-c", f"import with_{file}; print(with_{file}.check_{name}())"]
    return {
        "Library": f"`{library}` {version}",
        "Adapter": f"`{name}`",
        "Verdict": f"fails in {wrong}" if wrong else result.verdict,
        "The fault, shown without sealpop": (
            subprocess.check_output(check, cwd=ADAPTERS, text=True).strip() if result.verdict == "fails" else "–"
        ),
    }


def row(case):
    return kept("libraries", " ".join(case), lambda: measured(*case))


if __name__ == "__main__":
    for library, version, *_ in LIBRARIES:
        python_with(library, version)
    with ProcessPoolExecutor(2) as pool:
        rows = list(pool.map(row, [(*library, name) for *library, names in LIBRARIES for name in names]))
    publish("libraries", markdown(rows))
