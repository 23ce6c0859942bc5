"""The reference cases, whose answers come from whole-patch saddle solves."""

import shutil

import numpy as np
import pytest
from support import SHARED, needs_shared, relative

import cem_pipeline as cem


@needs_shared
@pytest.mark.parametrize("scheme", ["fine", "standard", "enriched"])
@pytest.mark.parametrize("case", ["uneven", "whole-domain", "free-surface", "three-axes"])
@pytest.mark.slow
def test_reference_case(cluster, tmp_path, case, scheme):
    for file in (SHARED / "checks" / case).iterdir():
        shutil.copyfile(file, tmp_path / file.name)
    result = cem.load_workflow(tmp_path / f"{scheme}.toml").run(client=cluster)
    expected = dict(np.load(tmp_path / f"{scheme}.npz"))
    eigenvalues = expected.pop("eigenvalues", None)
    assert len(expected) == 1 + result.kappa.ndim
    for name, values in expected.items():
        assert relative(result[name][0], values) < 1e-6
    if scheme != "fine":
        assert relative(cem.open_basis(tmp_path / "basis.zarr").eigenvalues, eigenvalues) < 1e-6
