"""Between coefficients and fields on the whole fine grid, element by element."""

from collections.abc import Callable, Iterator

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.basis.element import Element, fine_velocities
from cem_pipeline.online.spaces.fluid_basis import FluidBasis
from cem_pipeline.online.spaces.local_basis import LocalBasis
from cem_pipeline.physics.acoustic.condensation import complete_velocity
from cem_pipeline.physics.acoustic.faces import FaceSpace
from cem_pipeline.support.arrays import Floats, Index, Ints


def pressure_field(basis: FluidBasis, inside: Callable[[Index, Floats], Floats], coefficients: Floats) -> Floats:
    """X p, as (column, *cells). `inside` maps an element's z to its pressure."""
    field = np.empty((coefficients.shape[1], *basis.domain.shape))
    for element, z in element_coordinates(basis, coefficients):
        _place(basis, element, inside(element, z), field)
    return field


def velocity_field(basis: FluidBasis, faces: FaceSpace, coefficients: Floats) -> Floats:
    """Ψ v, as columns of values on all the faces."""
    multipliers = np.empty((coefficients.shape[1], *basis.domain.shape))
    velocity = np.zeros((faces.size, coefficients.shape[1]))
    inside = []
    for element, z in element_coordinates(basis, coefficients):
        _place(basis, element, basis.state(element, z), multipliers)
        own = basis.faces(element)
        numbers = face_numbers(basis, faces, element)
        stored = basis.contents.element(element)
        velocity[numbers[own.boundary]] = fine_velocities(stored.face_modes, z[: stored.boundary_size])
        inside.append(numbers[own.interior])
    mass = faces.mass(1 / basis.domain.kappa, basis.domain.medium.mass)
    columns = multipliers.reshape(len(multipliers), -1).T
    return complete_velocity(faces, mass, np.sort(np.concatenate(inside)), velocity, columns)


def velocity_loads(basis: FluidBasis, faces: FaceSpace, velocity: Floats) -> Floats:
    """ΨᵀA v, for columns of values on all the faces."""
    total = np.zeros((basis.coarse.dimension, velocity.shape[1]))
    for element in basis.coarse.everything:
        interior = basis.interior(element)
        z = basis.coordinates(element)
        identity = np.eye(len(z))
        functions = interior.velocity(identity, interior.pressure(identity))
        weighted = interior.mass @ velocity[face_numbers(basis, faces, element)]
        total[basis.covering(element)] += z.T @ (functions.T @ weighted)
    return total


def gram_product(basis: LocalBasis, gram: Callable[[Element], Floats], coefficients: Floats) -> Floats:
    """The exact product with the sum over elements of Zᵀ G Z, without forming that."""
    coarse = basis.coarse
    everywhere = coarse.faces(coarse.everything)
    on_faces = np.zeros((everywhere.size + 1, coefficients.shape[1]))
    product = np.empty(coefficients.shape)
    for element, z in element_coordinates(basis, coefficients):
        rows = everywhere.rows(element)
        loads = gram(basis.contents.element(element)) @ z
        on_faces[rows] += loads[: len(rows)]
        product[coarse.own_unknowns(element)] = loads[len(rows) :]
    for centre in coarse.everything:
        product[coarse.own_unknowns(centre)] += basis.contents.patch(centre).T @ on_faces[_patch_rows(coarse, centre)]
    return product


def face_numbers(basis: FluidBasis, faces: FaceSpace, element: Index) -> Ints:
    """The numbers on the whole grid of an element's faces."""
    own = basis.faces(element)
    numbers = np.empty(own.size, int)
    for axis, local in enumerate(own.numbers):
        window = list(basis.coarse.window(element))
        window[axis] = slice(window[axis].start, window[axis].stop + 1)
        numbers[local] = faces.numbers[axis][*window]
    return numbers


def element_coordinates(basis: LocalBasis, coefficients: Floats) -> Iterator[tuple[Index, Floats]]:
    """Each element's z. Summing on the coarse faces first reads each patch only once."""
    coarse = basis.coarse
    everywhere = coarse.faces(coarse.everything)
    velocities = np.zeros((everywhere.size + 1, coefficients.shape[1]))
    for centre in coarse.everything:
        own = coefficients[coarse.own_unknowns(centre)]
        velocities[_patch_rows(coarse, centre)] += basis.contents.patch(centre) @ own
    for element in coarse.everything:
        yield element, np.vstack([velocities[everywhere.rows(element)], coefficients[coarse.own_unknowns(element)]])


def _patch_rows(coarse: CoarseGrid, centre: Index) -> Ints:
    """The places of a patch's coarse-face velocities among those of the whole grid."""
    patch = coarse.patch(centre)
    everywhere = coarse.faces(coarse.everything)
    rows = np.empty(coarse.faces(patch).size, int)
    for (axis, position), span in coarse.faces(patch).unknowns.items():
        place = tuple(i + along.start for i, along in zip(position, patch.ranges, strict=True))
        target = everywhere.unknowns[axis, place]
        rows[span.start : span.stop] = np.arange(target.start, target.stop)
    return rows


def _place(basis: FluidBasis, element: Index, values: Floats, field: Floats) -> None:
    field[:, *basis.coarse.window(element)] = values.T.reshape(-1, *basis.coarse.element_shape(element))
