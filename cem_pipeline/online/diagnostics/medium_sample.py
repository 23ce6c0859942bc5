"""Small windows all over a medium, with what in each makes the grid's waves err."""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cem_pipeline.model.medium import Medium
from cem_pipeline.model.volume import is_large
from cem_pipeline.online.diagnostics.corners import cornerness, excess_resistance
from cem_pipeline.support.arrays import Floats, Ints, Mask

_WALL = 50.0  # a cell whose impedance is this far from that at every source and receiver reflects nearly all
_WIDTHS = {1: (2, 64), 2: (2, 16), 3: (2, 8)}  # the least and the most cells across a window, by dimension
_WINDOW_WAVELENGTHS = 1 / 3
_MOST_WINDOWS = 1500
_MOST_WINDOWS_ON_DISK = 27
_SOLVED_WINDOWS = 6
_SOLVED_WIDTH = 20  # cells
_NEGLIGIBLE_CORNERNESS = 1e-6


class Impedances(NamedTuple):
    """The range at the sources and the receivers."""

    least: float
    most: float

    @classmethod
    def at(cls, points: Floats, medium: Medium) -> "Impedances":
        cells = cells_of(points, medium)
        values = (medium._coefficients.kappa.at(cells) * medium._coefficients.rho.at(cells)) ** -0.5
        return cls(float(values.min()), float(values.max()))

    def are_entered(self, kappa: Floats, rho: Floats) -> Mask:
        """Whether waves get into these cells. They do not get into gas pores."""
        values = (kappa * rho) ** -0.5
        return np.asarray((values * _WALL > self.least) & (values < _WALL * self.most))


def cells_of(points: Floats, medium: Medium) -> Ints:
    grid = medium.grid
    return np.asarray(np.clip((points - grid.origin) / grid.spacing, 0, np.array(grid.shape) - 1), int)


class MediumSample:
    """Each array has a value for each window. Those are a third of a wavelength wide, over which a wave averages."""

    def __init__(self, medium: Medium, impedances: Impedances, wavelength: float) -> None:
        self._medium = medium
        grid = medium.grid
        axes = len(grid.shape)
        widths = np.clip(_WINDOW_WAVELENGTHS * wavelength / np.array(grid.spacing), *_WIDTHS[axes]).round().astype(int)
        most = _MOST_WINDOWS_ON_DISK if is_large(grid.shape) else _MOST_WINDOWS
        thinning = max(math.prod(np.ceil(grid.shape / widths)) / most, 1.0) ** (1 / axes)
        # Neighbours share a cell, so that no interface falls between them.
        places = [
            np.minimum(
                np.arange(0, max(cells - 1, 1), round(thinning * width))[:, None] + np.arange(width + 1), cells - 1
            )
            for cells, width in zip(grid.shape, widths, strict=True)
        ]
        self._kappa, self._rho = _windows(medium, places)
        self._is_entered = impedances.are_entered(self._kappa, self._rho)
        middles = np.array(list(itertools.product(*(along.mean(axis=1) + 0.5 for along in places))))
        self.centres = grid.origin + middles * grid.spacing
        self._squares = self._rho / self._kappa
        self.entered = self._is_entered.reshape(len(middles), -1).mean(axis=1)  # the share of its cells

    @cached_property
    def slowness(self) -> Floats:
        """A mean that favours the slow cells, where a grid errs most."""
        return np.sqrt(self._mean(self._squares, self._rho))

    @cached_property
    def imbalance(self) -> Floats:
        """The squared slowness where the kinetic energy is, less that where the potential energy is.

        The blended mass is of fourth order because those two cancel. Next to a jump they do not.
        """
        return self._mean(self._squares, 1 / self._kappa) - self._mean(self._squares, self._rho)

    @cached_property
    def jumps(self) -> Floats:
        """The largest change of the squared slowness from a cell to the next."""
        squares = np.where(self._is_entered, self._squares, np.nan)
        changes = [np.abs(np.diff(squares, axis=axis)).reshape(len(squares), -1) for axis in range(1, squares.ndim)]
        return np.asarray(np.nan_to_num(np.hstack(changes)).max(axis=1))

    @cached_property
    def corner_error(self) -> Floats:
        """The fraction by which corners slow the longest waves."""
        axes = self._kappa.ndim - 1
        total = np.zeros(len(self._kappa))
        for plane in itertools.combinations(range(axes), 2):
            in_plane = np.moveaxis(self._kappa, np.add(plane, 1).tolist(), [-2, -1])
            corners = cornerness(in_plane).reshape(len(total), -1).mean(axis=1)
            if corners.mean() > _NEGLIGIBLE_CORNERNESS:
                # A plane holds two components of the flow, and the speed goes with the root of the resistance.
                total += corners * self._resistance_for_each_corner(plane, corners) / axes
        return total

    def _resistance_for_each_corner(self, plane: tuple[int, ...], corners: Floats) -> float:
        medium = self._medium
        totals = np.cumsum(corners)
        chosen = np.searchsorted(totals, totals[-1] * (np.arange(_SOLVED_WINDOWS) + 0.5) / _SOLVED_WINDOWS)
        excess = 0.0
        counted = 0.0
        for number, cell in enumerate(cells_of(self.centres[chosen], medium).tolist()):
            window = [slice(place, place + 1) for place in cell]
            for axis in plane:
                first = max(min(cell[axis] - _SOLVED_WIDTH // 2, medium.grid.shape[axis] - _SOLVED_WIDTH), 0)
                window[axis] = slice(first, min(first + _SOLVED_WIDTH, medium.grid.shape[axis]))
            kappa = medium._coefficients.kappa.read(tuple(window))
            kappa = kappa.reshape([kappa.shape[axis] for axis in plane])
            excess += excess_resistance(kappa.T if number % 2 else kappa, medium.mass)
            counted += float(cornerness(kappa).mean())
        return excess / counted if counted else 0.0

    def _mean(self, values: Floats, weights: Floats) -> Floats:
        within = tuple(range(1, values.ndim))
        weights = weights * (self._is_entered | ~self._is_entered.any(axis=within, keepdims=True))
        return np.asarray(np.average(values, within, weights))


def _windows(medium: Medium, places: list[Ints]) -> tuple[Floats, Floats]:
    """κ and ρ as (window, *cells). `places` has the cells of each window along each axis."""
    distinct = [np.unique(along) for along in places]
    index = np.ix_(*(np.searchsorted(known, along.ravel()) for known, along in zip(distinct, places, strict=True)))
    axes = len(places)

    def cut(values: Floats) -> Floats:
        split = values[index].reshape([count for along in places for count in along.shape])
        return split.transpose(*range(0, 2 * axes, 2), *range(1, 2 * axes, 2)).reshape(-1, *split.shape[1::2])

    return cut(medium._coefficients.kappa.pick(distinct)), cut(medium._coefficients.rho.pick(distinct))
