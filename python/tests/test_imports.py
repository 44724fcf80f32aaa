"""Tests that the package's modules have no import cycle, counting imports inside functions too."""

import ast
import graphlib
from pathlib import Path

import ferrot

PACKAGE = Path(ferrot.__file__).parent


def imported_files(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            candidates = [source.with_suffix(".py"), *(source / f"{name.name}.py" for name in node.names)]
            yield from filter(Path.is_file, candidates)


def test_the_modules_have_no_cycle():
    imports = {path: set(imported_files(path)) for path in PACKAGE.rglob("*.py")}
    assert PACKAGE / "_archive.py" in imports[PACKAGE / "_plan.py"]
    graphlib.TopologicalSorter(imports).prepare()
