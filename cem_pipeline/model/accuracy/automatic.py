"""Choosing elements, modes and layers from the highest frequency. docs/method.md gives the evidence."""

import math

import numpy as np

from cem_pipeline.model.accuracy.estimates import BasisEstimate
from cem_pipeline.model.accuracy.paths import Paths
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.resolution import (
    MODES_PER_CHANNEL,
    along_free_boundaries,
    channels_by_element,
    element_edges,
    mode_demand,
    modes_per_cell,
    sum_by_element,
)
from cem_pipeline.support.arrays import Floats, Index, Ints

# These tables have an entry each for 1D, 2D and 3D.
_UNKNOWNS_PER_MODE = {1: 3.0, 2: 2.75, 3: 3.0}  # for each normal mode of the medium below the frequency
_SPARE_MODES = {1: 2, 2: 4, 3: 5}  # added in every element
_AIMED_MODES = {1: 6, 2: 24, 3: 12}  # for waves, few elements with many modes beat many with few
_ELEMENT_CELLS = {1: (8, 400), 2: (8, 40), 3: (4, 8)}  # along an axis; the offline cost climbs beyond
_PAD_FACTOR = {1: 1.0, 2: 1.2, 3: 1.6}  # in an absorbing pad, waves decay within less than a wavelength

_FEWEST_ELEMENTS = 3  # along an axis
# Near a free boundary a trace is the small slope of a wave, which converges more slowly than the wave.
_FREE_BOUNDARY_FACTOR = 1.75
_UNEVEN = 1.2  # elements shrink if that of a typical unknown has more than this many times the mean modes
_AIMED_ERROR = 0.015
_MOST_UNKNOWNS_PER_CELL = 0.7  # beyond this a basis is hardly smaller than the fine grid
# The search for a frequency takes the error to fall with its fifth power, and bounds each step.
_GROWTH_EXPONENT = 0.2
_LEAST_GROWTH = 1.04
_MOST_GROWTH = 1.5


def needed_frequency(
    domain: Domain, paths: list[Paths], least: float, elements: Index | None = None
) -> tuple[float, bool]:
    """The frequency, from `least` up, whose choices keep these waves accurate, and whether one was found."""
    frequency = least or max(float(each.emission.shares @ each.emission.frequencies) for each in paths)
    while True:
        counts = elements or choose_elements(domain, frequency, None)
        modes = choose_modes(domain, counts, frequency)
        error = BasisEstimate(domain, _edges(domain, counts), modes).error(paths)
        if error <= _AIMED_ERROR:
            return frequency, True
        if modes.sum() > _MOST_UNKNOWNS_PER_CELL * math.prod(domain.shape):
            return frequency, False
        growth = np.clip((error / _AIMED_ERROR) ** _GROWTH_EXPONENT, _LEAST_GROWTH, _MOST_GROWTH)
        frequency = float(f"{frequency * growth:.3g}")  # rounded to three digits


def choose_elements(domain: Domain, frequency: float, modes: float | None) -> Index:
    """Nearly cubic elements, of the size at which `modes` each are enough on average."""
    axes = len(domain.shape)
    wanted = _AIMED_MODES[axes] if modes is None else max(modes - _SPARE_MODES[axes], modes / 2)
    needs = _unknowns_per_cell(domain, frequency)
    cells_in_each = wanted / needs.mean()
    counts = _element_counts(domain, cells_in_each, modes)
    if modes is None:  # an element's cost grows with the square of its modes, so the slow ones set the size
        sums = sum_by_element(needs, _edges(domain, counts))
        unevenness = np.average(sums, weights=sums) / sums.mean()
        if unevenness > _UNEVEN:
            counts = _element_counts(domain, cells_in_each / unevenness, modes)
    return counts


def _element_counts(domain: Domain, cells_in_each: float, modes: float | None) -> Index:
    """The number of elements along each axis, for cubes of about `cells_in_each` cells."""
    axes = len(domain.shape)
    side = (math.prod(domain.spacing) * cells_in_each) ** (1 / axes)
    smallest, largest = _ELEMENT_CELLS[axes]
    if modes is not None:
        smallest = math.ceil(modes ** (1 / axes))
    counts = []
    for cells, step in zip(domain.shape, domain.spacing, strict=True):
        count = max(round(cells * step / side), math.ceil(cells / largest), _FEWEST_ELEMENTS)
        counts.append(max(min(count, cells // smallest), 1))
    return tuple(counts)


def choose_modes(domain: Domain, elements: Index, frequency: float) -> Ints:
    """The number of modes that each element needs for waves up to a frequency."""
    axes = len(elements)
    edges = _edges(domain, elements)
    is_pad = np.pad(np.zeros(domain.medium.grid.shape), domain.padding, constant_values=1)
    pad_factor = np.where(sum_by_element(is_pad, edges) > 0, _PAD_FACTOR[axes], 1.0)
    for_waves = sum_by_element(_unknowns_per_cell(domain, frequency), edges) * pad_factor
    channels = channels_by_element(domain.kappa, edges)
    demand = mode_demand(domain.kappa, edges, channels)
    modes = np.ceil(for_waves * demand) + _SPARE_MODES[axes] + MODES_PER_CHANNEL * channels
    boundary_factor = np.where(along_free_boundaries(domain, elements), _FREE_BOUNDARY_FACTOR, 1.0)
    modes = np.ceil(boundary_factor * modes)
    cells = sum_by_element(np.ones(domain.shape), edges)
    return np.asarray(np.minimum(modes, cells), int)


def resolves(domain: Domain, modes: Ints, frequency: float) -> bool:
    """Whether each element has at least the modes that every release has chosen for a frequency."""
    edges = _edges(domain, modes.shape)
    for_waves = sum_by_element(_unknowns_per_cell(domain, frequency), edges)
    cells = sum_by_element(np.ones(domain.shape), edges)
    fewest = np.minimum(for_waves + _SPARE_MODES[modes.ndim], cells)
    return bool((modes >= fewest).all())


def choose_layers(domain: Domain) -> int:
    """The default number of oversampling layers."""
    return 2 if len(domain.shape) == 3 else 3


def _unknowns_per_cell(domain: Domain, frequency: float) -> Floats:
    """The unknowns that each cell needs. A cell that is too slow for the grid still holds only one."""
    unknowns = _UNKNOWNS_PER_MODE[len(domain.shape)] * modes_per_cell(domain, frequency)
    return np.asarray(np.minimum(unknowns, 1.0))


def _edges(domain: Domain, elements: Index) -> tuple[list[int], ...]:
    return tuple(map(element_edges, domain.shape, elements))
