"""The speeds of waves on a solid's grid against the exact ones, from the dispersion relation of its cells."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, optimize

import cem_pipeline as cem
from benchmarks.bench import Bench
from benchmarks.case import Case, Row, Table
from benchmarks.media.specimens import AUSTENITE, EPOXY, GRANITE, MORTAR, STEEL
from cem_pipeline.physics.elastic.cells import CORNERS, Cells

ISOTROPIC = [{"vp": vp, "vs": vs} for vp, vs, _ in (MORTAR, GRANITE, STEEL, EPOXY)]
DEPTH = 6  # wavelengths, at which a Rayleigh wave has died out


def unit_cell(material: dict[str, Any]) -> Cells:
    grid = cem.Grid({"z": 1, "x": 1}, spacing=1.0)
    return Cells.of(cem.Solid(**material, density=1000.0, grid=grid).fields, grid)


def plane_wave_error(material: dict[str, Any], wavelength: int, branch: int) -> float:
    """The largest in any direction. Branch 0 is the slower wave, and the wavelength is in cells."""
    cell = unit_cell(material)
    wavenumber = 2 * np.pi / wavelength
    errors = []
    for turn in np.radians(np.arange(0, 180, 2.5)):
        direction = np.array([np.cos(turn), np.sin(turn)])
        wave = np.kron(np.exp(1j * wavenumber * (CORNERS @ direction))[:, None], np.eye(cell.components))
        on_grid = linalg.eigvalsh(*(wave.conj().T @ each[0, 0] @ wave for each in (cell.stiffness(), cell.mass())))
        christoffel = np.einsum("i,iajb,j->ab", direction, cell.tensor[0, 0], direction) / cell.density[0, 0]
        errors.append(np.sqrt(on_grid[branch] / linalg.eigvalsh(christoffel)[branch]) / wavenumber - 1)
    return float(np.abs(errors).max())


def rayleigh_error(material: dict[str, Any], wavelength: int) -> float:
    """From the lowest mode of a column of cells, which is free at the top and held at the bottom."""
    cell = unit_cell(material)
    wavenumber = 2 * np.pi / wavelength
    layers = DEPTH * wavelength
    wave = np.kron(np.eye(2), np.kron([[1], [np.exp(1j * wavenumber)]], np.eye(2)))
    columns = np.zeros((2, 2 * layers + 2, 2 * layers + 2), complex)
    for column, matrix in zip(columns, (cell.stiffness(), cell.mass()), strict=True):
        for top in range(0, 2 * layers, 2):
            column[top : top + 4, top : top + 4] += wave.conj().T @ matrix[0, 0] @ wave
    on_grid = np.sqrt(linalg.eigvalsh(*columns[:, :-2, :-2])[0]) / wavenumber
    return float(abs(on_grid / rayleigh_speed(material["vp"], material["vs"]) - 1))


def rayleigh_speed(vp: float, vs: float) -> float:
    def secular(speed: float) -> float:
        return float((2 - (speed / vs) ** 2) ** 2 - 4 * np.sqrt((1 - (speed / vp) ** 2) * (1 - (speed / vs) ** 2)))

    return float(optimize.brentq(secular, vs / 2, vs))


_slow = partial(plane_wave_error, branch=0)
WAVES: dict[str, tuple[Callable[[dict[str, Any], int], float], list[dict[str, Any]]]] = {
    "P": (partial(plane_wave_error, branch=1), ISOTROPIC),
    "S": (_slow, ISOTROPIC),
    "SH": (_slow, [{"vs": each["vs"], "waves": "sh"} for each in ISOTROPIC]),
    "Rayleigh": (rayleigh_error, ISOTROPIC),
    "The slow wave of austenite, at any angle to the grid": (
        _slow,
        [{"stiffness": AUSTENITE, "angle": float(angle)} for angle in range(0, 90, 5)],
    ),
}


def measure(bench: Bench) -> Iterator[Row]:
    for wave, (error, materials) in WAVES.items():
        coarse, fine = (max(error(material, wavelength) for material in materials) for wavelength in (10, 20))
        yield {"wave": wave, "coarse": coarse, "fine": fine}


TABLE = Table(
    {
        "Wave": "{wave}",
        "Error of its speed, at 10 cells in its wavelength": "{coarse:percent}",
        "At 20 cells": "{fine:percent}",
    }
)
CASE = Case("solid-speeds", "The speeds of waves on a solid's grid", 1, measure, (TABLE,), {"fine": 0.01})
