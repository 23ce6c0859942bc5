"""The propagator against the modes, which take no steps, and against the factor where there are no modes."""

import logging
import shutil

import numpy as np
import pytest
from support import box_grid, changed_files, files_of, relative, slow_but, two_phases, worst_error

import cem_pipeline as cem
from cem_pipeline.online.plans import propagator_plan
from cem_pipeline.online.plans.registry import PLANS
from cem_pipeline.online.plans.tiled_plan import FactoredPlan
from cem_pipeline.online.spaces.outline import BasisOutline

pytestmark = pytest.mark.filterwarnings("ignore::cem_pipeline.AccuracyWarning")

RICKER = cem.Ricker(2.0)
HUMP = cem.Samples(np.linspace(0, 0.8, 200), np.hanning(200) ** 2)  # it leaves a pressure behind
OPEN = {"y_min": "free", "x_min": "absorbing", "x_max": "absorbing"}
MEDIA = {
    "closed": lambda: (two_phases((30, 150)), (3, 19)),
    "open": lambda: (two_phases((30, 90), boundary=OPEN), (3, 11)),
    "one axis": lambda: (cem.Medium(np.linspace(1, 4, 600), grid=box_grid((600,), (20.0,))), (70,)),
    "three axes": lambda: (two_phases((12, 12, 30), mass="lumped"), (3, 3, 7)),
}


@pytest.fixture(scope="module")
def bases(build):
    made = {}

    def basis(name):
        if name not in made:
            medium, elements = MEDIA[name]()
            made[name] = build(medium, elements, None, 3, max_frequency=2.5 if name == "three axes" else 5.0)
        return made[name]

    return basis


@pytest.fixture
def by(monkeypatch, caplog):
    """Calls a method of a system with only one kind of stepper to choose from."""

    def call(stepper, method, *survey, stride=None, **how):
        kind = {"factor": FactoredPlan, "propagator": propagator_plan.PropagatorPlan}[stepper]
        caplog.clear()
        with monkeypatch.context() as patch, caplog.at_level(logging.INFO, "cem_pipeline"):
            patch.setitem(PLANS, BasisOutline, [kind])
            if stride:
                patch.setattr(propagator_plan, "_STRIDES", (stride,))
            result = method(*survey, **how)
        assert ("by a propagator" in caplog.text) == (stepper == "propagator")
        return result

    return call


def survey_of(basis, wavelet=RICKER, shots=2):
    grid = basis.medium.grid
    length = grid.centres("x")[-1]
    across = dict.fromkeys(grid.dims[:-1], 0.43)
    sources = cem.Point(across | {"x": np.linspace(0.2, 0.7, shots) * length})
    return cem.Shot(sources, wavelet), cem.Receivers(across | {"x": np.linspace(0.05, 0.95, 15) * length})


@pytest.mark.slow
@pytest.mark.parametrize("stride", [1, 2, 8])
@pytest.mark.parametrize("name", slow_but(["closed"], ["closed", "one axis", "three axes"]))
def test_traces_agree_with_the_modes_however_many_steps_are_taken_at_once(bases, by, name, stride):
    system = cem.assemble(bases(name))
    for wavelet in (cem.Ricker(1.0), HUMP):
        survey = survey_of(bases(name), wavelet)
        stepped = by("propagator", system.solve, *survey, end=6.0, stride=stride)
        assert relative(stepped.traces, system.solve(*survey, end=6.0, integrator="modal").traces) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("stride", [1, 8])
def test_traces_still_agree_after_200_periods(bases, by, stride):
    system = cem.assemble(bases("closed"))
    survey = survey_of(bases("closed"))
    end = 200 / RICKER.frequency
    stepped = by("propagator", system.solve, *survey, end=end, stride=stride)
    assert relative(stepped.traces, system.solve(*survey, end=end, integrator="modal").traces) < 2e-3


@pytest.mark.slow
def test_snapshots_and_velocities_agree_with_the_modes(bases, by):
    system = cem.assemble(bases("closed"))
    shots, _ = survey_of(bases("closed"))
    receivers = cem.Receivers({"y": 0.7, "x": [0.6, 2.2, 4.1]}, record=["pressure", "velocity_x"])
    how = {"end": 3.0, "snapshots": [1.5, 3.0]}
    stepped = by("propagator", system.solve, shots, receivers, **how)
    assert worst_error(stepped, system.solve(shots, receivers, integrator="modal", **how)) < 2e-3


@pytest.mark.slow
def test_receivers_are_stepped_in_place_of_many_shots(bases, by, caplog):
    system = cem.assemble(bases("closed"))
    survey = survey_of(bases("closed"), shots=300)
    stepped = by("propagator", system.solve, *survey, end=3.0, stride=8)
    assert "steps of the receivers" in caplog.text
    assert relative(stepped.traces, system.solve(*survey, end=3.0, integrator="modal").traces) < 2e-3


