"""Warnings about waves that the grid, the basis or the absorbing sides cannot carry."""

import warnings

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.errors import AccuracyWarning
from cem_pipeline.model.domain import Domain, pad_medium
from cem_pipeline.model.resolution import channels_by_element, modes_per_cell, sum_by_element
from cem_pipeline.model.survey import Survey, frequency_band
from cem_pipeline.online.scheme import Scheme

_CELLS_PER_WAVELENGTH = 5.0
# Bases that fall 2% short of this gave errors of 2%, and those that fall 11% short gave 10%.
_FEWEST_UNKNOWNS_PER_MODE = 2.0
_FEWEST_SPARE_MODES = 2
_TOLERATED_SHORTFALL = 0.04


def warn_about_resolution(scheme: Scheme, survey: Survey) -> None:
    domain, found = scheme.domain, []
    if band := frequency_band(survey.shots):
        found += [_coarse_cells(domain, band.top), _thin_pads(domain, band.lowest_peak), _odd_units(domain, band.top)]
    if scheme.manifest is not None:
        found.append(_few_modes(domain, scheme.manifest.coarse, band.top) if band else None)
        found.append(_merged_channels(domain, scheme.manifest.coarse))
    for message in filter(None, found):
        warnings.warn(message, AccuracyWarning, stacklevel=2)


def _coarse_cells(domain: Domain, top: float) -> str | None:
    cells = domain.medium.speed / (top * max(domain.spacing))
    if (least := float(cells.min())) >= _CELLS_PER_WAVELENGTH:
        return None
    return (
        f"the fine grid has only {least:.2g} cells per wavelength at the wavelet's top frequency {top:.3g}, and "
        f"{100 * np.mean(cells < _CELLS_PER_WAVELENGTH):.2g}% of it has fewer than {_CELLS_PER_WAVELENGTH:g}, so no "
        f"accuracy can be promised. Raise cells in [grid], or lower the frequency, by a factor of "
        f"{_CELLS_PER_WAVELENGTH / least:.2g}; --check measures the error against this grid"
    )


def _few_modes(domain: Domain, coarse: CoarseGrid, top: float) -> str | None:
    waves = sum_by_element(np.minimum(_FEWEST_UNKNOWNS_PER_MODE * modes_per_cell(domain, top), 1.0), coarse.edges)
    need = np.minimum(waves + _FEWEST_SPARE_MODES, sum_by_element(np.ones(domain.shape), coarse.edges))
    if np.maximum(need - coarse.modes, 0).sum() <= _TOLERATED_SHORTFALL * need.sum():
        return None
    return (
        f"the basis cannot resolve a wavelet that reaches frequency {top:.3g}: {np.mean(need > coarse.modes):.0%} "
        "of its elements have too few modes. "
        f"Lower the frequency, or rebuild with max_frequency = {top:.3g} and without modes"
    )


def _merged_channels(domain: Domain, coarse: CoarseGrid) -> str | None:
    channels = channels_by_element(domain.kappa, coarse.edges)
    if not (short := channels > coarse.modes).any():
        return None
    return (
        f"{short.sum()} elements hold more separate high-contrast channels than they have modes, so the error may "
        f"grow with the contrast. Rebuild with modes = {channels.max() + 1}, or with max_frequency and without modes"
    )


def _thin_pads(domain: Domain, lowest_peak: float) -> str | None:
    if not (np.array(domain.padding) < 0.6 * np.array(pad_medium(domain.medium, lowest_peak).padding)).any():
        return None
    return (
        f"the absorbing sides are too thin for a wavelet that peaks at frequency {lowest_peak:.3g}, and will reflect "
        "some of it. Rebuild with that shot in the workflow, or with a lower max_frequency"
    )


def _odd_units(domain: Domain, top: float) -> str | None:
    wavelength, size = float(domain.medium.speed.min()) / top, max(domain.medium.grid.extent)
    if wavelength < 5 * size:
        return None
    return (
        f"the shortest wavelength, {wavelength:.3g}, dwarfs the domain, {size:.3g}. "
        "If the grid is in km and the velocity in m/s, correct spacing or scale"
    )
