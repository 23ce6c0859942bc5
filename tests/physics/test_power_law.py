"""Power laws and lossless regions, against waves whose wavenumber follows from the Kramers-Kronig relations."""

import numpy as np
import pytest
import xarray as xr
from scipy import special
from support import relative, slow_but

import cem_pipeline as cem

RICKER = cem.Ricker(1.0)
GRID = cem.Grid({"x": 640}, spacing=1 / 80)
OPEN = {"x_min": "absorbing", "x_max": "absorbing"}
LINE = cem.Medium(1.0, grid=GRID, mass="blended", boundary=OPEN)
X = GRID.centres("x")
DECADE = np.geomspace(0.25, 2.5, 7)
SIDES = dict.fromkeys(["x_min", "x_max", "z_min", "z_max"], "absorbing")
slow = pytest.mark.slow


def wavenumber(frequency, alpha, power, speed=1.0):
    """Of exp(i(ωt − kx)), where `alpha` and `speed` hold at a frequency of 1."""
    omega = 2 * np.pi * frequency
    if power == 1:
        return omega / speed - 2 / np.pi * alpha * frequency * np.log(frequency) - 1j * alpha * frequency
    lag = alpha * np.tan(np.pi * power / 2) * (frequency**power - frequency)
    return omega / speed + lag - 1j * alpha * frequency**power


def pulse(transfer, times, wavelet=RICKER):
    """A wavelet, through a function of the frequency."""
    count = 16 * len(times)
    spectrum = np.fft.rfft(wavelet(times[1] * np.arange(count)))
    frequencies = np.fft.rfftfreq(count, times[1])
    kept = (frequencies > 0) & (frequencies < 5)
    spectrum[kept] *= transfer(frequencies[kept])
    return np.fft.irfft(spectrum * kept, count)[: len(times)]


def phasors(result, name="traces"):
    return result[f"{name}_amplitude"].values[0] * np.exp(1j * result[f"{name}_phase"].values[0])


def law(alpha, power):
    return cem.Attenuation(alpha=alpha, power=power, frequency=1.0)


def assert_law(ratios, distance, frequencies, exact):
    """The loss and the phase speed, from the ratio of a plane wave at two places."""
    found = exact + 1j * np.log(ratios * np.exp(1j * exact * distance)) / distance
    np.testing.assert_allclose(found.imag, exact.imag, rtol=0.03)
    np.testing.assert_allclose(frequencies / found.real, frequencies / exact.real, rtol=0.003)


@pytest.fixture(scope="module")
def line_basis(cluster, tmp_path_factory):
    return cem.build_basis(LINE, tmp_path_factory.mktemp("line") / "basis.zarr", max_frequency=5.0, client=cluster)


def on_line(how, request):
    system = cem.assemble(request.getfixturevalue("line_basis") if how == "basis" else LINE)
    return system, {"integrator": how.replace("basis", "implicit")}


@pytest.mark.slow_but_first
@pytest.mark.parametrize("how", slow_but(["leapfrog", "implicit"], ["leapfrog", "implicit", "basis"]))
@pytest.mark.parametrize("power", slow_but([1.1, 2.0], [0.5, 1.0, 1.1, 1.5, 2.0]))
def test_a_pulse_has_the_loss_and_the_speed_over_a_decade(how, power, request):
    system, options = on_line(how, request)
    shot = cem.Shot(cem.Point({"x": X[40]}), RICKER)
    receivers = cem.Receivers({"x": X[[120, 600]]})
    result = system.solve(shot, receivers, end=16.0, attenuation=law(0.06, power), **options)
    times = result.trace_time.values
    near, far = result.traces.values[0] @ np.exp(-2j * np.pi * np.outer(times, DECADE))
    ratios = far / near
    if how == "basis":  # whose own ripple of 0.2% would hide a loss of 2%
        near, far = system.solve(shot, receivers, end=16.0).traces.values[0] @ np.exp(
            -2j * np.pi * np.outer(times, DECADE)
        )
        ratios /= np.abs(far / near)
    assert_law(ratios, 6.0, DECADE, wavenumber(DECADE, 0.06, power))

    def transfer(frequency):
        k = wavenumber(frequency, 0.06, power)
        return np.pi * frequency / k * np.exp(-7j * k)  # a source of volume meets the impedance ω/k

    exact = pulse(transfer, times)
    assert relative(result.traces.values[0, 1], exact) < 0.02


@pytest.mark.parametrize("how", slow_but(["fine"], ["fine", "basis"]))
@pytest.mark.parametrize("power", [0.5, 1.0, 1.1, 2.0])
def test_steady_waves_have_the_loss_and_the_speed_over_a_decade(how, power, request):
    system, _ = on_line(how, request)
    receivers = cem.Receivers({"x": X[[120, 600]]})
    shot = cem.Shot(cem.Point({"x": X[40]}))
    near, far = phasors(system.solve(shot, receivers, frequencies=DECADE, attenuation=law(0.06, power)))
    assert_law(far / near, 6.0, DECADE, wavenumber(DECADE, 0.06, power))


