"""The exact multiscale matrices and their factors, in one process. Each is a sum over elements of Zᵀ G Z.

For one element, Z holds z = (u, e) of every basis function whose patch covers it, and G is a small matrix
that the store holds or that follows from it.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.linalg.banded import band_order
from cem_pipeline.linalg.panels import PanelCholesky, PanelMatrix
from cem_pipeline.online.spaces.fluid_basis import FluidBasis
from cem_pipeline.online.spaces.local_basis import LocalBasis
from cem_pipeline.online.spaces.outline import BasisOutline
from cem_pipeline.physics.acoustic.mixed_system import Derivative, Matrices, MixedSystem, damped, undamped
from cem_pipeline.support.arrays import Floats, Index, Ints, Sparse
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import require_memory
from cem_pipeline.support.progress import progress
from cem_pipeline.support.rates import CALL, FLOP, INDEXED, Work
from cem_pipeline.support.threads import one_blas_thread

SMALLER_OR_IMPLICIT = (
    'use fewer elements, modes or layers, or integrator = "implicit", which needs the enriched scheme and '
    'penalty = "gap"'
)
_LARGEST_VELOCITY_MASS = 0.25  # M_v has no units
_ENTRY_BYTES = 60  # three sparse matrices, and the panels of one
_ENTRY_WORK = 5 * INDEXED  # to lay those out and factor them
_NEIGHBOUR_WORK = 5 * CALL


class ExactSystem(MixedSystem):
    """Absorbing boundaries get a sponge. `inside` maps an element's z to its pressure."""

    def __init__(
        self, basis: FluidBasis, assemble: Callable[[], Matrices], inside: Callable[[Index, Floats], Floats]
    ) -> None:
        self.dimension = self.velocity_dimension = basis.coarse.dimension
        self._basis = basis
        self._assemble = assemble
        self._inside = inside

    @cached_property
    def matrices(self) -> Matrices:
        return self._assemble()

    @cached_property
    def velocity_mass(self) -> PanelCholesky:
        return self._factor_velocity(self.matrices.velocity_mass)

    @cached_property
    def pressure_mass(self) -> PanelCholesky:
        return self._factor_pressure(self.matrices.pressure_mass)

    def gradient(self, pressure: Floats) -> Floats:
        return self._coupling @ pressure

    def divergence(self, velocity: Floats) -> Floats:
        return self._coupling.transposed_times(velocity)

    def derivatives(self, step: float) -> tuple[Derivative, Derivative]:
        if not self._basis.domain.is_damped:
            return undamped(self.velocity_mass), undamped(self.pressure_mass)
        on_velocity, on_pressure = self._sponge
        velocity = self._factor_velocity(self.matrices.velocity_mass + step / 2 * on_velocity)
        pressure = self._factor_pressure(self.matrices.pressure_mass + step / 2 * on_pressure)
        return (
            damped(PanelMatrix(on_velocity).__matmul__, velocity),
            damped(PanelMatrix(on_pressure).__matmul__, pressure),
        )

    @cached_property
    def _coupling(self) -> PanelMatrix:
        return PanelMatrix(self.matrices.coupling)

    @cached_property
    def _sponge(self) -> list[Sparse]:
        """M_v and M_p weighted with σ."""
        matrices = sum_over_elements(self._basis, 2, self._sponge_shares)
        for matrix in matrices:
            matrix.eliminate_zeros()
        return matrices

    def _sponge_shares(self, element: Index) -> list[Floats] | None:
        basis = self._basis
        window = basis.coarse.window(element)
        damping = basis.domain.sponge[window]
        if not damping.any():
            return None
        z = basis.coordinates(element)
        _, velocity = basis.fields(element, np.eye(len(z)))
        pressure = self._inside(element, np.eye(len(z)))
        mass = basis.faces(element).mass(damping / basis.domain.kappa[window][..., None], basis.domain.medium.mass)
        weights = basis.masses(element) * damping.sum(-1).ravel()
        grams = velocity.T @ (mass @ velocity), pressure.T @ (weights[:, None] * pressure)
        return [z.T @ gram @ z for gram in grams]

    def _factor_velocity(self, matrix: Sparse) -> PanelCholesky:
        # With rigid boundaries the constant pressure drives no flow, so the first modes of the elements are nearly
        # dependent, and a lone one is zero.
        coarse = self._basis.coarse
        scale = matrix.diagonal()
        scale[[coarse.own_unknowns(element).start for element in coarse.everything]] = _LARGEST_VELOCITY_MASS
        return banded_factor(self._basis.coarse, matrix, scale)

    def _factor_pressure(self, matrix: Sparse) -> PanelCholesky:
        return banded_factor(self._basis.coarse, matrix, matrix.diagonal())


