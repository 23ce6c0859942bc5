"""Results with transducers, maps and steady waves: their labels, errors, exports and pictures."""

import json

import numpy as np
import pytest
from support import command

import cem_pipeline as cem

GRID = cem.Grid({"z": 24, "x": 32}, spacing=5e-4)
PROBE = cem.Transducer({"x": 0.008, "z": 0.0}, {"z": 1.0}, count=6, pitch=2e-3, width=1.5e-3)
LINE = cem.Receivers({"x": [0.004, 0.012], "z": 0.005})
RECORDED = {"end": 2e-5, "maps": ["peak", "rms"], "frequencies": [1e5, 1.5e5]}
BEAMS = cem.Shot(PROBE, cem.ToneBurst(1.5e5, 2), steer=[-10, 10], speed=1500.0)
LOSS = cem.Attenuation(10.0, 1e5)
WATER = cem.Medium.from_velocity(1500.0, 1000.0, grid=GRID, mass="blended")
PLASTIC = cem.Solid(vp=2700.0, vs=1400.0, density=1200.0, grid=GRID)


@pytest.fixture(scope="module")
def fluid(tmp_path_factory):
    path = tmp_path_factory.mktemp("fluid") / "fluid.nc"
    settings = {"snapshots": 1e-5, "attenuation": LOSS, "path": path}
    return cem.assemble(WATER).solve(BEAMS, cem.Receivers(PROBE), **RECORDED, **settings).load()


@pytest.fixture(scope="module")
def solid(tmp_path_factory):
    path = tmp_path_factory.mktemp("solid") / "solid.zarr"
    settings = {"trace_interval": 1e-6, "attenuation": LOSS, "path": path}
    return cem.assemble(PLASTIC).solve(BEAMS, cem.Receivers(PROBE), **RECORDED, **settings).load()


@pytest.fixture(scope="module")
def steady():
    return cem.assemble(PLASTIC).solve(cem.Shot(PROBE), LINE, frequencies=1e5, attenuation=LOSS)


def test_the_variables_say_what_they_are(fluid, solid):
    assert (fluid.pressure_peak.long_name, fluid.traces.long_name) == ("peak pressure", "pressure")
    assert (fluid.pressure_phase.units, fluid.steer.units) == ("radians", "degrees")
    assert solid.traces.long_name == "velocity along facing"
    assert solid.traces_amplitude.long_name == "amplitude of the velocity along facing"
    assert solid.velocity_x_phase.long_name == "phase of the velocity along x"


def test_steady_waves_are_compared_as_complex_numbers(fluid, solid):
    for result, field in ((fluid, "pressure"), (solid, "velocity")):
        turned = {name: result[name] + 0.1 + 2 * np.pi for name in result.data_vars if name.endswith("_phase")}
        other = result.assign({**turned, f"{field}_peak": 1.2 * result[f"{field}_peak"]})
        errors = cem.compare(other, result)
        for name in (f"{field}_steady", "traces_steady"):
            assert errors[name].values == pytest.approx([2 * np.sin(0.05)] * 2)
        assert [errors[f"{field}_peak"], errors[f"{field}_rms"], errors.traces] == pytest.approx([0.2, 0, 0])
        assert cem.compare(other.isel(frequency=1, shot=0), result.isel(shot=0)).frequency.values.tolist() == [1.5e5]
    assert cem.compare(fluid.isel(time=0), fluid).pressure_peak == 0


@pytest.mark.slow
def test_the_command_prints_the_new_errors(fluid):
    path = fluid.encoding["source"]
    assert "pressure_peak: 0.00%" in command("compare", path, path).stdout
    printed = json.loads(command("compare", path, path, "--json").stdout)
    assert (printed["frequency"], printed["traces_steady"]) == ([1e5, 1.5e5], [0, 0])


