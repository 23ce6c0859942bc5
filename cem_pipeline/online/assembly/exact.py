"""The exact multiscale matrices and their factors, in one process. Each is a sum over elements of Zᵀ G Z.

For one element, Z holds z = (u, e) of every basis function whose patch covers it, and G is a small matrix
that the store holds or that follows from it.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.linalg.banded import band_order
from cem_pipeline.linalg.panels import PanelCholesky
from cem_pipeline.online.assembly.local import LocalBasis
from cem_pipeline.online.scheme import Matrices
from cem_pipeline.support.arrays import Floats, Index, Ints, Sparse
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import require_memory
from cem_pipeline.support.progress import progress

SMALLER_OR_IMPLICIT = (
    'use fewer elements, modes or layers, or integrator = "implicit", which needs the enriched scheme and '
    'penalty = "gap"'
)


def standard_matrices(basis: LocalBasis) -> Matrices:
    coarse, couplings, masses = basis.coarse, [], []

    def share(element: Index) -> list[Floats]:
        stored, z = basis.contents.element(element), basis.coordinates(element)
        part = sparse.coo_array(np.sqrt(stored.penalty) * stored.outflow @ z)  # PᵀC = √γ
        places = part.row, basis.covering(element)[part.col]
        couplings.append(sparse.csr_array((part.data, places), shape=(part.shape[0], coarse.dimension)))
        weights = basis.faces(element).cell_volume * basis.domain.rho[coarse.window(element)].reshape(-1, 1)
        masses.append(sparse.coo_array(stored.spectrum.modes.T @ (weights * stored.spectrum.modes)))
        return [z.T @ (stored.velocity_gram @ z)]

    (velocity_mass,) = _sum_over_elements(basis, 1, share)
    return Matrices(velocity_mass, sparse.vstack(couplings).T.tocsr(), sparse.block_diag(masses, "csr"))


def enriched_matrices(basis: LocalBasis) -> Matrices:
    def shares(element: Index) -> list[Floats]:
        stored, z = basis.contents.element(element), basis.coordinates(element)
        coupling = (stored.outflow @ z).T @ (stored.moments @ z)
        return [z.T @ (stored.velocity_gram @ z), coupling, z.T @ (stored.pressure_gram @ z)]

    return Matrices(*_sum_over_elements(basis, 3, shares))


def damping_matrices(basis: LocalBasis, inside: Callable[[Index, Floats], Floats]) -> list[Sparse]:
    """M_v and M_p weighted with σ, from the fields of the pads' elements. `inside` maps z to the pressure."""

    def shares(element: Index) -> list[Floats] | None:
        window, domain, faces = basis.coarse.window(element), basis.domain, basis.faces(element)
        if not (damping := domain.sponge[window]).any():
            return None
        z = basis.coordinates(element)
        each = np.eye(len(z))
        velocity, pressure = (
            basis.interior(element).velocity(each, basis.pressure(element, each)),
            inside(element, each),
        )
        mass = faces.mass(damping / domain.kappa[window][..., None], domain.medium.mass)
        weights = faces.cell_volume * (damping.sum(-1) * domain.rho[window]).reshape(-1, 1)
        return [z.T @ gram @ z for gram in (velocity.T @ (mass @ velocity), pressure.T @ (weights * pressure))]

    matrices = _sum_over_elements(basis, 2, shares)
    for matrix in matrices:
        matrix.eliminate_zeros()
    return matrices


def factor_velocity(coarse: CoarseGrid, matrix: Sparse) -> PanelCholesky:
    # With rigid sides the constant pressure drives no flow, so the first modes of the elements are nearly
    # dependent, and a lone one is zero. M_v has no units and is at most about 1/4.
    scale = matrix.diagonal()
    scale[[coarse.own_unknowns(element).start for element in coarse.everything]] = 0.25
    return _factor(coarse, matrix, scale)


def factor_pressure(coarse: CoarseGrid, matrix: Sparse) -> PanelCholesky:
    return _factor(coarse, matrix, matrix.diagonal())


def _factor(coarse: CoarseGrid, matrix: Sparse, scale: Floats) -> PanelCholesky:
    try:
        return PanelCholesky(matrix, _band_order(coarse), scale)
    except np.linalg.LinAlgError as error:
        raise InputError(
            "rounding has swamped this basis's mass matrices, as it does at contrasts near 1e12. "
            'Clip the extreme values of κ and ρ and rebuild, or use scheme = "fine"'
        ) from error


def _band_order(coarse: CoarseGrid) -> Ints:
    places = np.indices(coarse.shape).reshape(len(coarse.shape), -1)
    return band_order(np.repeat(places, coarse.modes.ravel(), axis=1))


def _sum_over_elements(
    basis: LocalBasis, count: int, local: Callable[[Index], Sequence[Floats] | None]
) -> list[Sparse]:
    """`count` matrices at once. `local` gives an element's dense share of each, or None if it has none."""
    coarse = basis.coarse
    require_memory(f"assembling {coarse.dimension:,} unknowns exactly", exact_bytes(coarse), advice=SMALLER_OR_IMPLICIT)
    _ = basis.contents.revision  # which checks that the records belong together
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
    """About how many entries each matrix has."""
    entries = float(coarse.modes.mean()) ** 2
    for count in coarse.shape:
        place, reach = np.arange(count), 2 * coarse.layers
        entries *= float(np.sum(np.minimum(place, reach) + np.minimum(place[::-1], reach) + 1))
    return entries


def band_width(coarse: CoarseGrid) -> float:
    """About how far those matrices reach from the diagonal, with the longest axis slowest."""
    slab = coarse.dimension / max(coarse.shape)
    return min(coarse.dimension / 2, slab * (2 * coarse.layers + 1))


def exact_bytes(coarse: CoarseGrid) -> float:
    """Three sparse matrices and two banded factors."""
    return 60 * matrix_entries(coarse) + 16 * coarse.dimension * band_width(coarse)
