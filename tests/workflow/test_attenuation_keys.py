"""Power laws and lossless regions in workflows."""

import json

import numpy as np
import pytest
import xarray as xr
from support import command

import cem_pipeline as cem

WORKFLOW = """
[grid]
dims = ["x"]
cells = {{ x = 200 }}
{size}
mass = "blended"

[medium]
velocity = {velocity}

[solve]
scheme = "fine"

[attenuation]
{attenuation}

[[shots]]
shape = {{ kind = "point", at = {{ x = 0.002 }} }}
wavelet = {{ kind = "ricker", frequency = 1e6 }}

[receivers]
at = {{ x = 0.008 }}

[output]
path = "run.zarr"

[time]
end = 6e-6
"""
IS_FAR = np.arange(200) >= 100
FAR = "min = { x = 0.005 }"


def written(folder, attenuation, velocity="1500.0", size="extent = 0.01"):
    path = folder / "run.toml"
    path.write_text(WORKFLOW.format(attenuation=attenuation, velocity=velocity, size=size))
    return path


def solved(folder, attenuation, *flags):
    outcome = command("run", written(folder, attenuation), *flags)
    assert outcome.exit_code == 0, outcome.output
    return cem.open_result(folder / "run.zarr")


def in_python(attenuation):
    medium = cem.Medium.from_velocity(1500.0, grid=cem.Grid({"x": 200}, extent=0.01), mass="blended")
    shot = cem.Shot(cem.Point({"x": 0.002}), cem.Ricker(1e6))
    return cem.assemble(medium).solve(shot, cem.Receivers({"x": 0.008}), end=6e-6, attenuation=attenuation)


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("keys", "same"),
    [
        (
            f"alpha = {{ value = 0, regions = {{ value = 40, {FAR} }} }}\npower = 2\nfrequency = 1e6",
            {"alpha": 40.0 * IS_FAR, "power": 2, "frequency": 1e6},
        ),
        ("db_per_cm_mhz = 3.0\npower = 1.1", {"db_per_cm_mhz": 3.0, "power": 1.1}),
    ],
)
def test_a_power_law_is_that_of_python_and_is_checked_on_finer_cells(tmp_path, keys, same):
    result = solved(tmp_path, keys, "--check", 1, "--finer")
    expected = in_python(cem.Attenuation(**same))
    xr.testing.assert_allclose(result.traces, expected.traces, atol=1e-5 * float(abs(expected.traces).max()))
    xr.testing.assert_equal(result.alpha, expected.alpha)
    assert result.attenuation_power == same["power"]
    assert result.check_finer_error < 0.02


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    "field",
    [
        f"{{ value = inf, regions = {{ value = 30, {FAR} }} }}",
        "{ value = 30, regions = { value = inf, max = { x = 0.005 } } }",
        '{ file = "labels.npy", labels = { 0 = inf, 1 = 30 } }',
        '{ file = "labels.npy", labels = { 1 = 30 }, fill = inf }',
        '{ file = "quality.npy" }',
    ],
)
def test_an_infinite_quality_is_lossless(tmp_path, field):
    quality = cem.map_labels(IS_FAR, {0: np.inf, 1: 30.0})
    np.save(tmp_path / "labels.npy", IS_FAR.astype("u1"))
    np.save(tmp_path / "quality.npy", quality)
    result = solved(tmp_path, f"quality = {field}\nfrequency = 1e6")
    np.testing.assert_array_equal(result.quality, quality)
    assert json.loads(result.workflow)["attenuation"]["frequency"] == 1e6


def test_a_change_of_the_power_makes_a_result_out_of_date(tmp_path):
    first = solved(tmp_path, "db_per_cm_mhz = 3.0\npower = 1.1").traces.values
    assert not np.allclose(solved(tmp_path, "db_per_cm_mhz = 3.0\npower = 1.5", "--overwrite").traces, first)
    assert command("run", written(tmp_path, "db_per_cm_mhz = 3.0\npower = 1.1")).exit_code


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("alpha = 1.0\nquality = 30\nfrequency = 1e6", "give either quality"),
        ("alpha = 1.0", "frequency is missing"),
        ("quality = 30\npower = 2\nfrequency = 1e6", "power belongs to alpha"),
        ("db_per_cm_mhz = 0.5\npower = 3", "at most 2"),
        ("alpha = -1.0\nfrequency = 1e6", "must not be negative"),
        ("alpha = inf\nfrequency = 1e6", "finite"),
        ("quality = nan\nfrequency = 1e6", "or inf where there is no loss"),
        ('quality = { file = "quality.npy", smooth = 1e-4 }\nfrequency = 1e6', "cannot be smoothed"),
    ],
)
def test_refusals(tmp_path, keys, message):
    np.save(tmp_path / "quality.npy", np.where(IS_FAR, 30.0, np.inf))
    outcome = command("run", written(tmp_path, keys))
    assert outcome.exit_code
    assert message in " ".join(outcome.output.split())
    assert not (tmp_path / "run.zarr").exists()


@pytest.mark.parametrize(("size", "is_refused"), [("", False), ("extent = 0.01", False), ("extent = 10.0", True)])
def test_decibels_need_a_grid_in_metres(tmp_path, size, is_refused):
    x = xr.DataArray(0.05 * np.arange(0.5, 200), dims="x", attrs={"units": "mm"})
    xr.DataArray(np.full(200, 1500.0), {"x": x}, name="velocity").to_netcdf(tmp_path / "velocity.nc")
    outcome = command("run", written(tmp_path, "db_per_cm_mhz = 0.5", '{ file = "velocity.nc" }', size), "--dry-run")
    assert bool(outcome.exit_code) == is_refused, outcome.output
    assert ("its file is in mm" in " ".join(outcome.output.split())) == is_refused
