"""The domain that is computed on: the user's medium, with a pad outside each absorbing boundary."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from cem_pipeline.model.coefficients import sampling_stride
from cem_pipeline.model.medium import Medium, sides_of_kind
from cem_pipeline.model.methods import Absorber
from cem_pipeline.model.solid import Solid
from cem_pipeline.support.arrays import Floats, Index, Ints, Mask, Sides, Window

Padding: TypeAlias = tuple[tuple[int, int], ...]  # cells added below and above along each axis

_FEWEST_CELLS = 8
_UNKNOWN_FREQUENCY_SHARE = 1 / 3  # of the domain's least extent, is the width of a pad if no frequency is known
_WIDEST = 2.0  # times the domain's largest extent
_SPONGE_WAVELENGTHS = 1.5
_SPONGE_STRENGTH = 7.0
# A PML with σ = σ₀ c d²/width returns exp(−4 σ₀ width/3L) of a wave that runs along it for the length L.
_GRAZING = 3.6  # σ₀ width/L, for an echo under 1%
_LEAST_STRENGTH = 15.0
_RESOLVED_IN_WAVELENGTHS = 60.0  # a basis resolves σ₀ ≤ 60 (width/λ)³, with λ the peak wavelength
_RESOLVED_IN_CELLS = 0.04  # the grid resolves σ₀ ≤ 0.04 (width/h)³

# A solid's damping layer has σ = σ₀ c dᵖ/width, and is measured in the peak wavelength λ of the fastest wave.
_LAYER_STRENGTH = 9.0
_LAYER_POWER = 3
_WIDEST_LAYER = 4.0  # times the domain's largest extent
_LAYER_WAVELENGTHS = 1.5
_LAYER_FRESNEL = 1.5  # the width over √(λL), which keeps a wave that runs along it for the length L out of the layer
_GUIDED_PATH = 3.0  # times the length of a plate, is the L of a wave that bounces between its faces


class Sample(NamedTuple):
    """The coefficients on a lattice of cells. It is enough for projections and for choosing settings."""

    places: tuple[Ints, ...]  # for each axis, the numbers of the cells on the padded grid
    kappa: Floats
    rho: Floats


@dataclass(frozen=True, eq=False)
class Domain:
    medium: Medium
    padding: Padding
    peak_frequency: float | None = None  # for which the pads were chosen, if that is known

    @property
    def shape(self) -> Index:
        return padded_shape(self.medium.grid.shape, self.padding)

    @property
    def spacing(self) -> tuple[float, ...]:
        return self.medium.grid.spacing

    @property
    def free(self) -> Sides:
        return sides_of_kind(self.medium.boundary, self.medium.grid.dims, "free")

    @cached_property
    def kappa(self) -> Floats:
        return np.pad(self.medium.kappa, self.padding, mode="edge")

    @cached_property
    def rho(self) -> Floats:
        return np.pad(self.medium.rho, self.padding, mode="edge")

    def cells(self, window: Window) -> tuple[Floats, Floats]:
        """κ and ρ on a window of the padded grid. Of a large medium, only the blocks under it are read."""
        in_medium, padded = window_with_pads(window, self.medium.grid.shape, self.padding)
        coefficients = self.medium._coefficients
        return coefficients.kappa.read_cached(in_medium)[padded], coefficients.rho.read_cached(in_medium)[padded]

    def fields(self, window: Window) -> dict[str, Floats]:
        """The fields that define the medium, likewise."""
        in_medium, padded = window_with_pads(window, self.medium.grid.shape, self.padding)
        return {name: volume.read_cached(in_medium)[padded] for name, volume in self.medium._volumes.items()}

    @property
    def everywhere(self) -> Window:
        return tuple(slice(0, cells) for cells in self.shape)

    @cached_property
    def sample(self) -> Sample:
        """Every cell of the padded grid, or evenly spaced ones if it is large."""
        # The cells are among those of the medium's own lattice, which is read once whatever the pads.
        lattice = self.medium._coefficients.lattice
        step = lattice.stride
        steps = math.ceil(sampling_stride(self.shape) / step)
        places = []
        nearest = []  # the cell of the medium for each place
        for padded, (low_pad, _), cells in zip(self.shape, self.padding, self.medium.grid.shape, strict=True):
            first = (low_pad + step // 2) % step + steps // 2 * step
            places.append(np.arange(min(first, padded - 1), padded, steps * step))
            nearest.append(np.clip(places[-1] - low_pad, 0, cells - 1))
        in_lattice = np.ix_(*lattice.locate(tuple(nearest)))
        return Sample(tuple(places), lattice.kappa[in_lattice], lattice.rho[in_lattice])

    @property
    def is_solid(self) -> bool:
        return isinstance(self.medium, Solid)

    @property
    def is_damped(self) -> bool:
        return any(map(any, self.padding))

    @cached_property
    def rates(self) -> list[Floats]:
        """σ on the cells along each axis. It is zero in a pad's first cell, which a point can reach."""
        profile = self._layer_profile if self.is_solid else self._pml_profile
        return [
            np.concatenate([profile(axis, 0)[::-1], np.zeros(cells), profile(axis, 1)])
            for axis, cells in enumerate(self.medium.grid.shape)
        ]

    def is_inside(self, window: Window) -> Mask:
        """Which cells of a window are the medium's own."""
        places = np.mgrid[window]
        inside = [(own.start <= along) & (along < own.stop) for along, own in zip(places, self.interior(), strict=True)]
        return np.asarray(np.all(inside, axis=0))

    def damping(self, window: Window) -> Floats:
        """The σ of a solid's damping layer, in which s²M becomes (s + σ)²M."""
        return np.add.outer(*(rates[cells] for rates, cells in zip(self.rates, window, strict=True)))

    def _layer_profile(self, axis: int, end: int) -> Floats:
        cells = self.padding[axis][end]
        depths = np.arange(cells) / max(cells, 1)
        scale = self.medium._pad_speed(axis, end) / (max(cells, 1) * self.spacing[axis])
        return np.asarray(_LAYER_STRENGTH * scale * depths**_LAYER_POWER)

    def _pml_profile(self, axis: int, end: int) -> Floats:
        cells = self.padding[axis][end]
        if not cells:
            return np.zeros(0)
        step = self.spacing[axis]
        needed = max(_GRAZING * _boundary_length(self.medium, axis) / (cells * step), _LEAST_STRENGTH)
        strength = min(needed, _RESOLVED_IN_CELLS * cells**3)
        profile = np.arange(cells) ** 2.0
        speed = self.medium._coefficients.pad_speed(axis, end)
        return np.asarray(strength * speed * profile / (3 * step * profile.sum()))

    @cached_property
    def sponge(self) -> Floats:
        """The sponge's σ = 7 c d²/width, as (*cells, axis).

        Each component of the velocity is damped by its own σ, and the pressure by their sum.
        Sparing the component along a pad halves what it reflects of oblique waves.
        """
        profiles = []
        for (low, high), cells, step in zip(self.padding, self.medium.grid.shape, self.spacing, strict=True):
            below = _sponge_profile(low, step)[::-1]
            profiles.append(np.concatenate([below, np.zeros(cells), _sponge_profile(high, step)]))
        speed = np.sqrt(self.kappa / self.rho)
        return np.stack([_SPONGE_STRENGTH * speed * profile for profile in np.ix_(*profiles)], axis=-1)

    def with_pads_folded(self, values: Floats) -> Floats:
        """Add the pads' values, as (row, *cells), to those of the cells at the boundary, which the pads continue."""
        for axis, ((low, _), cells) in enumerate(zip(self.padding, self.medium.grid.shape, strict=True)):
            values = np.add.reduceat(values, np.append(0, low + np.arange(1, cells)), axis + 1)
        return values

    def interior(self, face_axis: int | None = None) -> Window:
        """The user's cells, or the user's faces along an axis, within the padded grid."""
        window = []
        for axis, cells in enumerate(self.medium.grid.shape):
            first = self.padding[axis][0]
            count = cells + 1 if axis == face_axis else cells
            window.append(slice(first, first + count))
        return tuple(window)


