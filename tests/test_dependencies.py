"""What the package imports is declared, and is public in the package that it comes from."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]


def imports():
    """Each file, with the dotted name of something that it imports from another project."""
    for path in (ROOT / "sealpop").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in (prefix + alias.name for alias in node.names):
                    if name.partition(".")[0] not in (*sys.stdlib_module_names, "sealpop"):
                        yield path.relative_to(ROOT).as_posix(), name


def normalised(requirement):
    return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")


def test_every_package_imported_is_declared_with_a_lower_bound():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    requirements = [*project["dependencies"], *project["optional-dependencies"]["cluster"]]
    assert all(">=" in requirement for requirement in requirements)
    declared, providers = set(map(normalised, requirements)), packages_distributions()
    found = {(file, name.partition(".")[0]) for file, name in imports()}
    assert ("sealpop/cli/options.py", "click") in found
    assert not [(file, top) for file, top in found if not declared & set(map(normalised, providers.get(top, [top])))]


def test_nothing_private_is_imported():
    assert not [(file, name) for file, name in imports() if re.search(r"(^|\.)_(?!_)", name)]
