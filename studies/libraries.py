"""Validates the filters of other libraries, unmodified. It installs each in an environment of its own, with uv."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tables import ROOT, markdown, publish

import sealpop
from sealpop.compare.validate.stress import shortened

sys.path.append(str(ROOT / "examples/libraries"))
from bridge import in_environment

ENVIRONMENTS = Path(os.environ.get("SEALPOP_ENVIRONMENTS", Path(tempfile.gettempdir()) / "sealpop-environments"))
LIBRARIES = {
    ("particles", "0.4"): ("bootstrap", "guided", "auxiliary", "with_nan"),
    ("pypomp", "1.2.0"): ("bootstrap",),
    ("cuthbert", "0.1.1"): ("adaptive",),
}
ROWS, FIXED = 30, {"sigma": 40, "tau": 120}
# The processor time of another process is not seen, so this is about a tenth of the time that its runs may take.
SECONDS = 10


def python_with(library, version):
    python = ENVIRONMENTS / library / "bin/python"
    if not python.exists():
        subprocess.run(["uv", "venv", "--python", "3.12", ENVIRONMENTS / library], check=True)
        subprocess.run(["uv", "pip", "install", "--python", python, f"{library}=={version}"], check=True)
    return str(python)


def row(library, version, name):
    algorithm = in_environment(python_with(library, version), f"with_{library}", name)
    model, out = shortened(sealpop.load_model("local-level"), ROWS), f"studies/libraries/{library}-{name}"
    result = sealpop.validate(
        algorithm, model, parameters=FIXED, seconds=SECONDS, workers=1, out=ROOT / "sealpop-results" / out
    )
    print(library, *result.findings, flush=True)
    caught = result.statistics.query("data == 'data'").groupby("kind")["detectable"].max()
    sizes = {f"Detectable: {kind}": f"{size:.2f}" if result else "–" for kind, size in caught.items()}
    return {"Library": f"`{library}` {version}", "Adapter": f"`{name}`", "Verdict": result.verdict, **sizes}


if __name__ == "__main__":
    rows = [row(*library, name) for library, names in LIBRARIES.items() for name in names]
    publish("validate.md", "libraries", markdown(rows))
