"""NetCDF results that are replaced while they are open, or that meet a full disk."""

import pickle
import resource
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from support import LINE, relative, rough_medium, slow_but

import cem_pipeline as cem

SYSTEM = cem.assemble(rough_medium((8, 9)))


def solve(amplitude=1.0, **how):
    shots = cem.Shot(cem.Point({"y": 0.4, "x": [0.3, 0.6]}, amplitude), cem.Ricker(3.0))
    return SYSTEM.solve(shots, LINE, end=1.0, snapshots=[0.5, 1.0], **how)


def test_an_overwritten_result_has_the_new_numbers_while_the_old_one_is_open(tmp_path):
    path = tmp_path / "result.nc"
    first = solve(path=path)
    with xr.open_dataset(path, engine="h5netcdf") as by_xarray:
        louder = solve(3.0, path=path, overwrite=True)
        assert relative(louder.traces, 3 * by_xarray.traces) < 1e-12
    assert relative(cem.open_result(path).traces, 3 * first.traces) < 1e-12
    assert louder.fingerprint != first.fingerprint


@pytest.mark.slow
def test_a_closed_result_does_not_reopen_its_successor(tmp_path):
    path = tmp_path / "result.nc"
    first = solve(path=path)
    sent = pickle.dumps(first)
    first.close()
    with pickle.loads(sent) as received:
        assert relative(received.traces, solve().traces) < 1e-12
    solve(3.0, path=path, overwrite=True)
    with pytest.raises(cem.StoreError, match="replaced after it was opened"):
        first.traces.load()


def test_netcdf_holds_what_zarr_holds(tmp_path):
    in_zarr = solve(path=tmp_path / "result.zarr")
    solve(path=tmp_path / "result.nc")
    in_netcdf = xr.load_dataset(tmp_path / "result.nc", engine="h5netcdf")
    xr.testing.assert_identical(in_netcdf.assign_attrs(checksums=""), in_zarr.assign_attrs(checksums=""))
    assert in_netcdf.pressure.encoding["chunksizes"] == (1, 1, 8, 9)


WRITE_WITHIN_LIMITS = """
import resource, sys
from pathlib import Path
import numpy as np, xarray as xr
from cem_pipeline.results.netcdf_files import add_netcdf_attributes_atomically, write_netcdf

path = Path(sys.argv[1])
values = np.random.default_rng(0).random((40, 500))
dataset = xr.Dataset({"traces": (("shot", "time"), values)}, {"time": np.arange(500.0)}).chunk(shot=3)
write_netcdf(dataset, path)
size = path.stat().st_size
for limit in [*np.linspace(1, size - 1, int(sys.argv[2]), dtype=int), size]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        write_netcdf(dataset, path)
        add_netcdf_attributes_atomically(path, {"check": "long" * 5000})
    except OSError as error:
        print(error.strerror, [file.name for file in path.parent.iterdir()])
"""


@pytest.mark.slow
@pytest.mark.parametrize("limits", slow_but([5], [5, 100]))
def test_a_disk_that_fills_at_any_point_gives_an_error_and_no_crash(tmp_path, limits):
    path = tmp_path / "result.nc"
    done = subprocess.run(
        [sys.executable, "-c", WRITE_WITHIN_LIMITS, path, str(limits)], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.splitlines() == ["File too large []"] * limits + ["File too large ['result.nc']"]
    assert np.array_equal(xr.load_dataset(path).traces, np.random.default_rng(0).random((40, 500)))


def test_a_survey_outlasts_a_disk_that_fills_while_it_is_converted(tmp_path, caplog):
    path = tmp_path / "result.nc"
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    expected = solve(trace_interval=1e-3).load()
    resource.setrlimit(resource.RLIMIT_FSIZE, (expected.traces.nbytes + 1000, limits[1]))
    try:
        with pytest.raises(cem.StoreError, match=r"cannot write to .*result\.nc: File too large"):
            solve(trace_interval=1e-3, path=path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not path.exists()
    with caplog.at_level("INFO", "cem_pipeline"):
        assert relative(solve(trace_interval=1e-3, path=path).traces, expected.traces) < 1e-12
    assert "Resuming: 1 of 1 blocks are done" in caplog.text
