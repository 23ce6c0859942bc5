"""Multiscale matrices as sums over elements of Zᵀ G Z. The fine grid is never touched.

For one element, Z holds z = (u, e) of every basis function whose patch covers it, and G is a small matrix
that the store holds or that follows from it.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.store.records import memory_bytes
from cem_pipeline.support.arrays import Floats, Index, Ints, Sparse
from cem_pipeline.support.limits import require_memory
from cem_pipeline.support.progress import progress


def element_coordinates(coarse: CoarseGrid, patches: dict[Index, Floats], element: Index) -> Floats:
    """Z, with columns in the order of `coarse.unknowns(coarse.patch(element))`."""
    columns, own, count = [], 0, 0
    for centre in coarse.patch(element):
        patch, velocities = coarse.patch(centre), patches[centre]
        rows = coarse.faces(patch).of_element[patch.local(element)]
        part = np.zeros((len(rows), velocities.shape[1]))
        is_open = rows < len(velocities)
        part[is_open] = velocities[rows[is_open]]
        columns.append(part)
        own, count = (count if centre == element else own), count + part.shape[1]
    return np.vstack([np.hstack(columns), np.eye(int(coarse.modes[element]), count, own)])


def sum_over_elements(
    coarse: CoarseGrid, count: int, local: Callable[[Index], Sequence[Floats] | None]
) -> list[Sparse]:
    """`count` matrices at once. `local` gives an element's dense share of each, or None if it has none."""
    # An element's rows reach every element whose patch overlaps its own.
    columns = {
        element: coarse.unknowns(coarse.patch(element, 2 * coarse.layers)).astype(np.int32)
        for element in coarse.everything
    }
    lengths = np.repeat([len(reached) for reached in columns.values()], coarse.modes.ravel())
    starts: Ints = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32 if lengths.sum() < 2**31 else np.int64)
    entries = [np.zeros(starts[-1]) for _ in range(count)]

    with progress("Assembling", coarse.modes.size) as advance:
        for element in coarse.everything:
            advance(1)
            if (shares := local(element)) is None:
                continue
            unknowns, first = coarse.unknowns(coarse.patch(element)), 0
            for neighbour in coarse.patch(element):
                rows = coarse.own_unknowns(neighbour)
                places = (starts[rows, None] + np.searchsorted(columns[neighbour], unknowns)).ravel()
                last = first + rows.stop - rows.start
                for total, share in zip(entries, shares, strict=True):
                    total[places] += share[first:last].ravel()
                first = last

    indices = np.concatenate([np.tile(reached, coarse.modes[element]) for element, reached in columns.items()])
    shape = (coarse.dimension, coarse.dimension)
    return [sparse.csr_array((total, indices.copy(), starts.copy()), shape=shape) for total in entries]


def matrix_entries(coarse: CoarseGrid) -> float:
    """About how many entries `sum_over_elements` gives each matrix."""
    entries = float(coarse.modes.mean()) ** 2
    for count in coarse.shape:
        place, reach = np.arange(count), 2 * coarse.layers
        entries *= float(np.sum(np.minimum(place, reach) + np.minimum(place[::-1], reach) + 1))
    return entries


def band_width(coarse: CoarseGrid) -> float:
    """About how far those matrices reach from the diagonal, with the longest axis slowest."""
    slab = coarse.dimension / max(coarse.shape)
    return min(coarse.dimension / 2, slab * (2 * coarse.layers + 1))


def require_online_memory(coarse: CoarseGrid) -> None:
    """One process holds the records, three sparse matrices and two banded factors."""
    need = memory_bytes(coarse) + 60 * matrix_entries(coarse) + 16 * coarse.dimension * band_width(coarse)
    require_memory(f"solving with {coarse.dimension:,} unknowns", need, advice="use fewer elements, modes or layers")