def banded_factor(coarse: CoarseGrid, matrix: Sparse, scale: Floats) -> PanelCholesky:
    """That of a mass matrix, which may be singular to a rounding error of `scale`."""
    places = np.indices(coarse.shape).reshape(len(coarse.shape), -1)
    try:
        return PanelCholesky(matrix, band_order(np.repeat(places, coarse.modes.ravel(), axis=1)), scale)
    except np.linalg.LinAlgError as error:
        raise InputError(
            "rounding has swamped this basis's mass matrices, as it does at contrasts near 1e12. "
            'Clip the extreme values of κ and ρ and rebuild, or use scheme = "fine"'
        ) from error


def standard_matrices(basis: FluidBasis) -> Matrices:
    couplings = []
    masses = []

    def share(element: Index) -> list[Floats]:
        stored = basis.contents.element(element)
        z = basis.coordinates(element)
        part = sparse.coo_array(np.sqrt(stored.penalty) * stored.outflow @ z)  # PᵀC = √γ
        places = part.row, basis.covering(element)[part.col]
        couplings.append(sparse.csr_array((part.data, places), shape=(part.shape[0], basis.coarse.dimension)))
        modes = stored.spectrum.modes
        masses.append(sparse.coo_array(modes.T @ (basis.masses(element)[:, None] * modes)))
        return [z.T @ (stored.flux_gram @ z)]

    (velocity_mass,) = sum_over_elements(basis, 1, share)
    return Matrices(velocity_mass, sparse.vstack(couplings).T.tocsr(), sparse.block_diag(masses, "csr"))


def enriched_matrices(basis: FluidBasis) -> Matrices:
    def shares(element: Index) -> list[Floats]:
        stored = basis.contents.element(element)
        z = basis.coordinates(element)
        coupling = (stored.outflow @ z).T @ (stored.moments @ z)
        return [z.T @ (stored.flux_gram @ z), coupling, z.T @ (stored.state_gram @ z)]

    return Matrices(*sum_over_elements(basis, 3, shares))


def sum_over_elements(basis: LocalBasis, count: int, local: Callable[[Index], Sequence[Floats] | None]) -> list[Sparse]:
    """`count` matrices at once. `local` gives an element's dense share of each, or None if it has none."""
    coarse = basis.coarse
    require_memory(f"assembling {coarse.dimension:,} unknowns exactly", exact_bytes(coarse), advice=SMALLER_OR_IMPLICIT)
    basis.verify()
    # An element's rows reach every element whose patch overlaps its own.
    columns = {
        element: coarse.unknowns(coarse.patch(element, 2 * coarse.layers)).astype(np.int32)
        for element in coarse.everything
    }
    lengths = np.repeat([len(reached) for reached in columns.values()], coarse.modes.ravel())
    starts: Ints = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32 if lengths.sum() < 2**31 else np.int64)
    entries = [np.zeros(starts[-1]) for _ in range(count)]
    # Placing a share takes longer than its small products, which stall if a BLAS thread has to wait for a core.
    with one_blas_thread(), progress("Assembling", coarse.modes.size) as advance:
        for element in coarse.everything:
            advance(1)
            shares = local(element)
            if shares is None:
                continue
            unknowns = basis.covering(element)
            first = 0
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
    """About how many entries each matrix has."""
    entries = float(coarse.modes.mean()) ** 2
    reach = 2 * coarse.layers
    for count in coarse.shape:
        place = np.arange(count)
        entries *= float(np.sum(np.minimum(place, reach) + np.minimum(place[::-1], reach) + 1))
    return entries


def band_width(coarse: CoarseGrid) -> float:
    """About how far those matrices reach from the diagonal, with the longest axis slowest."""
    slab = coarse.dimension / max(coarse.shape)
    return min(coarse.dimension / 2, slab * (2 * coarse.layers + 1))


def exact_bytes(coarse: CoarseGrid) -> float:
    """The memory of the three matrices, and of the banded factors of the two masses."""
    return _ENTRY_BYTES * matrix_entries(coarse) + 2 * 8 * coarse.dimension * band_width(coarse)


def exact_work(outline: BasisOutline) -> Work:
    """The work of assembling and factoring them."""
    products = outline.point_unknowns**2 * (INDEXED + 4 * outline.boundary_unknowns * FLOP)
    element = outline.reading_work + outline.patch_elements * _NEIGHBOUR_WORK + products
    return outline.element_count * element + matrix_entries(outline.coarse) * _ENTRY_WORK
