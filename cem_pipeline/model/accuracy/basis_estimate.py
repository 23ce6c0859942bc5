"""The relative error that a basis adds to the grid's."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cem_pipeline.model.accuracy.arrivals import Arrivals, squared_error, travel_times_to_free_boundaries
from cem_pipeline.model.accuracy.spectrum import Emission
from cem_pipeline.model.domain import Domain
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
from cem_pipeline.support.arrays import Floats, Ints, Mask

_LOST_ABOVE = 0.85  # an element loses the waves above this share of the frequency that its modes reach
_SHALLOW_PER_WAVELENGTH = 8  # a point is shallow within an eighth of a wavelength of a free boundary
_SHAPE_ERROR = 6.0  # times x² δ, is the squared error of a wave that has not travelled yet
_SLOPE_ERROR = 7.0  # between shallow points a trace is a wave's slope, whose error is this times √δ
_QUANTILES = np.linspace(0.01, 0.99, 50)  # at which the elements are sampled

# The fit of the speed error δ, which `BasisEstimate` describes.
_SPEED_ERROR = 0.04
_KNEE = 0.8
_LOWEST_KNEE = 0.3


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

    def error(self, arrivals: Iterable[Arrivals]) -> float:
        """That of the worst gather or snapshot."""
        return max((each.error(self.squared_errors(each)) for each in arrivals), default=0.0)

    def lost_share(self, emission: Emission) -> float:
        """The square root of the share of the energy that lies beyond the basis."""
        x, speed_error = _speed_error(emission.frequencies, self._all_elements)
        is_lost = (x > _LOST_ABOVE) & (speed_error > 0)
        return float(np.sqrt(emission.shares @ np.mean(is_lost, axis=1)))

    def squared_errors(self, arrivals: Arrivals) -> Floats:
        """As (trace, frequency)."""
        frequencies = arrivals.frequencies
        x, speed_error = _speed_error(frequencies, self._all_elements)
        lags = 2 * np.pi * frequencies * speed_error.mean(axis=1) * arrivals.times
        shape_error = np.sqrt(np.mean(_SHAPE_ERROR * x**2 * speed_error, axis=1)).clip(max=1.0)
        is_shallow = self._are_shallow(arrivals)
        if is_shallow.any():
            _, boundary_speed_error = _speed_error(frequencies, self._free_boundary_elements)
            slope_error = _SLOPE_ERROR * np.sqrt(boundary_speed_error.mean(axis=1))
            shape_error = np.where(is_shallow[:, None], slope_error.clip(shape_error, 1.0), shape_error)
        squares = squared_error(lags, shape_error)
        # What the basis cannot hold at all is in no trace.
        missing = self.lost_share(arrivals.emission) ** 2 - arrivals.error(squares) ** 2
        return squares + max(missing, 0.0)

    def _are_shallow(self, arrivals: Arrivals) -> Mask:
        """For each trace, whether the source and the receiver both lie close to the same free boundary."""
        if arrivals.receivers is None:
            return np.zeros(len(arrivals.times), bool)
        deeper = travel_times_to_free_boundaries(arrivals, self._domain.medium).max(axis=1)
        return np.asarray(np.any(_SHALLOW_PER_WAVELENGTH * deeper * arrivals.emission.mean_frequency < 1, axis=0))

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
