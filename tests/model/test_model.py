import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import box_grid

import cem_pipeline as cem

GRID = cem.Grid({"x": 8, "y": 5}, extent={"x": 2.0, "y": 1.0}, origin={"x": -1.0})
FINE = cem.assemble(cem.Medium(1e-30, grid=GRID))  # so slow that a source stays where it is put


def source_field(shape):
    return FINE.solve(cem.Shot(shape, cem.Constant()), end=1.0, step=1.0).pressure[0, 0]


@given(st.floats(-1, 1), st.floats(0, 1))
def test_a_point_has_its_amplitude_and_is_centred_where_it_is_put(x, y):
    field = source_field(cem.Point({"x": x, "y": y}, 3.0)).compute() * GRID.cell_volume
    assert float(field.sum()) == pytest.approx(3.0)
    assert float((field * field.x).sum()) / 3 == pytest.approx(np.clip(x, -0.875, 0.875), abs=1e-12)
    assert float((field * field.y).sum()) / 3 == pytest.approx(np.clip(y, 0.1, 0.9), abs=1e-12)


@given(st.floats(-0.875, 0.875), st.floats(0.1, 0.9))
def test_receivers_read_a_bilinear_field_exactly(x, y):
    shot = cem.Shot(initial_pressure=np.outer(1 + GRID.centres("y"), 2 - GRID.centres("x")))
    traces = FINE.solve(shot, cem.Receivers({"x": x, "y": y}), end=1.0, step=1.0, trace_interval=1.0).traces
    np.testing.assert_allclose(traces, (1 + y) * (2 - x))


def test_gaussian_box_and_field():
    field = source_field(cem.Gaussian({"x": 0.3, "y": 0.4}, 0.25, -2.0))
    expected = -2 * np.exp(-((field.y - 0.4) ** 2 + (field.x - 0.3) ** 2) / 0.25**2)
    np.testing.assert_allclose(field, expected, atol=1e-11)
    np.testing.assert_allclose(source_field(cem.Field(expected.T, 2.0)), 2 * expected, atol=1e-14)
    covered = source_field(cem.Box({"x": -0.9, "y": 0.2}, {"x": -0.5, "y": 0.5}, 4.0))
    np.testing.assert_allclose(covered, 4 * np.outer([0, 1, 0.5, 0, 0], [0.6, 1, 0, 0, 0, 0, 0, 0]), atol=1e-12)


def test_wavelets_at_known_times():
    assert cem.Ricker(20.0)(0.075) == pytest.approx(1)
    assert cem.Ricker(20.0, delay=1.0)(1 + 1 / (np.pi * 20 * np.sqrt(2))) == pytest.approx(0, abs=1e-12)
    assert cem.GaussianDerivative(20.0)(0.11) == pytest.approx(0.01 * np.exp(-((0.2 * np.pi) ** 2)))
    np.testing.assert_allclose(cem.Samples([1, 2, 4], [1, 3, -1])([0.5, 1.5, 3, 5]), [0, 2, 1, 0])


@pytest.mark.parametrize("wavelet", [cem.Ricker(5.0), cem.GaussianDerivative(5.0)])
def test_a_sampled_pulse_has_the_slope_and_band_of_the_pulse(wavelet):
    time = np.linspace(0, 1, 4001)
    sampled = cem.Samples(time, wavelet(time))
    np.testing.assert_allclose(
        sampled._slope(time), wavelet._slope(time), atol=1e-4 * np.abs(wavelet._slope(time)).max()
    )
    assert sampled._top_frequency() == pytest.approx(12.5, rel=0.11)


