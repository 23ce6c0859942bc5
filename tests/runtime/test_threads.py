"""Workers with several threads, whose tasks share one solver. Each answer must be that of one block at a time."""

import sys

import numpy as np
import pytest
from distributed import Client, LocalCluster
from processes import LOOPBACK
from support import relative, rough_medium, slow_but

import cem_pipeline as cem

SHOTS = cem.Shot(cem.Point({"y": 0.3, "x": np.linspace(0.1, 1.1, 12)}), cem.Ricker(2.0))
LINE = cem.Receivers({"y": 0.7, "x": np.linspace(0.1, 1.1, 13)})
TOWED = cem.Receivers({"y": 0.3, "x": [-0.1, 0.1]}, follow=True)
LOSSY = {"attenuation": cem.Attenuation(np.linspace(20, 60, 24) * np.ones((20, 1)), 2.0)}


@pytest.fixture(scope="module")
def threaded():
    """One worker with four threads in this process, which takes turns between them very often."""
    options = {"n_workers": 1, "threads_per_worker": 4, "memory_limit": 0, "protocol": "tcp://", **LOOPBACK}
    interval = sys.getswitchinterval()
    with LocalCluster(processes=False, **options) as cluster, Client(cluster, set_as_default=False) as client:
        sys.setswitchinterval(1e-4)
        yield client
        sys.setswitchinterval(interval)


@pytest.fixture(scope="module")
def open_basis(threaded, tmp_path_factory):
    medium = rough_medium((20, 24), contrast=3.0, boundary={"x_max": "absorbing"}, mass="blended")
    store = tmp_path_factory.mktemp("threads") / "basis.zarr"
    return cem.build_basis(medium, store, max_frequency=5.0, elements=5, batch=1, client=threaded)


def alone(compute):
    with cem.Cluster(workers=1) as here:
        return compute(here).compute()


def assert_same(ours, theirs):
    for name, values in theirs.data_vars.items():
        assert relative(ours[name].fillna(0), values.fillna(0)) < 1e-4, name


GRADIENTS = {
    "basis": ("enriched", LINE, {}),
    "fine": ("fine", LINE, {}),
    "towed": ("enriched", TOWED, {}),
    "lossy": ("enriched", LINE, LOSSY),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", slow_but(["basis", "fine"], GRADIENTS))
def test_gradients(threaded, open_basis, case):
    scheme, receivers, how = GRADIENTS[case]
    system = cem.assemble(open_basis, scheme)
    observed = system.solve(SHOTS, receivers, end=1.5, **how)
    observed["traces"] *= 0.5

    def gradient(client):
        return system.gradient(SHOTS, receivers, observed, end=1.5, client=client, **how)

    assert_same(gradient(threaded), alone(gradient))


SOLVES = {
    "implicit": ("enriched", LINE, {"snapshots": [1.0]}),
    "by receivers": ("enriched", cem.Receivers({"y": 0.7, "x": [0.2, 0.4, 0.6, 0.8]}), {}),
    "towed": ("enriched", cem.Receivers(TOWED.at, follow=True, record=["pressure", "velocity_x"]), {}),
    "lossy": ("enriched", LINE, LOSSY),
    "sponge": ("standard", LINE, {"snapshots": [1.0]}),
    "fine leapfrog": ("fine", LINE, {"integrator": "leapfrog", **LOSSY}),
    "fine implicit": ("fine", LINE, {"integrator": "implicit"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", slow_but(["implicit"], SOLVES))
def test_solves(threaded, open_basis, case, tmp_path):
    scheme, receivers, how = SOLVES[case]
    system = cem.assemble(open_basis, scheme)
    ours = system.solve(SHOTS, receivers, end=1.5, client=threaded, path=tmp_path / "r.zarr", **how)
    assert_same(ours, alone(lambda here: system.solve(SHOTS, receivers, end=1.5, client=here, **how)))


@pytest.mark.slow
def test_modes(threaded, basis):
    system = cem.assemble(basis)
    how = {"end": 1.0, "snapshots": [0.5], "integrator": "modal"}
    ours = system.solve(SHOTS, LINE, client=threaded, **how)
    assert_same(ours, alone(lambda here: system.solve(SHOTS, LINE, client=here, **how)))


def test_a_build(open_basis, cluster, tmp_path):
    again = cem.build_basis(open_basis.medium, tmp_path / "b", max_frequency=5.0, elements=5, client=cluster)
    assert not open_basis.verify()
    assert relative(*(cem.assemble(each).pressure_mass.toarray() for each in (open_basis, again))) < 1e-10
