"""A medium that stays in its file gives what it gives in memory, and is never whole unless that is asked for."""

import itertools
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import dask.array
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from large import DIMS, GRID, LABELS, VALUES, VELOCITY, all_is_large, write
from reading import medium_of
from support import box_grid, write_workflow

import cem_pipeline as cem
from cem_pipeline.model import coefficients
from cem_pipeline.model.accuracy.arrivals import expected_arrivals
from cem_pipeline.model.domain import Domain, pad_medium
from cem_pipeline.model.medium import medium_fingerprint
from cem_pipeline.online.diagnostics.diagnose import diagnose
from cem_pipeline.online.diagnostics.estimates import Estimator
from cem_pipeline.online.spaces.outline import GridOutline

FILES = ["a.zarr", "a.nc", "classic.nc", "a.h5", "a.npy", "fortran.npy", "a.tif", "slice*.tif"]


def assert_same(lazy, eager):
    assert lazy._coefficients.kappa._held is None
    assert (medium_fingerprint(lazy), repr(lazy)) == (medium_fingerprint(eager), repr(eager))
    np.testing.assert_array_equal(lazy._coefficients.summary.speed, [eager.speed.min(), eager.speed.max()])
    for copy in (pickle.loads(pickle.dumps(lazy)), lazy):
        np.testing.assert_array_equal(copy.kappa, eager.kappa)
        np.testing.assert_array_equal(copy.rho, eager.rho)
        assert not copy.rho.flags.writeable


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_medium(tmp_path, name):
    field = {"file": write(tmp_path / name, LABELS), "labels": VALUES}
    velocity = np.array(list(VALUES.values()))[LABELS]
    eager = cem.Medium.from_velocity(velocity, grid=medium_of(tmp_path, field, GRID).grid)
    with all_is_large():
        assert_same(medium_of(tmp_path, field, GRID), eager)


REGIONS = [{"min": {"z": 50.0}, "value": 2000.0}, {"at": {"z": 45, "y": 50, "x": 50}, "radius": 30.0, "value": 900.0}]
TURNED = {"dims": ["x", "z", "y"], "flip": ["z", "x"], "window": {"z": [1, 9], "x": [2, 8]}}


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("keys", "cells"),
    [
        (TURNED, None),
        ({}, {"z": 20, "y": 7, "x": 13}),
        (TURNED | {"regions": REGIONS, "scale": 1.7, "power": 0.9}, {"z": 5, "y": 23, "x": 9}),
        ({"no_data": [float(VELOCITY[7, 3, 2])], "fill": 1000.0}, None),
        ({"smooth": 12.0, "regions": REGIONS}, None),
    ],
)
def test_the_keys_of_a_field_give_the_same_medium(tmp_path, keys, cells):
    field = {"file": write(tmp_path / "a.zarr", VELOCITY)} | keys
    grid = GRID | ({"cells": cells} if cells else {})
    eager = medium_of(tmp_path, field, grid)
    with all_is_large():
        assert_same(medium_of(tmp_path, field, grid), eager)


def test_packing_gaps_and_units_give_the_same_medium(tmp_path):
    in_km = changed(VELOCITY / 1000, np.nan)
    coordinates = {
        axis: (axis, 0.01 * np.arange(n), {"units": "km"}) for axis, n in zip(DIMS, in_km.shape, strict=True)
    }
    packing = {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -1}
    dataset = xr.Dataset({"vp": (DIMS, in_km, {"units": "km/s"})}, coordinates)
    dataset.to_netcdf(tmp_path / "a.nc", engine="h5netcdf", encoding={"vp": packing})
    field = {"file": "a.nc", "fill": 2.0, "scale": 1000.0}
    eager = medium_of(tmp_path, field, None)
    with all_is_large():
        assert_same(medium_of(tmp_path, field, None), eager)
    assert_same_refusal(lambda: medium_of(tmp_path, {"file": "a.nc"}, None), "what the file marks as missing")
    assert_same_refusal(lambda: medium_of(tmp_path, {"file": "a.nc", "fill": 2.0}, None), "is in km/s")


def changed(values, value):
    values = values.copy()
    values[5, 2, 7] = values[8, 0, 0] = value
    return values


def assert_same_refusal(make, expected):
    with pytest.raises(cem.InputError, match=expected) as eager:
        make()
    with all_is_large(), pytest.raises(cem.InputError) as lazy:
        make()
    assert str(lazy.value) == str(eager.value)


