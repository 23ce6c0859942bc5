"""The records of store format 1, whose sizes are all known before the build.

Each is a vector of doubles: the seal, the version and the arrays, then zeros up to the chunk's length.
"""

import math
from functools import cached_property

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid, boundary_size
from cem_pipeline.basis.eigenpairs import Spectrum
from cem_pipeline.basis.element import Element
from cem_pipeline.basis.penalty import element_penalty
from cem_pipeline.store.records import ELEMENTS, PATCHES, Packed, Records, Summary, Versioned, lower_triangle, symmetric
from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.zarr_arrays import ArraySpec, read_chunk, write_chunk

_HEADER = 2  # the seal and the version


class PaddedRecords(Records):
    def specs(self) -> dict[str, ArraySpec]:
        shape = self._coarse.shape
        specs = {}
        for kind, length in self._chunk_lengths.items():
            dims = [*self._manifest.element_dims, f"{kind.removeprefix('records/')}_entry"]
            one_record = (1,) * len(shape) + (length,)
            specs[kind] = ArraySpec(dims, (*shape, length), one_record, compressed=True)
        return specs

    def read(self, kind: str, index: Index) -> Versioned[Packed] | None:
        chunk = read_chunk(self._chunk(kind, (*index, 0)), self._chunk_lengths[kind])
        if chunk is None or chunk[0] != self._seal(kind, index):
            return None
        coarse = self._coarse
        modes = int(coarse.modes[index])
        if kind == ELEMENTS:
            length = sum(_part_lengths(coarse.element_shape(index), modes))
        else:
            length = coarse.faces(coarse.patch(index)).size * modes
        return Versioned(int(chunk[1]), chunk[_HEADER : _HEADER + length])

    def write(self, kind: str, index: Index, record: Versioned[Packed]) -> None:
        chunk = np.zeros(self._chunk_lengths[kind])
        chunk[0] = self._seal(kind, index)
        chunk[1] = record.version
        chunk[_HEADER : _HEADER + record.value.size] = record.value
        write_chunk(self._chunk(kind, (*index, 0)), chunk)

    def pack_element(self, element: Element, face_versions: Index) -> Packed:
        spectrum = element.spectrum
        parts = [
            spectrum.eigenvalues,
            spectrum.weight,
            spectrum.modes.ravel(),
            element.moments.ravel(),
            lower_triangle(element.flux_gram),
            lower_triangle(element.state_gram),
        ]
        return np.concatenate(parts)

    def unpack_element(self, index: Index, packed: Packed) -> Element:
        shape = self._coarse.element_shape(index)
        modes = int(self._coarse.modes[index])
        size = boundary_size(shape) + modes
        ends = np.cumsum(_part_lengths(shape, modes))
        eigenvalues, weight, vectors, moments, velocity_triangle, pressure_triangle = np.split(packed, ends[:-1])
        spectrum = Spectrum(weight.copy(), vectors.reshape(-1, modes).copy(), eigenvalues.copy())
        return Element(
            spectrum=spectrum,
            penalty=element_penalty(spectrum, self._manifest.penalty),
            moments=moments.reshape(modes, size).copy(),
            flux_gram=symmetric(velocity_triangle, size),
            state_gram=symmetric(pressure_triangle, size),
        )

    def summary(self, index: Index, packed: Packed) -> Summary:
        eigenvalues = packed[: self._coarse.modes[index] + 1]
        return Summary(eigenvalues.tolist(), tuple(self._coarse.face_sizes[index].tolist()), face_versions=())

    def pack_patch(self, velocities: Floats) -> Packed:
        return velocities.ravel()

    def unpack_patch(self, index: Index, packed: Packed) -> Floats:
        return packed.reshape(-1, self._coarse.modes[index]).copy()

    def read_coarse(self) -> CoarseGrid:
        return self._coarse

    def write_coarse(self, coarse: CoarseGrid) -> None:
        """The manifest has it already."""

    @property
    def _coarse(self) -> CoarseGrid:
        return self._manifest.coarse

    @cached_property
    def _chunk_lengths(self) -> dict[str, int]:
        coarse = self._coarse
        most_modes = int(coarse.modes.max())
        # The longest patch has the most elements, all of the largest size, and lies at every free boundary.
        spans = [min(2 * coarse.layers + 1, count) for count in coarse.shape]
        cells = [span * width for span, width in zip(spans, coarse.largest_element, strict=True)]
        planes = [span - 1 + sum(free) for span, free in zip(spans, coarse.free, strict=True)]
        faces = sum(count * math.prod(cells) // across for count, across in zip(planes, cells, strict=True))
        return {
            ELEMENTS: _HEADER + sum(_part_lengths(coarse.largest_element, most_modes)),
            PATCHES: _HEADER + faces * most_modes,
        }


def _part_lengths(shape: Index, modes: int) -> list[int]:
    """The length of each part of an element's record, in the order of `pack_element`."""
    cells = math.prod(shape)
    size = boundary_size(shape) + modes
    triangle = size * (size + 1) // 2
    return [modes + 1, cells, cells * modes, modes * size, triangle, triangle]
