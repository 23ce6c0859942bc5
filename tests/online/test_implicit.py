"""The implicit integrator against the modal one, which drops nothing and takes no steps."""

import logging
import re
import shutil

import numpy as np
import pytest
from support import LINE, PULSE, box_grid, relative, rough_medium, slow_but, worst_error

import cem_pipeline as cem

AT = {"z": 0.55, "y": 0.45, "x": 0.4}
HUMP = cem.Samples(np.linspace(0, 0.8, 200), np.hanning(200) ** 2)  # it leaves a pressure behind


def smooth(shape):
    y, x = np.ix_(*(np.linspace(0, 1, cells) for cells in shape))
    return 1.5 + 0.5 * np.sin(5 * x) * np.cos(3 * y)


MEDIA = {
    "smooth": lambda: cem.Medium(smooth((42, 42)), grid=box_grid((42, 42)), boundary={"y_min": "free"}),
    "cracks at 1e4": lambda: cem.Medium(cem.cracks((48, 48), 1e4, 1, 8), grid=box_grid((48, 48)), mass="lumped"),
    "cracks at 1e6": lambda: cem.Medium(cem.cracks((48, 48), 1e6, 2, 8), grid=box_grid((48, 48))),
    "three axes": lambda: cem.Medium(cem.cracks((12,) * 3, 1e4, 0, 3), grid=box_grid((12,) * 3), mass="lumped"),
    "one axis": lambda: rough_medium((300,), contrast=1e4),
}


@pytest.fixture(scope="module")
def systems(build):
    made = {}

    def system(name):
        if name not in made:
            medium = MEDIA[name]()
            elements = {1: (70,), 2: (9, 6), 3: (5, 3, 3)}[medium.kappa.ndim]  # more than one tile
            # Elements of under half a wavelength keep so few modes that three layers would cut off too much.
            frequency = 8.0 if name == "smooth" else 5.0
            basis = build(medium, elements, None, 2 if name == "three axes" else 3, max_frequency=frequency)
            made[name] = cem.assemble(basis), medium.grid
        return made[name]

    return system


@pytest.fixture(scope="module")
def gap_basis(build):
    return build(rough_medium((30, 27)), (10, 5), 6, 3, penalty="gap", weight="wave")


def at(grid, **others):
    return {axis: others.get(axis, AT[axis]) for axis in grid.dims}


def against_modal(system, *survey, **how):
    implicit, modal = (system.solve(*survey, integrator=name, **how) for name in ("implicit", "modal"))
    assert implicit.integrator == "implicit"
    errors = {name: float(error.max()) for name, error in cem.compare(implicit, modal).data_vars.items()}
    return errors | {"energy": relative(implicit.energy, modal.energy)}


@pytest.mark.slow
@pytest.mark.parametrize("end", [1.5, 12.0])
@pytest.mark.parametrize("medium", slow_but(["smooth"], MEDIA))
def test_every_output_agrees_with_modal(systems, medium, end):
    system, grid = systems(medium)
    receivers = cem.Receivers(at(grid, y=0.2, x=np.linspace(0.05, 0.95, 12)))
    for shot in (
        cem.Shot(cem.Point(at(grid)), cem.Ricker(2.0)),
        cem.Shot(cem.Gaussian(at(grid), 0.1), cem.GaussianDerivative(2.0)),
        cem.Shot(cem.Gaussian(at(grid), 0.1), HUMP),
    ):
        errors = against_modal(system, shot, receivers, end=end, snapshots=[0.6 * end, end])
        assert {"traces", "pressure", "velocity", "energy"} <= set(errors)
        assert max(errors.values()) < 2e-3, (shot.wavelet, errors)