@pytest.mark.parametrize(
    ("name", "values", "keys", "expected"),
    [
        ("a.zarr", changed(VELOCITY, 0), {}, r"it is 0 at index \(z=5, y=2, x=7\); 2 of 990"),
        ("a.npy", changed(VELOCITY, np.nan), {"flip": "z"}, r"it is nan at index \(z=0, y=0, x=0\)"),
        ("a.npy", changed(VELOCITY, 9999), {}, "no-data marks"),
        ("a.npy", changed(VELOCITY, 1e18), {"power": 20}, r"must be finite, but it is inf at index \(z=5"),
        ("a.nc", changed(LABELS, 7), {"labels": VALUES}, "gives no value for 7;"),
        ("a.tif", changed(LABELS, 7), {}, "image of the labels 0, 1, 2, 7;"),
        ("a.npy", VELOCITY / 1000, {}, "as if in km/s"),
        ("a.npy", VELOCITY, {"regions": [{"min": {"z": 200.0}, "value": 1.0}]}, "holds no cell"),
    ],
)
def test_bad_values_are_refused_in_the_same_words(tmp_path, name, values, keys, expected):
    field = {"file": write(tmp_path / name, values)} | keys
    assert_same_refusal(lambda: medium_of(tmp_path, field, GRID), expected)


@pytest.mark.parametrize("kind", ["map", "zarr", "dask", "opened", "chunked"])
def test_arrays_in_python_stay_where_they_are(tmp_path, kind):
    grid = box_grid(VELOCITY.shape)

    def opened(values):
        np.save(tmp_path / "a.npy", values)
        if kind == "map":
            return np.load(tmp_path / "a.npy", mmap_mode="r")
        if kind == "zarr":
            return zarr.create_array({}, data=values, chunks=(4, 3, 5))
        if kind == "dask":
            return dask.array.from_array(values, (5, 6, 7))
        path = tmp_path / f"{values.min()}.nc"
        xr.DataArray(values, dims=DIMS).transpose("x", "z", "y").to_netcdf(path, engine="h5netcdf")
        return xr.open_dataarray(path, engine="h5netcdf", chunks=6 if kind == "chunked" else None)

    eager = cem.Medium(VELOCITY, 2.0, grid=grid)
    with all_is_large(block_cells=100), dask.config.set(scheduler="synchronous"):
        assert_same(cem.Medium(opened(VELOCITY), 2.0, grid=grid), eager)
        with pytest.raises(cem.InputError, match=r"velocity must be positive, but it is -1 at index \(z=5, y=2, x=7"):
            cem.Medium.from_velocity(opened(changed(VELOCITY, -1)), grid=grid)


@pytest.mark.parametrize("name", ["a.zarr", "a.nc", "a.npy", "a.tif"])
def test_a_changed_file_is_refused(tmp_path, name):
    field = {"file": write(tmp_path / name, LABELS), "labels": VALUES}
    with all_is_large():
        medium = medium_of(tmp_path, field, GRID)
        write(tmp_path / name, LABELS[::-1])
        with pytest.raises(cem.InputError, match=f"{name} has changed since it was first read"):
            _ = medium.rho


def test_a_damaged_or_removed_file_is_named(tmp_path):
    field = {"file": write(tmp_path / "a.npy", VELOCITY)}
    with all_is_large():
        medium = medium_of(tmp_path, field, GRID)
        (tmp_path / "a.npy").unlink()
        with pytest.raises(cem.InputError, match=r"cannot read .*a\.npy"):
            _ = medium.rho
        write(tmp_path / "a.zarr", VELOCITY)
        (tmp_path / "a.zarr/c/2/1/1").write_bytes(b"nonsense")
        with pytest.raises(cem.InputError, match=r"cannot read .*a\.zarr"):
            medium_of(tmp_path, {"file": "a.zarr"}, GRID)


def test_an_array_in_memory_is_copied_however_large():
    values = VELOCITY.astype(float)
    with all_is_large():
        medium = cem.Medium.from_velocity(xr.DataArray(values, dims=DIMS), grid=box_grid(values.shape))
        values[:] = 1
        np.testing.assert_allclose(medium.speed, VELOCITY)


def test_a_dataset_of_h5py_outlives_its_file(tmp_path):
    write(tmp_path / "a.h5", VELOCITY)
    with all_is_large():
        with h5py.File(tmp_path / "a.h5") as file:
            medium = cem.Medium(file["field"], grid=box_grid(VELOCITY.shape))
        np.testing.assert_array_equal(medium.kappa, VELOCITY)


