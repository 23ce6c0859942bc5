"""Choosing elements and layers from the highest frequency, and projecting the modes that their spectra will give."""

import math

import numpy as np

from cem_pipeline.model.accuracy.arrivals import Arrivals
from cem_pipeline.model.accuracy.basis_estimate import BasisEstimate
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.resolution import (
    CUTOFF,
    MODES_PER_CHANNEL,
    PORE_CONTRAST,
    Edges,
    cells_by_element,
    closed_box_modes,
    count_channels,
    element_edges,
    element_frequencies,
    fast_for_waves,
    mean_by_element,
    measure_elements,
    modes_by_element,
    modes_per_cell,
    sampled_elements,
    unit_ball,
)
from cem_pipeline.model.solid import Solid
from cem_pipeline.support.arrays import Floats, Index, Ints

# These tables have an entry each for 1D, 2D and 3D.
_WAVELENGTHS = {1: 2.0, 2: 2.0, 3: 1.2}  # the shortest ones, across an element
_WIDEST = {1: 400, 2: 96, 3: 32}  # cells along an axis, with face modes
_WIDEST_WITH_ALL_FACES = {1: 400, 2: 40, 3: 8}  # a patch's cost climbs beyond
_NARROWEST = {1: 8, 2: 8, 3: 4}
_UNKNOWNS_PER_MODE = {1: 3.0, 2: 2.75, 3: 3.0}  # that a given number of modes must provide for each normal mode
_SPARE_MODES = {1: 2, 2: 4, 3: 5}  # that it must provide beyond those

_SOLID_MODES = {"in-plane": 1.4, "sh": 1.0}  # over those of the slowest wave alone
_SOLID_WAVELENGTHS = {"in-plane": 1.3, "sh": 1.6}  # across an element, which then has about as many as a fluid's
_FEWEST_ELEMENTS = 3  # along an axis
_SLOWEST = 4.0  # times the median cell's modes; what a cell has beyond that does not narrow the elements
_UNEVEN = 1.2  # elements shrink if that of a typical unknown has more than this many times the mean modes
_FACE_MODES = 2.0  # for each of the modes that an element has on a cross-section
_HIGH_PASS = 1.2  # the factor by which the band rises where pores or free boundaries suppress the long waves
_SOLID_HIGH_PASS = 1.2  # a force's velocity lies higher in the band than its wavelet, and a moment's higher still

_AIMED_ERROR = 0.015
_MOST_UNKNOWNS_PER_CELL = 0.7  # beyond this a basis is hardly smaller than the fine grid
# The search for a frequency takes the error to fall with its fifth power, and bounds each step.
_GROWTH_EXPONENT = 0.2
_LEAST_GROWTH = 1.04
_MOST_GROWTH = 1.5


def band_top(domain: Domain, frequency: float) -> float:
    """The frequency to build for, if the sources reach the given one.

    Pores and free boundaries reflect or cancel the long waves. What arrives then lies higher in the band, where a basis
    is less accurate.
    """
    if domain.is_solid:
        return frequency * _SOLID_HIGH_PASS
    speeds = np.sqrt(domain.sample.kappa / domain.sample.rho)
    has_pores = PORE_CONTRAST * speeds.min() < np.median(speeds)
    return frequency * _HIGH_PASS if has_pores or np.any(domain.free) else frequency


def needed_frequency(
    domain: Domain, arrivals: list[Arrivals], least: float, elements: Index | None = None
) -> tuple[float, bool]:
    """The frequency, from `least` up, whose choices keep these waves accurate, and whether one was found."""
    frequency = least or max(each.emission.mean_frequency for each in arrivals)
    while True:
        counts = elements or choose_elements(domain, frequency, has_face_modes=True)
        is_raised = np.any(domain.free) or domain.is_solid  # the arrivals show why
        built_for = band_top(domain, frequency) if is_raised else frequency
        modes = projected_modes(domain, counts, built_for)
        edges = _edges(domain, counts)
        gaps = element_frequencies(CUTOFF * built_for, edges, domain.padding, domain.free, domain.is_solid)
        error = BasisEstimate(domain, edges, modes, gaps).error(arrivals)
        if error <= _AIMED_ERROR:
            return frequency, True
        if modes.sum() > _MOST_UNKNOWNS_PER_CELL * math.prod(domain.shape):
            return frequency, False
        growth = np.clip((error / _AIMED_ERROR) ** _GROWTH_EXPONENT, _LEAST_GROWTH, _MOST_GROWTH)
        frequency = float(f"{frequency * growth:.3g}")  # rounded to three digits


