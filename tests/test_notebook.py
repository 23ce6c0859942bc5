"""What a user of Python sees, in a real kernel and outside one."""

import sys

import numpy as np
import pytest
from jupyter_client import KernelManager
from support import LINE, PULSE, command, write_workflow

import cem_pipeline as cem

CELL = """
import cem_pipeline as cem
from cem_pipeline.support import progress
progress._SECONDS_BETWEEN_FRAMES = 0.05
medium = cem.Medium(1.0, grid=cem.Grid({"y": 40, "x": 40}, extent=1.0), mass="blended")
shot = cem.Shot(cem.Gaussian({"x": 0.5, "y": 0.5}, 0.1), cem.Ricker(2.0))
cem.plot(cem.assemble(medium).solve(shot, end=1.0, step=2e-4))
"""


@pytest.mark.slow
def test_a_notebook_shows_progress_and_the_picture(tmp_path):
    manager, shown = KernelManager(transport="ipc", ip=str(tmp_path / "k")), []
    manager.kernel_spec.argv[0] = sys.executable
    manager.start_kernel()
    client = manager.blocking_client()
    try:
        client.start_channels()
        client.wait_for_ready(90)
        client.execute_interactive(CELL, timeout=90, output_hook=lambda message: shown.append(message["content"]))
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    outputs = [content["data"] for content in shown if "data" in content]
    assert "100%" in [output["text/html"] for output in outputs if "text/html" in output][-1], shown
    assert sum("image/png" in output for output in outputs) == 1


def test_a_running_default_client_is_used(basis, cluster, tmp_path, monkeypatch):
    from distributed import Client

    monkeypatch.setattr("cem_pipeline.runtime.pools.embedded_cluster", None)
    with Client(cluster.client.scheduler.address):
        assert cem.build_basis(basis.medium, tmp_path / "b", elements=3, modes=2).elements == {"y": 3, "x": 3}


def test_public_objects_have_short_reprs(basis, tmp_path):
    many = {"x": np.linspace(0, 1, 500), "y": 0.5}
    samples, field = cem.Samples(many["x"], many["x"]), cem.Field(np.ones((50, 50)))
    things = [basis, basis.medium, basis.medium.grid, cem.assemble(basis), cem.Receivers(many), cem.Cluster(workers=2)]
    things += [
        cem.Shot(cem.Point(many), samples),
        cem.Shot([field] * 9, np.sin),
        cem.Shot(initial_pressure=field.values),
    ]
    things += [field, cem.Attenuation(field.values * 9, 1.0), cem.load_workflow(write_workflow(tmp_path / "w.toml"))]
    for text in map(repr, things):
        assert len(text.replace(str(tmp_path.parent), "")) < 160, text
        assert "object at" not in text


def test_errors_name_arguments_in_python_and_flags_in_a_command(tmp_path):
    path = write_workflow(tmp_path / "w.toml", solve={"scheme": "fine"})
    system = cem.assemble(cem.load_workflow(path).medium)
    system.solve(PULSE, LINE, end=0.1, path=tmp_path / "result.zarr")
    with pytest.raises(cem.InputError, match="replace it with overwrite=True"):
        system.solve(PULSE, LINE, end=0.2, path=tmp_path / "result.zarr")
    assert "replace it with --overwrite" in command("run", path).stderr


def test_a_square_grid_whose_axes_are_reordered_warns(recwarn):
    cem.Grid({"z": 9, "x": 9}, spacing=1.0), cem.Grid({"x": 9, "z": 9}, spacing=1.0, dims=["x", "z"])
    assert not recwarn
    with pytest.warns(cem.AccuracyWarning, match="read transposed"):
        assert cem.Grid({"x": 9, "z": 9}, extent=2.0).extent == (2.0, 2.0)
