"""Choosing elements, modes and layers from the highest frequency. docs/method.md gives the evidence."""

import math

import numpy as np

from cem_pipeline.basis.coarse_grid import element_edges
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.resolution import channels_by_element, modes_per_cell, sum_by_element
from cem_pipeline.support.arrays import Index, Ints

# By the number of axes.
_UNKNOWNS_PER_MODE = {1: 3.0, 2: 2.75, 3: 3.0}
_SPARE_MODES = {1: 2, 2: 4, 3: 5}
_AIMED_MODES = {1: 6, 2: 24, 3: 12}  # for waves, few elements with many modes beat many with few
_ELEMENT_CELLS = {1: (8, 400), 2: (8, 40), 3: (4, 8)}  # along an axis; the offline cost climbs beyond
_FEWEST_ELEMENTS = 3
_SCATTERING = 1.4


def choose_elements(domain: Domain, frequency: float, modes: float | None) -> Index:
    """Nearly cubic elements, of the size at which `modes` each are enough on average."""
    axes = len(domain.shape)
    wanted = _AIMED_MODES[axes] if modes is None else max(modes - _SPARE_MODES[axes], modes / 2)
    need = float(np.minimum(_UNKNOWNS_PER_MODE[axes] * modes_per_cell(domain, frequency), 1.0).mean())
    side = (math.prod(domain.spacing) * wanted / need) ** (1 / axes)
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
    channels = channels_by_element(domain.kappa, edges)
    # Waves scatter off channels into shorter scales than their wavelength.
    modes = np.ceil(np.where(channels, _SCATTERING * waves, waves)) + _SPARE_MODES[axes] + 2 * channels
    return np.asarray(np.minimum(modes, sum_by_element(np.ones(domain.shape), edges)), int)


def choose_layers(domain: Domain) -> int:
    return 2 if len(domain.shape) == 3 else 3
