"""Waves that the grid or the basis cannot carry."""

import math
from collections.abc import Iterator

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.model.accuracy.automatic import needed_frequency
from cem_pipeline.model.accuracy.estimates import BasisEstimate, grid_error
from cem_pipeline.model.accuracy.paths import Paths
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.positions import describe_point
from cem_pipeline.model.resolution import modes_per_cell, sum_by_element
from cem_pipeline.model.shapes import Gaussian, Point
from cem_pipeline.model.survey import Survey, frequency_band
from cem_pipeline.online.surveys.judging.sources import HARMFUL_JUMP
from cem_pipeline.online.surveys.problem import Problem
from cem_pipeline.support.arrays import Ints

_PROMISED = 0.03
_AIMED = 0.02  # by a remedy
_REFINEMENTS = (1.25, 1.5, 2, 3, 4, 6, 8)
_CELLS_PER_WAVELENGTH = 5.0
# Bases that fall 2% short of this gave errors of 2%, and those that fall 11% short gave 10%.
_FEWEST_UNKNOWNS_PER_MODE = 2.0
_FEWEST_SPARE_MODES = 2
_TOLERATED_SHORTFALL = 0.04
_FEWEST_FOR_STANDARD = 20.0  # unknowns per mode. In Example 2, 10 gave errors of 13% and 40 gave 3%
_NARROW = 1.5  # in distances between unknowns. A wider Gaussian has under 5% beyond what they resolve


def judge_resolution(problem: Problem, survey: Survey, paths: list[Paths], of_grid: float) -> Iterator[str | None]:
    """`of_grid` is the grid's estimated error."""
    domain, band, of_basis = problem.domain, frequency_band(survey.shots), 0.0
    if top := band.top if band else _typical_top(paths):
        yield from (_coarse_cells(domain, top), _odd_units(domain, top) if band else None)
    if problem.manifest is not None:
        coarse, is_standard = problem.manifest.coarse, problem.scheme == "standard"
        estimate = BasisEstimate(domain, coarse.edges, coarse.modes)
        plain = [
            _few_modes(domain, coarse, band.top) if band else None,
            _few_for_standard(domain, problem.dimension, band.top) if band and is_standard else None,
            _abrupt_and_narrow(domain, problem.dimension, survey),
        ]
        yield from (*plain, _merged_channels(estimate.channels, coarse))
        of_basis = estimate.error(paths)
        if _is_to_blame(of_basis, of_grid) and not (any(plain) or is_standard):
            yield _small_basis(domain, paths, estimate, of_basis)
    if _is_to_blame(of_grid, of_basis):
        yield _dispersion(domain.medium, paths, of_grid)


def _is_to_blame(error: float, other: float) -> bool:
    return error > _PROMISED or (error >= other and math.hypot(error, other) > _PROMISED)


def _typical_top(paths: list[Paths]) -> float:
    """For sources whose wavelets jump, and so have no top: the frequency below which most of the energy lies."""
    sent = [each.emission for each in paths if each.emission.kind == "source"]
    return max((float(each.frequencies[np.searchsorted(np.cumsum(each.shares), 0.9)]) for each in sent), default=0.0)


def _dispersion(medium: Medium, paths: list[Paths], error: float) -> str:
    def after(refinement: float) -> float:
        return grid_error(paths, medium.grid, "blended", refinement)

    changes = ['mass = "blended"'] * (medium.mass != "blended")
    refinement = next((each for each in (1,) * len(changes) + _REFINEMENTS if after(each) <= _AIMED), None)
    if refinement is None:
        remedy = "Smooth the source or the initial data, whose finest scales no grid carries"
    else:
        cells = " × ".join(str(math.ceil(refinement * count)) for count in medium.grid.shape)
        changes += [f"{cells} cells at the same extent"] * (refinement > 1)
        remedy = f"With {' and '.join(changes)} it would be {after(refinement):.1%}"
    return (
        f"the grid's own error is estimated at {error:.1%}, because its waves run at slightly wrong speeds, and "
        f"--check cannot see that. {remedy}"
    )


def _small_basis(domain: Domain, paths: list[Paths], estimate: BasisEstimate, error: float) -> str:
    worst = max(paths, key=lambda each: estimate.error([each]))
    kind, (frequency, is_enough) = worst.emission.kind, needed_frequency(domain, paths, 0.0)
    if kind == "source":
        cause = f"the basis is too small for a run this long: it may be about {error:.1%} off the fine grid"
    else:
        cause = (
            f"the basis loses about {estimate.lost_share(worst):.1%} of the {kind}, and may be about {error:.1%} off "
            "the fine grid"
        )
    remedy = f"Rebuild with max_frequency = {frequency:.3g} and without modes, or use" if is_enough else "Use"
    return f'{cause}. {remedy} scheme = "fine"'


def _coarse_cells(domain: Domain, top: float) -> str | None:
    cells = domain.medium.speed / (top * max(domain.spacing))
    if (least := float(cells.min())) >= _CELLS_PER_WAVELENGTH:
        return None
    grid, slowest = domain.medium.grid, np.unravel_index(cells.argmin(), cells.shape)
    place = describe_point([grid.centres(axis)[i] for axis, i in zip(grid.dims, slowest, strict=True)], grid)
    return (
        f"the fine grid has only {least:.2g} cells per wavelength at the wavelet's top frequency {top:.3g} where the "
        f"speed is {domain.medium.speed[slowest]:.3g}, as at {place}. "
        f"{100 * np.mean(cells < _CELLS_PER_WAVELENGTH):.3g}% of the medium has fewer than {_CELLS_PER_WAVELENGTH:g}, "
        "and there the estimate of the grid's error fails. "
        "Check the units. Else raise cells in [grid] at the same extent, or lower the frequency, by a factor of "
        f"{_CELLS_PER_WAVELENGTH / least:.3g} or more"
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
    abrupt = {w for w in {shot.wavelet for shot in survey.shots} if w is not None and w._is_abrupt(HARMFUL_JUMP)}
    shapes = [shape for shot in survey.shots if shot.wavelet in abrupt for shape in shot.shape]
    least = _NARROW * (math.prod(domain.shape) * math.prod(domain.spacing) / unknowns) ** (1 / len(domain.shape))
    if not any(isinstance(shape, Point) or (isinstance(shape, Gaussian) and shape.width < least) for shape in shapes):
        return None
    return (
        "a wavelet starts or stops with a jump, so its narrow source sends out waves too short for the basis. Give "
        f"the wavelet a longer delay or a taper, or use a Gaussian of width {least:.2g} or more"
    )


def _merged_channels(channels: Ints, coarse: CoarseGrid) -> str | None:
    if not (short := channels > coarse.modes).any():
        return None
    return (
        f"{short.sum()} elements hold more separate high-contrast channels than they have modes, so the error may "
        f"grow with the contrast. Rebuild with modes = {channels.max() + 1}, or with max_frequency and without modes"
    )


def _odd_units(domain: Domain, top: float) -> str | None:
    wavelength, size = float(domain.medium.speed.min()) / top, max(domain.medium.grid.extent)
    if wavelength < 5 * size:
        return None
    return (
        f"the shortest wavelength, {wavelength:.3g}, dwarfs the domain, {size:.3g}. "
        f"Check the unit of the wavelet's frequency, which reaches {top:.3g}. "
        "If the grid is in km and the velocity in m/s, correct spacing or scale"
    )
