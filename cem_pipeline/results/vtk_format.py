"""The bytes of VTK's XML files: an image with raw appended data, and a collection of images in time."""

import math
import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from cem_pipeline.model.grid import DEPTH_AXES, Grid
from cem_pipeline.support.arrays import Floats, Index, Window
from cem_pipeline.version import __version__

_SIGNATURE = '<?xml version="1.0"?>\n<!-- Written by cem-pipeline '
_CELLS_AT_ONCE = 2**20
_NUMBER_TYPES: dict[str, np.dtype[np.generic]] = {"Float64": np.dtype("<f8"), "UInt8": np.dtype("u1")}
_BYTE_COUNT = struct.Struct("<Q")  # stands before each array


@dataclass(frozen=True)
class ImageField:
    """A field on the cells, or on their corners.

    `read` yields its values in some windows, with a vector's X, Y and Z on a last axis.
    """

    name: str
    read: Callable[[Sequence[Window]], Iterator[Floats]]
    components: int = 1
    is_on_points: bool = False
    number_type: str = "Float64"

    def shape(self, grid: Grid) -> Index:
        return tuple(cells + self.is_on_points for cells in grid.shape)

    def byte_count(self, grid: Grid) -> int:
        return math.prod(self.shape(grid)) * self.components * _NUMBER_TYPES[self.number_type].itemsize


def vtk_axes(dims: Sequence[str]) -> list[str | None]:
    """Return the grid's axes that lie along VTK's X, Y and Z, with None where the image is flat.

    Axes named x, y and z or depth keep their meaning. The others take the free places, from the last axis backwards.
    """
    axes: list[str | None] = []
    for names in (("x",), ("y",), DEPTH_AXES):
        axes.append(next((name for name in names if name in dims), None))
    for axis in reversed(dims):
        if axis not in axes:
            axes[axes.index(None)] = axis
    return axes


def write_image(path: Path, grid: Grid, fields: Sequence[ImageField], time: float | None = None) -> None:
    """Write a .vti file, one slab of one field at a time."""
    # VTK's X varies fastest, and its Z slowest.
    order = [grid.dims.index(axis) for axis in reversed(vtk_axes(grid.dims)) if axis]
    with path.open("wb") as file:
        file.write(_image_header(grid, fields, time).encode())
        for field in fields:
            file.write(_BYTE_COUNT.pack(field.byte_count(grid)))
            for slab in field.read(list(_slabs(field.shape(grid), order[0]))):
                values = np.moveaxis(slab, order, range(len(order)))
                file.write(np.ascontiguousarray(values, _NUMBER_TYPES[field.number_type]).data)
        file.write(b"\n  </AppendedData>\n</VTKFile>\n")


def write_collection(path: Path, times: Sequence[float], files: Sequence[str]) -> None:
    """Write a .pvd file that lists an image for each time, by its path from that file's folder."""
    lines = [*_opening("Collection"), "  <Collection>"]
    for time, file in zip(times, files, strict=True):
        lines.append(f'    <DataSet timestep="{time!r}" part="0" file={quoteattr(file)}/>')
    lines += ["  </Collection>", "</VTKFile>", ""]
    path.write_bytes("\n".join(lines).encode())


def is_our_vtk_file(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_SIGNATURE)) == _SIGNATURE.encode()


def _slabs(shape: Index, across: int) -> Iterator[Window]:
    layers = shape[across]
    thickness = max(1, _CELLS_AT_ONCE * layers // math.prod(shape))
    window = [slice(0, cells) for cells in shape]
    for start in range(0, layers, thickness):
        window[across] = slice(start, min(start + thickness, layers))
        yield tuple(window)


def _opening(kind: str) -> list[str]:
    return [
        f"{_SIGNATURE}{__version__} -->",
        f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
    ]


def _image_header(grid: Grid, fields: Sequence[ImageField], time: float | None) -> str:
    """Return all that comes before the first byte of the arrays."""
    extent = " ".join(f"0 {cells}" for cells in _along_xyz(grid, grid.shape, 0))
    origin = " ".join(repr(float(corner)) for corner in _along_xyz(grid, grid.origin, 0.0))
    spacing = " ".join(repr(float(step)) for step in _along_xyz(grid, grid.spacing, min(grid.spacing)))
    return "\n".join(
        [
            *_opening("ImageData"),
            f'  <ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">',
            *_field_data(grid, time),
            f'    <Piece Extent="{extent}">',
            *_arrays(grid, fields, is_on_points=True),
            *_arrays(grid, fields, is_on_points=False),
            "    </Piece>",
            "  </ImageData>",
            '  <AppendedData encoding="raw">',
            "_",
        ]
    )


def _along_xyz(grid: Grid, values: Sequence[float], if_flat: float) -> list[float]:
    return [values[grid.dims.index(axis)] if axis else if_flat for axis in vtk_axes(grid.dims)]


def _field_data(grid: Grid, time: float | None) -> list[str]:
    """Describe the image as a whole: the names of its axes, and its time."""
    single = 'NumberOfTuples="1" format="ascii"'
    lines = ["    <FieldData>"]
    for letter, axis in zip("XYZ", vtk_axes(grid.dims), strict=True):
        if axis:
            codes = " ".join(map(str, axis.encode()))  # VTK spells a string as the numbers of its bytes, and then 0
            lines.append(f'      <Array type="String" Name="AxisTitleFor{letter}" {single}>{codes} 0</Array>')
    if time is not None:
        lines.append(f'      <DataArray type="Float64" Name="TimeValue" {single}>{time!r}</DataArray>')
    return [*lines, "    </FieldData>"]


def _arrays(grid: Grid, fields: Sequence[ImageField], is_on_points: bool) -> list[str]:
    """Describe the point data or the cell data, if there is any."""
    own = [field for field in fields if field.is_on_points == is_on_points]
    if not own:
        return []
    tag = "PointData" if is_on_points else "CellData"
    shown_first = ""
    for role, components in (("Scalars", 1), ("Vectors", 3)):
        names = [field.name for field in own if (field.components, field.number_type) == (components, "Float64")]
        if names:
            shown_first += f" {role}={quoteattr(names[0])}"
    lines = [f"      <{tag}{shown_first}>"]
    offset = 0
    for field in fields:
        described = f'type="{field.number_type}" Name={quoteattr(field.name)} NumberOfComponents="{field.components}"'
        if field in own:
            lines.append(f'        <DataArray {described} format="appended" offset="{offset}"/>')
        offset += _BYTE_COUNT.size + field.byte_count(grid)
    return [*lines, f"      </{tag}>"]
