"""Waves that the grid or the basis cannot carry, and contrasts that rounding cannot."""

import math
from collections.abc import Iterator
from functools import singledispatch

import numpy as np

from cem_pipeline.model.accuracy.estimates import grid_error
from cem_pipeline.model.accuracy.paths import Paths
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.positions import describe_point
from cem_pipeline.model.survey import Survey, frequency_band
from cem_pipeline.online.diagnostics.basis_checks import SpaceFindings, check_basis, is_to_blame
from cem_pipeline.online.spaces.outline import Outline
from cem_pipeline.support.arrays import Floats

_AIMED = 0.02  # by a remedy
_REFINEMENTS = (1.25, 1.5, 2, 3, 4, 6, 8)
_CELLS_PER_WAVELENGTH = 5.0
_DWARFING = 5.0  # a wavelength of so many domains is most likely a mistake in the units
_MOST_OF_THE_ENERGY = 0.9
_MOST_SPEED_CONTRAST = 2e7  # the fine grid held 1e13 in κ or ρ alone, but not 1e8 in the speed


@singledispatch
def check_space(outline: Outline, survey: Survey, paths: list[Paths], of_grid: float) -> SpaceFindings:
    """What a space adds to the grid's own error, which is `of_grid`. The fine grid adds nothing."""
    return SpaceFindings([], 0.0, [])


check_space.register(check_basis)


def check_resolution(outline: Outline, survey: Survey, paths: list[Paths], of_grid: float) -> Iterator[str | None]:
    """`of_grid` is the grid's estimated error."""
    domain = outline.domain
    band = frequency_band(survey.shots)
    top = band.top if band else _typical_top(paths)
    if top:
        yield _coarse_cells(domain, top)
    if band:
        yield _odd_units(domain, top)
    findings = check_space(outline, survey, paths, of_grid)
    yield from findings.warnings
    if is_to_blame(of_grid, findings.error):
        yield _dispersion(domain.medium, paths, of_grid)
    speeds = domain.medium._coefficients.summary.speed
    yield _rounding([("the speed", speeds, _MOST_SPEED_CONTRAST), *findings.contrast_limits])


def _typical_top(paths: list[Paths]) -> float:
    """For sources whose wavelets jump, and so have no top: the frequency below which most of the energy lies."""
    sent = [each.emission for each in paths if each.emission.kind == "source"]
    tops = [each.frequencies[np.searchsorted(np.cumsum(each.shares), _MOST_OF_THE_ENERGY)] for each in sent]
    return float(max(tops, default=0.0))


def _dispersion(medium: Medium, paths: list[Paths], error: float) -> str:
    cause = (
        f"the grid's own error is estimated at {error:.1%}, because its waves run at slightly wrong speeds, and "
        "--check cannot see that."
    )
    is_blended = medium.mass == "blended"
    for refinement in _REFINEMENTS if is_blended else (1, *_REFINEMENTS):
        remaining = grid_error(paths, medium.grid, "blended", refinement)
        if remaining > _AIMED:
            continue
        changes = [] if is_blended else ['mass = "blended"']
        if refinement > 1:
            cells = " × ".join(str(math.ceil(refinement * count)) for count in medium.grid.shape)
            changes.append(f"{cells} cells at the same extent")
        return f"{cause} With {' and '.join(changes)} it would be {remaining:.1%}"
    return f"{cause} Smooth the source or the initial data, whose finest scales no grid carries"


def _coarse_cells(domain: Domain, top: float) -> str | None:
    coefficients = domain.medium._coefficients
    least_speed = coefficients.summary.speed[0]
    one_cell_speed = top * max(domain.spacing)  # at which a wavelength is one cell
    least = float(least_speed / one_cell_speed)
    if least >= _CELLS_PER_WAVELENGTH:
        return None
    grid = domain.medium.grid
    speed = coefficients.speed
    slowest, _ = speed.find(lambda part: part == least_speed)
    _, coarse = speed.find(lambda part: part / one_cell_speed < _CELLS_PER_WAVELENGTH)
    place = describe_point([grid.centres(axis)[i] for axis, i in zip(grid.dims, slowest, strict=True)], grid)
    return (
        f"the fine grid has only {least:.2g} cells per wavelength at the wavelet's top frequency {top:.3g} where the "
        f"speed is {least_speed:.3g}, as at {place}. "
        f"{100 * coarse / speed.size:.3g}% of the medium has fewer than {_CELLS_PER_WAVELENGTH:g}, "
        "and there the estimate of the grid's error fails. "
        "Check the units. Else raise cells in [grid] at the same extent, or lower the frequency, by a factor of "
        f"{_CELLS_PER_WAVELENGTH / least:.3g} or more"
    )


def _odd_units(domain: Domain, top: float) -> str | None:
    wavelength = float(domain.medium._coefficients.summary.speed[0]) / top
    size = max(domain.medium.grid.extent)
    if wavelength < _DWARFING * size:
        return None
    return (
        f"the shortest wavelength, {wavelength:.3g}, dwarfs the domain, {size:.3g}. "
        f"Check the unit of the wavelet's frequency, which reaches {top:.3g}. "
        "If the grid is in km and the velocity in m/s, correct spacing or scale"
    )


def _rounding(limits: list[tuple[str, Floats, float]]) -> str | None:
    for name, values, most in limits:
        contrast = np.max(values) / np.min(values)
        if contrast > most:
            return (
                f"rounding may swamp the wave, because {name} has a contrast of {contrast:.2g}. Clip the extreme "
                "values of κ and ρ to contrasts of 1e6, where cells already act as walls or as perfect channels"
            )
    return None
