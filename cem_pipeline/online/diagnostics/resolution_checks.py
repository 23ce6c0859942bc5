"""Waves that the grid cannot carry, and contrasts that rounding cannot."""

import math
from collections.abc import Iterator

import numpy as np

from cem_pipeline.model.domain import Domain
from cem_pipeline.model.positions import describe_point
from cem_pipeline.model.survey import frequency_band
from cem_pipeline.online.diagnostics.estimates import Estimator, how_to_refine
from cem_pipeline.support.arrays import Floats

_CELLS_PER_WAVELENGTH = 5.0
_DWARFING = 5.0  # a wavelength of so many domains is most likely a mistake in the units
_MOST_OF_THE_ENERGY = 0.9
_MOST_SPEED_CONTRAST = 2e7  # the fine grid held 1e13 in κ or ρ alone, but not 1e8 in the speed


def check_resolution(estimator: Estimator) -> Iterator[str | None]:
    domain = estimator.outline.domain
    band = frequency_band(estimator.survey.shots)
    top = band.top if band else _typical_top(estimator)
    if top:
        yield _coarse_cells(estimator, top)
    if band:
        yield _odd_units(domain, top)
    yield from estimator.findings.warnings
    speeds = domain.medium._coefficients.summary.speed
    yield _rounding([("the speed", speeds, _MOST_SPEED_CONTRAST), *estimator.findings.contrast_limits])


def _typical_top(estimator: Estimator) -> float:
    """For sources whose wavelets jump, and so have no top: the frequency below which most of the energy lies."""
    sent = [each.emission for each in estimator.expected if each.emission.kind == "source"]
    return max((emission.quantile(_MOST_OF_THE_ENERGY) for emission in sent), default=0.0)


def _coarse_cells(estimator: Estimator, top: float) -> str | None:
    """Cells that waves do not enter, such as gas pores, need not carry them."""
    grid = estimator.outline.domain.medium.grid
    coefficients = estimator.outline.domain.medium._coefficients
    one_cell_speed = top * max(grid.spacing)  # at which a wavelength is one cell
    if coefficients.summary.speed[0] >= _CELLS_PER_WAVELENGTH * one_cell_speed:
        return None
    are_entered = estimator.impedances.are_entered
    speed = coefficients.kappa.map(
        lambda kappa, rho: np.where(are_entered(kappa, rho), np.sqrt(kappa / rho), np.inf), coefficients.rho
    )
    least_speed = speed.extremes[0]
    least = float(least_speed / one_cell_speed)
    if least >= _CELLS_PER_WAVELENGTH:
        return None
    slowest, _ = speed.find(lambda part: part == least_speed)
    _, coarse = speed.find(lambda part: part / one_cell_speed < _CELLS_PER_WAVELENGTH)
    place = describe_point([grid.centres(axis)[i] for axis, i in zip(grid.dims, slowest, strict=True)], grid)
    factor = _CELLS_PER_WAVELENGTH / least
    return (
        f"the fine grid has only {least:.2g} cells per wavelength at the wavelet's top frequency {top:.3g} where the "
        f"speed is {least_speed:.3g}, as at {place}. "
        f"{100 * coarse / speed.size:.3g}% of the medium has fewer than {_CELLS_PER_WAVELENGTH:g}, "
        "and there the estimate of the grid's error fails. "
        f"Check the units. Else lower the frequency or the size of the cells by a factor of {factor:.3g} or more. "
        f"{how_to_refine(math.ceil(factor))}"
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
