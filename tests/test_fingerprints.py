"""Stores and results record a fingerprint of their inputs, so every release must compute the same ones."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from support import ROOT, box_grid

import cem_pipeline as cem
from cem_pipeline.online.survey.simulation import Simulation
from cem_pipeline.results.writer import Identity
from cem_pipeline.support.fingerprint import fingerprint, fingerprinted

GRID = box_grid((4, 5))
RAMP = np.arange(1.0, 21.0).reshape(4, 5)
AT = {"y": 0.4, "x": 0.6}
RICKER = cem.Ricker(1.0)
SHOT = cem.Shot(cem.Point(AT), RICKER)
LINE = cem.Receivers({"y": 0.25, "x": [0.25, 0.75]})


class Doubled(cem.Ricker):
    def __call__(self, time):
        return 2 * super().__call__(time)


@dataclass(frozen=True)
class Scaled(cem.Ricker):
    scale: float = 1.0


CASES = {
    "point": {},
    "delayed point": {"shots": cem.Shot(cem.Point(AT, 2.0, delay=0.25), RICKER)},
    "gaussians": {"shots": cem.Shot(cem.Gaussian({"y": 0.4, "x": [0.3, 0.6]}, 0.5), cem.GaussianDerivative(2.0))},
    "box": {"shots": cem.Shot(cem.Box({"y": 0.0, "x": 0.0}, AT, delay=0.5), cem.ToneBurst(2.0, 3.0, 0.125))},
    "field": {"shots": cem.Shot(cem.Field(RAMP, 3.0), cem.Constant())},
    "labelled field": {"shots": cem.Shot(cem.Field(xr.DataArray(RAMP.T, dims=["x", "y"])), RICKER)},
    "samples": {"shots": cem.Shot(cem.Point(AT), cem.Samples([0.0, 0.25, 0.5], [0.0, 1.0, 0.0]))},
    "initial data": {"shots": cem.Shot(initial_pressure=RAMP, initial_velocity={"x": 0.5})},
    "a user's subclass": {"shots": cem.Shot(cem.Point(AT), Doubled(1.0))},
    "a user's dataclass": {"shots": cem.Shot(cem.Point(AT), Scaled(1.0, scale=3.0))},
    "no receivers": {"receivers": None, "snapshots": [0.25, 0.5]},
    "towed receivers": {"receivers": cem.Receivers({"y": 0.0, "x": 0.125}, follow=True, record=["velocity_x"])},
    "default interval": {"trace_interval": None, "end": 0.3333},
    "options": {"integrator": "leapfrog", "step": 0.001, "near_source": False},
    "uniform Q": {"attenuation": cem.Attenuation(50.0, 1.0)},
    "varying Q": {"attenuation": cem.Attenuation(20 + RAMP, 1.0)},
    "absorbing": {"boundary": {"x_max": "absorbing", "y_min": "free"}},
}


CORRECTED = {"towed receivers", "uniform Q", "varying Q"}  # that run of uniform Q ends as its wavelet begins


@pytest.mark.slow_but_first
@pytest.mark.parametrize("case", CASES)
def test_results_have_the_fingerprints_that_were_released_or_know_them_as_outdated(case, tmp_path):
    released = json.loads((ROOT / "tests" / "formats" / "fingerprints.json").read_text())[case]
    arguments = {"shots": SHOT, "receivers": LINE, "end": 0.5, "trace_interval": 0.125} | CASES[case]
    system = cem.assemble(cem.Medium(RAMP, grid=GRID, boundary=arguments.pop("boundary", None)))
    assert (system.solve(**arguments).fingerprint != released) == (case in CORRECTED)
    if case in CORRECTED:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Simulation, "identity", lambda *_, **__: Identity(released))
            system.solve(**arguments, path=tmp_path / "old.zarr")
        with pytest.warns(cem.AccuracyWarning, match="an earlier release computed it with"):
            system.solve(**arguments, path=tmp_path / "old.zarr")


def test_a_class_and_its_fields_can_be_renamed():
    @fingerprinted("Ricker", peak="frequency", onset="delay", note=None)
    @dataclass
    class Renamed:
        peak: float
        onset: float
        note: str

    assert fingerprint(Renamed(1.0, 1.5, "not hashed")) == fingerprint(RICKER) != fingerprint(Renamed(1.0, 2.0, ""))


def test_a_field_cannot_be_forgotten():
    with pytest.raises(TypeError, match=r"must list exactly the fields \['delay', 'frequency', 'scale'\]"):
        fingerprinted("Scaled", frequency="frequency", delay="delay")(Scaled)
