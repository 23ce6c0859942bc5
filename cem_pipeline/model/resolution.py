"""How many unknowns a medium needs at a frequency."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from cem_pipeline.model.domain import Domain
from cem_pipeline.support.arrays import Floats, Index, Ints, Mask, Window

HIGH_CONTRAST = 30.0  # a cell belongs to a channel if its κ is this many times that of its surroundings
MODES_PER_CHANNEL = 2  # that each separate channel takes in an element
_BARRIER_STEP = 3  # the ratio between the levels of κ at which separate channels are counted
_SCATTERING = 1.4  # waves scatter off channels into shorter scales, which take this many times the modes


def modes_per_cell(domain: Domain, frequency: float) -> Floats:
    """Weyl's law: each cell's share of the medium's normal modes below a frequency."""
    axes = len(domain.shape)
    unit_ball = math.pi ** (axes / 2) / math.gamma(axes / 2 + 1)
    cell_volume = math.prod(domain.spacing)
    squared_wavenumbers = frequency**2 * domain.rho / domain.kappa  # in cycles
    return np.asarray(unit_ball * cell_volume * squared_wavenumbers ** (axes / 2))


def element_edges(cells: int, elements: int) -> list[int]:
    """The first cell of each element along one axis, and the end of the last."""
    return [i * cells // elements for i in range(elements + 1)]


def sum_by_element(per_cell: Floats, edges: tuple[list[int], ...]) -> Floats:
    for axis, starts in enumerate(edges):
        per_cell = np.add.reduceat(per_cell, starts[:-1], axis)
    return per_cell


def element_cells(domain: Domain, edges: tuple[list[int], ...]) -> Iterator[tuple[Floats, Floats]]:
    """κ and ρ of each element, in C order. Only a few elements are in memory at once."""
    for window in _windows(edges):
        yield domain.cells(window)


def along_free_boundaries(domain: Domain, elements: Index) -> Mask:
    """Which elements touch a free boundary."""
    found = np.zeros(elements, bool)
    for axis, (low_is_free, high_is_free) in enumerate(domain.free):
        along_axis = np.moveaxis(found, axis, 0)
        if low_is_free:
            along_axis[0] = True
        if high_is_free:
            along_axis[-1] = True
    return found


def channels_by_element(kappa: Floats, edges: tuple[list[int], ...]) -> Ints:
    """The most regions of high κ that low κ keeps apart in each element. Each needs a mode of its own."""
    counts = [_channels(kappa[window]) for window in _windows(edges)]
    return np.reshape(counts, [len(starts) - 1 for starts in edges])


def mode_demand(kappa: Floats, edges: tuple[list[int], ...], channels: Ints) -> Floats:
    """How many modes each element takes for each one that serves its waves.

    The spectral weight treats cells of high contrast as if they were slow. So they take their share of the modes by
    their number, though no wave needs those.
    """
    slow_shares = [np.mean(kappa[window] < HIGH_CONTRAST * kappa[window].min()) for window in _windows(edges)]
    cells_per_slow_cell = 1 / np.reshape(slow_shares, channels.shape)
    return np.where(channels > 0, np.maximum(_SCATTERING, cells_per_slow_cell), 1.0)


def _windows(edges: tuple[list[int], ...]) -> Iterator[Window]:
    """The cells of each element, in C order."""
    slices_by_axis = []
    for starts in edges:
        slices_by_axis.append([slice(start, stop) for start, stop in itertools.pairwise(starts)])
    return itertools.product(*slices_by_axis)


def _channels(kappa: Floats) -> int:
    """The most channels that any level of κ, taken as a barrier, separates in one element."""
    most = 0
    barrier = float(kappa.min())
    while (cores := kappa >= HIGH_CONTRAST * barrier).any():
        regions, _ = ndimage.label(kappa > barrier)
        most = max(most, np.unique(regions[cores]).size)
        barrier *= _BARRIER_STEP
    return most
