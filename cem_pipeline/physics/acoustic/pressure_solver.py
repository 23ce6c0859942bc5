"""Solves (L + D) q = r on a closed box, where L = B_I A_II⁻¹ B_Iᵀ and D is diagonal.

Any mass but the lumped one makes L couple whole grid lines. So the box is cut into leaves of a few dozen cells, and
hybridised: a pressure λ on the faces between leaves ends the lines there, and its equation is the continuity of flux.
Each leaf is then a small matrix in its q and λ, and nested dissection solves the sum of those.
Only narrow boxes with the lumped mass are quicker in slabs.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cem_pipeline.linalg.bisection import PADDING, bisection
from cem_pipeline.linalg.box_dissection import BoxDissection, Counts, LeafMatrices, dissection_counts
from cem_pipeline.physics.acoustic.faces import CELL_MASS, FaceSpace
from cem_pipeline.physics.acoustic.lumped_slabs import LumpedSlabs, is_narrow
from cem_pipeline.support.arrays import Floats, Index, Ints, Mask, Sides

_SINGLE_PRECISION_CONTRAST = 1e8  # of κ; up to this, single precision solves to about 1e-6
_GHOST_DRAIN = 1e20  # times the largest conductance, so that a ghost cell's pressure is below the rounding


class PressureSolver:
    """A factorisation of L + D. `reaction` is the diagonal of D, which must be positive in at least one cell.

    `dtype` is the precision of the factors and of the solves. The matrix and the loads are scaled, so their units do
    not matter. Single precision bears high contrast, but not a reaction so weak that the rounding of a load's sum,
    divided by the reaction's sum, rivals the pressure.
    """

    def __init__(
        self, faces: FaceSpace, kappa: Floats, mass: str, reaction: Floats, dtype: DTypeLike = np.float64
    ) -> None:
        if not (reaction.max() > 0 and kappa.min() > 0):
            raise np.linalg.LinAlgError("a matrix of the fine grid is not positive definite")
        conductances = np.outer(faces.cell_volume / np.square(faces.spacing), kappa)  # as (axis, cell)
        self._unit = conductances.max()
        conductances /= self._unit
        reaction = reaction / self._unit
        self._dtype = np.dtype(dtype)
        self._factors: LumpedSlabs | BoxDissection
        if mass == "lumped" and is_narrow(faces.shape):
            self._factors = LumpedSlabs(conductances.reshape(-1, *faces.shape), reaction, dtype)
        else:
            self._factors = _dissection(faces.shape, 1 / conductances, mass, reaction, self._dtype)

    def solve(self, loads: Floats) -> Floats:
        """The pressures, in double precision, for loads of shape (cell, column)."""
        loads = np.asarray(loads, float).reshape(len(loads), -1)
        if self._dtype == loads.dtype:
            pressure = self._factors.solve(loads)
            pressure /= self._unit
            return pressure
        sizes = np.sqrt(np.einsum("ij,ij->j", loads, loads))
        sizes[sizes == 0] = 1
        scaled = np.multiply(loads, 1 / sizes, out=np.empty(loads.shape, self._dtype))
        return np.asarray(self._factors.solve(scaled) * (sizes / self._unit))


class DomainSolver:
    """The same for a whole domain, whose sides may be free, with a 1/κ for each axis as (axis, *cell).

    A free side gets a layer of ghost cells, which flow enters without resistance and whose pressure stays zero.
    """

    def __init__(self, faces: FaceSpace, softness: Floats, mass: str, reaction: Floats, free: Sides) -> None:
        ghosts = np.array(free, int)
        self._shape = faces.shape
        self._ghosts = ghosts
        self._real = tuple(slice(low, low + cells) for (low, _), cells in zip(ghosts, faces.shape, strict=True))
        resistances = []
        for axis, (values, step) in enumerate(zip(softness, faces.spacing, strict=True)):
            is_along = np.arange(len(ghosts))[:, None] == axis
            across = np.pad(values * step**2 / faces.cell_volume, ghosts * ~is_along, "edge")
            resistances.append(np.pad(across, ghosts * is_along))
        drain = _GHOST_DRAIN / min(each[self._real].min() for each in resistances)
        reaction = np.pad(reaction.reshape(faces.shape), ghosts, constant_values=drain)
        self._factors = _dissection(reaction.shape, np.stack(resistances), mass, reaction, np.float64)

    @staticmethod
    def counts(shape: Index, free: Sides) -> Counts:
        return dissection_counts(tuple(cells + sum(ends) for cells, ends in zip(shape, free, strict=True)))

    def solve(self, loads: Floats) -> Floats:
        """The pressures for loads of shape (cell, column)."""
        if not self._ghosts.any():
            return self._factors.solve(loads)
        padded = np.pad(loads.reshape(*self._shape, -1), [*self._ghosts, (0, 0)])
        pressure = self._factors.solve(padded.reshape(-1, loads.shape[1]))
        return pressure.reshape(padded.shape)[self._real].reshape(loads.shape)


def rough_precision(kappa: Floats) -> DTypeLike:
    """The cheapest precision for a solve that needs only a few digits."""
    return np.float32 if kappa.max() <= _SINGLE_PRECISION_CONTRAST * kappa.min() else np.float64


def solver_counts(shape: Index) -> Counts:
    """The work and the memory of a `PressureSolver` for a box of this shape, or about that for lumped slabs."""
    return dissection_counts(shape)


def _dissection(shape: Index, resistances: Floats, mass: str, reaction: Floats, dtype: DTypeLike) -> BoxDissection:
    return BoxDissection(bisection(shape), _leaf_matrices(shape, resistances, mass, reaction, dtype))


def _leaf_matrices(shape: Index, resistances: Floats, mass: str, reaction: Floats, dtype: DTypeLike) -> LeafMatrices:
    places, all_lines = _leaf_lines(shape)
    entries = [_line_entries(lines, resistances, mass) for lines in all_lines]
    plan = bisection(shape)
    cells = plan.cells.reshape(len(plan.cells), -1, 1)
    row_sums = np.where(cells == PADDING, 0, reaction.take(cells))
    return LeafMatrices(places, np.concatenate(entries, dtype=dtype).T, row_sums.astype(dtype))


class _Lines(NamedTuple):
    """The grid lines of one length within the leaves. The last two axes of each array are (line, leaf).

    A line's nodes are λ at its low end, its cells, and λ at its high end. A face lies between each two.
    """

    cells: Ints  # places in an array of (axis, cell)
    is_padding: Mask
    is_shut: Mask  # the faces that carry no flux
    is_present: Mask  # as (node, node, line): the pairs of different nodes that a leaf's front has


@lru_cache(maxsize=32)
def _leaf_lines(shape: Index) -> tuple[Ints, list[_Lines]]:
    """The lines, and the places of their entries in a leaf's matrix."""
    plan = bisection(shape)
    leaves = plan.levels[0]
    size = leaves.own_size + leaves.boundary_size
    all_lines = []
    places = []
    for width in sorted(set(leaves.shape)):
        # Axes of one width are taken together, because small boxes spend their time on calls.
        by_axis = [_lines_along(shape, axis) for axis, cells in enumerate(leaves.shape) if cells == width]
        nodes, cells, is_shut = (np.concatenate(parts, axis=1) for parts in zip(*by_axis, strict=True))
        rows = nodes[:, None]
        is_present = (rows != PADDING) & (nodes != PADDING) & (rows != nodes)
        places.append((rows * size + nodes)[is_present])
        all_lines.append(_Lines(cells, cells == PADDING, is_shut, is_present))
    return np.concatenate(places), all_lines


