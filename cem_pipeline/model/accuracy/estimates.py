"""The relative error of a survey's traces that the grid causes, and that a basis adds.

Both run each frequency at a slightly wrong speed, so the error grows with the time that it travels.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cem_pipeline.model.accuracy.paths import Paths
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.resolution import (
    MODES_PER_CHANNEL,
    Edges,
    along_free_boundaries,
    cells_by_element,
    closed_box_modes,
    count_channels,
    mean_by_element,
    measure_elements,
    modes_per_cell,
)
from cem_pipeline.support.arrays import Complexes, Floats, Ints, Mask

# A cell's mass falls by this times sin²(kh/2).
_LIGHTENING = {"consistent": 2 / 3, "blended": 1 / 3, "lumped": 0.0}
_LOST_ABOVE = 0.85  # an element loses the waves above this share of the frequency that its modes reach
_SHALLOW_PER_WAVELENGTH = 8  # a point is shallow within an eighth of a wavelength of a free boundary
_SLOPE_ERROR = 3.5  # between shallow points a trace is a wave's slope, whose error is this times √δ
_QUANTILES = np.linspace(0.01, 0.99, 50)  # at which the elements are sampled

# The fit of the speed error δ, which `BasisEstimate` describes.
_SPEED_ERROR = 0.04
_KNEE = 0.8
_LOWEST_KNEE = 0.3


def grid_error(paths: list[Paths], grid: Grid, mass: str, refinement: float = 1.0) -> float:
    """The relative error of traces on the fine grid, or on one that is `refinement` times as fine.

    It comes from the exact dispersion relation, and from the smoothing by points between cell centres.
    """
    steps = np.array(grid.spacing) / refinement

    def gain(each: Paths) -> Complexes:
        omega = 2 * np.pi * each.emission.frequencies
        phases = np.abs(each.directions) * steps * each.slowness * omega[:, None, None]  # kh as (frequency, path, axis)
        sines = np.sin(np.minimum(phases, np.pi) / 2) ** 2
        squared_wavenumbers = 4 * sines / (1 - _LIGHTENING[mass] * sines) / steps**2
        grid_omega = np.sqrt(np.sum(squared_wavenumbers, axis=2)) / each.slowness
        true_omega = omega[:, None] * np.linalg.norm(each.directions, axis=1)
        lags = (grid_omega - true_omega) * each.times
        smoothing = 2 * sines @ _interpolation_variance(each, grid)
        return np.asarray(np.exp(1j * lags - smoothing))

    return _overall_error(paths, gain)


def _interpolation_variance(paths: Paths, grid: Grid) -> Floats:
    """For each axis, the variance in cells² of the linear weights of a point source and a receiver, summed."""
    points = []
    if paths.emission.is_point:
        points.append(paths.emission.centre)
    if paths.receiver is not None:
        points.append(paths.receiver)
    in_cells = (np.reshape(points, (-1, len(grid.spacing))) - grid.origin) / grid.spacing
    past_centre = (in_cells - 0.5) % 1
    return np.asarray(np.sum(past_centre * (1 - past_centre), axis=0))


class _ElementSample(NamedTuple):
    """Elements in which a wave spends equal times."""

    reached: Floats  # the frequency that the modes of each reach
    modes_across: Floats  # n, its modes along one axis
    is_complete: Mask  # whether it has a mode for every cell, and so no error


class BasisEstimate:
    """The error that a basis adds to the grid's, for the enriched scheme with enough oversampling layers.

    By Weyl's law an element's J modes reach some frequency. A wave at x times that runs too fast by
    δ = (0.04/n) x⁴ (1 + (x/x₀)⁶), with n modes along an axis and x₀ = 0.8 (1 − 1/n). That is a fit to the eigenvalues
    of uniform media in 1D, 2D and 3D with J from 5 to 50, and is mostly within a factor of 1.5 of them.
    """

    def __init__(self, domain: Domain, edges: Edges, modes: Ints, gaps: Floats | None = None) -> None:
        """`gaps` has the frequency of the first mode that each element leaves out, where its spectrum gives that."""
        self._domain = domain
        self._edges = edges
        self._modes = modes
        self._gaps = gaps

    @cached_property
    def channels(self) -> Ints:
        """The number of separate fast channels in each element."""
        return measure_elements(self._domain, self._edges, count_channels).astype(int)

    def error(self, paths: list[Paths]) -> float:
        """The relative error of the traces along these paths."""
        return _overall_error(paths, self._gain)

    def lost_share(self, paths: Paths) -> float:
        """The square root of the share of an emission's energy that lies beyond the basis."""
        x, speed_error = _speed_error(paths.emission.frequencies, self._all_elements)
        is_lost = (x > _LOST_ABOVE) & (speed_error > 0)
        return float(np.sqrt(paths.emission.shares @ np.mean(is_lost, axis=1)))

    def _gain(self, paths: Paths) -> Complexes:
        frequencies = paths.emission.frequencies
        x, speed_error = _speed_error(frequencies, self._all_elements)
        lags = 2 * np.pi * (frequencies * speed_error.mean(axis=1))[:, None] * paths.times
        shape_error = np.sqrt(np.mean(2 * x**2 * speed_error, axis=1)).clip(max=1.0)
        if self._is_shallow(paths):
            _, boundary_speed_error = _speed_error(frequencies, self._free_boundary_elements)
            slope_error = _SLOPE_ERROR * np.sqrt(boundary_speed_error.mean(axis=1))
            shape_error = slope_error.clip(shape_error, 1.0)
        return np.asarray((1 - shape_error[:, None]) * np.exp(1j * lags))

    def _is_shallow(self, paths: Paths) -> bool:
        """Whether the source and the receiver both lie close to the same free boundary."""
        if paths.receiver is None:
            return False
        grid = self._domain.medium.grid
        emission = paths.emission
        points = np.array([emission.centre, paths.receiver]) - grid.origin
        from_low = points.max(axis=0)
        from_high = grid.extent - points.min(axis=0)
        depths = np.stack([from_low, from_high], axis=1)[np.array(self._domain.free)]
        mean_frequency = emission.shares @ emission.frequencies
        in_wavelengths = depths * paths.slowness * mean_frequency
        return bool(np.any(_SHALLOW_PER_WAVELENGTH * in_wavelengths < 1))

    @cached_property
    def _density(self) -> Floats:
        """Each element's share of the normal modes below unit frequency, and so of the time that waves spend."""
        per_cell = modes_per_cell(self._domain, 1.0)
        if self._gaps is not None:  # a pore that is too slow for the grid holds no more than a mode in each cell
            per_cell = np.minimum(per_cell, self._gaps.min() ** -per_cell.ndim)
        means = mean_by_element(self._domain, per_cell, self._edges)
        return np.ravel(means * cells_by_element(self._edges))

    @cached_property
    def _wave_modes(self) -> Floats:
        """The modes of each element that serve the waves."""
        if self._gaps is None:
            return np.ravel(np.maximum(self._modes - MODES_PER_CHANNEL * self.channels, 1.0))
        axes = self._modes.ndim
        below_gap = np.minimum(self._density * self._gaps.ravel() ** axes, cells_by_element(self._edges).ravel())
        return closed_box_modes(below_gap, axes)

    @cached_property
    def _all_elements(self) -> _ElementSample:
        return self._sample(self._density)

    @cached_property
    def _free_boundary_elements(self) -> _ElementSample:
        at_boundary = along_free_boundaries(self._domain, self._modes.shape).ravel()
        return self._sample(np.where(at_boundary, self._density, 0.0))

    def _sample(self, times: Floats) -> _ElementSample:
        """Sample the elements in proportion to the `times` that a wave spends in them."""
        axes = len(self._edges)
        is_complete = (self._modes == cells_by_element(self._edges)).ravel()
        reached = (self._wave_modes / self._density) ** (1 / axes)
        order = np.argsort(reached)
        chosen = order[np.searchsorted(np.cumsum(times[order]), _QUANTILES * times.sum())]
        return _ElementSample(reached[chosen], self._wave_modes[chosen] ** (1 / axes), is_complete[chosen])


def _speed_error(frequencies: Floats, elements: _ElementSample) -> tuple[Floats, Floats]:
    """x and δ of `BasisEstimate`, as (frequency, element)."""
    x = frequencies[:, None] / elements.reached
    knee = np.maximum(_KNEE * (1 - 1 / elements.modes_across), _LOWEST_KNEE)
    fitted = _SPEED_ERROR / elements.modes_across * x**4 * (1 + (x / knee) ** 6)
    return x, np.where(elements.is_complete, 0.0, np.minimum(fitted, 1.0))


def _overall_error(paths: list[Paths], gain: Callable[[Paths], Complexes]) -> float:
    """One error for a survey. `gain` gives the computed wave over the true one, as (frequency, path).

    The worst emission counts, and within it the fourth-power mean over its traces, which leans to the worst.
    """
    squares_by_emission: dict[int, list[float]] = {}
    for each in paths:
        squared_error = each.emission.shares @ np.abs(gain(each) - 1) ** 2 @ each.shares
        squares_by_emission.setdefault(id(each.emission), []).append(squared_error)
    errors = [float(np.mean(np.square(squares)) ** 0.25) for squares in squares_by_emission.values()]
    return max(errors, default=0.0)
