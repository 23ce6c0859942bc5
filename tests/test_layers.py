"""Imports run one way."""

import ast
from importlib.util import resolve_name

import pytest
from support import ROOT

PACKAGE = ROOT / "cem_pipeline"
# The parts and the heavy libraries that each part may import, apart from `support` and `version`.
ALLOWED = {
    "version": "",
    "support": "zarr distributed",
    "model": "",
    "linalg": "",
    "basis": "model",
    "physics": "model linalg basis",
    "store": "model basis",
    "runtime": "model dask distributed",
    "offline": "model basis physics store runtime distributed",
    "inputs": "model zarr",
    "results": "model physics zarr",
    "online.algebra": "",
    "online.scheme": "model linalg physics online.algebra",
    "online.assembly": "model linalg physics basis store online.algebra online.scheme",
    "online.integrators": "model linalg physics online.algebra online.scheme numba",
    "online.surveys": "model basis store runtime results online.scheme online.assembly online.integrators dask",
    "online.fine_fields": "model results online.scheme online.assembly online.integrators online.surveys",
    "online.gradients": "model linalg physics basis runtime inputs results online.algebra online.scheme "
    "online.assembly online.integrators online.surveys",
    "online.system": "model store runtime results online distributed",
    "analysis": "model store results online.assembly matplotlib",
    "workflow": "model store runtime offline inputs results online distributed pydantic tomllib",
    "study": "model store runtime offline results online analysis workflow distributed matplotlib",
    "cli": "api store offline online.surveys study typer",
    "__main__": "cli",
}
LIBRARIES = {"dask", "distributed", "zarr", "tomllib", "pydantic", "matplotlib", "numba", "typer"}


def part_of(name):
    """The part or heavy library that a dotted name lies in. What the package's root exports is the "api"."""
    first, _, rest = name.partition(".")
    if first != "cem_pipeline":
        return first if first in LIBRARIES else None
    return next((part for part in ALLOWED if f"{rest}.".startswith(f"{part}.")), "api")


def forbidden_imports(module, source):
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            names += [f"{origin}.{alias.name}" for alias in node.names]
    own = part_of(module)
    allowed = {own, "support", "version", *ALLOWED[own].split()}
    return [name for name in names if (part := part_of(name)) and not {part, part.partition(".")[0]} & allowed]


def test_each_part_imports_only_what_it_may():
    found = {}
    for file in set(PACKAGE.rglob("*.py")) - {
        PACKAGE / "__init__.py",
        PACKAGE / "api.py",
        PACKAGE / "online" / "__init__.py",
    }:
        module = ".".join(file.relative_to(ROOT).with_suffix("").parts)
        assert part_of(module) != "api", f"give {module} a place among the layers"
        found[module] = forbidden_imports(module, file.read_text())
    assert len(found) > 100
    assert not {module: names for module, names in found.items() if names}


def test_a_part_may_import_only_earlier_ones():
    for place, allowed in enumerate(ALLOWED.values()):
        assert not set(allowed.split()) & set(list(ALLOWED)[place:])


@pytest.mark.parametrize(
    "line",
    [
        "from cem_pipeline import store",
        "from cem_pipeline import assemble",
        "import cem_pipeline as cem",
        "from cem_pipeline.online import surveys",
        "from ..assembly import tiles",
        "import numpy, zarr.storage",
        "def later():\n    from distributed import Client",
    ],
)
def test_every_spelling_of_an_import_is_seen(line):
    assert forbidden_imports("cem_pipeline.online.integrators.modal", line)