@pytest.mark.parametrize("most_sampled", [10**4, 1000, 150, 20])
def test_windows_and_samples_are_those_of_the_padded_field(tmp_path, monkeypatch, most_sampled):
    monkeypatch.setattr(coefficients, "MOST_SAMPLED", most_sampled)
    field = {"file": write(tmp_path / "a.npy", VELOCITY)}
    eager = medium_of(tmp_path, field, GRID)
    paddings = [((0, 0),) * 3, ((3, 0), (1, 4), (0, 9))]
    windows = list(itertools.product([slice(0, 2), slice(2, 9)], [slice(0, 7), slice(7, 10)], [slice(3, 11)]))
    with all_is_large():
        medium = medium_of(tmp_path, field, GRID)
        for padding in paddings:
            expected = np.pad(eager.rho, padding, mode="edge")
            with ThreadPoolExecutor(3) as threads:
                found = list(threads.map(Domain(medium, padding).cells, windows))
            for window, (_, rho) in zip(windows, found, strict=True):
                np.testing.assert_array_equal(rho, expected[window])
        _ = Domain(medium, paddings[0]).sample
        (tmp_path / "a.npy").unlink()  # no other domain reads it again
        sample = Domain(medium, paddings[1]).sample
    np.testing.assert_array_equal(sample.rho, expected[np.ix_(*sample.places)])
    assert all(len(set(np.diff(along))) <= 1 for along in sample.places)
    assert 0 < sample.rho.size <= 2 * most_sampled


@pytest.mark.slow
def test_reading_and_diagnosing_never_hold_a_field(tmp_path, monkeypatch):
    monkeypatch.setattr(coefficients, "MOST_SAMPLED", 10**4)
    monkeypatch.setattr("cem_pipeline.model.accuracy.spectrum._LEAST_BOX", 10**3)
    labels = np.tile(LABELS, (16, 12, 11))
    np.save(tmp_path / "a.npy", labels)
    centre = {"z": 40.0, "y": 50.0, "x": 50.0}
    shapes = [{"kind": "point", "at": centre}, {"kind": "gaussian", "at": centre, "width": 1.0}]
    path = write_workflow(
        tmp_path / "w.toml",
        grid=GRID,
        medium={name: {"file": "a.npy", "labels": VALUES} for name in ("velocity", "density")},
        boundary={"x_max": "absorbing"},
        shots=[{"shape": shape, "wavelet": {"kind": "ricker", "frequency": 400.0}} for shape in shapes],
        receivers={"at": centre | {"z": [10.0, 80.0]}},
        time={"end": 0.05},
    )
    with all_is_large(block_cells=4000, kept_bytes=10**5):
        workflow = cem.load_workflow(path)
        tracemalloc.start()
        try:
            outline = GridOutline.of(pad_medium(workflow.medium, 400.0))
            medium_fingerprint(workflow.medium)
            assert outline.bulk_frequency == pytest.approx(outline.highest_frequency)
            estimator = Estimator(outline, workflow._survey)
            with pytest.warns(cem.AccuracyWarning) as warnings:
                diagnose(estimator, None)
            assert estimator.estimates(None).grid > 0.03
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < 8 * labels.size / 2
    assert any("cells per wavelength" in str(warning.message) for warning in warnings)


def test_the_spectrum_of_a_source_hardly_depends_on_the_box_around_it(tmp_path, monkeypatch):
    monkeypatch.setattr("cem_pipeline.model.accuracy.spectrum._LEAST_BOX", 128**2)
    shape = {"kind": "gaussian", "at": {"y": 0.6, "x": 0.7}, "width": 0.01}
    path = write_workflow(
        tmp_path / "w.toml",
        grid={"extent": 1.0, "cells": {"y": 400, "x": 400}},
        medium={"kappa": 1.0},
        shots=[{"shape": shape, "wavelet": {"kind": "ricker", "frequency": 20.0}}],
        receivers={"at": {"y": 0.1, "x": 0.1}},
    )
    workflow = cem.load_workflow(path)
    whole = expected_arrivals(workflow.medium, workflow._survey)[0][0].emission
    with all_is_large():
        boxed = expected_arrivals(workflow.medium, workflow._survey)[0][0].emission
    np.testing.assert_allclose(boxed.centre, whole.centre)
    assert boxed.frequencies @ boxed.shares == pytest.approx(whole.frequencies @ whole.shares, rel=0.05)