def choose_elements(domain: Domain, frequency: float, has_face_modes: bool) -> Index:
    """Nearly cubic elements, about as wide as the shortest wavelength."""
    axes = len(domain.shape)
    density = modes_per_cell(domain, frequency)
    density = np.minimum(density, _SLOWEST * np.median(density))
    wavelengths = _SOLID_WAVELENGTHS[domain.medium.waves] if isinstance(domain.medium, Solid) else _WAVELENGTHS[axes]
    cells_in_each = unit_ball(axes) * wavelengths**axes / density.mean()
    counts = _element_counts(domain, cells_in_each, _NARROWEST[axes], has_face_modes)
    # An element's cost grows with the square of its modes, so the slow ones set the size.
    means = mean_by_element(domain, density, _edges(domain, counts))
    unevenness = np.average(means, weights=means) / means.mean()
    if unevenness > _UNEVEN:
        counts = _element_counts(domain, cells_in_each / unevenness, _NARROWEST[axes], has_face_modes)
    return counts


def elements_for_modes(domain: Domain, frequency: float, modes: int, has_face_modes: bool) -> Index:
    """Nearly cubic elements, of the size at which `modes` each are enough on average."""
    axes = len(domain.shape)
    for_waves = max(modes - _SPARE_MODES[axes], modes / 2)
    needs = np.minimum(_UNKNOWNS_PER_MODE[axes] * modes_per_cell(domain, frequency), 1.0)
    return _element_counts(domain, for_waves / needs.mean(), math.ceil(modes ** (1 / axes)), has_face_modes)


def _element_counts(domain: Domain, cells_in_each: float, narrowest: int, has_face_modes: bool) -> Index:
    """The number of elements along each axis, for cubes of about `cells_in_each` cells."""
    axes = len(domain.shape)
    side = (math.prod(domain.spacing) * cells_in_each) ** (1 / axes)
    widest = _WIDEST[axes] if has_face_modes else _WIDEST_WITH_ALL_FACES[axes]
    counts = []
    for cells, step in zip(domain.shape, domain.spacing, strict=True):
        count = max(round(cells * step / side), math.ceil(cells / widest), _FEWEST_ELEMENTS)
        counts.append(max(min(count, cells // narrowest), 1))
    return tuple(counts)


def projected_modes(domain: Domain, elements: Index, frequency: float) -> Ints:
    """About how many modes each element has below the cutoff, by Weyl's law and with those of its fast channels."""
    axes = len(elements)
    edges = _edges(domain, elements)
    rises = element_frequencies(1.0, edges, domain.padding, domain.free, domain.is_solid)
    for_waves = closed_box_modes(modes_by_element(domain, edges, CUTOFF * frequency) * rises**axes, axes)
    if isinstance(domain.medium, Solid):
        modes = np.maximum(np.round(for_waves * _SOLID_MODES[domain.medium.waves]), axes + 1)
    else:
        for_channels = MODES_PER_CHANNEL * measure_elements(domain, edges, count_channels)
        modes = np.maximum(np.round(for_waves + for_channels), axes + 1)
    return np.asarray(np.minimum(modes, cells_by_element(edges)), int)


def projected_face_modes(modes: Ints) -> int:
    """About how many face modes a face has, if the elements have these modes."""
    across: float = modes.mean() ** (1 / modes.ndim)
    return math.ceil(_FACE_MODES * across ** (modes.ndim - 1))


def resolves(domain: Domain, modes: Ints, frequency: float) -> bool:
    """Whether each element has the modes that the releases which counted them in advance chose for a frequency."""
    edges = _edges(domain, modes.shape)
    for_waves: Floats = modes_by_element(domain, edges, frequency, _UNKNOWNS_PER_MODE[modes.ndim])
    fewest = np.minimum(for_waves + _SPARE_MODES[modes.ndim], cells_by_element(edges))
    return bool((modes >= fewest * (1 - 1e-12)).all())


def choose_layers(domain: Domain, elements: Index, frequency: float | None) -> int:
    """The default number of oversampling layers. `frequency` is None unless the spectra choose the modes."""
    if len(elements) == 3:
        return 2
    if frequency is None:
        return 3
    width = float((np.ceil(np.divide(domain.shape, elements)) * domain.spacing).max())
    each = sampled_elements(domain, _edges(domain, elements))
    has_fast_cells = any(fast_for_waves(kappa, rho, frequency, width).any() for kappa, rho in each)
    return 3 if has_fast_cells else 2


def _edges(domain: Domain, elements: Index) -> Edges:
    return tuple(map(element_edges, domain.shape, elements))
