"""Imports run one way."""

import ast
import re
from collections import Counter
from importlib.util import resolve_name

import pytest
from support import ROOT

PACKAGE = ROOT / "cem_pipeline"
# The parts and the heavy libraries that each part may import, apart from `support` and `version`.
ALLOWED = {
    "version": "",
    "support": "zarr distributed",
    "model": "",
    "releases": "model",
    "linalg": "",
    "basis": "model",
    "physics": "model linalg basis",
    "store": "model basis",
    "runtime": "model dask distributed",
    "offline": "model basis physics store runtime distributed",
    "inputs": "model zarr",
    "results": "model releases physics zarr",
    "online.integrators": "model linalg",
    "online.first_order": "model linalg physics online.integrators numba",
    "online.spaces": "model releases linalg basis physics store online.integrators online.first_order",
    "online.steady": "model linalg physics online.integrators online.first_order online.spaces",
    "online.plans": "model linalg physics runtime online.integrators online.first_order online.spaces online.steady",
    "online.outputs": "model physics results online.integrators online.spaces online.steady dask",
    "online.diagnostics": "model linalg basis physics online.integrators online.spaces",
    "online.survey": "model releases runtime results online.integrators online.spaces online.plans online.outputs "
    "online.diagnostics",
    "online.gradients": "model releases basis physics runtime inputs results online.integrators online.spaces "
    "online.plans online.outputs online.diagnostics online.survey",
    "online.field_datasets": "model results online.first_order online.spaces",
    "online.system": "model physics store runtime results online distributed",
    "analysis": "model store results online.spaces matplotlib",
    "workflow.examples": "model",  # so that `cem init` need not import the package
    "workflow": "model store runtime offline inputs results online distributed pydantic tomllib",
    "study": "model store runtime offline results online analysis workflow distributed matplotlib",
    "cli": "api store runtime offline online.survey workflow.examples study typer",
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


@pytest.mark.slow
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
        "from cem_pipeline.online import survey",
        "from ..spaces import tile_cache",
        "import numpy, zarr.storage",
        "def later():\n    from distributed import Client",
    ],
)
def test_every_spelling_of_an_import_is_seen(line):
    assert forbidden_imports("cem_pipeline.online.integrators.observers", line)


def test_no_two_modules_share_a_name():
    names = Counter(file.name for file in PACKAGE.rglob("*.py") if file.name != "__init__.py")
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize(
    ("part", "words"),
    [("online/integrators", "pressure|velocit|manifest|store\\b"), ("linalg", "pressure|velocit|wave|shot")],
)
def test_the_general_numerics_do_not_speak_of_the_physics(part, words):
    files = [file for file in (PACKAGE / part).rglob("*.py") if file.name != "__init__.py"]
    assert len(files) > 5
    assert [file.name for file in files if re.search(words, file.read_text(), re.IGNORECASE)] == []