@pytest.mark.parametrize("wavelet", [cem.Ricker(2.0), HUMP])
@pytest.mark.slow
def test_the_flow_in_the_cracks_agrees_too_though_it_holds_little_energy(systems, wavelet):
    system, grid = systems("cracks at 1e4")
    shot = cem.Shot(cem.Point(at(grid)), wavelet)
    implicit, modal = (system.solve(shot, end=6.0, integrator=name).velocity_x for name in ("implicit", "modal"))
    assert relative(implicit, modal) < 2e-3


@pytest.mark.slow
def test_several_wavelets_in_one_block(systems):
    system, _ = systems("cracks at 1e4")
    wavelets = [cem.Ricker(2.0), cem.Ricker(1.2, delay=1.3), cem.GaussianDerivative(1.5), HUMP]
    shots = [cem.Shot(cem.Point({"x": 0.2 * i + 0.1, "y": 0.3}), wavelet) for i, wavelet in enumerate(wavelets)]
    implicit, modal = (system.solve(shots, LINE, end=2.5, snapshots=2.0, integrator=n) for n in ("implicit", "modal"))
    assert worst_error(implicit, modal) < 2e-3


@pytest.mark.slow_but_first
@pytest.mark.parametrize("units", [(1e-3, 4e-10), (1e12, 1e9)])
def test_units_do_not_matter(build, units):
    kappa, rho = units
    speed = np.sqrt(kappa / rho)
    medium = cem.Medium(kappa * cem.cracks((24, 24), 1e4, 1, 4), rho, grid=box_grid((24, 24)))
    system = cem.assemble(build(medium, (4, 4), None, 3, max_frequency=4.0 * speed))
    shot = cem.Shot(PULSE.shape, cem.Ricker(1.5 * speed))
    assert max(against_modal(system, shot, LINE, end=2 / speed, snapshots=2 / speed).values()) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("medium", ["smooth", "cracks at 1e6"])
def test_source_and_receiver_can_be_swapped(systems, medium):
    points = {"x": [0.31, 0.36, 1.0, 0.7], "y": [0.42, 0.38, 0.9, 0.1]}
    shots, receivers = cem.Shot(cem.Point(points), cem.Ricker(2.0)), cem.Receivers(points)
    traces = systems(medium)[0].solve(shots, receivers, end=2.0, integrator="implicit").traces.values
    assert relative(traces, traces.transpose(1, 0, 2)) < 1e-4


@pytest.mark.slow_but_first
@pytest.mark.parametrize("scheme", ["enriched", "fine"])
def test_few_receivers_are_stepped_in_place_of_many_shots(gap_basis, scheme, caplog, tmp_path):
    system, xs = cem.assemble(gap_basis, scheme), np.linspace(0.1, 1.1, 150)
    shots = [cem.Shot(cem.Point({"x": x, "y": 0.68}), cem.Ricker(2.0 + i % 2)) for i, x in enumerate(xs)]
    how = {"end": 1.5, "trace_interval": 0.01}
    with caplog.at_level(logging.INFO, "cem_pipeline"):
        survey = system.solve(shots, LINE, integrator="implicit", path=tmp_path / "result.zarr", **how)
    assert "steps of the receivers" in caplog.text
    alone = system.solve([shots[17], shots[140]], LINE, integrator="modal", **how)
    assert relative(survey.traces[[17, 140]], alone.traces) < 2e-3


@pytest.mark.slow
def test_one_worker_and_two_give_the_same_answer(gap_basis, tmp_path):
    shots, results = cem.Shot(cem.Point({"x": np.linspace(0.1, 1.1, 6), "y": 0.3}), cem.Ricker(2.0)), []
    for workers in (1, 2):
        store = shutil.copytree(gap_basis.path, tmp_path / f"{workers}.zarr", ignore=shutil.ignore_patterns("cache"))
        with cem.Cluster(workers=workers) as cluster:
            how = {"snapshots": 1.0, "integrator": "implicit", "client": cluster.client}
            results.append(cem.assemble(cem.open_basis(store)).solve(shots, LINE, end=1.5, **how))
    assert worst_error(*results) < 1e-4  # single precision rounds otherwise in a block of another width


