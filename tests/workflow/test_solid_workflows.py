"""Solids in workflow files: their fields and voids, their surveys, and what is refused."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from support import command, heeded, relative, write_workflow

import cem_pipeline as cem

pytestmark = pytest.mark.filterwarnings("ignore::cem_pipeline.AccuracyWarning")

SHAPE = (16, 20)
GRID = {"dims": ["z", "x"], "cells": {"z": 16, "x": 20}, "extent": {"z": 1.6, "x": 2.0}}
ROCK = {"vp": 1.8, "vs": 1.0, "density": 2.0}
CRYSTAL = {"stiffness": {"c11": 4.0, "c12": -0.5, "c22": 3.0, "c66": 1.0}, "density": 2.0}
HOLE = {"value": 2.0, "regions": {"min": {"x": 0.8, "z": 0.6}, "max": {"x": 1.2, "z": 1.0}, "value": 0.0}}
VOIDS = np.zeros(SHAPE, bool)
VOIDS[6:10, 8:12] = True
WAVELET = {"kind": "ricker", "frequency": 0.6}
POINT = {"kind": "point", "at": {"x": 0.5, "z": 0.0}, "force": {"z": 1.0}}
LINE = {"x": [1.3, 1.7], "z": 0.2}


@pytest.fixture
def workflow(tmp_path):
    def write(name="w.toml", **tables):
        defaults = {
            "grid": GRID,
            "medium": ROCK,
            "basis": None,
            "solve": {"scheme": "fine"},
            "shots": [{"shape": POINT, "wavelet": WAVELET}],
            "receivers": {"at": LINE},
            "time": {"end": 4.0},
        }
        return write_workflow(tmp_path / name, **defaults | tables)

    return write


@pytest.fixture
def solid(workflow, tmp_path):
    """The medium of a table, in which an array stands for its file."""

    def make(medium, arrays=None, **tables):
        for name, values in (arrays or {}).items():
            np.save(tmp_path / f"{name}.npy", values)
        return cem.load_workflow(workflow(medium=medium, **tables)).medium

    return make


def test_a_workflow_gives_the_waves_of_the_same_solid_in_python(workflow):
    shapes = [
        POINT,
        {"kind": "gaussian", "at": {"x": 1.5, "z": 1.2}, "width": 0.2, "moment": {"xx": 1.0, "xz": -0.5}},
        {"kind": "box", "min": {"x": 0.1, "z": 1.0}, "max": {"x": 0.4, "z": 1.3}, "force": {"x": 2.0}},
        {"kind": "field", "value": 0.1, "force": {"x": -1.0}, "delay": 0.1},
    ]
    path = workflow(
        medium=CRYSTAL | {"density": HOLE, "angle": {"preset": "grains", "grain_size": 6, "seed": 2}},
        boundary={"z_max": "rigid"},
        shots=[{"shape": shapes, "wavelet": WAVELET}],
        attenuation={"quality_p": 50.0, "quality_s": 30.0, "frequency": 0.6},
    )
    result = cem.load_workflow(path).run()
    medium = cem.Solid(
        stiffness=CRYSTAL["stiffness"],
        angle=cem.grains(SHAPE, grain_size=6, seed=2),
        density=np.where(VOIDS, 0.0, 2.0),
        grid=cem.Grid(GRID["cells"], extent=GRID["extent"]),
        boundary={"z_max": "rigid"},
    )
    sources = [
        cem.Point(POINT["at"], force={"z": 1.0}),
        cem.Gaussian({"x": 1.5, "z": 1.2}, 0.2, moment={"xx": 1.0, "xz": -0.5}),
        cem.Box({"x": 0.1, "z": 1.0}, {"x": 0.4, "z": 1.3}, force={"x": 2.0}),
        cem.Field(0.1, force={"x": -1.0}, delay=0.1),
    ]
    losses = cem.Attenuation(30.0, 0.6, quality_p=50.0)
    shot = cem.Shot(sources, cem.Ricker(0.6))
    expected = cem.assemble(medium).solve(shot, cem.Receivers(LINE), end=4.0, attenuation=losses)
    assert [name for name in sorted(result) if "traces" in name] == ["traces_velocity_x", "traces_velocity_z"]
    assert cem.compare(result, expected).traces_velocity < 1e-9
    assert json.loads(result.boundary) == {"z_min": "free", "z_max": "rigid", "x_min": "free", "x_max": "free"}
    assert (result.quality_p.max(), result.quality_s.max()) == pytest.approx((50.0, 30.0))


def test_a_stated_pressure_is_not_the_default(workflow):
    result = cem.load_workflow(workflow(receivers={"at": LINE, "record": "pressure"})).run()
    assert [name for name in result if "traces" in name] == ["traces"]


def test_sh_waves_start_from_a_velocity_on_the_nodes(workflow, tmp_path):
    start = np.outer(np.cos(np.linspace(0, np.pi, 17)), np.ones(21))
    np.save(tmp_path / "start.npy", start)
    path = workflow(
        medium={"vs": 1.0, "density": 2.0, "waves": "SH"},
        shots=[{"initial_velocity": {"y": {"file": "start.npy"}}}],
        receivers=None,
        time={"end": 1.6},
    )
    # This is the first mode, after half its period.
    assert relative(cem.load_workflow(path).run().velocity_y[0, 0], -start) < 1e-3


@pytest.mark.parametrize("junk", [0.0, -999.25, np.nan, 1e30, 77.0])
def test_what_lies_in_a_void_is_ignored_also_by_smoothing(solid, junk):
    medium = {
        "vp": {"file": "vp.npy", "smooth": 0.2},
        "vs": {"file": "slowness.npy", "power": -1.0},
        "density": {"file": "density.npy", "smooth": 0.3},
    }
    arrays = {
        "vp": np.where(VOIDS, junk, 1.8),
        "slowness": np.where(VOIDS, junk, 2.0).repeat(2, axis=0),
        "density": np.where(VOIDS, 0.0, 2.0),
    }
    fields = solid(medium, arrays).fields
    for name, value in {"vp": 1.8, "vs": 0.5, "density": 2.0}.items():
        np.testing.assert_allclose(fields[name], np.where(VOIDS, 0.0, value))


def test_smoothing_still_blends_the_solid_cells(solid):
    layers = np.where(np.arange(20) < 3, 1.0, 1.1) * np.ones(SHAPE)
    medium = ROCK | {"vs": {"file": "vs.npy", "smooth": 0.1}, "density": HOLE}
    expected = ndimage.gaussian_filter(layers, 1.0, mode="nearest")
    np.testing.assert_allclose(solid(medium, {"vs": layers}).fields["vs"][:, :4], expected[:, :4])


def test_a_void_needs_no_label_and_no_quality(solid, workflow, tmp_path):
    image = {"preset": "concrete", "stone_size": 6, "porosity": 0.05, "pore_size": 2}
    medium = {
        "vp": image | {"labels": {"0": 1.8, "1": 2.4}},
        "vs": image | {"labels": {"0": 1.0, "1": 1.4, "2": 0.0}},
        "density": image | {"labels": {"0": 2.0, "1": 2.6, "2": 0.0}},
    }
    labels = cem.concrete(SHAPE, stone_size=6, porosity=0.05, pore_size=2)
    assert (labels == 2).any()
    np.testing.assert_array_equal(solid(medium).fields["vp"], np.array([1.8, 2.4, 0.0])[labels])
    with pytest.raises(cem.InputError, match=r"vp\.labels gives no value for 1;"):
        solid(medium | {"vp": image | {"labels": {"0": 1.8}}})
    _, warned = heeded(solid, medium | {"vs": medium["vs"] | {"seed": 1, "labels": {"0": 1.0}, "fill": 1.2}})
    assert "different samples of concrete" in warned

    np.save(tmp_path / "q.npy", np.where(VOIDS, np.nan, 40.0))
    path = workflow(medium=ROCK | {"density": HOLE}, attenuation={"quality": {"file": "q.npy"}, "frequency": 0.6})
    assert cem.load_workflow(path).plan_solve().integrator == "implicit"


def test_gaps_outside_the_voids_are_refused_or_filled(solid):
    gap = np.where(VOIDS, np.nan, 1.0)
    gap[1, 2] = -1.0
    with pytest.raises(cem.InputError, match=r"vs must be finite and not negative.*\(z=1, x=2\); 1 of 320"):
        solid(ROCK | {"vs": {"file": "gap.npy"}, "density": HOLE}, {"gap": gap})
    assert (solid(ROCK | {"density": {"file": "gap.npy", "fill": 0.0}}).fields["density"] == 0).sum() == 17
    # A zero is water and no gap, so fill must not turn it into rock.
    with pytest.raises(cem.InputError, match="Fluid cells"):
        solid(ROCK | {"vs": {"file": "water.npy", "fill": 1.0}}, {"water": 1.0 - VOIDS})


def test_entries_and_angles_may_be_negative_or_zero(solid):
    signed = np.linspace(-0.25, 0.25, 21)[:20] * np.ones(SHAPE)
    stiffness = CRYSTAL["stiffness"] | {"c16": {"file": "signed.npy"}, "c26": 0.0}
    medium = CRYSTAL | {"stiffness": stiffness, "angle": {"file": "signed.npy", "scale": -100.0}}
    fields = solid(medium, {"signed": signed}).fields
    np.testing.assert_allclose([fields["c16"], fields["angle"]], [signed, -100 * signed])


def test_resampling_warns_if_it_breaks_a_crack(solid):
    medium = ROCK | {"density": {"file": "density.npy"}}
    thick = np.ones((32, 40))
    thick[4:20, 10:12] = 0
    assert not heeded(solid, medium, {"density": thick})[1]
    thick[12:14, 11] = 1  # the crack goes on in samples that no cell takes
    assert "loses 1 of its 1 voids or breaks them" in heeded(solid, medium, {"density": thick})[1]


def test_values_in_unexpected_units_are_questioned(solid, tmp_path):
    turned = CRYSTAL | {"angle": {"file": "angle.npy"}}
    assert "as if in radians" in heeded(solid, turned, {"angle": np.radians(cem.grains(SHAPE, grain_size=4))})[1]
    assert not heeded(solid, turned, {"angle": cem.grains(SHAPE, grain_size=4)})[1]
    assert "not in GPa" in heeded(solid, CRYSTAL, time={"end": 1e-5})[1]
    xr.Dataset({"c": (("z", "x"), np.full(SHAPE, 4.0), {"units": "GPa"})}).to_netcdf(tmp_path / "c.nc")
    with pytest.raises(cem.InputError, match=r"stiffness\.c11 is in GPa; set scale = 1000000000 "):
        solid(CRYSTAL | {"stiffness": CRYSTAL["stiffness"] | {"c11": {"file": "c.nc"}}})
    for name, unit in {"c": "Pa", "d": "kg m-3", "a": "degrees"}.items():
        xr.Dataset({name: (("z", "x"), np.full(SHAPE, 4.0), {"units": unit})}).to_netcdf(tmp_path / f"{name}.nc")
    stiffness = CRYSTAL["stiffness"] | {"c11": {"file": "c.nc"}}
    assert not heeded(solid, {"stiffness": stiffness, "density": {"file": "d.nc"}, "angle": {"file": "a.nc"}})[1]
    in_km = {"vp": 3000.0, "vs": {"file": "vs.npy"}, "density": {"file": "density.npy"}}
    arrays = {"vs": np.where(VOIDS, 0.0, 1.5), "density": 2000.0 * ~VOIDS}
    with pytest.raises(cem.InputError, match=r"vs peaks at 1\.5, as if in km/s"):
        solid(in_km, arrays, grid=GRID | {"extent": 1000.0})


BASIS = {"basis": {"elements": 2, "modes": 12}, "solve": None}
REFUSALS = {
    "only in 2D": {"grid": {"dims": ["z", "y", "x"], "cells": {"z": 4, "y": 4, "x": 4}, "extent": 1.0}},
    "consistent mass is not built": {"grid": GRID | {"mass": "consistent"}},
    "standard scheme": {"solve": {"scheme": "standard"}},
    "leapfrog": {"solve": {"integrator": "leapfrog"}},
    "step in": {"time": {"end": 4.0, "step": 0.01}},
    "velocity describes a fluid, and vs a solid": {"medium": {"velocity": 1.8, "vs": 1.0, "density": 1.0}},
    "kappa describes a fluid, and waves a solid": {"medium": {"kappa": 1.0, "waves": "sh"}},
    "needs vs or stiffness": {"medium": {"vp": 1.8, "density": 1.0}},
    "needs a density": {"medium": {"vp": 1.8, "vs": 1.0}},
    "either vp and vs, or stiffness": {"medium": ROCK | CRYSTAL},
    "stiffness.c22 is missing": {"medium": CRYSTAL | {"stiffness": {"c11": 4.0, "c12": 1.0, "c66": 1.0}}},
    "angle cannot be smoothed": {"medium": CRYSTAL | {"angle": {"preset": "grains", "smooth": 0.1}}},
    "positive definite": {"medium": ROCK | {"vp": 1.1}},
}
SURVEY_REFUSALS = {
    "needs a force": {"shots": [{"shape": {"kind": "point", "at": POINT["at"]}, "wavelet": WAVELET}]},
    "this medium is a fluid": {"medium": {"velocity": 1.0}},
    "needs both quality_p and quality_s": {"attenuation": {"quality_s": 30.0, "frequency": 1.0}},
    "give either quality": {"attenuation": {"quality": 30.0, "quality_p": 40.0, "frequency": 1.0}},
}


@pytest.mark.parametrize("cause", REFUSALS | SURVEY_REFUSALS)
def test_what_is_wrong_or_not_built_is_refused_before_anything_is_written(workflow, tmp_path, cause):
    path = workflow(**BASIS | (REFUSALS | SURVEY_REFUSALS)[cause])
    for action in ["run"] + ["build"] * (cause in REFUSALS):
        outcome = command(action, path)
        assert outcome.exit_code == 2
        assert cause in outcome.stderr
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_a_store_is_built_without_a_survey_and_then_gives_the_medium(workflow, tmp_path):
    medium = ROCK | {"density": HOLE}  # which covers the middle
    building = workflow("build.toml", **BASIS, medium=medium, shots=None, boundary={"z_max": "rigid"})
    assert "4 elements" in command("build", building, "--dry-run").stdout
    assert command("build", building, "--workers", 1).exit_code == 0
    assert "density, vp, vs" in command("info", tmp_path / "basis.zarr").stdout
    assert "intact" in command("verify", tmp_path / "basis.zarr").stdout

    alone = {"grid": None, "medium": None, "basis": {"store": "basis.zarr"}, "solve": None}
    assert "integrator" in command("run", workflow(**alone), "--dry-run").stdout
    result = cem.load_workflow(workflow(**alone)).solve()
    np.testing.assert_array_equal(result.density == 0, VOIDS)
    assert json.loads(result.boundary)["z_max"] == "rigid"
    assert "lumped mass is not built" in command("solve", workflow(**alone | {"grid": {"mass": "lumped"}})).stderr
    assert "other boundaries" in command("solve", workflow(**alone, boundary={"x_min": "rigid"})).stderr


@pytest.mark.slow
def test_a_new_crack_reuses_the_rest_of_the_store(workflow):
    grid = GRID | {"cells": {"z": 16, "x": 80}, "extent": {"z": 1.6, "x": 8.0}}
    settings = {"elements": {"z": 2, "x": 10}, "modes": 12, "layers": 2}
    cem.load_workflow(workflow(grid=grid, basis=settings | {"store": "old.zarr"}, solve=None)).build()
    cracked = {"grid": grid, "medium": ROCK | {"density": HOLE}, "solve": None}
    reusing = cem.load_workflow(workflow(**cracked, basis=settings | {"reuse": "old.zarr"}))
    assert 0 < reusing.plan().reused_elements < 20
    afresh = workflow("a.toml", **cracked, basis=settings | {"store": "new.zarr"}, output={"path": "a.zarr"})
    assert cem.compare(reusing.run(), cem.load_workflow(afresh).run()).traces_velocity < 1e-5


@pytest.mark.slow
def test_a_study_of_a_solid_converges_and_is_drawn(workflow, tmp_path):
    path = workflow(
        basis={"elements": 2},
        solve=None,
        time={"end": 4.0, "snapshots": [4.0]},
        sweep={"basis.modes": [6, 24]},
        study={"figures": {"modes": 24}},
    )
    study = cem.run_study(path)
    for name in ("velocity", "displacement", "traces_velocity"):
        few, many = study[name].values.ravel()
        assert many < few / 2
    drawn = {file.name.partition("-")[0] for file in (tmp_path / "w-study").glob("*-*.png")}
    assert drawn == {"medium", "velocity", "displacement", "gather"}


@pytest.mark.slow
def test_a_gradient_passes_through_and_is_drawn(workflow):
    cem.load_workflow(workflow(medium=ROCK | {"vs": 1.02, "density": HOLE})).run()
    guess = workflow(medium=ROCK | {"density": HOLE}, gradient={"observed": "result.zarr"})
    gradient = cem.load_workflow(guess).gradient()
    assert gradient.gradient_vs.sum() < 0
    drawn = cem.plot(gradient, kind="gradient_vs").axes[0].collections[-1].get_array()
    np.testing.assert_array_equal(drawn.mask, VOIDS)
    np.testing.assert_array_equal(drawn[~VOIDS], gradient.gradient_vs.values[~VOIDS])
    assert cem.plot(gradient).axes[0].child_axes[0].get_ylabel() == "misfit's derivative by vp"
