"""Warnings about waves that the grid, the basis or the sides cannot carry."""

import math
import warnings

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.model.domain import Domain, pad_medium
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.resolution import channels_by_element, modes_per_cell, sum_by_element
from cem_pipeline.model.shapes import Gaussian, Point
from cem_pipeline.model.survey import Survey, frequency_band
from cem_pipeline.online.surveys.problem import Problem
from cem_pipeline.support.errors import AccuracyWarning

_CELLS_PER_WAVELENGTH = 5.0
# Bases that fall 2% short of this gave errors of 2%, and those that fall 11% short gave 10%.
_FEWEST_UNKNOWNS_PER_MODE = 2.0
_FEWEST_SPARE_MODES = 2
_TOLERATED_SHORTFALL = 0.04
_FEWEST_FOR_STANDARD = 20.0  # unknowns per mode. In Example 2, 10 gave errors of 13% and 40 gave 3%
_HARMFUL_JUMP = 0.03  # of a wavelet's peak. With a point source, traces are off by about half the jump
_NARROW = 1.5  # in distances between unknowns. A wider Gaussian has under 5% beyond what they resolve


def warn_about_resolution(problem: Problem, survey: Survey) -> None:
    domain = problem.domain
    found = [_on_a_free_side(domain.medium, survey)]
    if band := frequency_band(survey.shots):
        found += [_coarse_cells(domain, band.top), _thin_pads(domain, band.lowest_peak), _odd_units(domain, band.top)]
    if problem.manifest is not None:
        found.append(_few_modes(domain, problem.manifest.coarse, band.top) if band else None)
        found.append(
            _few_for_standard(domain, problem.dimension, band.top) if band and problem.scheme == "standard" else None
        )
        found.append(_abrupt_and_narrow(domain, problem.dimension, survey))
        found.append(_merged_channels(domain, problem.manifest.coarse))
    for message in filter(None, found):
        warnings.warn(message, AccuracyWarning, stacklevel=2)


def _coarse_cells(domain: Domain, top: float) -> str | None:
    cells = domain.medium.speed / (top * max(domain.spacing))
    if (least := float(cells.min())) >= _CELLS_PER_WAVELENGTH:
        return None
    return (
        f"the fine grid has only {least:.2g} cells per wavelength at the wavelet's top frequency {top:.3g}, and "
        f"{100 * np.mean(cells < _CELLS_PER_WAVELENGTH):.3g}% of it has fewer than {_CELLS_PER_WAVELENGTH:g}, so no "
        f"accuracy can be promised. Raise cells in [grid] at the same extent, or lower the frequency, by a factor "
        f"of {_CELLS_PER_WAVELENGTH / least:.3g}; --check measures the error against this grid"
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


def _few_for_standard(domain: Domain, unknowns: int, top: float) -> str | None:
    if unknowns >= (need := float(np.minimum(_FEWEST_FOR_STANDARD * modes_per_cell(domain, top), 1.0).sum())):
        return None
    return (
        f"the standard scheme needs about {need:,.0f} unknowns to carry frequency {top:.3g} over many periods, and "
        f'the basis has {unknowns:,}. scheme = "enriched" needs about a tenth as many'
    )


def _abrupt_and_narrow(domain: Domain, unknowns: int, survey: Survey) -> str | None:
    """A jump excites every mode that the source's shape holds, so then only the shape limits the band."""
    abrupt = {w for w in {shot.wavelet for shot in survey.shots} if w is not None and w._is_abrupt(_HARMFUL_JUMP)}
    shapes = [shape for shot in survey.shots if shot.wavelet in abrupt for shape in shot.shape]
    least = _NARROW * (math.prod(domain.shape) * math.prod(domain.spacing) / unknowns) ** (1 / len(domain.shape))
    if not any(isinstance(shape, Point) or (isinstance(shape, Gaussian) and shape.width < least) for shape in shapes):
        return None
    return (
        "a wavelet starts or stops with a jump, so its narrow source sends out waves too short for the basis. Give "
        f"the wavelet a longer delay or a taper, or use a Gaussian of width {least:.2g} or more"
    )


def _on_a_free_side(medium: Medium, survey: Survey) -> str | None:
    points = [shape.at for shot in survey.shots for shape in shot.shape if isinstance(shape, Point)]
    points += [survey.recording.receivers.at] if survey.recording.receivers else []
    for axis, step in zip(medium.grid.dims, medium.grid.spacing, strict=True):
        coordinates = np.array([value for at in points for value in at[axis]])
        for end, side in zip(("min", "max"), medium.grid.faces(axis)[[0, -1]], strict=True):
            if medium.boundary[f"{axis}_{end}"] == "free" and (np.abs(coordinates - side) < 1e-6 * step).any():
                return (
                    f"a point source or a receiver lies on the free side at {axis} = {side:g}, where the pressure "
                    "is zero, so its traces are zero. Move it into the medium"
                )
    return None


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
