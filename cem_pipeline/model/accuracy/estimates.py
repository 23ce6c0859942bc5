"""The relative error of a survey's traces that the grid causes, and that a basis adds.

Both run each frequency at a slightly wrong speed, so the error grows with the time that it travels.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from cem_pipeline.model.accuracy.paths import Paths
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.resolution import (
    along_free_sides,
    channels_by_element,
    mode_demand,
    modes_per_cell,
    sum_by_element,
)
from cem_pipeline.support.arrays import Floats, Ints

# A cell's mass falls by this times sin²(kh/2).
_LIGHTENING = {"consistent": 2 / 3, "blended": 1 / 3, "lumped": 0.0}
_LOST_ABOVE = 0.85  # of an element's own frequency
_SKIMMING = 3.5  # times the root of δ is the error of a wave's slope, for a shallow line
_QUANTILES = np.linspace(0.01, 0.99, 50)


def grid_error(paths: list[Paths], grid: Grid, mass: str, refinement: float = 1.0) -> float:
    """From the exact dispersion relation, and from what a point between cell centres smooths away."""

    def gain(each: Paths) -> Floats:
        frequencies, steps = 2 * np.pi * each.emission.frequencies, np.array(grid.spacing) / refinement
        phases = np.minimum(np.abs(each.directions) * steps * each.slowness * frequencies[:, None, None], np.pi)
        sines = np.sin(phases / 2) ** 2
        found = np.sqrt(np.sum(4 * sines / (1 - _LIGHTENING[mass] * sines) / steps**2, axis=2)) / each.slowness
        lags = (found - frequencies[:, None] * np.linalg.norm(each.directions, axis=1)) * each.times
        points = [each.emission.centre] if each.emission.is_point else []
        points += [] if each.receiver is None else [each.receiver]
        between = ((np.reshape(points, (-1, len(steps))) - grid.origin) / grid.spacing - 0.5) % 1
        return np.asarray(np.exp(1j * lags - 2 * sines @ np.sum(between * (1 - between), axis=0)))

    return _overall(paths, gain)


class BasisEstimate:
    """For the enriched scheme with enough layers.

    By Weyl's law an element's J modes reach some frequency. A wave at x times that runs too fast by
    δ = (0.04/n) x⁴ (1 + (x/x₀)⁶), with n modes along an axis and x₀ = 0.8 (1 − 1/n). That is a fit to the eigenvalues
    of uniform media with one to three axes and J from 5 to 50, and is mostly within a factor of 1.5 of them.
    """

    def __init__(self, domain: Domain, edges: tuple[list[int], ...], modes: Ints) -> None:
        self._domain, self._edges, self._modes = domain, edges, modes

    @cached_property
    def channels(self) -> Ints:
        return channels_by_element(self._domain.kappa, self._edges)

    def error(self, paths: list[Paths]) -> float:
        def gain(each: Paths) -> Floats:
            frequencies = each.emission.frequencies
            x, speeding = self._speeding(frequencies)
            lags = 2 * np.pi * (frequencies * speeding.mean(axis=1))[:, None] * each.times
            roughness = np.sqrt(np.mean(2 * x**2 * speeding, axis=1)).clip(max=1.0)  # of the waves' shapes
            if self._skims_a_free_side(each):
                roughness = (_SKIMMING * np.sqrt(self._speeding(frequencies, True)[1].mean(axis=1))).clip(
                    roughness, 1.0
                )
            return np.asarray((1 - roughness[:, None]) * np.exp(1j * lags))

        return _overall(paths, gain)

    def lost_share(self, paths: Paths) -> float:
        """The root of the share of an emission's energy that lies beyond the basis."""
        x, speeding = self._speeding(paths.emission.frequencies)
        return float(np.sqrt(paths.emission.shares @ np.mean((x > _LOST_ABOVE) & (speeding > 0), axis=1)))

    def _skims_a_free_side(self, paths: Paths) -> bool:
        """Whether the source and the receiver both lie within an eighth of a wavelength of one."""
        if paths.receiver is None:
            return False
        grid, emission = self._domain.medium.grid, paths.emission
        inside = np.array([emission.centre, paths.receiver]) - grid.origin
        depths = np.stack([inside.max(axis=0), grid.extent - inside.min(axis=0)], axis=1)[np.array(self._domain.free)]
        return bool(np.any(8 * depths * paths.slowness * (emission.shares @ emission.frequencies) < 1))

    def _speeding(self, frequencies: Floats, at_free_sides: bool = False) -> tuple[Floats, Floats]:
        """x and δ, as (frequency, element), for elements in which a wave spends equal times."""
        reached, across, is_complete = self._samples[at_free_sides]
        x, knee = frequencies[:, None] / reached, np.maximum(0.8 * (1 - 1 / across), 0.3)
        return x, np.where(is_complete, 0.0, np.minimum(0.04 / across * x**4 * (1 + (x / knee) ** 6), 1.0))

    @cached_property
    def _samples(self) -> list[tuple[Floats, ...]]:
        """Of all the elements, and of those along free sides."""
        domain, axes = self._domain, len(self._edges)
        density = sum_by_element(modes_per_cell(domain, 1.0), self._edges).ravel()
        demand = mode_demand(domain.kappa, self._edges, self.channels)
        modes = np.maximum((self._modes - 2 * self.channels) / demand, 1.0).ravel()
        is_complete = (self._modes == sum_by_element(np.ones(domain.shape), self._edges)).ravel()
        reached = (modes / density) ** (1 / axes)
        order = np.argsort(reached)
        found: list[tuple[Floats, ...]] = []
        for times in (density, density * along_free_sides(domain, self._modes.shape).ravel()):
            chosen = order[np.searchsorted(np.cumsum(times[order]), _QUANTILES * times.sum())]
            found.append((reached[chosen], modes[chosen] ** (1 / axes), is_complete[chosen]))
        return found


def _overall(paths: list[Paths], gain: Callable[[Paths], Floats]) -> float:
    """`gain` is the computed wave over the true one, as (frequency, path).

    The worst emission counts, and within it the fourth-power mean over its traces, which leans to the worst.
    """
    squares: dict[int, list[float]] = {}
    for each in paths:
        squares.setdefault(id(each.emission), []).append(
            each.emission.shares @ np.abs(gain(each) - 1) ** 2 @ each.shares
        )
    return max((float(np.mean(np.square(of_one)) ** 0.25) for of_one in squares.values()), default=0.0)