def _lines_along(shape: Index, axis: int) -> tuple[Ints, Ints, Mask]:
    """The places of the lines' nodes in a leaf's front as (node, line), and their `cells` and `is_shut`."""
    plan = bisection(shape)
    leaves = plan.levels[0]
    width = leaves.shape[axis]
    own = np.arange(leaves.own_size).reshape(leaves.shape)
    own = np.moveaxis(own, axis, 0).reshape(width, -1)
    nodes = np.pad(own, [(1, 1), (0, 0)], constant_values=PADDING)
    for end, high in ((0, False), (-1, True)):
        if (axis, high) in plan.sides:
            nodes[end] = own.size + plan.sides[axis, high].ravel()

    cells = plan.cells.reshape(leaves.count, -1).T[own]
    is_padding = cells == PADDING
    low_is_outside, high_is_outside = plan.is_outside[:, axis].T
    is_shut = np.concatenate([is_padding, is_padding[-1:] | high_is_outside])
    is_shut[0] |= low_is_outside
    is_shut[1] |= low_is_outside & is_padding[0]
    return nodes, np.where(is_padding, PADDING, cells + axis * np.prod(shape)), is_shut


def _line_entries(lines: _Lines, resistances: Floats, mass: str) -> Floats:
    """The entries of Gᵀ A⁻¹ G on the lines as (entry, leaf), where G takes the difference across each face."""
    resistance = resistances.take(lines.cells)
    resistance[lines.is_padding] = 0
    inverse = _inverse_mass(resistance, lines.is_shut, mass)
    fluxes = inverse[1:] - inverse[:-1]
    matrices = fluxes[:, 1:] - fluxes[:, :-1]
    starts_late = lines.is_padding[0]
    if starts_late.any():
        # There the padding has stood in for λ.
        matrices[:2] = np.where(starts_late, matrices[1::-1], matrices[:2])
        matrices[:, :2] = np.where(starts_late, matrices[:, 1::-1], matrices[:, :2])
    return matrices[lines.is_present]


def _inverse_mass(resistance: Floats, is_shut: Mask, mass: str) -> Floats:
    """A⁻¹ of each line as (face, face, line, leaf), with a border of zeros. It is found from A = L D Lᵀ."""
    own, shared = CELL_MASS[mass][0]
    width = len(resistance)
    pivots = np.where(is_shut, np.inf, 0.0)
    pivots[:-1] += own * resistance
    pivots[1:] += own * resistance
    beside = shared * resistance
    for face in range(width):
        pivots[face + 1] -= beside[face] ** 2 / pivots[face]
    multipliers = -beside / pivots[:-1]

    bordered = np.zeros((width + 3, width + 3, *resistance.shape[1:]))
    inverse = bordered[1:-1, 1:-1]
    inverse[-1, -1] = 1 / pivots[-1]
    for face in reversed(range(width)):
        row = multipliers[face] * inverse[face + 1, face + 1 :]
        inverse[face, face + 1 :] = row
        inverse[face + 1 :, face] = row
        inverse[face, face] = 1 / pivots[face] + multipliers[face] * row[0]
    return bordered
