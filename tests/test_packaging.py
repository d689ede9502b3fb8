"""All that the package imports is declared."""

import ast
import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
_DISTRIBUTIONS = {"docx": "python_docx", "distributed": "dask"}


def test_every_imported_library_is_a_dependency_or_an_extra():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    listed = [*project["dependencies"], *extras["dask"], *extras["parquet"]]
    declared = {re.match(r"[\w-]+", each)[0].replace("-", "_") for each in listed}

    imported = set()
    for path in (ROOT / "bayesmiss").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.split(".")[0])

    libraries = imported - sys.stdlib_module_names - {"bayesmiss"}
    assert {_DISTRIBUTIONS.get(name, name) for name in libraries} <= declared
