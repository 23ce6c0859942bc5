"""Imports run one way."""

import re

import pytest
from support import ROOT

INFRASTRUCTURE = ["dask", "distributed", "zarr", "tomllib", "pydantic"]
INFRASTRUCTURE += [f"cem_pipeline.{name}" for name in ("store", "runtime", "offline", "online", "io", "workflow")]


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        *((package, INFRASTRUCTURE) for package in ("model", "fem", "basis")),
        ("store", ["cem_pipeline.offline", "cem_pipeline.online", "cem_pipeline.runtime"]),
        ("online", ["cem_pipeline.offline", "cem_pipeline.workflow", "zarr"]),
        ("offline", ["cem_pipeline.online", "cem_pipeline.workflow", "zarr"]),
    ],
)
def test_a_package_does_not_import(package, forbidden):
    text = "".join(file.read_text() for file in (ROOT / "cem_pipeline" / package).glob("*.py"))
    imported = re.findall(r"^\s*(?:from|import) ([\w.]+)", text, re.MULTILINE)
    assert imported
    assert not [name for name in imported if name.startswith(tuple(forbidden))]