def test_a_constant_q_holds_at_the_lowest_of_steady_waves_far_apart():
    frequencies = np.array([0.02, 2.0])
    receivers = cem.Receivers({"x": X[[120, 600]]})
    shot = cem.Shot(cem.Point({"x": X[40]}))
    result = cem.assemble(LINE).solve(shot, receivers, frequencies=frequencies, attenuation=cem.Attenuation(10.0, 1.0))
    near, far = phasors(result)
    gamma = np.arctan(0.1) / np.pi
    exact = 2 * np.pi * frequencies * np.cos(np.pi * gamma / 2) * (1j * frequencies) ** -gamma
    assert_law(far / near, 6.0, frequencies, exact)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("how", slow_but(["leapfrog"], ["leapfrog", "implicit", "basis"]))
@pytest.mark.parametrize("power", [None, 1.1, 2.0])
def test_a_lossless_region_beside_a_lossy_one(how, power, request):
    system, options = on_line(how, request)
    is_lossy = X > 4
    attenuation = law(0.1 * is_lossy, power) if power else cem.Attenuation(np.where(is_lossy, 20.0, np.inf), 1.0)
    shot = cem.Shot(cem.Point({"x": X[40]}), RICKER)
    result = system.solve(shot, cem.Receivers({"x": X[[200, 600]]}), end=12.0, attenuation=attenuation, **options)

    def waves(frequency):
        free = 2 * np.pi * frequency
        gamma = np.arctan(1 / 20) / np.pi
        k = (
            wavenumber(frequency, 0.1, power)
            if power
            else free * np.cos(np.pi * gamma / 2) * (1j * frequency) ** -gamma
        )
        echo = (free - k) / (free + k)
        arriving = np.exp(-1j * free * (4 - X[40])) / 2
        before = arriving * (np.exp(1j * free * (4 - X[200])) + echo * np.exp(-1j * free * (4 - X[200])))
        return before, arriving * (1 + echo) * np.exp(-1j * k * (X[600] - 4))

    times = result.trace_time.values
    assert relative(result.traces.values[0, 0], pulse(lambda f: waves(f)[0], times)) < 0.005
    assert relative(result.traces.values[0, 1], pulse(lambda f: waves(f)[1], times)) < 0.02
    if power:
        np.testing.assert_array_equal(result.alpha, 0.1 * is_lossy)
        assert (result.attenuation_power, result.attenuation_frequency) == (power, 1.0)
    else:
        np.testing.assert_array_equal(result.quality, np.where(is_lossy, 20.0, np.inf))


@slow
@pytest.mark.parametrize("how", ["leapfrog", "implicit", "basis"])
@pytest.mark.parametrize(("alpha", "power"), [(0.06, 1.1), (0.06, 2.0), (0.005, 2.0)])
def test_an_initial_pressure(how, alpha, power, request):
    system, options = on_line(how, request)
    offsets = (X - 2) / 0.3
    pressure = (1 - 2 * offsets**2) * np.exp(-(offsets**2))
    shot = cem.Shot(initial_pressure=pressure)
    how_long = {"end": 7.0, "trace_interval": 0.02}
    result = system.solve(shot, cem.Receivers({"x": X[500]}), attenuation=law(alpha, power), **how_long, **options)
    frequencies = np.fft.rfftfreq(4096, 0.02)[1:500, None]
    k = wavenumber(frequencies, alpha, power)
    spectrum = (k / (4 * np.pi * frequencies) * np.exp(-1j * k * np.abs(X[500] - X))) @ pressure / 80 / 0.02
    assert relative(result.traces.values[0, 0], np.fft.irfft(np.append(0, spectrum), 4096)[:351]) < 0.02


def test_no_loss_anywhere_is_no_attenuation():
    def solved(attenuation):
        shot = cem.Shot(cem.Point({"x": X[40]}), RICKER)
        return cem.assemble(LINE).solve(shot, cem.Receivers({"x": X[80]}), end=2.0, attenuation=attenuation)

    plain = solved(None)
    for attenuation in (law(0.0, 1.5), cem.Attenuation(np.inf, 1.0)):
        xr.testing.assert_equal(solved(attenuation), plain)


