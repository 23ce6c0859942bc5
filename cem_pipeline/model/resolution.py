"""How many unknowns a medium needs at a frequency."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from cem_pipeline.model.domain import Domain
from cem_pipeline.support.arrays import Floats, Index, Ints, Mask, Window

HIGH_CONTRAST = 30.0
_SCATTERING = 1.4  # waves scatter off channels into shorter scales, which take this many times the modes


def modes_per_cell(domain: Domain, frequency: float) -> Floats:
    """Weyl's law: each cell's share of the medium's normal modes below a frequency."""
    axes = len(domain.shape)
    unit_ball = math.pi ** (axes / 2) / math.gamma(axes / 2 + 1)
    return np.asarray(unit_ball * math.prod(domain.spacing) * (frequency**2 * domain.rho / domain.kappa) ** (axes / 2))


def element_edges(cells: int, elements: int) -> list[int]:
    """The first cell of each element along one axis, and the end of the last."""
    return [i * cells // elements for i in range(elements + 1)]


def sum_by_element(per_cell: Floats, edges: tuple[list[int], ...]) -> Floats:
    for axis, starts in enumerate(edges):
        per_cell = np.add.reduceat(per_cell, starts[:-1], axis)
    return per_cell


def along_free_sides(domain: Domain, elements: Index) -> Mask:
    found = np.zeros(elements, bool)
    for axis, sides in enumerate(domain.free):
        np.moveaxis(found, axis, 0)[-np.flatnonzero(sides)] = True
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
    slow = [np.mean(kappa[window] < HIGH_CONTRAST * kappa[window].min()) for window in _windows(edges)]
    return np.where(channels, np.maximum(_SCATTERING, 1 / np.reshape(slow, channels.shape)), 1.0)


def _windows(edges: tuple[list[int], ...]) -> Iterator[Window]:
    return itertools.product(*([slice(*pair) for pair in itertools.pairwise(starts)] for starts in edges))


def _channels(kappa: Floats) -> int:
    most, barrier = 0, float(kappa.min())
    while (cores := kappa >= HIGH_CONTRAST * barrier).any():
        regions, _ = ndimage.label(kappa > barrier)
        most, barrier = max(most, np.unique(regions[cores]).size), 3 * barrier
    return most
