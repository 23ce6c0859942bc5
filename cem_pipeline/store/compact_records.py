"""The records of store format 2, each of which states the sizes of its own arrays.

Each is a string of bytes: the seal and the version as 64-bit integers, and then a list of arrays.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.basis.eigenpairs import RoundedSpectrum
from cem_pipeline.basis.element import Element
from cem_pipeline.basis.penalty import element_penalty
from cem_pipeline.store.records import (
    ELEMENTS,
    FACES,
    PATCHES,
    Packed,
    Records,
    Summary,
    Versioned,
    lower_triangle,
    symmetric,
)
from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.zarr_arrays import BYTES, ArraySpec, read_bytes_chunk, write_bytes_chunk

COUNTS = "records/counts"

_WORD = 8  # bytes; every array starts at a multiple of this
_TYPES = ("<i8", "<f8", "<f4", "<f2")  # an array's type is stored as its place in this list


class CompactRecords(Records):
    def specs(self) -> dict[str, ArraySpec]:
        dims = self._manifest.element_dims
        shape = self._manifest.elements
        by_element = ArraySpec(dims, shape, (1,) * len(shape), dtype=BYTES)
        by_face = ArraySpec(["normal", *dims], (len(shape), *shape), (1,) * (len(shape) + 1), dtype=BYTES)
        return {
            FACES: by_face,
            ELEMENTS: by_element,
            PATCHES: by_element,
            COUNTS: ArraySpec(["one"], (1,), dtype=BYTES),
        }

    def read(self, kind: str, index: Index) -> Versioned[Packed] | None:
        content = read_bytes_chunk(self._chunk(kind, index))
        if content is None or len(content) < 2 * _WORD:
            return None
        seal, version = np.frombuffer(content, "<i8", count=2).tolist()
        if seal != self._seal(kind, index):
            return None
        return Versioned(version, np.frombuffer(content, np.uint8, offset=2 * _WORD))

    def write(self, kind: str, index: Index, record: Versioned[Packed]) -> None:
        header = np.array([self._seal(kind, index), record.version], "<i8")
        write_bytes_chunk(self._chunk(kind, index), header.tobytes() + record.value.tobytes())

    def pack_element(self, element: Element, face_versions: Index) -> Packed:
        spectrum = element.spectrum
        assert isinstance(spectrum, RoundedSpectrum)
        arrays = [
            spectrum.eigenvalues,
            np.array(face_versions, int),
            spectrum.weight,
            spectrum.vectors,
            element.moments,
            lower_triangle(element.flux_gram),
            lower_triangle(element.state_gram),
            *(element.face_modes or []),
        ]
        return pack_arrays(arrays)

    def unpack_element(self, index: Index, packed: Packed) -> Element:
        eigenvalues, _, weight, vectors, moments, velocity_triangle, pressure_triangle, *face_modes = unpack_arrays(
            packed
        )
        spectrum = RoundedSpectrum(weight.ravel().copy(), vectors.copy(), eigenvalues.ravel().copy())
        size = moments.shape[1]
        return Element(
            spectrum=spectrum,
            penalty=element_penalty(spectrum, self._manifest.penalty),
            moments=moments.copy(),
            flux_gram=symmetric(velocity_triangle.ravel(), size),
            state_gram=symmetric(pressure_triangle.ravel(), size),
            face_modes=[modes.copy() for modes in face_modes] or None,
        )

    def summary(self, index: Index, packed: Packed) -> Summary:
        eigenvalues, face_versions, *arrays = unpack_arrays(packed)
        if self._manifest.has_face_modes:
            sizes = [modes.shape[1] for modes in arrays[-2 * len(index) :]]
        else:
            sizes = self._manifest.coarse.face_sizes[index].tolist()
        return Summary(eigenvalues.ravel().tolist(), tuple(sizes), tuple(face_versions.ravel().tolist()))

    def pack_patch(self, velocities: Floats) -> Packed:
        return pack_arrays([velocities.astype(np.float32)])

    def unpack_patch(self, index: Index, packed: Packed) -> Floats:
        (velocities,) = unpack_arrays(packed)
        return velocities.copy()

    def read_coarse(self) -> CoarseGrid | None:
        record = self.read(COUNTS, (0,))
        if record is None:
            return None
        modes, face_sizes = unpack_arrays(record.value)
        projected = self._manifest.coarse
        face_modes = face_sizes.reshape(*projected.shape, -1) if self._manifest.has_face_modes else None
        return replace(projected, modes=modes.reshape(projected.shape), face_modes=face_modes)

    def write_coarse(self, coarse: CoarseGrid) -> None:
        arrays = [coarse.modes.ravel(), coarse.face_sizes.reshape(coarse.modes.size, -1)]
        self.write(COUNTS, (0,), Versioned(0, pack_arrays(arrays)))


def pack_arrays(arrays: Sequence[Packed]) -> Packed:
    """The number of arrays, the type, rows and columns of each, and then their entries. A vector is one column."""
    table = [len(arrays)]
    contents = []
    for array in arrays:
        dtype = array.dtype.newbyteorder("<")
        columns = array.shape[1] if array.ndim == 2 else 1
        table += [_TYPES.index(dtype.str), len(array), columns]
        content = array.astype(dtype, copy=False).tobytes()
        contents += [content, bytes(-len(content) % _WORD)]
    return np.frombuffer(b"".join([np.array(table, "<i8").tobytes(), *contents]), np.uint8)


def unpack_arrays(packed: Packed) -> list[Packed]:
    """The inverse of `pack_arrays`, as read-only views."""
    count = int(np.frombuffer(packed, "<i8", count=1)[0])
    table = np.frombuffer(packed, "<i8", count=3 * count, offset=_WORD).reshape(count, 3)
    offset = _WORD + table.nbytes
    arrays = []
    for code, rows, columns in table.tolist():
        array = np.frombuffer(packed, _TYPES[code], count=rows * columns, offset=offset)
        arrays.append(array.reshape(rows, columns))
        offset += array.nbytes + -array.nbytes % _WORD
    return arrays
