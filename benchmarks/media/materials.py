"""Squares and cubes of real materials as fluids, in SI units. Shots lie near the top, and receivers near the bottom."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

import cem_pipeline as cem
from benchmarks.media.experiment import TOP_OVER_PEAK, Experiment, spread
from cem_pipeline.support.arrays import Floats

# The speed of sound and the density.
MARROW = (1450.0, 950.0)
BONE = (3300.0, 1900.0)
MORTAR = (3950.0, 2050.0)
STONE = (5000.0, 2600.0)
WATER = (1480.0, 1000.0)
AIR = (343.0, 1.2)

SKIN = 0.06  # of a porous sample's depth, which is left plain so that no source or receiver lies in a pore
CROSSINGS = 1.5  # the length of the run, over the time that the host's sound needs to cross


def bone(shape: tuple[int, ...], cells_per_wavelength: float) -> Experiment:
    """A quarter is bone, in trabeculae 0.2 mm thick."""
    return _sample(cem.trabecular_bone(shape), [MARROW, BONE], 5e-5, cells_per_wavelength)


def concrete(shape: tuple[int, ...], cells_per_wavelength: float) -> Experiment:
    """Stones of up to 32 mm, and 0.5% of air pores. Without shear stiffness, more pores would stop the wave."""
    labels = cem.concrete(shape, porosity=0.005, pore_size=6)
    return _sample(_with_skins(labels), [MORTAR, STONE, AIR], 1e-3, cells_per_wavelength)


def shear_in_concrete(shape: tuple[int, ...], cells_per_wavelength: float) -> Experiment:
    """Shear-horizontal waves, with 5% of pores. Their κ is the shear modulus, and their ρ the density."""
    labels = cem.concrete(shape, porosity=0.05)
    shear_speeds_and_densities = [(2250.0, 2050.0), (2900.0, 2600.0), (2250.0, 0.205)]
    materials = [(speed, 1 / (density * speed**2)) for speed, density in shear_speeds_and_densities]
    return _sample(_with_skins(labels), materials, 1e-3, cells_per_wavelength)


def bubbly_water(shape: tuple[int, ...], cells_per_wavelength: float, bubbles: int) -> Experiment:
    """Bubbles of air, 5 cells wide, at random places."""
    is_water = np.ones(shape, bool)
    is_water[tuple(np.random.default_rng(0).integers(0, shape, (bubbles, len(shape))).T)] = False
    labels = (ndimage.distance_transform_edt(is_water) < 2.5).astype(np.uint8)
    return _sample(_with_skins(labels), [WATER, AIR], 1e-4, cells_per_wavelength)


def cell_centres(shape: tuple[int, ...], spacing: float, depth: float, count: int) -> Floats:
    """Centres of cells on a line across a sample, at a share of its depth.

    In 3D the line widens to a strip if it has too few cells, since a rival would not repeat a shot.
    """
    along = np.floor(spread(count) * shape[-1])
    columns = [np.full(count, np.floor(depth * shape[0])), along]
    if len(shape) == 3:
        earlier_in_same_cell = np.arange(count) - np.searchsorted(along, along)
        columns.insert(1, np.floor(0.52 * shape[1]) + earlier_in_same_cell)
    return (np.stack(columns, axis=1) + 0.5) * spacing


def _sample(
    labels: Any, materials: Sequence[tuple[float, float]], spacing: float, cells_per_wavelength: float
) -> Experiment:
    """The first material is the host, which sets the wavelength."""
    host_speed = materials[0][0]
    frequency = host_speed / (cells_per_wavelength * spacing) / TOP_OVER_PEAK
    speeds = {str(label): speed for label, (speed, _) in enumerate(materials)}
    densities = {str(label): density for label, (_, density) in enumerate(materials)}
    return Experiment(
        dims=["z", "x"] if labels.ndim == 2 else ["z", "y", "x"],
        spacing=(spacing,) * labels.ndim,
        medium={
            "velocity": {"file": "labels.npy", "labels": speeds},
            "density": {"file": "labels.npy", "labels": densities},
        },
        arrays={"labels": labels},
        frequency=frequency,
        end=CROSSINGS * spacing * len(labels) / host_speed + 2 / frequency,
        sources=partial(cell_centres, labels.shape, spacing, SKIN / 2),
        receivers=partial(cell_centres, labels.shape, spacing, 1 - SKIN / 2),
    )


def _with_skins(labels: Any) -> Any:
    skin = round(SKIN * len(labels))
    labels[:skin] = 0
    labels[-skin:] = 0
    return labels