def padded_shape(shape: Index, padding: Padding) -> Index:
    return tuple(cells + sum(pad) for cells, pad in zip(shape, padding, strict=True))


def window_with_pads(window: Window, shape: Index, padding: Padding) -> tuple[Window, tuple[Ints, ...]]:
    """The cells of the medium that a window of the padded grid needs, and the index that continues them into pads."""
    nearest = []  # for each axis, the nearest cell of the medium to each cell of the window
    for along, (low_pad, _), count in zip(window, padding, shape, strict=True):
        nearest.append(np.clip(np.arange(along.start, along.stop) - low_pad, 0, count - 1))
    in_medium = tuple(slice(int(along[0]), int(along[-1]) + 1) for along in nearest)
    return in_medium, np.ix_(*(along - along[0] for along in nearest))


def pad_medium(medium: Medium, peak_frequency: float | None, absorber: Absorber = Absorber.PML) -> Domain:
    """Add pads that absorb waves of this frequency and above. Without one, their width follows the domain's size."""
    padding = []
    for axis, is_absorbing in enumerate(sides_of_kind(medium.boundary, medium.grid.dims, "absorbing")):
        cells = [_pad_cells(medium, axis, end, peak_frequency, absorber) if is_absorbing[end] else 0 for end in (0, 1)]
        padding.append((cells[0], cells[1]))
    return Domain(medium, tuple(padding), peak_frequency)