@pytest.mark.slow
def test_finer_cells_measure_them():
    settings = {"attenuation": LOSS, "check": 1, "finer": True}
    fluid = cem.assemble(WATER).solve(BEAMS, cem.Receivers(PROBE), **RECORDED, **settings)
    steady = cem.assemble(PLASTIC).solve(cem.Shot(PROBE), LINE, frequencies=1e5, **settings)
    for result, names in (
        (fluid, {"pressure_peak", "pressure_rms", "pressure_steady", "traces_steady"}),
        (steady, {"velocity_steady", "traces_velocity_steady"}),
    ):
        measured = json.loads(result.check_finer)
        assert all(0 < measured[name][0] < 0.1 for name in names)
        assert result.check_finer_error >= max(measured[name][0] for name in names)


@pytest.mark.slow
@pytest.mark.parametrize("medium", [WATER, PLASTIC], ids=["fluid", "solid"])
@pytest.mark.parametrize("recorded", [RECORDED, {"frequencies": 1e5}], ids=["all", "steady"])
def test_a_check_measures_them_against_the_fine_grid(tmp_path, medium, recorded):
    basis = cem.build_basis(medium, tmp_path / "basis.zarr", max_frequency=3.2e5, workers=1)
    survey = BEAMS, cem.Receivers(PROBE)
    result = cem.assemble(basis).solve(*survey, **recorded, attenuation=LOSS, check=2, path=tmp_path / "result.zarr")
    errors = cem.compare(result, cem.assemble(medium).solve(*survey, **recorded, attenuation=LOSS))
    measured = json.loads(result.check)
    for name in set(errors) - {"traces_by_shot"}:
        assert 0 < errors[name].max() <= 1.001 * np.max(measured[name]) <= 1.001 * result.check_error < 0.1


def test_vtk_holds_the_maps_and_the_amplitudes(fluid, solid, steady, tmp_path):
    for number, (result, names) in enumerate(
        [
            (fluid, ["pressure_peak", "pressure_amplitude_100000", "pressure_phase_150000"]),
            (solid, ["velocity_rms", "velocity_z_amplitude_150000"]),
            (steady, ["velocity_x_amplitude"]),
        ]
    ):
        cem.export_vtk(result, tmp_path / f"{number}.vti", shot=1)
        assert all(f'Name="{name}"'.encode() in (tmp_path / f"{number}.vti").read_bytes() for name in names)
    written = (tmp_path / "0.vti").read_bytes()
    assert fluid.pressure_amplitude[1, 0].values.tobytes() in written
    assert solid.velocity_z_amplitude[1, 1].values.tobytes() in (tmp_path / "1.vti").read_bytes()


def test_segy_needs_traces_in_time_and_names_a_transducers_velocity(solid, steady, tmp_path):
    segyio = pytest.importorskip("segyio")
    with pytest.raises(cem.InputError, match="SEG-Y holds traces in time"):
        cem.export_segy(steady, tmp_path / "gathers.sgy")
    cem.export_segy(solid, tmp_path / "gathers.sgy")
    with segyio.open(tmp_path / "gathers.sgy", ignore_geometry=True) as file:
        assert b"Synthetic velocity" in bytes(file.text[0])


def drawn(figure):
    return figure.axes[0].collections[-1].get_array()


def test_maps_are_drawn_in_decibels_with_the_transducer(fluid):
    figure = cem.plot(fluid, kind="pressure_amplitude", frequency=1.5e5, shot=1, decibels=20)
    (axes,) = figure.axes
    amplitude = fluid.pressure_amplitude[1, 1].values
    assert np.allclose(drawn(figure), 20 * np.log10(amplitude / amplitude.max()))
    assert (axes.get_title(), axes.collections[-1].get_clim()) == ("fine, shot 1, f = 150 kHz", (-20, 0))
    assert (np.nanmin(axes.lines[0].get_xdata()), axes.get_xlabel()) == (pytest.approx(2.25e-3, abs=1e-4), "x (mm)")
    assert axes.xaxis.get_major_formatter()(0.0025, 0) == "2.5"
    assert cem.plot(fluid).axes[0].get_title() == "pressure, t = 10 µs"
    assert [line.get_label() for line in cem.plot(fluid, kind="medium").axes[0].lines] == ["transducers"]


