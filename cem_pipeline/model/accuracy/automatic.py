"""Choosing elements, modes and layers from the highest frequency. docs/method.md gives the evidence."""

import math

import numpy as np

from cem_pipeline.model.accuracy.estimates import BasisEstimate
from cem_pipeline.model.accuracy.paths import Paths
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.resolution import (
    along_free_sides,
    channels_by_element,
    element_edges,
    mode_demand,
    modes_per_cell,
    sum_by_element,
)
from cem_pipeline.support.arrays import Index, Ints

# By the number of axes.
_UNKNOWNS_PER_MODE = {1: 3.0, 2: 2.75, 3: 3.0}
_SPARE_MODES = {1: 2, 2: 4, 3: 5}
_AIMED_MODES = {1: 6, 2: 24, 3: 12}  # for waves, few elements with many modes beat many with few
_ELEMENT_CELLS = {1: (8, 400), 2: (8, 40), 3: (4, 8)}  # along an axis; the offline cost climbs beyond
_IN_A_PAD = {1: 1.0, 2: 1.2, 3: 1.6}  # waves fade there within less than a wavelength
_FEWEST_ELEMENTS = 3
_UNDER_A_FREE_SIDE = 1.75  # there a trace is the small slope of a wave, which converges more slowly than the wave
_UNEVEN = 1.2
_AIMED_ERROR = 0.015
_MOST_UNKNOWNS_PER_CELL = 0.7


def needed_frequency(
    domain: Domain, paths: list[Paths], least: float, elements: Index | None = None
) -> tuple[float, bool]:
    """The frequency, from `least` up, whose choices keep these waves accurate, and whether one was found."""
    frequency = least or max(float(each.emission.shares @ each.emission.frequencies) for each in paths)
    while True:
        counts = elements or choose_elements(domain, frequency, None)
        modes = choose_modes(domain, counts, frequency)
        error = BasisEstimate(domain, tuple(map(element_edges, domain.shape, counts)), modes).error(paths)
        if error <= _AIMED_ERROR or modes.sum() > _MOST_UNKNOWNS_PER_CELL * math.prod(domain.shape):
            return frequency, error <= _AIMED_ERROR
        frequency = float(f"{frequency * np.clip((error / _AIMED_ERROR) ** 0.2, 1.04, 1.5):.3g}")


def choose_elements(domain: Domain, frequency: float, modes: float | None) -> Index:
    """Nearly cubic elements, of the size at which `modes` each are enough on average."""
    axes = len(domain.shape)
    wanted = _AIMED_MODES[axes] if modes is None else max(modes - _SPARE_MODES[axes], modes / 2)
    needs = np.minimum(_UNKNOWNS_PER_MODE[axes] * modes_per_cell(domain, frequency), 1.0)
    counts = _counts(domain, wanted / needs.mean(), modes)
    if modes is None:  # an element costs with the square of its modes, so the slow ones set the size
        sums = sum_by_element(needs, tuple(map(element_edges, domain.shape, counts)))
        if (unevenness := np.average(sums, weights=sums) / sums.mean()) > _UNEVEN:
            counts = _counts(domain, wanted / needs.mean() / unevenness, modes)
    return counts


def _counts(domain: Domain, cells_in_each: float, modes: float | None) -> Index:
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
    axes, edges = len(elements), tuple(map(element_edges, domain.shape, elements))
    # A cell that is too slow for the grid still holds only one unknown.
    waves = sum_by_element(np.minimum(_UNKNOWNS_PER_MODE[axes] * modes_per_cell(domain, frequency), 1.0), edges)
    inside = np.pad(np.ones(domain.medium.grid.shape), domain.padding)
    waves = waves * np.where(sum_by_element(1 - inside, edges), _IN_A_PAD[axes], 1.0)
    channels = channels_by_element(domain.kappa, edges)
    modes = np.ceil(waves * mode_demand(domain.kappa, edges, channels)) + _SPARE_MODES[axes] + 2 * channels
    modes = np.ceil(np.where(along_free_sides(domain, elements), _UNDER_A_FREE_SIDE, 1.0) * modes)
    return np.asarray(np.minimum(modes, sum_by_element(np.ones(domain.shape), edges)), int)


def resolves(domain: Domain, modes: Ints, frequency: float) -> bool:
    """Whether these are at least the modes that every release has chosen for a frequency."""
    axes, edges = modes.ndim, tuple(map(element_edges, domain.shape, modes.shape))
    waves = sum_by_element(np.minimum(_UNKNOWNS_PER_MODE[axes] * modes_per_cell(domain, frequency), 1.0), edges)
    return bool((modes >= np.minimum(waves + _SPARE_MODES[axes], sum_by_element(np.ones(domain.shape), edges))).all())


def choose_layers(domain: Domain) -> int:
    return 2 if len(domain.shape) == 3 else 3
