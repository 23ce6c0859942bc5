"""The multiscale space of a solid. Its matrices are the exact projections of those of the fine grid."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from cem_pipeline.linalg.panels import PanelMatrix
from cem_pipeline.model.positions import Footprint
from cem_pipeline.online.integrators.modal.normal_modes import NormalModes, diagonalise
from cem_pipeline.online.spaces.basis_matrices import on_fine_grid
from cem_pipeline.online.spaces.exact_matrices import band_width, banded_factor, exact_bytes, sum_over_elements
from cem_pipeline.online.spaces.reconstruction import element_coordinates
from cem_pipeline.online.spaces.solid_basis import SolidBasis
from cem_pipeline.online.spaces.solid_grid_space import SolidGridSpace
from cem_pipeline.online.spaces.solid_near_source import SolidNearSource
from cem_pipeline.online.spaces.solid_space import Displacement, SolidMatrices, SolidSpace
from cem_pipeline.online.spaces.space import Projection
from cem_pipeline.online.spaces.stored_space import StoredSpace
from cem_pipeline.physics.elastic.cells import on_corners, on_nodes
from cem_pipeline.physics.elastic.solid_grid import moving_nodes
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.store.contents import Contents
from cem_pipeline.support.arrays import Floats, Index, Ints, Sparse, Window
from cem_pipeline.support.threads import one_blas_thread

_POINT_NODES = 6  # along an axis, at most
_BALANCED = 1e-9


class SolidBasisSpace(StoredSpace[SolidBasis], SolidSpace):
    scheme = "enriched"

    def __init__(self, store: BasisStore) -> None:
        StoredSpace.__init__(self, SolidBasis(Contents(store)))
        SolidSpace.__init__(self, self.basis.domain, self.coarse.dimension)

    @cached_property
    def matrices(self) -> SolidMatrices:
        basis = self.basis

        def shares(element: Index) -> list[Floats]:
            z = basis.coordinates(element)
            mass = basis.contents.element(element).state_gram
            return [z.T @ gram @ z for gram in (mass, 2 * basis.damped_mass(element, 1), basis.wave_stiffness(element))]

        mass, damping, stiffness = sum_over_elements(basis, 3, shares)
        damping.eliminate_zeros()
        return SolidMatrices(mass, damping, stiffness)

    def normal_modes(self) -> NormalModes:
        mass, _, stiffness = self.matrices
        factor = banded_factor(self.coarse, mass, mass.diagonal())
        return diagonalise(factor, PanelMatrix(stiffness).__matmul__, self.dimension)

    def tiled_law(self, solve_shifted: Callable[[Floats], Floats]) -> Displacement:
        return self.law

    def on_fine_grid(self) -> SolidGridSpace:
        return SolidGridSpace(self.domain)

    def project(self, sources: Sequence[Sequence[Footprint]]) -> Projection:
        """Face modes hold the displacement far better than the strain. So a point's dipole f loads with f − K G′f."""
        projection = self.project_on_functions(sources)
        dipoles = [(number, part) for number, parts in enumerate(sources) for part in parts if _is_point_dipole(part)]
        if not dipoles or self.coarse.face_modes is None:
            return projection
        basis = self.basis
        owners = np.array([number for number, _ in dipoles])
        with one_blas_thread():
            for element, numbers, fields in SolidNearSource(basis, [part for _, part in dipoles]).fields():
                forces = on_nodes(basis.cells(element).stiffness() @ on_corners(self._by_node(element, fields)))
                change = basis.work(element, forces.reshape(fields.shape).T) @ basis.coordinates(element)
                np.subtract.at(projection.loads, (basis.covering(element), owners[numbers, None]), change)
        return projection

    def near_source(self, receivers: Sequence[Footprint]) -> SolidNearSource:
        return SolidNearSource(self.basis, receivers)

    @one_blas_thread()
    def on_nodes(self, coefficients: Floats) -> Floats:
        columns = coefficients.shape[1]
        values = np.empty((*np.add(self.domain.shape, 1), self.coarse.values_per_cell, columns))
        for element, z in element_coordinates(self.basis, coefficients):
            nodes = self._nodes(element)
            values[nodes] = self.basis.state(element, z).reshape(values[nodes].shape)
        return values

    def functions(self) -> Sparse:
        is_moving = np.repeat(moving_nodes(self.domain)[..., None], self.coarse.values_per_cell, axis=2)
        numbers = np.cumsum(is_moving).reshape(is_moving.shape) - 1
        is_unclaimed = is_moving.copy()  # a node between elements goes to the first

        def part(element: Index) -> tuple[Ints, Floats]:
            nodes = self._nodes(element)
            is_own = is_unclaimed[nodes].flatten()
            is_unclaimed[nodes] = False
            functions = self.basis.interior(element).functions[is_own] @ self.basis.coordinates(element)
            return numbers[nodes].ravel()[is_own], functions

        return on_fine_grid(self.basis, "the basis", int(is_moving.sum()), part)

    def factor_entries(self) -> float:
        return 2 * self.dimension * band_width(self.coarse) + exact_bytes(self.coarse) / 8

    @one_blas_thread()
    def energy(self, velocity: Floats, displacement: Floats) -> Floats:
        basis = self.basis
        total = np.zeros(velocity.shape[1])
        for element, z in element_coordinates(basis, np.hstack([velocity, displacement])):
            is_inside = self.domain.is_inside(self.coarse.window(element))[..., None, None]
            if not is_inside.any():
                continue
            stored = basis.contents.element(element)
            grams = [stored.state_gram, stored.flux_gram]
            if not is_inside.all():
                cells = basis.cells(element)
                grams = [basis.gram(element, is_inside * matrices) for matrices in (cells.mass(), cells.stiffness())]
            for gram, columns in zip(grams, np.hsplit(z, 2), strict=True):
                total += np.sum(columns * (gram @ columns), axis=0) / 2
        return total

    def _by_node(self, element: Index, values: Floats) -> Floats:
        return values.reshape(*self.coarse.value_shape(element), -1)

    def _nodes(self, element: Index) -> Window:
        return tuple(slice(cells.start, cells.stop + 1) for cells in self.coarse.window(element))


def _is_point_dipole(footprint: Footprint) -> bool:
    """Whether it is the load of a moment tensor at a point, or reads the strain there."""
    values = footprint.values
    is_small = max(values.shape) <= _POINT_NODES
    return bool(is_small and np.abs(values.sum(axis=(0, 1))).max() < _BALANCED * np.abs(values).sum())
