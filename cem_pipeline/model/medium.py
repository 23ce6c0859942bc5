"""The medium: κ and ρ on a grid, and its boundary conditions."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.cell_values import require_positive, volume_on_cells
from cem_pipeline.model.coefficients import Coefficients
from cem_pipeline.model.grid import Grid, grid_identity, grid_of
from cem_pipeline.model.units import is_stated, size_in
from cem_pipeline.model.volume import Volume
from cem_pipeline.support.arrays import Floats, Sides
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.fingerprint import fingerprint

BOUNDARIES = ("rigid", "free", "absorbing")
MASSES = ("consistent", "lumped", "blended")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Medium:
    """An acoustic medium: the coefficients of κ⁻¹ v̇ + ∇p = 0, ρ ṗ + ∇·v = f, and the boundary conditions.

    The wave speed is √(κ/ρ). Any consistent units will do, and none are converted. To give a velocity and a density
    instead, use `Medium.from_velocity`.

    The values are copied, with one exception: a memory map, or a lazily opened or Dask-backed array, of more than 2²²
    cells is read in parts whenever they are needed. It must then stay as it is, and a part that has changed is refused.

    Parameters
    ----------
    kappa : float, array_like or xarray.DataArray
        κ, which is 1/density: one positive number, or one per cell in the grid's shape. The axes of a DataArray may be
        in any order.
    rho : float, array_like or xarray.DataArray, default 1.0
        ρ, which is the compressibility 1/(density · velocity²) and not the density. It takes the same forms as `kappa`.
    grid : Grid, optional
        The fine grid. If it is left out, `kappa` or `rho` must be a DataArray, whose evenly spaced, ascending
        coordinates are taken as the cell centres.
    boundary : mapping of str to str, optional
        The condition on each boundary, by names such as "x_min" and "z_max": "rigid" (zero normal velocity), "free"
        (zero pressure) or "absorbing". A boundary that is left out is rigid.
    mass : {"consistent", "lumped", "blended"}, default "consistent"
        The velocity's mass matrix. "consistent" is the paper's, and "lumped" gives staggered finite differences.
        "blended" is their mean, whose waves have the right speed to fourth order.

    Attributes
    ----------
    kappa, rho : numpy.ndarray
        The coefficients, as read-only arrays of the grid's shape. A large medium loads them on first use.
    grid : Grid
        The fine grid.
    mass : str
        The kind of mass matrix.

    Raises
    ------
    InputError
        If a coefficient is not finite and positive or does not fit the grid, no grid can be found, or a boundary,
        condition or mass is unknown.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> grid = cem.Grid({"y": 40, "x": 40}, extent=1.0)
    >>> medium = cem.Medium(cem.channels(grid.shape), grid=grid, boundary={"y_min": "free"})
    >>> medium
    <Medium (y: 40, x: 40), kappa 1 to 100, rho 1 to 1>
    >>> dict(medium.boundary)
    {'y_min': 'free', 'y_max': 'rigid', 'x_min': 'rigid', 'x_max': 'rigid'}
    """

    kappa: Floats
    rho: Floats
    grid: Grid
    mass: str
    _coefficients: ClassVar[Coefficients]  # set on each medium. Unlike kappa and rho, it loads nothing
    _is_fluid: ClassVar[bool] = True
    _length_unit: ClassVar[str | None] = None  # set on a medium whose file states it
    _other_unit: ClassVar[str | None] = None  # that of its file, if the grid is then known not to be in metres

    def __init__(
        self,
        kappa: ArrayLike,
        rho: ArrayLike = 1.0,
        *,
        grid: Grid | None = None,
        boundary: Mapping[str, str] | None = None,
        mass: str = "consistent",
    ) -> None:
        grid = grid or find_grid(kappa=kappa, rho=rho)
        conditions = boundary_conditions(boundary or {}, grid)
        coefficients = Coefficients(volume_on_cells("kappa", kappa, grid), volume_on_cells("rho", rho, grid))
        require_positive("kappa", coefficients.kappa, coefficients.summary.kappa, grid.dims)
        require_positive("rho", coefficients.rho, coefficients.summary.rho, grid.dims)
        self._set(coefficients, grid, conditions, mass)

    def _set(self, coefficients: Coefficients, grid: Grid, conditions: dict[str, str], mass: str) -> None:
        object.__setattr__(self, "grid", grid)
        object.__setattr__(self, "mass", checks.one_of("mass", mass, MASSES))
        object.__setattr__(self, "_boundary", conditions)
        object.__setattr__(self, "_coefficients", coefficients)

    if not TYPE_CHECKING:  # a type checker would take any name for an attribute

        def __getattr__(self, name: str) -> Floats:
            if name not in ("kappa", "rho"):
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return getattr(self._coefficients, name).hold()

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
        """Make a medium from its velocity and density, as κ = 1/density and ρ = 1/(density · velocity²).

        Parameters
        ----------
        velocity : float, array_like or xarray.DataArray
            The wave speed, in the grid's unit of length per unit of time: one positive number, or one per cell in the
            grid's shape. The axes of a DataArray may be in any order.
        density : float, array_like or xarray.DataArray, default 1.0
            The mass density, in any consistent unit. It takes the same forms as `velocity`.
        grid : Grid, optional
            The fine grid. If it is left out, `velocity` or `density` must be a DataArray, whose evenly spaced,
            ascending coordinates are taken as the cell centres.
        boundary : mapping of str to str, optional
            The condition on each boundary, by names such as "z_min": "rigid" (the default), "free" or "absorbing".
        mass : {"consistent", "lumped", "blended"}, default "consistent"
            The velocity's mass matrix, as for `Medium`.

        Returns
        -------
        Medium
            The medium whose `speed` is `velocity`.

        Raises
        ------
        InputError
            If `velocity` is a DataArray whose "units" attribute disagrees with that of its coordinates, and for the
            same faults as `Medium`.

        Examples
        --------
        >>> import cem_pipeline as cem
        >>> grid = cem.Grid({"z": 50, "x": 100}, spacing=10.0)
        >>> cem.Medium.from_velocity(1500.0, density=1000.0, grid=grid, boundary={"z_min": "free"})
        <Medium (z: 50, x: 100), kappa 0.001 to 0.001, rho 4.44e-10 to 4.44e-10>
        """
        if not cls._is_fluid:
            raise InputError("one velocity describes a fluid; use Medium.from_velocity, or give a Solid vp and vs")
        grid = grid or find_grid(velocity=velocity, density=density)
        check_stated_units(velocity)
        kappa = _positive_field("density", density, grid).map(lambda part: 1 / part)
        rho = kappa.map(lambda part, speed: part / speed**2, _positive_field("velocity", velocity, grid))
        return cls(kappa, rho, grid=grid, boundary=boundary, mass=mass)

    @property
    def boundary(self) -> Mapping[str, str]:
        """The condition on every boundary, as a read-only mapping from names such as "x_min"."""
        return MappingProxyType(vars(self)["_boundary"])

    @property
    def speed(self) -> Floats:
        """The wave speed √(κ/ρ), as an array of the grid's shape, in the grid's unit of length per unit of time."""
        return np.sqrt(self.kappa / self.rho)

    @property
    def _volumes(self) -> dict[str, Volume]:
        """The fields that define it, which stores and results keep."""
        return {"kappa": self._coefficients.kappa, "rho": self._coefficients.rho}

    @property
    def _digests(self) -> tuple[object, ...]:
        """What stands for those fields in a fingerprint."""
        return self._coefficients.summary.digests

    def _pad_speed(self, axis: int, end: int) -> float:
        """The speed for which the pad beyond a boundary is made."""
        return self._coefficients.pad_speed(axis, end)

    def __repr__(self) -> str:
        cells = ", ".join(f"{axis}: {n}" for axis, n in zip(self.grid.dims, self.grid.shape, strict=True))
        summary = self._coefficients.summary
        kappa = "{:.3g} to {:.3g}".format(*summary.kappa)
        rho = "{:.3g} to {:.3g}".format(*summary.rho)
        return f"<Medium ({cells}), kappa {kappa}, rho {rho}>"


def medium_with(coefficients: Coefficients, grid: Grid, boundary: Mapping[str, str], mass: str) -> Medium:
    """A medium of coefficients that have been checked, and so are not read."""
    medium = object.__new__(Medium)
    medium._set(coefficients, grid, boundary_conditions(boundary, grid), mass)
    return medium


def medium_fingerprint(medium: Medium) -> str:
    return fingerprint(grid_identity(medium.grid), *medium._digests, dict(medium.boundary), medium.mass)


def sides_of_kind(boundary: Mapping[str, str], dims: tuple[str, ...], kind: str) -> Sides:
    """Flag, for each axis, whether its lower and its upper boundary have the condition `kind`."""
    return tuple((boundary[f"{axis}_min"] == kind, boundary[f"{axis}_max"] == kind) for axis in dims)


def boundary_conditions(given: Mapping[str, str], grid: Grid, default: str = "rigid") -> dict[str, str]:
    """Check the given conditions, and give every other boundary the default."""
    conditions = {f"{axis}_{end}": default for axis in grid.dims for end in ("min", "max")}
    for name, condition in given.items():
        checks.one_of("boundary", condition, BOUNDARIES)
        checks.one_of("side", name, list(conditions))
        conditions[name] = condition
    return conditions


def find_grid(**fields: ArrayLike) -> Grid:
    """Return the grid of the first field that is a DataArray."""
    for name, field in fields.items():
        if isinstance(field, xr.DataArray) and field.ndim:
            return grid_of(name, field)
    raise InputError(f"pass a grid, or give {' or '.join(fields)} as a DataArray with coordinates")


def check_stated_units(velocity: ArrayLike | None) -> None:
    """Numbers are taken as they are, so a velocity must be stated in the unit of its own coordinates."""
    if not isinstance(velocity, xr.DataArray):
        return
    unit = str(velocity.attrs.get("units", "")).strip()
    length_unit = re.split("[/ .]", unit)[0]
    for axis in velocity.dims:
        axis_unit = str(velocity[axis].attrs.get("units", "")).strip()
        if not (is_stated(unit) and is_stated(axis_unit)) or length_unit == axis_unit:
            continue
        size = size_in(length_unit, "m") or size_in(unit, "m/s")  # any unit of time will do: mm/µs goes with mm
        if size is None or size != size_in(axis_unit, "m"):
            raise InputError(
                f"the velocity is in {unit}, but its coordinates along {axis} are in {axis_unit}; "
                'convert one of them, and update its attrs["units"]'
            )


def _positive_field(name: str, values: ArrayLike, grid: Grid) -> Volume:
    field = volume_on_cells(name, values, grid)
    require_positive(name, field, field.extremes, grid.dims)
    return field
