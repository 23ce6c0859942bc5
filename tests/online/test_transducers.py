"""Transducers against exact waves, and their beams against sums of their elements."""

import numpy as np
import pytest
import xarray as xr
from scipy import special
from support import relative, slow_but

import cem_pipeline as cem

OPEN = dict.fromkeys(["x_min", "x_max", "z_min", "z_max"], "absorbing")
BURST = cem.ToneBurst(1.0, cycles=3)


def water(cells=(72, 72), spacing=1 / 12, boundary=OPEN):
    """Its speed and its density are 1, and its middle is the origin."""
    counts = dict(zip("zx", cells, strict=True))
    grid = cem.Grid(counts, spacing=spacing, origin={axis: -count * spacing / 2 for axis, count in counts.items()})
    return cem.Medium(1.0, grid=grid, mass="blended", boundary=boundary)


def phasors(result, name="traces"):
    return result[f"{name}_amplitude"].values * np.exp(1j * result[f"{name}_phase"].values)


def line_source(centre, along, width, points):
    """The steady pressure of a unit of volume each unit of time, spread over a segment, at a frequency of 1."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    distances = np.linalg.norm(points[:, None] - centre - np.outer(nodes * width / 2, along), axis=2)
    return np.pi / 2 * special.hankel2(0, 2 * np.pi * distances) @ weights / 2


def arc(radius, degrees):
    """As (point, x or z)."""
    return radius * np.column_stack([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])


def at(points):
    return {"x": points[:, 0], "z": points[:, 1]}


@pytest.fixture(scope="module")
def systems(cluster, tmp_path_factory):
    store = tmp_path_factory.mktemp("water") / "basis.zarr"
    made = {
        "fine": lambda: water(),
        "basis": lambda: cem.build_basis(water(), store, max_frequency=1.75, client=cluster),
    }
    return lambda space: cem.assemble(made[space]())


@pytest.mark.parametrize("space", slow_but(["fine"], ["fine", "basis"]))
def test_an_element_has_its_directivity_at_any_angle(systems, space):
    turns = [0.0, 17.0, 45.0, 118.0]
    facings = arc(1.0, turns)
    shots = [cem.Shot(cem.Transducer({"x": 0.01, "z": -0.03}, {"x": x, "z": z}, width=1.3)) for x, z in facings]
    points = arc(2.6, np.arange(0, 360, 10))
    ours = phasors(systems(space).solve(shots, cem.Receivers(at(points)), frequencies=1.0))[..., 0]
    # Points between the cells' centres smooth the wave, which a narrow element does not.
    probes = [cem.Transducer({"x": x, "z": z}, {"z": 1.0}, width=1e-3) for x, z in points[:3]]
    for number, (x, z) in enumerate(facings):
        exact = line_source([0.01, -0.03], [z, -x], 1.3, points)
        assert relative(ours[number], exact) < 0.03
    heard = phasors(systems(space).solve(shots[1], cem.Receivers(probes[2]), frequencies=1.0))
    assert relative(heard.ravel(), line_source([0.01, -0.03], facings[1, ::-1] * [1, -1], 1.3, points[2:3])) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("space", slow_but(["fine"], ["fine", "basis"]))
def test_beams_are_steered_and_focused_in_time(systems, space):
    probe = cem.Transducer({"x": 0.0, "z": -2.0}, {"z": 1.0}, count=8, pitch=0.4, width=0.3)
    places = (np.arange(8) - 3.5) * 0.4
    points = (np.floor(12 * (arc(3.0, np.arange(-50, 51, 10)) - [0, 2])) + 0.5) / 12
    shots = [
        cem.Shot(probe, BURST, steer=25.0, speed=1.0),
        cem.Shot(probe, BURST, focus={"x": -0.5, "z": 1.0}, speed=1.0, apodization="hann"),
    ]
    result = systems(space).solve(shots, cem.Receivers(at(points)), end=9.0, trace_interval=0.05)
    distances = np.hypot(places + 0.5, 3.0)
    delays = [(places - places[0]) * np.sin(np.radians(25)), distances.max() - distances]
    amplitudes = [np.ones(8), np.cos(np.pi * places / 3.2) ** 2]
    frequencies = np.fft.rfftfreq(1024, 0.05)[1:150]
    spectrum = np.fft.rfft(BURST(0.05 * np.arange(1024)))[1:150]
    by_element = [
        [f * line_source(np.array([x, -2.0]) * f, [1, 0], 0.3 * f, points * f) for f in frequencies] for x in places
    ]
    for traces, delay, amplitude in zip(result.traces.values, delays, amplitudes, strict=True):
        sent = amplitude[:, None] * np.exp(-2j * np.pi * np.outer(delay, frequencies)) * spectrum
        exact = np.fft.irfft(np.pad(np.einsum("ef,efr->rf", sent, by_element), ((0, 0), (1, 0))), 1024)
        assert relative(traces, exact[:, : traces.shape[1]]) < 0.03


@pytest.mark.slow
def test_a_bowl_has_oneils_pressure_on_its_axis():
    cells = {"z": 50, "y": 41, "x": 41}
    grid = cem.Grid(cells, spacing=0.1, origin={"z": -0.35, "y": -2.05, "x": -2.05})
    boundary = {f"{axis}_{end}": "absorbing" for axis in cells for end in ("min", "max")}
    bowl = cem.Transducer(dict.fromkeys(cells, 0.0), {"z": 1.0}, width=3.4, radius=3.0)
    system = cem.assemble(cem.Medium(1.0, grid=grid, mass="blended", boundary=boundary))
    ours = phasors(system.solve(cem.Shot(bowl), frequencies=1.0), "pressure")[0, 0, 10:, 20, 20]
    z = grid.centres("z")[10:] + 1e-9
    sag = 3.0 - np.sqrt(3.0**2 - 1.7**2)
    speed = 0.5 / (2 * np.pi * 3.0 * sag)  # half of the volume goes each way
    exact = speed / (1 - z / 3.0) * (np.exp(-2j * np.pi * z) - np.exp(-2j * np.pi * np.hypot(z - sag, 1.7)))
    assert relative(ours, exact) < 0.03


RANDOM = np.random.default_rng(0)
GRID = cem.Grid({"z": 20, "x": 30}, spacing=0.1)
PROBE = cem.Transducer({"x": 1.5, "z": 0.0}, {"z": 1.0}, count=4, pitch=0.5, width=0.33)
MEDIA = {
    "fluid": cem.Medium(RANDOM.uniform(1, 2, GRID.shape), grid=GRID, mass="blended"),
    "solid": cem.Solid(vp=2.0, vs=RANDOM.uniform(1, 1.2, GRID.shape), density=1.0, grid=GRID),
}
SLOW_BURST = cem.ToneBurst(0.5, cycles=2)


@pytest.fixture(scope="module", params=slow_but(["fluid fine"], [f"{a} {b}" for a in MEDIA for b in ("fine", "basis")]))
def closed(request, cluster, tmp_path_factory):
    medium, space = request.param.split()
    store = tmp_path_factory.mktemp("closed") / "basis.zarr"
    source = (
        MEDIA[medium] if space == "fine" else cem.build_basis(MEDIA[medium], store, max_frequency=1.2, client=cluster)
    )
    return cem.assemble(source)


@pytest.mark.slow
@pytest.mark.parametrize("integrator", ["implicit", "modal"])
def test_beams_are_sums_of_the_full_matrix_however_many(closed, integrator):
    how = {"end": 8.0, "trace_interval": 0.025, "integrator": integrator}
    matrix = closed.solve(cem.Shot(PROBE, SLOW_BURST), cem.Receivers(PROBE), **how).traces.values
    assert relative(matrix, matrix.swapaxes(0, 1)) < 2e-3
    lags = np.array([4, 0, -7, 12, 1, -2, 9])  # in samples, from each element to the next
    weights = np.array([1.0, -0.5, 0.0, 2.0])
    expected = np.zeros((len(lags), *matrix.shape[1:]))
    for beam, lag in zip(expected, lags, strict=True):
        for shift, weight, gather in zip(lag * np.arange(4) - min(3 * lag, 0), weights, matrix, strict=True):
            beam[:, shift:] += weight * gather[:, : gather.shape[1] - shift]
    angles = np.degrees(np.arcsin(lags * 0.025 / 0.5))
    # Few beams are stepped, and many are summed from the elements. Snapshots need each beam's own steps.
    for count, further in ((1, {}), (7, {}), (7, {"snapshots": [8.0]})):
        beams = cem.Shot(PROBE, SLOW_BURST, steer=angles[:count], speed=1.0, apodization=weights)
        assert relative(closed.solve(beams, cem.Receivers(PROBE), **how, **further).traces, expected[:count]) < 3e-3


def test_beams_are_the_same_if_the_receivers_are_stepped(closed, caplog):
    beams = cem.Shot(PROBE, SLOW_BURST, steer=np.linspace(-40, 40, 70), speed=1.0)
    one = cem.Transducer({"x": 0.7, "z": 1.0}, {"z": 1.0, "x": 0.4}, width=0.5)
    with caplog.at_level("INFO", "cem_pipeline"):
        many = closed.solve(beams, cem.Receivers(one), end=8.0, integrator="implicit").traces
    assert "steps of the receivers" in caplog.text
    last = closed.solve(cem.Shot(PROBE, SLOW_BURST, steer=40.0, speed=1.0), cem.Receivers(one), end=8.0).traces
    assert relative(many[-1], last[0]) < 4e-3


def test_signals_are_sent_as_they_were_recorded(closed):
    wavelets = [cem.Ricker(0.4, delay) for delay in (3.5, 4.1, 3.0, 5.0)]
    times = np.arange(0, 10, 0.2)
    recorded = xr.DataArray([each(times) for each in wavelets], {"receiver": range(4), "trace_time": times})
    shots = [cem.Shot(PROBE, signals=recorded), *(cem.Shot(PROBE, each) for each in wavelets)]
    traces = closed.solve(shots, cem.Receivers(PROBE), end=10.0, integrator="implicit").traces.values
    assert relative(traces[0], traces[1::5].sum(axis=0)) < 3e-3


def test_an_element_on_a_solid_is_the_mean_of_forces_over_its_face():
    system = cem.assemble(MEDIA["solid"])
    element = cem.Transducer({"x": 1.2, "z": 0.9}, {"x": 3.0, "z": 4.0}, width=0.6)
    along = np.linspace(-0.29, 0.29, 30)
    points = [cem.Point({"x": 1.2 + 0.8 * u, "z": 0.9 - 0.6 * u}, 1 / 30, force={"x": 0.6, "z": 0.8}) for u in along]
    loads = system.loads([cem.Shot(element, BURST), cem.Shot(points, BURST)])
    assert relative(loads[:, 0], loads[:, 1]) < 0.01
    assert relative(system.probe(cem.Receivers(element)).toarray()[0], loads[:, 0]) < 1e-12


def test_an_element_keeps_its_place_on_a_slanted_surface():
    z, x = np.meshgrid(GRID.centres("z"), GRID.centres("x"), indexing="ij")
    wedge = cem.assemble(cem.Solid(vp=2.0, vs=1.0, density=1.0 * (z > 0.2 + 0.3 * x), grid=GRID))
    element = cem.Transducer({"x": 1.53, "z": 0.2 + 0.3 * 1.53}, {"x": -0.3, "z": 1.0}, width=0.7)
    force = wedge.fields(displacement=wedge.loads(cem.Shot(element, BURST))[:, 0]).displacement_z
    assert float(force.sum()) == pytest.approx(1 / np.hypot(1, 0.3))
    for axis, place in element.centre.items():
        assert float((force * force[f"{axis}_face"]).sum() / force.sum()) == pytest.approx(place)


def test_arrays_are_laid_out_as_described():
    curved = cem.Transducer({"z": 1.0, "x": 0.0}, {"z": -1.0}, count=5, pitch=0.5, width=0.4, radius=2.0).positions
    assert np.allclose(np.hypot(curved["x"], np.add(curved["z"], 1.0)), 2.0)
    assert np.allclose(np.arcsin(np.divide(curved["x"], 2.0)), [-0.5, -0.25, 0, 0.25, 0.5])
    sideways = cem.Transducer({"x": 0.0, "z": 0.0}, {"x": 1.0}, count=2, width=1.0).positions
    assert sideways == {"x": (0.0, 0.0), "z": (-0.5, 0.5)}
    matrix = cem.Transducer(dict.fromkeys("zyx", 0.0), {"z": 1.0}, count=[3, 2], pitch=[1.0, 4.0], width=0.5).positions
    assert (matrix["x"], matrix["y"]) == ((-1.0, 0.0, 1.0) * 2, (-2.0,) * 3 + (2.0,) * 3)


def solve(shot, receivers=None, medium="fluid"):
    return cem.assemble(MEDIA[medium]).solve(shot, receivers, end=1.0)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: cem.Transducer({"x": 0, "z": 0}, {"z": 0.0}, width=1.0), "facing must be a direction"),
        (lambda: cem.Transducer({"x": 0, "z": 0}, {"y": 1.0}, width=1.0), "axis"),
        (lambda: cem.Transducer({"x": 0, "z": 0}, {"z": 1.0}, count=2, pitch=0.5, width=1.0), "overlap"),
        (lambda: cem.Transducer({"x": 0, "z": 0}, {"z": 1.0}, count=[2, 2], width=1.0), "two for a transducer in 3D"),
        (lambda: cem.Transducer({"x": 0, "z": 0}, {"z": 1.0}, width=3.0, radius=1.0), "does not fit on a radius"),
        (lambda: cem.Shot(PROBE, BURST, steer=10.0), "go with speed"),
        (lambda: cem.Shot(PROBE, BURST, steer=100.0, speed=1.0), "from -90 to 90"),
        (lambda: cem.Shot(PROBE, BURST, apodization=[1.0]), "each of the 4 elements"),
        (lambda: cem.Shot(PROBE, signals=[BURST]), "1 signals, but the transducer has 4"),
        (lambda: cem.Shot(cem.Point({"x": 0.0}), BURST, steer=0.0), "belong to the shot of a transducer"),
        (lambda: cem.Receivers(PROBE, follow=True), "neither follow nor record"),
        (lambda: solve(cem.Shot(PROBE)), "needs both a shape and a wavelet"),
        (lambda: solve(cem.Shot(cem.Transducer({"x": 0.1, "z": 0}, {"z": 1}, width=0.5), BURST)), "outside the domain"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(cem.InputError, match=message):
        mistake()