def test_a_data_array_brings_its_grid_and_is_aligned_by_name():
    values = np.arange(1.0, 41.0).reshape(5, 8)
    kappa = xr.DataArray(values, {"y": GRID.centres("y"), "x": GRID.centres("x")})
    medium = cem.Medium(kappa, kappa.T)
    np.testing.assert_allclose([medium.grid.origin, medium.grid.extent], [(0, -1), (1, 2)], atol=1e-12)
    np.testing.assert_array_equal(medium.rho, values)
    with pytest.raises(cem.InputError, match="not the grid's cell centres"):
        cem.Medium(kappa, kappa.isel(y=slice(None, None, -1)))
    with pytest.raises(cem.InputError, match="evenly spaced"):
        cem.Medium(kappa.isel(x=[0, 1, 3]))


def test_velocity_and_density():
    medium = cem.Medium.from_velocity(1500.0, 1000.0, grid=GRID)
    np.testing.assert_allclose([medium.kappa, medium.rho * 2.25e6, medium.speed / 1.5e6], 1e-3)


def test_channels_are_the_same_medium_on_a_finer_grid():
    coarse, fine = cem.channels((200, 200), 50.0), cem.channels((600, 600), 50.0)
    assert set(np.unique(coarse)) == {1.0, 50.0}
    assert 0.03 < np.mean(coarse > 1) < 0.12
    np.testing.assert_array_equal(fine[1::3, 1::3], coarse)
    assert (cem.channels((200, 200), 50.0, seed=1) != coarse).any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cem.Medium(np.ones((5, 8))), "pass a grid"),
        (lambda: cem.Medium(np.ones((8, 5)), grid=GRID), r"shape \(8, 5\)"),
        (lambda: cem.Medium(1 - np.eye(5, 8, 2), grid=GRID), r"positive.*y=0, x=2.*5 of 40"),
        (lambda: cem.Medium(1.0, np.ma.masked_equal(np.eye(5, 8) + 1, 2), grid=GRID), "rho must be finite"),
        (lambda: cem.Medium(1j, grid=GRID), "real numbers"),
        (lambda: cem.Medium(1.0, grid=GRID, boundary={"top": "free"}), "unknown side"),
        (lambda: cem.Grid({"x": 4, "y": 4}, extent={"x": 1.0}), "lacks the axis 'y'"),
        (lambda: cem.Grid({"x": 4, "time": 4}, extent={"x": 1.0, "time": 1.0}), "cannot name an axis"),
        (lambda: box_grid((10**7, 10**7)), "memory"),
        (lambda: cem.Point((0.5, 0.5)), "by axis name"),
        (lambda: cem.Receivers({"x": [1, 2], "y": [1, 2, 3]}), "different numbers"),
        (lambda: cem.Shot(wavelet=cem.Ricker(1.0)), "both a shape and a wavelet"),
        (lambda: cem.Samples([0, 2, 1], [0, 0, 0]), "must ascend"),
        (lambda: cem.Ricker(0), "positive"),
        (lambda: source_field(cem.Box({"x": 2, "y": 0}, {"x": 3, "y": 1})), "outside the domain"),
        (lambda: source_field(cem.Gaussian({"x": 0, "y": 0.5}, 1e-3)), "use a point source"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(cem.InputError, match=message):
        make()


def test_a_measured_wavelet_has_a_band_despite_its_noise():
    time = np.linspace(0, 1, 501)
    noisy = cem.Ricker(5.0)(time) + 5e-3 + 1e-3 * np.random.default_rng(0).standard_normal(501)
    assert cem.Samples(time, noisy)._top_frequency() == pytest.approx(12.5, rel=0.1)


@pytest.mark.parametrize(("shape", "count"), [((200, 200), 40), ((40, 40, 40), 12)])
def test_cracks_join_into_a_network_that_spans_the_box(shape, count):
    kappa = cem.cracks(shape, 1e4, count=count)
    assert set(np.unique(kappa)) == {1.0, 1e4}
    assert np.mean(kappa > 1) < 0.3
    labels, _ = ndimage.label(kappa > 1)
    largest = labels == np.bincount(labels[labels > 0]).argmax()
    assert largest.sum() > 0.8 * np.sum(kappa > 1)
    assert all(np.ptp(places) > 0.95 * cells for places, cells in zip(np.nonzero(largest), shape, strict=True))