def _pad_cells(medium: Medium, axis: int, end: int, peak_frequency: float | None, absorber: Absorber) -> int:
    grid = medium.grid
    length = _boundary_length(medium, axis)
    speed = medium._pad_speed(axis, end)
    if isinstance(medium, Solid):
        wavelength = speed / peak_frequency if peak_frequency else _UNKNOWN_FREQUENCY_SHARE * min(grid.extent)
        if not any(sides_of_kind(medium.boundary, grid.dims, "absorbing")[1 - axis]):
            length = max(length, _GUIDED_PATH * grid.extent[axis])
        width = max(_LAYER_WAVELENGTHS * wavelength, _LAYER_FRESNEL * math.sqrt(wavelength * length))
        return max(math.ceil(min(width, _WIDEST_LAYER * max(grid.extent)) / grid.spacing[axis]), _FEWEST_CELLS)
    if not peak_frequency:
        width = _UNKNOWN_FREQUENCY_SHARE * min(grid.extent)
    elif absorber is Absorber.SPONGE:
        width = _SPONGE_WAVELENGTHS * speed / peak_frequency
    else:
        width = _resolving_width(length, speed / peak_frequency, _RESOLVED_IN_WAVELENGTHS)
    width = min(width, _WIDEST * max(grid.extent))
    if absorber is Absorber.PML:
        width = max(width, _resolving_width(length, grid.spacing[axis], _RESOLVED_IN_CELLS))
    return max(math.ceil(width / grid.spacing[axis] - 1e-6), _FEWEST_CELLS)


def _sponge_profile(cells: int, step: float) -> Floats:
    """d²/width at the cell centres of a pad."""
    count = max(cells, 1)
    return np.asarray(((np.arange(cells) + 0.5) / count) ** 2 / (count * step))


def _resolving_width(length: float, unit: float, resolved: float) -> float:
    """The least width of a PML that resolves the strength which a boundary of this length needs."""
    for_grazing = (_GRAZING * length / unit / resolved) ** (1 / 4)
    for_least_strength = (_LEAST_STRENGTH / resolved) ** (1 / 3)
    return float(unit * max(for_grazing, for_least_strength))


def _boundary_length(medium: Medium, axis: int) -> float:
    return math.hypot(*np.delete(medium.grid.extent, axis))
