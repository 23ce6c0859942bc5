"""The fields that a VTK export of a solid holds. Its motion is point data, and its voids are hidden cells."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import numpy as np
import xarray as xr

from cem_pipeline.model.elasticity import SOLID_FIELDS
from cem_pipeline.model.grid import Grid
from cem_pipeline.results.solid_motion import MOTIONS, at_nodes, curl, divergence, solid_components
from cem_pipeline.results.vtk_fields import gradient_names, stored_field
from cem_pipeline.results.vtk_format import ImageField, vtk_axes
from cem_pipeline.support.arrays import Floats, Window
from cem_pipeline.support.errors import InputError

_HIDDEN_CELL = 32  # VTK's flag in the array vtkGhostType


def solid_medium_fields(dataset: xr.Dataset, grid: Grid) -> list[ImageField]:
    """Return the solid's own fields, with its attenuation and the gradients if the dataset has them."""
    names = [name for name in (*SOLID_FIELDS, "quality", "quality_p", "quality_s", "alpha") if name in dataset]
    fields = [stored_field(dataset, name, grid) for name in names + gradient_names(dataset)]
    if not fields:
        raise InputError("an export of a solid needs its fields, such as vs and density, and this dataset has none")
    return fields + _voids(dataset, grid)


def solid_snapshot_fields(snapshot: xr.Dataset, grid: Grid) -> list[ImageField]:
    """Return the motion of one shot at one time, and the velocity's P and S parts, as far as the dataset has them."""
    components = solid_components(snapshot)
    fields = []
    for kind in MOTIONS:
        if not all(f"{kind}_{axis}" in snapshot for axis in components):
            continue
        motion = cache(partial(_computed, [at_nodes(snapshot, f"{kind}_{axis}", grid) for axis in components]))
        vector = partial(_vector, motion, components, grid)
        fields.append(ImageField(kind, partial(_windows_of, vector), components=3, is_on_points=True))
        if kind == "velocity" and components == grid.dims:
            for name, part in (("divergence", divergence), ("curl", curl)):
                fields.append(ImageField(name, partial(_windows_of, partial(_part, part, motion, grid))))
    if not fields:
        raise InputError("an export of a solid's snapshots needs every component of the velocity or the displacement")
    return fields + _voids(snapshot, grid)


def _voids(dataset: xr.Dataset, grid: Grid) -> list[ImageField]:
    if "density" not in dataset:
        return []
    density = stored_field(dataset, "density", grid)

    def read(windows: Sequence[Window]) -> Iterator[Floats]:
        return (np.where(values == 0, float(_HIDDEN_CELL), 0.0) for values in density.read(windows))

    return [ImageField("vtkGhostType", read, number_type="UInt8")]


def _computed(variables: list[xr.Variable]) -> list[Floats]:
    return [np.asarray(variable.compute(scheduler="synchronous").values, float) for variable in variables]


def _windows_of(whole: Callable[[], Floats], windows: Sequence[Window]) -> Iterator[Floats]:
    values = whole()
    return (values[window] for window in windows)


def _part(part: Callable[[list[Floats], Grid], Floats], motion: Callable[[], list[Floats]], grid: Grid) -> Floats:
    return part(motion(), grid)


def _vector(motion: Callable[[], list[Floats]], components: Sequence[str], grid: Grid) -> Floats:
    """Join the components. That of SH waves lies along the image's flat axis."""
    places = vtk_axes(grid.dims)
    vector = np.zeros((*np.add(grid.shape, 1), 3))
    for axis, values in zip(components, motion(), strict=True):
        vector[..., places.index(axis if axis in grid.dims else None)] = values
    return vector
