"""An elastic solid in 2D."""

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.cell_values import volume_on_cells
from cem_pipeline.model.coefficients import SPEED_PERCENTILE, Coefficients
from cem_pipeline.model.elasticity import (
    VOIGT,
    Material,
    extreme_moduli,
    is_shear_horizontal,
    normal_axis,
    voigt_matrix,
)
from cem_pipeline.model.grid import Grid, require_finite
from cem_pipeline.model.medium import Medium, boundary_conditions, check_stated_units, find_grid
from cem_pipeline.model.volume import Volume
from cem_pipeline.support.arrays import Floats, Mask
from cem_pipeline.support.errors import InputError, unknown_name
from cem_pipeline.support.fingerprint import fingerprint
from cem_pipeline.support.limits import require_memory

WAVES = ("in-plane", "sh")
_REQUIRED_ENTRIES = ("c11", "c12", "c22", "c66")
_LEAST_SPEED_RATIO = (4 / 3) ** 0.5  # of vp to vs, at which the bulk modulus vanishes
_SINGULAR = 1e-12  # a tensor's least eigenvalue, over its largest
_CELL_BYTES = 200  # while the fields are checked


class Solid(Medium):
    """An elastic solid in 2D, in plane strain: density · v̇ = ∇·σ + force · wavelet(t).

    Give `vp` and `vs`, or `stiffness`. Each field is one number, or one value per cell in the grid's shape. The axes of
    a DataArray may be in any order. Any consistent units will do, and none are converted. The values are copied.

    Parameters
    ----------
    vp, vs : float, array_like or xarray.DataArray, optional
        The speeds of the P and the S wave of an isotropic solid. SH waves need only `vs`.
    density : float, array_like or xarray.DataArray
        The mass density. A cell with 0 is a void, whose surfaces are free of traction. Its other values are ignored.
    stiffness : mapping of str to float, array_like or xarray.DataArray, optional
        The tensor of an anisotropic solid in Voigt's notation: "c11", "c12", "c22" and "c66", and optionally "c16" and
        "c26". Axis 1 is x, and axis 2 is the grid's other axis.
    angle : float, array_like or xarray.DataArray, optional
        The degrees by which `stiffness` is turned, from x toward the other axis.
    waves : {"in-plane", "sh"}, default "in-plane"
        The P and SV waves, or the shear-horizontal wave, whose motion is along the axis that the grid lacks.
    grid : Grid, optional
        The fine grid. If it is left out, a field must be a DataArray, whose coordinates are taken as the cell centres.
    boundary : mapping of str to str, optional
        The condition on each boundary, by names such as "z_min": "free" of traction, which is the default, "rigid",
        which is clamped, or "absorbing".

    Attributes
    ----------
    fields : mapping of str to numpy.ndarray
        The fields that were given, as read-only arrays of the grid's shape. All are zero in voids.
    kappa, rho : numpy.ndarray
        The modulus of each cell's slowest wave, and its density. A void has the medians of the other cells.

    Raises
    ------
    InputError
        If the grid is not 2D, a cell is a fluid or its tensor is not positive definite, or a field is missing, is not
        finite or does not fit the grid.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> grid = cem.Grid({"z": 20, "x": 40}, spacing=1e-3)
    >>> steel = cem.Solid(vp=5900.0, vs=3200.0, density=7800.0, grid=grid, boundary={"z_max": "absorbing"})
    >>> steel
    <Solid (z: 20, x: 40), in-plane waves, speeds 3.2e+03 to 5.9e+03>
    >>> steel.boundary["z_min"], steel.components
    ('free', ('z', 'x'))
    """

    _is_fluid = False
    _material: ClassVar[dict[str, Floats]]  # set on each solid
    _fastest: ClassVar[Floats]  # likewise: the speed of each cell's fastest wave, which is 0 in a void

    def __init__(
        self,
        *,
        vp: ArrayLike | None = None,
        vs: ArrayLike | None = None,
        density: ArrayLike,
        stiffness: Mapping[str, ArrayLike] | None = None,
        angle: ArrayLike | None = None,
        waves: str = "in-plane",
        grid: Grid | None = None,
        boundary: Mapping[str, str] | None = None,
    ) -> None:
        given = {"density": density, **_elastic_fields(vp, vs, stiffness, angle, waves)}
        grid = grid or find_grid(**given)
        require_2d(grid)
        require_memory(f"a solid of {grid.shape[0]} × {grid.shape[1]} cells", _CELL_BYTES * int(np.prod(grid.shape)))
        for speed in (vp, vs):
            check_stated_units(speed)
        material = {name: volume_on_cells(name, values, grid).whole() for name, values in given.items()}
        self._set_material(_checked(material, grid), grid, boundary or {})

    def _set_material(self, material: Material, grid: Grid, boundary: Mapping[str, str]) -> None:
        density = material["density"]
        is_solid = density > 0
        least, most = extreme_moduli(material)
        # The settings are chosen for the scalar medium of the slowest wave, in which a void must not look like a pore.
        filled = [Volume.of(np.where(is_solid, values, np.median(values[is_solid]))) for values in (least, density)]
        self._set(Coefficients(*filled), grid, boundary_conditions(boundary, grid, default="free"), "blended")
        for values in material.values():
            values.flags.writeable = False
        object.__setattr__(self, "_material", dict(material))
        object.__setattr__(self, "_fastest", np.sqrt(most / self.rho))

    @property
    def fields(self) -> Mapping[str, Floats]:
        """The fields by name, such as "vp", "c11" and "density"."""
        return MappingProxyType(self._material)

    @property
    def waves(self) -> str:
        """One of "in-plane" and "sh"."""
        return "sh" if is_shear_horizontal(self._material) else "in-plane"

    @property
    def components(self) -> tuple[str, ...]:
        """The axes along which it moves: those of the grid, or for SH waves the one that the grid lacks."""
        return (normal_axis(self.grid.dims),) if self.waves == "sh" else self.grid.dims

    @property
    def _volumes(self) -> dict[str, Volume]:
        return {name: Volume.of(values) for name, values in self._material.items()}

    @cached_property
    def _digests(self) -> tuple[object, ...]:
        return (fingerprint(self._material),)

    def _pad_speed(self, axis: int, end: int) -> float:
        speeds = np.moveaxis(self._fastest, axis, 0)[-end]
        return float(np.percentile(speeds[speeds > 0], SPEED_PERCENTILE)) if speeds.any() else 0.0

    def __repr__(self) -> str:
        cells = ", ".join(f"{axis}: {n}" for axis, n in zip(self.grid.dims, self.grid.shape, strict=True))
        return f"<Solid ({cells}), {self.waves} waves, speeds {self.speed.min():.3g} to {self._fastest.max():.3g}>"


