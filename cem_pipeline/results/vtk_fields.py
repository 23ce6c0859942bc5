"""The fields that a VTK export holds. Nothing is read until one of them is written."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import xarray as xr

from cem_pipeline.model.grid import Grid
from cem_pipeline.results.layout import field_dims
from cem_pipeline.results.vtk_format import ImageField, vtk_axes
from cem_pipeline.support.arrays import Floats, Window
from cem_pipeline.support.errors import InputError

_FACE_TOLERANCE = 1e-2  # in cells


def medium_fields(dataset: xr.Dataset, grid: Grid) -> list[ImageField]:
    """Return the medium in both of its forms, with the attenuation and the gradients if the dataset has them."""
    names = [name for name in ("kappa", "rho", "quality", "alpha") if name in dataset]
    names += gradient_names(dataset)
    stored = {name: _variable(dataset, name, grid.dims) for name in names}
    if not stored:
        raise InputError("an export of the medium needs kappa and rho, which this dataset does not have")
    fields = []
    if "kappa" in stored and "rho" in stored:
        fields.append(ImageField("velocity", partial(_speed, stored["kappa"], stored["rho"])))
        fields.append(ImageField("density", partial(_density, stored["kappa"])))
    return fields + [ImageField(name, partial(_read, variable)) for name, variable in stored.items()]


def snapshot_fields(snapshot: xr.Dataset, grid: Grid) -> list[ImageField]:
    """Return the pressure and the particle velocity of one shot at one time, as far as the dataset has them."""
    fields = []
    if "pressure" in snapshot:
        fields.append(stored_field(snapshot, "pressure", grid))
    if all(f"velocity_{axis}" in snapshot for axis in grid.dims):
        on_faces = {axis: _on_faces(snapshot, grid, axis) for axis in grid.dims}
        fields.append(ImageField("velocity", partial(_vector, grid, on_faces), components=3))
    if not fields:
        raise InputError("an export of snapshots needs the pressure, or the velocity along every axis")
    return fields


def gradient_names(dataset: xr.Dataset) -> list[str]:
    return sorted(str(name) for name in dataset.data_vars if str(name).startswith("gradient_"))


def stored_field(dataset: xr.Dataset, name: str, grid: Grid) -> ImageField:
    """Return a variable on the cells, as it is."""
    return ImageField(name, partial(_read, _variable(dataset, name, grid.dims)))


def _variable(dataset: xr.Dataset, name: str, dims: tuple[str, ...]) -> xr.Variable:
    variable = dataset[name].variable
    if set(variable.dims) != set(dims):
        raise InputError(f"VTK needs {name} by {', '.join(dims)}, not by {variable.dims}")
    if variable.dtype.kind not in "biuf":
        raise InputError(f"VTK needs real numbers, and {name} holds {variable.dtype}")
    return variable.transpose(*dims)


def _on_faces(snapshot: xr.Dataset, grid: Grid, axis: str) -> xr.Variable:
    """Return a component of the velocity on the faces of the grid's cells. Cropping the cells leaves all the faces."""
    name = f"velocity_{axis}"
    tolerance = _FACE_TOLERANCE * grid.spacing[grid.dims.index(axis)]
    try:
        cropped = snapshot[[name]].sel({f"{axis}_face": grid.faces(axis)}, method="nearest", tolerance=tolerance)
    except (KeyError, ValueError):
        raise InputError(f"{name} lacks some faces of the cells; keep all of {axis}_face, or drop {name}") from None
    return _variable(cropped, name, field_dims(grid)[name])


def _read(variable: xr.Variable, windows: Sequence[Window]) -> Iterator[Floats]:
    if variable.chunks and all(len(sizes) == 1 for sizes in variable.chunks):
        # Each window would read the whole chunk again, or rebuild it from the basis.
        variable = variable.compute(scheduler="synchronous")
    for window in windows:
        yield np.asarray(variable[window].compute(scheduler="synchronous").values, float)


def _speed(kappa: xr.Variable, rho: xr.Variable, windows: Sequence[Window]) -> Iterator[Floats]:
    for kappa_values, rho_values in zip(_read(kappa, windows), _read(rho, windows), strict=True):
        yield np.sqrt(kappa_values / rho_values)


def _density(kappa: xr.Variable, windows: Sequence[Window]) -> Iterator[Floats]:
    for values in _read(kappa, windows):
        yield 1 / values


def _centred(on_faces: xr.Variable, axis: int, windows: Sequence[Window]) -> Iterator[Floats]:
    """Average a component over the two faces of each cell."""
    with_last_faces = []
    for window in windows:
        faces = slice(window[axis].start, window[axis].stop + 1)
        with_last_faces.append((*window[:axis], faces, *window[axis + 1 :]))
    for values in _read(on_faces, with_last_faces):
        yield (np.delete(values, 0, axis) + np.delete(values, -1, axis)) / 2


def _vector(grid: Grid, on_faces: dict[str, xr.Variable], windows: Sequence[Window]) -> Iterator[Floats]:
    """Join the components at the cells' centres. The component along a flat axis is zero."""
    components = {axis: _centred(on_faces[axis], i, windows) for i, axis in enumerate(grid.dims)}
    for window in windows:
        shape = [cells.stop - cells.start for cells in window]
        vector = np.zeros((*shape, 3))
        for place, axis in enumerate(vtk_axes(grid.dims)):
            if axis:
                vector[..., place] = next(components[axis])
        yield vector
