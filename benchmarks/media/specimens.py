"""Square specimens of real solids, in SI units. Forces push on the top face, and receivers lie along the bottom one."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

import cem_pipeline as cem
from benchmarks.media.experiment import TOP_OVER_PEAK, Experiment, spread
from cem_pipeline.support.arrays import Floats, Mask

# The speeds of P and S waves, and the density.
MORTAR = (3950.0, 2250.0, 2050.0)
STONE = (5000.0, 2900.0, 2600.0)
GRANITE = (5400.0, 3100.0, 2650.0)
EPOXY = (2540.0, 1160.0, 1180.0)
STEEL = (5900.0, 3200.0, 7800.0)
VOID = (0.0, 0.0, 0.0)
AUSTENITE = {"c11": 204.6e9, "c12": 137.7e9, "c22": 204.6e9, "c66": 126.2e9}

SKIN = 0.02  # of the depth at either face, which has no void, so that no source or receiver lies in one
CROSSINGS = 1.5  # the length of the run, over the time that the host's S wave needs to cross


def cracked_granite(cells: int, cells_per_wavelength: float) -> Experiment:
    return _isotropic(_are_cracks(cells, 20, 0.1).astype(int), [GRANITE, VOID], 1e-3, cells_per_wavelength)


def concrete(cells: int, cells_per_wavelength: float, has_cracks: bool = False) -> Experiment:
    labels = cem.concrete((cells, cells))
    if has_cracks:
        labels[_are_cracks(cells, 40, 0.05)] = 2
    return _isotropic(labels, [MORTAR, STONE, VOID], 5e-4, cells_per_wavelength)


def austenite(cells: int, cells_per_wavelength: float) -> Experiment:
    arrays = {"angle": cem.grains((cells, cells), grain_size=12)}
    return _specimen(arrays, {"stiffness": AUSTENITE, "density": 7900.0}, 2e-5, 3100.0, cells_per_wavelength)


def steel_in_epoxy(cells: int, cells_per_wavelength: float) -> Experiment:
    labels = cem.concrete((cells, cells), fraction=0.3, stone_size=16, porosity=0.0)
    return _isotropic(labels, [EPOXY, STEEL], 1e-4, cells_per_wavelength)


def _isotropic(
    labels: Any, materials: Sequence[tuple[float, float, float]], spacing: float, cells_per_wavelength: float
) -> Experiment:
    """The first material is the host, which sets the wavelength."""
    vp, vs, density = np.transpose(materials)
    skin = round(SKIN * len(labels))
    for rows in (labels[:skin], labels[-skin:]):
        rows[density[rows] == 0] = 0
    arrays = {"vp": vp[labels], "vs": vs[labels], "density": density[labels]}
    return _specimen(arrays, {}, spacing, materials[0][1], cells_per_wavelength)


def _specimen(
    arrays: dict[str, Floats], uniform: dict[str, Any], spacing: float, shear_speed: float, cells_per_wavelength: float
) -> Experiment:
    cells = len(next(iter(arrays.values())))
    top_frequency = shear_speed / (cells_per_wavelength * spacing)
    frequency = top_frequency / TOP_OVER_PEAK
    return Experiment(
        dims=["z", "x"],
        spacing=(spacing, spacing),
        medium={name: {"file": f"{name}.npy"} for name in arrays} | uniform,
        arrays=arrays,
        frequency=frequency,
        end=CROSSINGS * spacing * cells / shear_speed + 2 / frequency,
        sources=partial(_corners, cells, spacing, 0),
        receivers=partial(_corners, cells, spacing, cells),
        shape={"kind": "point", "force": {"z": 1.0}},
        tables={"basis": {"max_frequency": top_frequency}},
    )


def _corners(cells: int, spacing: float, row: int, count: int) -> Floats:
    """Corners of cells along a row."""
    return np.column_stack([np.full(count, row), np.round(spread(count) * cells)]) * spacing


def _are_cracks(cells: int, length: float, density: float) -> Mask:
    """`density` is the number of cracks in a unit of area, times their squared half length."""
    count = max(round(density * (2 * cells / length) ** 2), 1)
    return np.equal(cem.cracks((cells, cells), contrast=0.0, count=count, length=length), 0)
