"""A system that is split among real workers gives the answer of a whole one, even if workers are lost."""

import re
import threading

import numpy as np
import pytest
from distributed import Client
from processes import dask_cluster
from support import command, relative, shot_table, two_phases, wait_until, worst_error, write_workflow

import cem_pipeline as cem

pytestmark = pytest.mark.filterwarnings("ignore::cem_pipeline.AccuracyWarning")

SHOTS = cem.Shot(cem.Point({"y": 0.4, "x": [0.9, 2.5, 4.2]}), cem.Ricker(2.0))
LINE = cem.Receivers({"y": 0.7, "x": np.linspace(0.2, 4.8, 12)})


@pytest.fixture(scope="module")
def system(build):
    return cem.assemble(build(two_phases((30, 150)), (3, 25), None, 3, max_frequency=5.0))


@pytest.mark.slow
@pytest.mark.parametrize("regions", [2, 3])
def test_traces_are_those_of_the_modes(system, cluster, regions, tmp_path):
    split = system.solve(SHOTS, LINE, end=3.0, regions=regions, client=cluster, path=tmp_path / "result.zarr")
    assert split.integrator == "implicit"
    assert relative(split.traces, system.solve(SHOTS, LINE, end=3.0, integrator="modal").traces) < 2e-3


@pytest.mark.slow
def test_snapshots_a_pml_and_attenuation(build, cluster):
    medium = two_phases((30, 150), boundary={"y_max": "absorbing", "x_min": "absorbing"})
    system = cem.assemble(build(medium, (3, 25), None, 3, max_frequency=5.0))
    how = {"end": 2.0, "snapshots": 1.5, "attenuation": cem.Attenuation(30.0, 2.0), "client": cluster}
    assert worst_error(system.solve(SHOTS, LINE, regions=3, **how), system.solve(SHOTS, LINE, **how)) < 2e-3


@pytest.mark.slow
def test_a_gradient(system, cluster):
    how = {"end": 2.0, "trace_interval": 0.02, "client": cluster}
    observed = system.solve(SHOTS, LINE, **how)
    observed["traces"] = 0.5 * observed.traces
    split, whole = (system.gradient(SHOTS, LINE, observed, regions=regions, **how) for regions in (2, None))
    assert relative(split.gradient_kappa, whole.gradient_kappa) < 5e-3


@pytest.mark.slow
def test_a_killed_worker_costs_only_time(system, tmp_path):
    with dask_cluster(tmp_path, workers=3) as (file, processes), Client(scheduler_file=file) as client:
        client.wait_for_workers(3)

        def steps_taken(dask_scheduler):
            return sum(name[0].startswith("_advance") for name in dask_scheduler.tasks)

        def kill_one():
            wait_until(lambda: client.run_on_scheduler(steps_taken) > 60)
            processes[1].kill()

        killer = threading.Thread(target=kill_one)
        killer.start()
        split = system.solve(SHOTS, LINE, end=4.0, snapshots=4.0, regions=3, client=client)
        assert len(client.nthreads()) == 2
        killer.join()
    assert worst_error(split, system.solve(SHOTS, LINE, end=4.0, snapshots=4.0, integrator="modal")) < 2e-3


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"regions": 0}, "regions must be"),
        ({"regions": 99}, "cannot make 99 regions"),
        ({"regions": 2, "integrator": "modal"}, "only implicit steps on a basis can be split"),
    ],
)
def test_what_cannot_be_split_is_refused(system, cluster, how, message):
    with pytest.raises(cem.InputError, match=message):
        system.solve(SHOTS, LINE, end=2.0, client=cluster, **how)


def oversized(folder, **tables):
    return write_workflow(
        folder / "w.toml",
        grid={"extent": {"x": 1.0, "y": 1.0}, "cells": {"x": 2400, "y": 2400}},
        medium={"kappa": 1.0},
        basis={"max_frequency": 300.0},
        shots=[{"shape": shot_table()["shape"] | {"width": 0.002}, "wavelet": {"kind": "ricker", "frequency": 120.0}}],
        receivers={"at": {"x": [0.4, 0.6], "y": 0.45}},
        time={"end": 0.3},
        **tables,
    )


@pytest.mark.slow
def test_a_dry_run_and_a_refusal_say_how_many_workers_of_what_size(tmp_path):
    queue = {"kind": "slurm", "cores": 1, "memory": "2 GB", "interface": "lo"}
    refused = command("solve", oversized(tmp_path, cluster=queue | {"jobs": 2}), "--dry-run")
    assert refused.exit_code == 2
    workers, size = re.search(r"fit on (\d+) workers that can each use ([\d.]+) GB", refused.stderr).groups()
    assert float(size) <= 0.8 * 2
    planned = command("solve", oversized(tmp_path, cluster=queue | {"jobs": int(workers)}), "--dry-run")
    assert f"regions {workers} on {workers} workers" in planned.stdout
