"""The RT0 velocity space: one normal velocity on each face of a box of cells."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from cem_pipeline.linalg.tridiagonal import Tridiagonal
from cem_pipeline.support.arrays import Floats, Index, Ints, Sides, Sparse

# What one cell adds along one axis, in units of volume/κ.
CELL_MASS = {"consistent": np.array([[1 / 3, 1 / 6], [1 / 6, 1 / 3]]), "lumped": np.eye(2) / 2}
# The consistent mass runs waves too fast and the lumped one too slow, by the same (kh)²/24.
CELL_MASS["blended"] = (CELL_MASS["consistent"] + CELL_MASS["lumped"]) / 2

_INT32_FACES = 2**29  # B has at most two entries for each face, so below this its indices safely fit in 32 bits


class FaceSpace:
    """Numbers the faces axis by axis and grid line by grid line, which makes the mass tridiagonal.

    Cells are numbered in C order. Vectors on faces or cells are columns.
    """

    def __init__(self, shape: Index, spacing: tuple[float, ...]) -> None:
        self.shape = shape
        self.spacing = spacing
        self.cell_count = math.prod(shape)
        self.cell_volume = math.prod(spacing)
        self.size = 0
        self.numbers: list[Ints] = []  # for each axis, the numbers of its faces as they lie on the grid
        for axis, cells in enumerate(shape):
            lines = (*shape[:axis], *shape[axis + 1 :], cells + 1)
            numbers = self.size + np.arange(math.prod(lines)).reshape(lines)
            self.numbers.append(np.moveaxis(numbers, -1, axis))
            self.size += numbers.size

    @cached_property
    def cell_faces(self) -> Ints:
        """The faces of each cell, as (cell, axis, low or high)."""
        low_by_axis = [np.delete(faces, -1, axis).ravel() for axis, faces in enumerate(self.numbers)]
        low = np.stack(low_by_axis, axis=1)
        return np.stack([low, low + 1], axis=2)

    @cached_property
    def divergence(self) -> Sparse:
        """B, cells by faces: the flux out of each cell."""
        outward_areas = np.outer(self.cell_volume / np.array(self.spacing), [-1.0, 1.0]).ravel()
        index_type = np.int32 if self.size < _INT32_FACES else np.int64
        faces = self.cell_faces.ravel().astype(index_type)
        starts = np.arange(0, faces.size + 1, outward_areas.size, dtype=faces.dtype)
        entries = np.tile(outward_areas, self.cell_count)
        return sparse.csr_array((entries, faces, starts), shape=(self.cell_count, self.size))

    def mass(self, weight: Floats, kind: str) -> Tridiagonal:
        """The mass matrix with a weight for each cell, or each cell and axis. A has the weight 1/κ."""
        own, shared = CELL_MASS[kind][0]
        low = self.cell_faces[:, :, 0]
        per_cell = self.cell_volume * weight.reshape(self.cell_count, -1)
        diagonal = np.zeros(self.size)
        diagonal[low] = own * per_cell
        diagonal[low + 1] += own * per_cell
        beside = np.zeros(self.size - 1)
        beside[low] = shared * per_cell
        return Tridiagonal(diagonal, beside)

    def side(self, axis: int, high: bool) -> Ints:
        """The faces of one side of the box, in C order of the other axes."""
        return np.ravel(self.numbers[axis].take(-1 if high else 0, axis))

    @cached_property
    def boundary(self) -> Ints:
        """The faces of Γ: those of the low and then the high side of each axis."""
        return np.concatenate([self.side(axis, high) for axis, high in self._sides()])

    @cached_property
    def line_ends(self) -> Ints:
        """Where in Γ the grid lines through each cell end, as (cell, axis, low or high)."""
        places = np.empty(self.size, int)
        places[self.boundary] = np.arange(self.boundary.size)
        ends = []
        for axis, faces in enumerate(self.numbers):
            low = np.broadcast_to(faces.take([0], axis), self.shape)
            high = np.broadcast_to(faces.take([-1], axis), self.shape)
            ends.append([low.ravel(), high.ravel()])
        return np.asarray(places[np.moveaxis(np.array(ends), -1, 0)])

    @cached_property
    def interior(self) -> Ints:
        return self.all_but(self.boundary)

    def unknowns(self, free: Sides) -> Ints:
        """The faces that no rigid boundary fixes."""
        rigid = [self.side(axis, high) for axis, high in self._sides() if not free[axis][high]]
        return self.all_but(np.concatenate([np.empty(0, int), *rigid]))

    def all_but(self, faces: Ints) -> Ints:
        kept = np.ones(self.size, bool)
        kept[faces] = False
        return np.flatnonzero(kept)

    def split(self, velocities: Floats) -> list[Floats]:
        """Columns of face values, as one (column, *faces) array for each axis."""
        return [velocities.T[:, faces] for faces in self.numbers]

    def join(self, components: Sequence[Floats]) -> Floats:
        """One column of face values, from one array for each axis."""
        velocity = np.empty((self.size, 1))
        for faces, component in zip(self.numbers, components, strict=True):
            velocity[faces, 0] = component
        return velocity

    def _sides(self) -> list[tuple[int, bool]]:
        return [(axis, high) for axis in range(len(self.shape)) for high in (False, True)]


@lru_cache(maxsize=32)
def element_faces(shape: Index, spacing: tuple[float, ...]) -> FaceSpace:
    """A shared `FaceSpace`: a coarse grid has only a few shapes of element."""
    return FaceSpace(shape, spacing)


def side_conductance(kappa: Floats, spacing: tuple[float, ...], sides: Sides) -> Floats:
    """What a given pressure on some sides of a box adds to the diagonal of L, with the lumped mass."""
    conductance = np.zeros(kappa.shape)
    for axis, (step, ends) in enumerate(zip(spacing, sides, strict=True)):
        for end, is_given in zip((0, -1), ends, strict=True):
            if is_given:
                np.moveaxis(conductance, axis, 0)[end] += 2 * math.prod(spacing) / step**2 * kappa.take(end, axis)
    return conductance.ravel()
