"""How many modes a medium has below a frequency, and which of its cells are fast."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import scipy  # which imports ndimage on first use, so most workers never do

from cem_pipeline.model.domain import Domain, Padding
from cem_pipeline.support.arrays import Floats, Index, Ints, Mask, Sides

Edges: TypeAlias = tuple[list[int], ...]  # for each axis, the first cell of each element and the end of the last

CUTOFF = 1.35  # an element keeps its modes up to this multiple of the highest frequency
# The eigenvalue of a mode at the cutoff. With it, the part of the weight that follows ρ is about as heavy as the
# paper's weight would be, in a uniform element one wavelength wide.
CUTOFF_EIGENVALUE = 30.0
HIGH_CONTRAST = 30.0  # of κ and of the squared speed, between a channel and its surroundings
PORE_CONTRAST = 3.0  # a cell is a pore if the typical speed around it is this many times its own
MODES_PER_CHANNEL = 2  # that each separate channel takes in an element
# The factors by which the frequency rises in elements at open boundaries. Just under a free boundary a trace is a
# wave's slope, which is far weaker than the wave. In a pad a wave decays as well as turns. Modes are cheap in 1D.
_AT_FREE_BOUNDARY = {1: 4.0, 2: 1.7, 3: 1.4}  # by dimension
_IN_PAD = {1: 4.0, 2: 1.2, 3: 1.15}
_SOLID_AT_FREE_BOUNDARY = 1.15  # where the Rayleigh wave holds most of a trace
_SOLID_IN_PAD = 1.0
_WEYL_BOUNDARY = 0.7  # a closed box has the modes that Weyl's law gives a box this many half wavelengths wider
_BARRIER_STEP = 3  # the ratio between the levels of κ at which separate channels are counted


def element_edges(cells: int, elements: int) -> list[int]:
    """The first cell of each element along one axis, and the end of the last."""
    return [i * cells // elements for i in range(elements + 1)]


def cells_by_element(edges: Edges) -> Ints:
    return np.asarray(math.prod(np.ix_(*map(np.diff, edges))))


def sum_by_element(per_cell: Floats, edges: Edges) -> Floats:
    for axis, starts in enumerate(edges):
        per_cell = np.add.reduceat(per_cell, starts[:-1], axis)
    return per_cell


def mean_by_element(domain: Domain, per_sample: Floats, edges: Edges) -> Floats:
    """Each element's mean of a quantity that is given on the domain's sample."""
    for axis, (starts, stops) in enumerate(_sampled_spans(domain, edges)):
        sums = np.add.reduceat(np.moveaxis(per_sample, axis, -1), starts, -1)
        per_sample = np.moveaxis(sums / (stops - starts), -1, axis)
    return per_sample


def sampled_elements(domain: Domain, edges: Edges) -> Iterator[tuple[Floats, Floats]]:
    """κ and ρ on the sampled cells of each element, in C order."""
    slices = [list(map(slice, starts, stops)) for starts, stops in _sampled_spans(domain, edges)]
    for window in itertools.product(*slices):
        yield domain.sample.kappa[window], domain.sample.rho[window]


def measure_elements(domain: Domain, edges: Edges, measure: Callable[[Floats, Floats], float]) -> Floats:
    """A function of each element's sampled κ and ρ."""
    values = list(itertools.starmap(measure, sampled_elements(domain, edges)))
    return np.reshape(values, [len(starts) - 1 for starts in edges])


def _sampled_spans(domain: Domain, edges: Edges) -> Iterator[tuple[Ints, Ints]]:
    """For each axis, where each element starts and stops in the sample. One that has no sample takes the next."""
    for places, along in zip(domain.sample.places, edges, strict=True):
        bounds = np.searchsorted(places, along)
        starts = np.minimum(bounds[:-1], len(places) - 1)
        yield starts, np.maximum(bounds[1:], starts + 1)


