"""A solid's absorbing boundaries, against domains so large that nothing comes back."""

import numpy as np
import pytest
from support import relative, slow_but

import cem_pipeline as cem

FREQUENCY = 1 / 15
ISOTROPIC = {"vp": 1.8, "vs": 1.0}
AUSTENITE = {"stiffness": {"c11": 3.2, "c22": 3.2, "c12": 2.15, "c66": 1.97}, "angle": 30.0}
# Its slow wave carries energy against its phase, which makes a PML grow.
BACKWARD = {"stiffness": {"c11": 1.0, "c22": 5.0, "c12": 1.875, "c66": 0.5}}
SIDES = ("z_min", "z_max", "x_min", "x_max")
CORNERS = [2, 2, 25, 48, 48], [2, 48, 2, 25, 48]
# The cells, the absorbing sides, the material, the source, the receivers as (z, x), the end, and the fastest speed.
CASES = {
    "plate": ((6, 50), SIDES[2:], ISOTROPIC, (0, 20), (0, np.linspace(2, 48, 6)), 150.0, 1.8),
    "half-space": ((15, 40), SIDES[1:], ISOTROPIC, (0, 8), (0, np.linspace(18, 38, 6)), 100.0, 1.8),
    "grazing": ((20, 80), SIDES, ISOTROPIC, (3, 5), (3, np.linspace(25, 78, 6)), 125.0, 1.8),
    "crystal": ((50, 50), SIDES, AUSTENITE, (20, 25), CORNERS, 110.0, 2.2),
    "shear-horizontal": ((50, 50), SIDES[1:], {"vs": 1.0, "waves": "sh"}, (20, 25), CORNERS, 110.0, 1.0),
}


def solid_of(cells, sides, material, margin=0):
    """With a margin, that many cells stand in for each absorbing side."""
    added = {side: margin * (side in sides) for side in SIDES}
    counts = {
        axis: count + added[f"{axis}_min"] + added[f"{axis}_max"] for axis, count in zip("zx", cells, strict=True)
    }
    grid = cem.Grid(counts, spacing=1.0, origin={axis: -added[f"{axis}_min"] for axis in "zx"})
    return cem.Solid(**material, density=1.0, grid=grid, boundary={} if margin else dict.fromkeys(sides, "absorbing"))


def pushes(solid, source):
    at = dict(zip("zx", source, strict=True))
    return [cem.Shot(cem.Point(at, force={axis: 1.0}), cem.Ricker(FREQUENCY)) for axis in solid.components]


def gathers(result):
    return np.stack([result[name] for name in result.data_vars if name.startswith("traces")], axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_but(["plate"], CASES))
def test_echoes_are_within_three_percent(name, cluster, tmp_path):
    cells, sides, material, source, receivers, end, speed = CASES[name]
    solid = solid_of(cells, sides, material)
    survey = pushes(solid, source), cem.Receivers(dict(zip("zx", receivers, strict=True)))
    large = gathers(cem.assemble(solid_of(cells, sides, material, round(speed * end / 2))).solve(*survey, end=end))
    systems = [cem.assemble(solid)]
    if name in ("plate", "half-space"):
        basis = cem.build_basis(solid, tmp_path / "basis.zarr", max_frequency=2.5 * FREQUENCY, client=cluster)
        systems.append(cem.assemble(basis))
    for system in systems:
        assert max(map(relative, gathers(system.solve(*survey, end=end)), large)) < 0.03
    closed = gathers(cem.assemble(solid_of(cells, (), material)).solve(*survey, end=end))
    assert relative(closed, large) > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["fine", "enriched"])
@pytest.mark.parametrize(
    ("cells", "sides", "material"),
    [((8, 30), SIDES[2:], ISOTROPIC), ((8, 30), SIDES[2:], AUSTENITE), ((16, 16), SIDES[3:], BACKWARD)],
    ids=["plate", "crystal plate", "backward waves"],
)
def test_nothing_grows_in_a_run_ten_times_as_long(cells, sides, material, scheme, cluster, tmp_path):
    source = solid = solid_of(cells, sides, material)
    if scheme == "enriched":
        source = cem.build_basis(solid, tmp_path / "basis.zarr", max_frequency=2.5 * FREQUENCY, client=cluster)
    result = cem.assemble(source).solve(
        pushes(solid, (0, 10))[0], cem.Receivers({"z": 4, "x": [3, 14]}), end=1000.0, snapshots=[40, 250, 500, 1000]
    )
    loudest = np.abs(gathers(result))[..., 1:].reshape(4, 4, -1).max(axis=(0, 2))  # in each quarter of the run
    energy = result.energy.values[0]
    assert (np.diff(loudest) < 1e-3 * loudest[0]).all()
    assert (np.diff(energy) < 1e-6 * energy[0]).all()
    assert energy[-1] < 0.05 * energy[0]