@pytest.mark.slow
def test_an_initial_pressure_agrees_with_the_modes(bases, by):
    system = cem.assemble(bases("closed"))
    grid = bases("closed").medium.grid
    y, x = np.ix_(grid.centres("y"), grid.centres("x"))
    shot = cem.Shot(initial_pressure=np.exp(-((x - 2.0) ** 2 + (y - 0.5) ** 2) / 0.3**2))
    stepped, factored = (by(stepper, system.solve, shot, end=2.0) for stepper in ("propagator", "factor"))
    assert worst_error(stepped, factored) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("case", slow_but([("open", 30.0)], [("open", 30.0), ("open", None), ("closed", 30.0)]))
def test_a_pml_and_attenuation_agree_with_the_factor(bases, by, case):
    name, quality = case
    system = cem.assemble(bases(name))
    how = {"end": 4.0, "snapshots": 1.2, "attenuation": quality and cem.Attenuation(quality, 2.0)}
    stepped, factored = (by(kind, system.solve, *survey_of(bases(name)), **how) for kind in ("propagator", "factor"))
    assert worst_error(stepped, factored) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("power", [1.1, 2.0])
def test_a_power_law_with_a_lossless_part_agrees_with_the_factor(bases, by, power):
    basis = bases("open")
    medium = basis.medium
    is_lossy = np.arange(medium.grid.shape[1]) > 40
    attenuation = cem.Attenuation(alpha=0.15 * is_lossy / medium.speed, power=power, frequency=2.0)
    solve = cem.assemble(basis).solve
    how = {"end": 4.0, "snapshots": 1.2, "attenuation": attenuation}
    stepped, factored = (by(kind, solve, *survey_of(basis), **how) for kind in ("propagator", "factor"))
    assert worst_error(stepped, factored) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_but(["closed"], ["closed", "open"]))
def test_gradients_agree_with_those_of_the_factor(bases, by, name):
    system = cem.assemble(bases(name))
    survey = survey_of(bases(name))
    observed = system.solve(*survey, end=3.0, trace_interval=0.02)
    observed["traces"] = 0.5 * observed.traces
    how = {"end": 3.0, "trace_interval": 0.02}
    stepped, factored = (by(kind, system.gradient, *survey, observed, **how) for kind in ("propagator", "factor"))
    for field in ("gradient_kappa", "gradient_rho"):
        assert relative(stepped[field], factored[field]) < 5e-3


@pytest.fixture
def used(bases, by, tmp_path):
    """A store whose cache has a propagator, a function that solves on it again, and the first traces."""

    def solve(basis):
        return by("propagator", cem.assemble(basis).solve, *survey_of(basis), end=2.5, stride=4).traces

    first = solve(bases("closed"))
    store = shutil.copytree(bases("closed").path, tmp_path / "basis.zarr")
    return store, lambda: solve(cem.open_basis(store)), first


def test_a_cached_propagator_is_used_as_it_is(used):
    store, solve, first = used
    before = files_of(store)
    np.testing.assert_array_equal(solve(), first)
    assert not changed_files(before, files_of(store))


@pytest.mark.slow_but_first
@pytest.mark.parametrize("stage", ["stride1", "stride4", "report4"])
@pytest.mark.parametrize("fault", ["flipped", "lost", "unfinished"])
def test_only_what_is_damaged_is_made_again(used, stage, fault):
    store, solve, first = used
    (report,) = (store / "cache").glob("propagator_*_report4-*")
    entry = min((store / "cache").glob(report.name.partition("report4")[0] + f"{stage}*"))
    others = {name: file for name, file in files_of(store).items() if "propagator" in name and entry.name not in name}
    for chunk in (entry / "records" / "c").iterdir():
        content = bytearray(chunk.read_bytes())
        content[len(content) // 2] ^= 4
        if fault == "flipped":
            chunk.write_bytes(content)
        elif fault == "lost":
            chunk.unlink()
    if fault == "unfinished":
        (entry / "zarr.json").unlink()
    assert relative(solve(), first) < 1e-5
    assert others.items() <= files_of(store).items()
    assert len(list((store / "cache").glob(entry.name.rpartition("-")[0] + "-*/zarr.json"))) == 1


def test_very_fast_channels_keep_the_factor_and_cannot_be_split(build):
    medium = cem.Medium(cem.cracks((48, 48), 1e6, 2, 8), grid=box_grid((48, 48)))
    system = cem.assemble(build(medium, (9, 6), None, 3, max_frequency=5.0))
    shot = cem.Shot(cem.Point({"x": 0.4, "y": 0.5}), RICKER)
    assert system.solve(shot, end=2.0, integrator="implicit").integrator == "implicit"
    with pytest.raises(cem.InputError, match="travel too far in one step"):
        system.solve(shot, end=2.0, regions=2)


@pytest.mark.slow
def test_a_long_run_with_a_pml_does_not_drift_from_the_factor(bases, by):
    system = cem.assemble(bases("open"))
    stepped, factored = (
        by(stepper, system.solve, *survey_of(bases("open")), end=80.0, trace_interval=0.05).traces
        for stepper in ("propagator", "factor")
    )
    assert relative(stepped, factored) < 2e-3