def unit_ball(axes: int) -> float:
    return float(math.pi ** (axes / 2) / math.gamma(axes / 2 + 1))


def modes_per_cell(domain: Domain, frequency: float) -> Floats:
    """Weyl's law: each sampled cell's share of the medium's normal modes below a frequency."""
    axes = len(domain.shape)
    squared_wavenumbers = frequency**2 * domain.sample.rho / domain.sample.kappa  # in cycles
    return np.asarray(unit_ball(axes) * math.prod(domain.spacing) * squared_wavenumbers ** (axes / 2))


def modes_by_element(domain: Domain, edges: Edges, frequency: float, multiple: float = 1.0) -> Floats:
    """A multiple of each element's share of those modes. A cell that is too slow for the grid still holds only one."""
    per_cell = np.minimum(multiple * modes_per_cell(domain, frequency), 1.0)
    return np.asarray(mean_by_element(domain, per_cell, edges) * cells_by_element(edges))


def closed_box_modes(in_volume: Floats, axes: int) -> Floats:
    """The modes of a closed cube, from those that Weyl's law gives its volume. Its boundary adds some."""
    orthant = unit_ball(axes) / 2**axes
    half_wavelengths = (in_volume / orthant) ** (1 / axes)
    return np.asarray(orthant * (half_wavelengths + _WEYL_BOUNDARY) ** axes)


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


def element_frequencies(frequency: float, edges: Edges, padding: Padding, free: Sides, is_solid: bool) -> Floats:
    """The frequency for which each element and its faces choose their modes. It is higher at open boundaries."""
    in_pad = _SOLID_IN_PAD if is_solid else _IN_PAD[len(edges)]
    at_free = _SOLID_AT_FREE_BOUNDARY if is_solid else _AT_FREE_BOUNDARY[len(edges)]
    by_axis = []
    for along, (low_pad, high_pad), (low_is_free, high_is_free) in zip(edges, padding, free, strict=True):
        starts = np.array(along[:-1])
        stops = np.array(along[1:])
        is_in_pad = (starts < low_pad) | (stops > along[-1] - high_pad)
        is_at_free = (starts == 0) & low_is_free | (stops == along[-1]) & high_is_free
        by_axis.append(np.select([is_at_free, is_in_pad], [at_free, in_pad], 1.0))
    return np.asarray(frequency * functools.reduce(np.maximum.outer, by_axis))


def element_speed(kappa: Floats, rho: Floats) -> float:
    """The speed of a uniform element that has as many modes as this one."""
    return float(np.mean((rho / kappa) ** (kappa.ndim / 2)) ** (-1 / kappa.ndim))


def fast_for_waves(kappa: Floats, rho: Floats, frequency: float, width: float) -> Mask:
    """The cells that are far faster than their element, and in which even the shortest wave is far longer than it."""
    ordinary_speed = max(frequency * width, element_speed(kappa, rho))
    return np.asarray(kappa / rho > HIGH_CONTRAST * ordinary_speed**2)


def in_channels(kappa: Floats, rho: Floats) -> Mask:
    """The cells of an element that are far more conductive than some other, and far faster than that one.

    The solid around a pore is not among them, because waves are no slower in the pore.
    """
    least = kappa.argmin()
    is_conductive = kappa >= HIGH_CONTRAST * kappa.flat[least]
    return np.asarray(is_conductive & (kappa / rho >= HIGH_CONTRAST * kappa.flat[least] / rho.flat[least]))


def count_channels(kappa: Floats, rho: Floats) -> int:
    """The most fast channels that any level of κ, taken as a barrier, separates in an element."""
    most = 0
    barrier = float(kappa.min())
    is_fast = in_channels(kappa, rho)
    while (cores := is_fast & (kappa >= HIGH_CONTRAST * barrier)).any():
        regions, _ = scipy.ndimage.label(kappa > barrier)
        most = max(most, np.unique(regions[cores]).size)
        barrier *= _BARRIER_STEP
    return most