@slow
@pytest.mark.parametrize("space", ["fine", "basis"])
def test_a_point_source_in_an_open_plane(space, cluster, tmp_path):
    grid = cem.Grid({"z": 61, "x": 121}, spacing=1 / 20, origin={"z": -61 / 40, "x": -41 / 40})
    medium = cem.Medium(1.0, grid=grid, mass="blended", boundary=SIDES)
    source = medium if space == "fine" else cem.build_basis(medium, tmp_path / "b", max_frequency=2.5, client=cluster)
    shot = cem.Shot(cem.Point({"z": 0.0, "x": 0.0}), RICKER)
    receivers = cem.Receivers({"z": [0.0, 1.2], "x": [4.5, 1.6]})
    for power in (1.1, 2.0):
        result = cem.assemble(source).solve(shot, receivers, end=9.0, attenuation=law(0.1, power))
        for trace, distance in zip(result.traces.values[0], (4.5, 2.0), strict=True):
            exact = pulse(
                lambda f, y=power, r=distance: np.pi * f / 2 * special.hankel2(0, wavenumber(f, 0.1, y) * r),
                result.trace_time.values,
            )
            assert relative(trace, exact) < 0.03


@slow
def test_a_basis_with_lossless_tiles_agrees_with_the_grid(cluster, tmp_path):
    grid = cem.Grid({"z": 24, "x": 480}, spacing=1 / 12)
    medium = cem.Medium(1.0, grid=grid, mass="blended")
    basis = cem.build_basis(medium, tmp_path / "b", max_frequency=1.5, client=cluster)
    attenuation = law(np.broadcast_to(0.15 * (grid.centres("x") < 3), grid.shape), 1.5)
    shot = cem.Shot(cem.Gaussian({"z": 1.0, "x": 4.0}, 0.3), cem.Ricker(0.5))
    receivers = cem.Receivers({"z": 0.7, "x": [1.0, 8.0]})
    fine, reduced = (
        cem.assemble(source).solve(shot, receivers, end=16.0, attenuation=attenuation) for source in (medium, basis)
    )
    assert relative(reduced.traces, fine.traces) < 0.02


def force_in_solid(frequency, distance, alpha, power):
    """The velocities along a force in plane strain, on its axis and across it, for a density of 1."""
    omega = 2 * np.pi * frequency
    p, s = (wavenumber(frequency, alpha, power, speed) for speed in (1.8, 1.0))
    near = (s * special.hankel2(1, s * distance) - p * special.hankel2(1, p * distance)) / distance
    along = p**2 * special.hankel2(0, p * distance) + near
    across = s**2 * special.hankel2(0, s * distance) - near
    return np.array([along, across]) / (4 * omega)


def open_solid(cells, spacing):
    grid = cem.Grid({"z": cells, "x": cells}, spacing=spacing, origin=dict.fromkeys("zx", -0.5))
    return cem.Solid(vp=1.8, vs=1.0, density=1.0, grid=grid, boundary=SIDES)


@pytest.mark.parametrize("power", slow_but([1.1], [1.1, 2.0]))
def test_steady_p_and_s_waves_each_lose_alpha(power):
    shot = cem.Shot(cem.Point({"z": 0.0, "x": 0.0}, force={"x": 1.0}))
    receivers = cem.Receivers({"z": [0.0, 2.5], "x": [2.5, 0.0]}, record="velocity_x")
    result = cem.assemble(open_solid(35, 0.1)).solve(shot, receivers, frequencies=0.6, attenuation=law(0.2, power))
    np.testing.assert_allclose(
        phasors(result, "traces_velocity_x")[:, 0], force_in_solid(0.6, 2.5, 0.2, power), rtol=0.03
    )


@slow
@pytest.mark.parametrize("power", [1.1, 2.0])
def test_pulses_of_p_and_s_each_lose_alpha(power):
    source = open_solid(25, 0.1)
    wavelet = cem.Ricker(0.5)
    shot = cem.Shot(cem.Point({"z": 0.0, "x": 0.0}, force={"x": 1.0}), wavelet)
    receivers = cem.Receivers({"z": [0.0, 1.6], "x": [1.6, 0.0]}, record="velocity_x")
    result = cem.assemble(source).solve(shot, receivers, end=7.0, attenuation=law(0.2, power))
    for wave, trace in enumerate(result.traces_velocity_x.values[0]):
        exact = pulse(lambda f, wave=wave: force_in_solid(f, 1.6, 0.2, power)[wave], result.trace_time.values, wavelet)
        assert relative(trace, exact) < 0.03


@slow
def test_a_solid_with_a_void_and_a_lossless_part_on_a_basis(cluster, tmp_path):
    grid = cem.Grid({"z": 24, "x": 48}, spacing=0.1)
    density = np.ones(grid.shape)
    density[10:13, 20:22] = 0
    solid = cem.Solid(vp=1.8, vs=1.0, density=density, grid=grid)
    basis = cem.build_basis(solid, tmp_path / "b", max_frequency=1.3, client=cluster)
    shot = cem.Shot(cem.Gaussian({"z": 1.0, "x": 1.0}, 0.2, force={"x": 1.0}), cem.Ricker(0.5))
    receivers = cem.Receivers({"z": 0.7, "x": [2.0, 4.0]}, record="velocity_x")
    is_lossy = np.broadcast_to(grid.centres("x") > 1.6, grid.shape)
    by_wave = cem.Attenuation(np.where(is_lossy, 20.0, np.inf), 0.5, quality_p=np.where(is_lossy, 50.0, np.inf))
    for attenuation in (law(0.2 * is_lossy, 2.0), by_wave):
        fine, reduced = (
            cem.assemble(source).solve(shot, receivers, end=12.0, attenuation=attenuation) for source in (solid, basis)
        )
        assert relative(reduced.traces_velocity_x, fine.traces_velocity_x) < 0.02


