"""The medium: κ and ρ on a grid, and what happens at its sides."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid, grid_identity, grid_of, on_cells
from cem_pipeline.model.units import is_stated, size_in
from cem_pipeline.support.arrays import Floats, Sides
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.fingerprint import fingerprint

BOUNDARIES = ("rigid", "free", "absorbing")
MASSES = ("consistent", "lumped", "blended")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Medium:
    """The coefficients of κ⁻¹ v̇ + ∇p = 0, ρ ṗ + ∇·v = f. The wave speed is √(κ/ρ).

    `kappa` and `rho` are numbers, arrays or DataArrays. Without `grid`, the coordinates of a DataArray are
    taken as the cell centres. `boundary` maps sides such as "y_min" to "rigid" (the default), "free" or
    "absorbing". `mass` is "consistent", "lumped", or "blended", whose waves have the right speed to fourth order.
    """

    kappa: Floats
    rho: Floats
    grid: Grid
    mass: str
    _length_unit: ClassVar[str | None] = None  # set on a medium whose file states it

    def __init__(
        self,
        kappa: ArrayLike,
        rho: ArrayLike = 1.0,
        *,
        grid: Grid | None = None,
        boundary: Mapping[str, str] | None = None,
        mass: str = "consistent",
    ) -> None:
        grid = grid or _find_grid(kappa=kappa, rho=rho)
        sides = {f"{axis}_{end}": "rigid" for axis in grid.dims for end in ("min", "max")}
        for side, kind in (boundary or {}).items():
            sides[checks.one_of("side", side, list(sides))] = checks.one_of("boundary", kind, BOUNDARIES)
        object.__setattr__(self, "kappa", _positive_field("kappa", kappa, grid))
        object.__setattr__(self, "rho", _positive_field("rho", rho, grid))
        object.__setattr__(self, "grid", grid)
        object.__setattr__(self, "mass", checks.one_of("mass", mass, MASSES))
        object.__setattr__(self, "_boundary", sides)

    @classmethod
    def from_velocity(
        cls,
        velocity: ArrayLike,
        density: ArrayLike = 1.0,
        *,
        grid: Grid | None = None,
        boundary: Mapping[str, str] | None = None,
        mass: str = "consistent",
    ) -> "Medium":
        """An acoustic medium: κ = 1/density and ρ = 1/(density · velocity²)."""
        grid = grid or _find_grid(velocity=velocity, density=density)
        _check_stated_units(velocity)
        kappa = 1 / _positive_field("density", density, grid)
        rho = kappa / _positive_field("velocity", velocity, grid) ** 2
        return cls(kappa, rho, grid=grid, boundary=boundary, mass=mass)

    @property
    def boundary(self) -> Mapping[str, str]:
        """The kind of every side."""
        return MappingProxyType(vars(self)["_boundary"])

    @property
    def speed(self) -> Floats:
        """√(κ/ρ) in each cell."""
        return np.sqrt(self.kappa / self.rho)

    def __repr__(self) -> str:
        cells = ", ".join(f"{axis}: {n}" for axis, n in zip(self.grid.dims, self.grid.shape, strict=True))
        ranges = (f"{field.min():.3g} to {field.max():.3g}" for field in (self.kappa, self.rho))
        return "<Medium ({}), kappa {}, rho {}>".format(cells, *ranges)


def medium_fingerprint(medium: Medium) -> str:
    return fingerprint(grid_identity(medium.grid), medium.kappa, medium.rho, dict(medium.boundary), medium.mass)


def sides_of_kind(boundary: Mapping[str, str], dims: tuple[str, ...], kind: str) -> Sides:
    return tuple((boundary[f"{axis}_min"] == kind, boundary[f"{axis}_max"] == kind) for axis in dims)


def _find_grid(**fields: ArrayLike) -> Grid:
    for name, field in fields.items():
        if isinstance(field, xr.DataArray) and field.ndim:
            return grid_of(name, field)
    raise InputError(f"pass a grid, or give {' or '.join(fields)} as a DataArray with coordinates")


def _check_stated_units(velocity: ArrayLike) -> None:
    """Numbers are taken as they are, so a velocity must be stated in the unit of its own coordinates."""
    if not isinstance(velocity, xr.DataArray):
        return
    unit = str(velocity.attrs.get("units", "")).strip()
    length = re.split("[/ .]", unit)[0]
    for axis in velocity.dims:
        other = str(velocity[axis].attrs.get("units", "")).strip()
        if not (is_stated(unit) and is_stated(other)) or length == other:
            continue
        size = size_in(length, "m") or size_in(unit, "m/s")  # any unit of time will do: mm/µs goes with mm
        if size is None or size != size_in(other, "m"):
            raise InputError(
                f"the velocity is in {unit}, but its coordinates along {axis} are in {other}; "
                'convert one of them, and update its attrs["units"]'
            )


def _positive_field(name: str, values: ArrayLike, grid: Grid) -> Floats:
    field = on_cells(name, values, grid)
    if (faulty := field <= 0).any():
        raise InputError(f"{name} must be positive, but {checks.first_fault(field, faulty, grid.dims)}")
    return field