def solid_with(material: Material, grid: Grid, boundary: Mapping[str, str]) -> Solid:
    """A solid of fields that have been checked."""
    solid = object.__new__(Solid)
    solid._set_material(material, grid, boundary)
    return solid


def require_2d(grid: Grid) -> None:
    axes = len(grid.dims)
    if axes != 2:
        advice = "take a slice of it" if axes > 2 else "give it a second axis"
        raise InputError(f"elastic waves are built only in 2D, and this solid is {axes}D; {advice}")


def _elastic_fields(
    vp: ArrayLike | None,
    vs: ArrayLike | None,
    stiffness: Mapping[str, ArrayLike] | None,
    angle: ArrayLike | None,
    waves: str,
) -> dict[str, ArrayLike]:
    is_sh = checks.one_of("kind of waves", waves, WAVES) == "sh"
    if stiffness is None:
        if vs is None or (vp is None and not is_sh):
            raise InputError('a solid needs vp and vs, or stiffness; with waves = "sh" it needs only vs')
        if angle is not None:
            raise InputError("angle turns a stiffness tensor, and an isotropic solid of vp and vs has no direction")
        return {"vs": vs} if is_sh or vp is None else {"vp": vp, "vs": vs}
    if vp is not None or vs is not None:
        raise InputError("give either vp and vs, or stiffness")
    if is_sh:
        raise InputError('stiffness describes the motion in the plane; waves = "sh" needs vs')
    if not isinstance(stiffness, Mapping):
        raise InputError('stiffness must be given by entry, such as {"c11": ..., "c12": ..., "c22": ..., "c66": ...}')
    for name in stiffness:
        if name not in VOIGT:
            raise InputError(f"stiffness: {unknown_name('entry', name, VOIGT)}")
    missing = [name for name in _REQUIRED_ENTRIES if name not in stiffness]
    if missing:
        raise InputError(f"stiffness lacks {' and '.join(missing)}")
    return {name: stiffness[name] for name in VOIGT if name in stiffness} | ({} if angle is None else {"angle": angle})


def _checked(given: Material, grid: Grid) -> dict[str, Floats]:
    """The fields with zeros in the voids, once every other cell is known to be a solid."""

    def refuse(faulty: Mask, values: Floats, rule: str, advice: str = "") -> None:
        if faulty.any():
            raise InputError(f"{rule}, but {checks.first_fault(values, faulty, grid.dims)}{advice}")

    density = require_finite("density", given["density"], grid.dims)
    refuse(density < 0, density, "density must be positive, or 0 in a void")
    is_solid = density > 0
    if not is_solid.any():
        raise InputError("the density is 0 everywhere, so the solid is one void")
    material = {name: require_finite(name, np.where(is_solid, given[name], 0.0), grid.dims) for name in given}
    shear = "vs" if "vs" in material else "c66"
    no_fluids = ". Fluid cells in a solid are not built; for air or a vacuum, set the density to 0"
    refuse(is_solid & (material[shear] == 0), material[shear], f"{shear} must be positive", no_fluids)
    if "vs" in material:
        refuse(material["vs"] < 0, material["vs"], "vs must be positive")
    if "vp" in material:
        ratios = material["vp"] / np.where(is_solid, material["vs"], 1.0)
        rule = f"the stiffness is positive definite only if vp/vs is above {_LEAST_SPEED_RATIO:.4g}"
        refuse(is_solid & (ratios <= _LEAST_SPEED_RATIO), ratios, rule)
    if "c11" in material:
        eigenvalues = np.linalg.eigvalsh(voigt_matrix(material))
        least = eigenvalues[..., 0]
        rule = "the stiffness must be positive definite, and so have a positive least eigenvalue"
        refuse(is_solid & (least <= _SINGULAR * np.abs(eigenvalues[..., -1])), least, rule)
    return material