@slow
@pytest.mark.parametrize("power", [1.1, 2.0])
def test_a_gradient_holds_q_fixed(power):
    grid = cem.Grid({"x": 200}, spacing=1 / 40)
    x = grid.centres("x")
    bump = np.exp(-(((x - 2.5) / 0.4) ** 2))
    shot = cem.Shot(cem.Point({"x": 0.5}), RICKER)
    receivers = cem.Receivers({"x": 4.5})

    def gradient(change):
        speed = 1 + change * bump
        system = cem.assemble(cem.Medium.from_velocity(speed, grid=grid, mass="blended", boundary=OPEN))
        return system.gradient(
            shot, receivers, observed=observed, end=7.0, attenuation=law(0.1 * (x > 2) / speed, power)
        )

    other = cem.Medium.from_velocity(1 + 0.05 * bump, grid=grid, mass="blended", boundary=OPEN)
    observed = cem.assemble(other).solve(shot, receivers, end=7.0)
    slope = float((gradient(1e-3).misfit - gradient(-1e-3).misfit).sum()) / 2e-3
    assert float(gradient(0.0).gradient_velocity @ xr.DataArray(bump, dims="x")) == pytest.approx(slope, rel=0.01)


@pytest.mark.parametrize("frequency", [None, 2.5e6])
def test_decibels_per_centimetre_hold_at_one_megahertz(frequency):
    grid = cem.Grid({"x": 1200}, extent=0.03)
    water = cem.Medium.from_velocity(1500.0, 1000.0, grid=grid, mass="blended", boundary=OPEN)
    attenuation = cem.Attenuation(db_per_cm_mhz=0.75, power=1.5, frequency=frequency)
    receivers = cem.Receivers({"x": grid.centres("x")[[200, 1000]]})
    shot = cem.Shot(cem.Point({"x": 0.001}))
    result = cem.assemble(water).solve(shot, receivers, frequencies=[1e6, 4e6], attenuation=attenuation)
    near, far = result.traces_amplitude.values[0]
    np.testing.assert_allclose(20 * np.log10(near / far) / 2, [0.75, 6.0], rtol=0.01)
    np.testing.assert_array_equal(result.db_per_cm_mhz, 0.75)
    np.testing.assert_allclose(result.alpha, 75 / 8.6859 * ((frequency or 1e6) / 1e6) ** 1.5, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frequency": 1.0}, "exactly one of quality, alpha and db_per_cm_mhz"),
        ({"quality": 20.0, "alpha": 0.1, "frequency": 1.0}, "exactly one of"),
        ({"quality": 20.0, "power": 1.5, "frequency": 1.0}, "power belongs to alpha"),
        ({"alpha": 0.1, "quality_p": 20.0, "frequency": 1.0}, "quality_p belongs with quality"),
        ({"alpha": 0.1}, "needs the frequency"),
        ({"alpha": 0.1, "power": 0, "frequency": 1.0}, "above 0 and at most 2"),
        ({"alpha": 0.1, "power": 2.1, "frequency": 1.0}, "above 0 and at most 2"),
        ({"alpha": 0.1 - X, "frequency": 1.0}, "alpha must not be negative"),
        ({"alpha": np.inf, "frequency": 1.0}, "alpha must be finite"),
        ({"quality": np.nan, "frequency": 1.0}, "quality must be finite"),
        ({"alpha": 5.0, "power": 2, "frequency": 1.0}, "too strong .* Check the units"),
        ({"db_per_cm_mhz": 0.5}, "metres and seconds, but a speed of 1 is"),
    ],
)
def test_refusals(arguments, message):
    shot = cem.Shot(cem.Point({"x": 1.0}), RICKER)
    with pytest.raises(cem.InputError, match=message):
        cem.assemble(LINE).solve(shot, end=1.0, attenuation=cem.Attenuation(**arguments))


def test_a_law_that_cannot_be_fitted_well_gets_a_warning():
    with pytest.warns(cem.AccuracyWarning, match=r"too strong .* is up to \d\.\d% off"):
        cem.assemble(LINE).solve(cem.Shot(cem.Point({"x": 1.0}), RICKER), end=3.0, attenuation=law(0.32, 2))