@pytest.mark.slow
def test_smooth_initial_data_and_a_source_that_stays_on(systems):
    system, grid = systems("smooth")
    y, x = np.ix_(grid.centres("y"), grid.centres("x"))
    bump = np.exp(-((x - 0.5) ** 2 + (y - 0.55) ** 2) / 0.15**2)
    for shot in (
        cem.Shot(initial_pressure=bump),
        cem.Shot(initial_velocity={"x": bump}),
        cem.Shot(cem.Field(bump), cem.Constant(), initial_pressure=bump, initial_velocity={"y": bump}),
    ):
        assert max(against_modal(system, shot, LINE, end=2.0, snapshots=[0.7, 2.0]).values()) < 2e-3


@pytest.mark.slow
def test_a_rigid_box_keeps_the_pressure_that_it_is_given(systems):
    system, _ = systems("cracks at 1e4")
    result = system.solve(cem.Shot(cem.Gaussian(at(box_grid((1, 1))), 0.1), HUMP), end=60.0, integrator="implicit")
    given = np.pi * 0.1**2 * np.trapezoid(HUMP.value, HUMP.time)
    assert float(result.pressure.mean()) == pytest.approx(given, rel=1e-4)


@pytest.mark.slow
def test_traces_far_quieter_than_the_wave_come_with_a_warning(build):
    kappa, rho = np.ones((2, 60, 20))
    kappa[20:24], rho[20:24] = 1e-4, 1e-4  # a wall that lets next to nothing through
    system = cem.assemble(
        build(cem.Medium(kappa, rho, grid=box_grid((60, 20), (3.0, 1.0))), (9, 3), None, 3, max_frequency=3.0)
    )
    shot, behind = (
        cem.Shot(cem.Point({"y": 0.4, "x": 0.4}), cem.Ricker(1.2)),
        cem.Receivers({"y": 2.7, "x": [0.2, 0.7]}),
    )
    with pytest.warns(cem.AccuracyWarning, match="so much quieter") as caught:
        implicit = system.solve(shot, behind, end=5.0, integrator="implicit")
    said = re.search(r"may be (\d+)% or more", " ".join(str(warning.message) for warning in caught))[1]
    assert 0.3 < float(said) / 100 / relative(implicit.traces, system.solve(shot, behind, end=5.0).traces) < 3


@pytest.mark.slow
def test_it_says_what_it_leaves_out_of_rough_data(systems):
    system, grid = systems("cracks at 1e4")
    y, x = np.ix_(grid.centres("y"), grid.centres("x"))
    shot = cem.Shot(initial_pressure=np.exp(-((x - 0.4) ** 2 + (y - 0.6) ** 2) / 0.1**2))  # across cracks
    with pytest.warns(cem.AccuracyWarning, match="keep frequencies up to") as caught:
        result = system.solve(shot, end=1.0, integrator="implicit")
    (message,) = (str(warning.message) for warning in caught if "keep frequencies" in str(warning.message))
    assert f"up to {result.band:.3g}" in message
    lost = 1 - result.energy.item() / system.solve(shot, end=1.0, integrator="modal").energy.item()
    assert 0.5 < float(re.search(r"([\d.]+)%", message)[1]) / (100 * np.sqrt(lost)) < 2


def test_where_it_does_not_apply_the_refusal_says_what_to_change(basis, gap_basis, build):
    shallow = build(rough_medium((24, 24)), (8, 8), 2, 1, penalty="gap")
    for system, advice in (
        (cem.assemble(gap_basis, "standard"), 'use scheme = "enriched"'),
        (cem.assemble(basis), 'needs a basis with penalty = "gap"'),
        (cem.assemble(shallow), "Rebuild with more layers"),
    ):
        with pytest.raises(cem.InputError, match=advice):
            system.solve(PULSE, end=3.0, integrator="implicit")
        assert system.solve(PULSE, end=3.0).integrator != "implicit"
