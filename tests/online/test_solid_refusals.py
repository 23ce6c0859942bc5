"""What is not built for solids, or cannot be one, is refused with its cause."""

import numpy as np
import pytest

import cem_pipeline as cem

GRID = cem.Grid({"z": 8, "x": 12}, spacing=0.1)
STEEL = {"vp": 1.8, "vs": 1.0, "density": 2.0}
CRYSTAL = {"c11": 3.0, "c12": 1.0, "c22": 2.0, "c66": 1.0}
SURFACE = {"x": 0.3, "z": 0.0}
WAVELET = cem.Ricker(0.5)
PUSH = cem.Shot(cem.Point(SURFACE, force={"z": 1.0}), WAVELET)
THAT_CELL = r"z\D{1,3}5\D+x\D{1,3}7\b"


def except_in_one_cell(usual, other):
    values = np.full(GRID.shape, usual)
    values[5, 7] = other
    return values


HOLED = cem.Solid(**STEEL | {"density": except_in_one_cell(2.0, 0.0)}, grid=GRID)


@pytest.mark.parametrize(("cells", "message"), [({"z": 4, "y": 5, "x": 6}, "is 3D"), ({"x": 6}, "is 1D")])
def test_a_solid_must_have_two_axes(cells, message):
    with pytest.raises(cem.InputError, match=f"only in 2D.*{message}"):
        cem.Solid(**STEEL, grid=cem.Grid(cells, spacing=1.0))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (STEEL | {"vs": except_in_one_cell(1.0, 0.0)}, f"{THAT_CELL}.*Fluid cells"),
        (STEEL | {"vp": except_in_one_cell(1.8, 1.1)}, f"positive definite.*{THAT_CELL}"),
        (STEEL | {"density": except_in_one_cell(2.0, -1.0)}, f"density must be positive.*{THAT_CELL}"),
        (STEEL | {"vs": except_in_one_cell(1.0, np.nan)}, f"vs.*{THAT_CELL}"),
        ({"stiffness": CRYSTAL | {"c66": except_in_one_cell(1.0, 0.0)}}, f"{THAT_CELL}.*Fluid cells"),
        ({"stiffness": CRYSTAL | {"c12": except_in_one_cell(1.0, 2.5)}}, f"positive definite.*{THAT_CELL}"),
        ({"stiffness": CRYSTAL | {"c16": except_in_one_cell(0.0, 1.7)}}, f"positive definite.*{THAT_CELL}"),
    ],
)
def test_a_cell_that_is_no_solid_is_named(fields, message):
    with pytest.raises(cem.InputError, match=message):
        cem.Solid(**{"density": 2.0} | fields, grid=GRID)


@pytest.mark.parametrize("how", [{"integrator": "leapfrog"}, {"step": 0.01}])
def test_leapfrog(how):
    with pytest.raises(cem.InputError, match="not built for solids"):
        cem.assemble(HOLED).solve(PUSH, end=1.0, **how)


def test_the_paper_s_schemes_on_a_basis(cluster, tmp_path):
    basis = cem.build_basis(HOLED, tmp_path / "basis.zarr", max_frequency=1.25, client=cluster)
    with pytest.raises(cem.InputError, match="not built for solids"):
        cem.assemble(basis, "standard")
    with pytest.raises(cem.InputError, match="not built for solids"):
        cem.assemble(basis).solve(PUSH, end=1.0, integrator="leapfrog")


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (cem.Point({"x": 0.75, "z": 0.55}, force={"z": 1.0}), "lies in a void"),
        (cem.Point({"x": [0.3, 0.75], "z": 0.55}, moment={"xz": 1.0}), "x = 0.75.*lies in a void"),
        (cem.Box({"x": 0.72, "z": 0.52}, {"x": 0.78, "z": 0.58}, force={"z": 1.0}), "void"),
        (cem.Point(SURFACE), "needs a force"),
        (cem.Point(SURFACE, force={"y": 1.0}), "component"),
        (cem.Point(SURFACE, moment={"xz": 1.0, "zx": -1.0}), "symmetric"),
    ],
)
def test_a_source_that_cannot_act_is_refused_before_anything_is_written(tmp_path, shape, message):
    with pytest.raises(cem.InputError, match=message):
        cem.assemble(HOLED).solve(cem.Shot(shape, WAVELET), end=1.0, path=tmp_path / "result.zarr")
    assert not list(tmp_path.iterdir())


def test_a_q_with_which_waves_would_gain_energy():
    with pytest.raises(cem.InputError, match="gain energy"):
        cem.assemble(HOLED).solve(PUSH, end=1.0, attenuation=cem.Attenuation(10.0, 0.5, quality_p=33.0))