def test_every_kind_of_picture_is_drawn_or_refused(fluid, solid, steady):
    for kind in (None, "velocity_amplitude", "velocity_x_phase", "traces_amplitude", "gather"):
        assert cem.plot(solid, kind=kind, reference=solid).axes
    assert cem.plot(steady).axes[0].child_axes[0].get_ylabel() == "amplitude of the velocity (dB)"
    for result, options, message in [
        (steady, {"kind": "bscan"}, "needs traces in time"),
        (steady, {"kind": "gather"}, "needs traces"),
        (steady, {"kind": "velocity_peak"}, "has no velocity_peak"),
        (steady, {"frequency": 2e5}, "there are 100000"),
        (fluid, {"gain": 1.0}, "gain belongs to a gather"),
        (fluid, {"decibels": -20}, "decibels must be"),
    ]:
        with pytest.raises(cem.InputError, match=message):
            cem.plot(result, **options)


def test_a_gain_is_a_power_of_time(fluid):
    figure = cem.plot(fluid, kind="gather", gain=2)
    assert np.allclose(drawn(figure), (fluid.traces[0] * (fluid.trace_time / 2e-5) ** 2).T)
    assert figure.axes[0].get_ylabel() == "time (µs)"


@pytest.mark.parametrize("contrast", [1.0, 1e6])
def test_a_dimensionless_medium_gets_no_units(contrast):
    grid = cem.Grid({"y": 12, "x": 12}, extent=0.5)
    medium = cem.Medium(np.where(np.arange(12) < 3, 1.0, contrast) * np.ones(grid.shape), grid=grid)
    shot = cem.Shot(cem.Point({"x": 0.1, "y": 0.1}), cem.Ricker(5e3))
    result = cem.assemble(medium).solve(shot, cem.Receivers({"x": [0.1, 0.2], "y": 0.1}), end=1e-3, snapshots=1e-3)
    snapshot, gather = (cem.plot(result, kind=kind).axes[0] for kind in ("pressure", "gather"))
    assert (snapshot.get_xlabel(), snapshot.get_title(), gather.get_ylabel()) == (
        "x",
        "pressure, t = 0.001",
        "time",
    )


@pytest.mark.parametrize("aim", [{}, {"focus": {"x": [0.0, 0.004], "z": 0.02}}, {"steer": [0.0, 11.31]}], ids=str)
def test_a_bscan_shows_an_echo_at_its_time_and_in_its_beam(aim):
    """The gathers are replaced by the exact echoes of a point, which lies in the second beam."""
    grid = cem.Grid({"z": 4, "x": 8}, spacing=1e-3, origin={"x": -0.004})
    probe = cem.Transducer({"x": 0.0, "z": 0.0}, {"z": 1.0}, count=15, width=5e-4)
    shot = cem.Shot(probe, cem.Ricker(1e4), **aim, speed=1500.0 if aim else None)
    system = cem.assemble(cem.Medium.from_velocity(1500.0, grid=grid))
    result = system.solve(shot, cem.Receivers(probe), end=4e-5, trace_interval=2e-8)
    flights = np.hypot(result.receiver_x.values - 0.004, 0.02) / 1500
    echoes = cem.Ricker(1.5e6, delay=0.0)
    traces = np.zeros(result.traces.shape)
    for firing in shot.shape:
        for number, (element, delay) in enumerate(zip(firing.elements, firing.delays, strict=True)):
            traces[number] += echoes(result.trace_time.values - delay - flights[element] - flights[:, None])
    levels = drawn(cem.plot(result.assign(traces=result.traces.copy(data=traces)), kind="bscan"))
    arrivals = result.trace_time.values[levels.argmax(axis=0)]
    if aim:
        assert arrivals[1] == pytest.approx(2 * flights[7], abs=1.5e-7)
        assert levels[:, 0].max() < levels[:, 1].max() - 6
    else:
        assert arrivals == pytest.approx(2 * flights, abs=2e-8)
