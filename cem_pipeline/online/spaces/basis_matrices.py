"""The basis functions as sparse matrices on the fine grid."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from cem_pipeline.online.spaces.fluid_basis import FluidBasis
from cem_pipeline.online.spaces.local_basis import LocalBasis
from cem_pipeline.online.spaces.reconstruction import face_numbers
from cem_pipeline.physics.acoustic.faces import FaceSpace
from cem_pipeline.support.arrays import Floats, Index, Ints, Sparse
from cem_pipeline.support.limits import require_memory

_ENTRY_BYTES = 40  # with the copies on the way


def pressure_basis(basis: FluidBasis, inside: Callable[[Index, Floats], Floats]) -> Sparse:
    """`inside` maps an element's z to its pressure."""

    def part(element: Index) -> tuple[Ints, Floats]:
        z = basis.coordinates(element)
        cells = np.mgrid[basis.coarse.window(element)].reshape(len(element), -1)
        return np.asarray(np.ravel_multi_index(tuple(cells), basis.domain.shape)), inside(element, np.eye(len(z))) @ z

    return on_fine_grid(basis, "the pressure basis", math.prod(basis.domain.shape), part)


def velocity_basis(basis: FluidBasis, faces: FaceSpace) -> Sparse:
    is_unclaimed = np.zeros(faces.size, bool)  # a face between two elements goes to the first
    is_unclaimed[faces.unknowns(basis.domain.free)] = True

    def part(element: Index) -> tuple[Ints, Floats]:
        z = basis.coordinates(element)
        numbers = face_numbers(basis, faces, element)
        own = np.flatnonzero(is_unclaimed[numbers])
        is_unclaimed[numbers] = False
        _, velocity = basis.fields(element, np.eye(len(z)))
        return numbers[own], velocity[own] @ z

    return on_fine_grid(basis, "the velocity basis", faces.size, part)


def on_fine_grid(basis: LocalBasis, what: str, rows: int, part: Callable[[Index], tuple[Ints, Floats]]) -> Sparse:
    """`part` gives the rows that an element owns, and its covering functions on them."""
    coarse = basis.coarse
    spans = [min(2 * coarse.layers + 1, count) for count in coarse.shape]
    entries = rows * math.prod(spans) * float(coarse.modes.mean())
    require_memory(f"{what}, with up to {entries:,.0f} entries,", _ENTRY_BYTES * entries, advice="use fields instead")
    basis.verify()
    owned = []
    blocks = []
    for element in coarse.everything:
        numbers, values = part(element)
        block = sparse.csr_array(values)
        columns = basis.covering(element)[block.indices]
        blocks.append(sparse.csr_array((block.data, columns, block.indptr), shape=(len(numbers), coarse.dimension)))
        owned.append(numbers)
    return sparse.vstack(blocks, "csr")[np.argsort(np.concatenate(owned))]
