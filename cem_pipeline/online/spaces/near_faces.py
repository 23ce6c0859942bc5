"""What face modes lack of the near-source correction, where a source and a receiver lie beside the same coarse face.

A point beside a face drives a peak of flux through it, which the smooth face modes do not hold. G′(r, s) is right for
every s once the faces can carry the flux of r. So the faces beside receivers get those fluxes as further modes, and the
change of G′ is added. It dies out within a few cells, so the elements around those faces are enough to find it.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from cem_pipeline.basis.coarse_faces import CoarseFace, coarse_faces, sides
from cem_pipeline.basis.coarse_grid import Block, CoarseGrid
from cem_pipeline.basis.element import Element
from cem_pipeline.basis.face_box import face_box
from cem_pipeline.basis.patch import FaceCholesky
from cem_pipeline.online.spaces.constrained import face_loads, face_stiffness
from cem_pipeline.online.spaces.fluid_basis import FluidBasis
from cem_pipeline.online.spaces.space import Projection
from cem_pipeline.physics.acoustic.condensation import ElementInterior, complete_velocity
from cem_pipeline.physics.acoustic.faces import element_faces, side_conductance
from cem_pipeline.physics.acoustic.pressure_solver import PressureSolver
from cem_pipeline.support.arrays import Floats, Index, Ints, Window
from cem_pipeline.support.caching import ArrayCache
from cem_pipeline.support.threads import one_blas_thread

_KEPT_BYTES = 200 * 10**6
_BROAD = 0.4  # of an element's width; the face modes hold the flux of a source that is broader
_LACKING = 1e-3  # the share of a receiver's flux that a face may still miss


class _Refined(NamedTuple):
    """An element whose faces have their own modes first, and then the further ones."""

    stiffness: Floats
    loads: Floats  # on its boundary unknowns, of a unit source in each cell
    sizes: Ints  # of its sides

    @property
    def nbytes(self) -> int:
        return self.stiffness.nbytes + self.loads.nbytes


class NearFaces:
    """`receivers` has their numbers and weights by element. Nothing is solved until a source is beside their face."""

    def __init__(self, basis: FluidBasis, receivers: Mapping[Index, tuple[Ints, Floats]]) -> None:
        self._basis = basis
        self._coarse = basis.coarse
        self._receivers = receivers
        self._kept = ArrayCache(_KEPT_BYTES)
        # For each face, the elements that have a receiver beside it.
        self._holders: dict[CoarseFace, list[Index]] = defaultdict(list)
        for element, (_, weights) in receivers.items():
            for face in _faces_beside(self._coarse, element, weights):
                self._holders[face].append(element)

    def add_to(self, green: Floats, projection: Projection) -> None:
        """Add the change to G′, which is (source, receiver)."""
        is_narrow = _are_narrow(self._coarse, projection)
        for part in projection.by_element:
            for source, loads in zip(part.sources, part.on_cells, strict=True):
                if not is_narrow[source]:
                    continue
                faces = [face for face in _faces_beside(self._coarse, part.element, loads) if face in self._holders]
                region = self._coarse.grown(_at_faces(faces, part.element), 1)
                if faces and self._numbers(region).size:
                    change = self._kept.get((region, part.element), partial(self._change, region, part.element))
                    green[source, self._numbers(region)] += loads @ self._refined(part.element).loads @ change

    def _numbers(self, region: Block) -> Ints:
        """The receivers in a region."""
        numbers = [self._receivers[each][0] for each in region if each in self._receivers]
        return np.unique(np.concatenate([np.empty(0, int), *numbers]))

    @one_blas_thread()
    def _change(self, region: Block, element: Index) -> Floats:
        """What the further modes change on an element's boundary, for each receiver of a closed region."""
        numbers = self._numbers(region)
        refined = {region.local(each): self._in_region(each) for each in region}
        sizes = np.reshape([each.sizes for each in refined.values()], (*region.shape, -1))
        faces = coarse_faces(sizes, self._coarse.free_sides(region))
        loads = np.zeros((faces.size + 1, len(numbers)))  # the last row stands for all closed faces
        for each in region:
            if each in self._receivers:
                own, weights = self._receivers[each]
                local = region.local(each)
                loads[np.ix_(faces.rows(local), np.searchsorted(numbers, own))] -= (weights @ refined[local].loads).T
        change = np.zeros(loads.shape)
        change[:-1] = FaceCholesky(faces, lambda local: refined[local].stiffness).solve(loads[:-1])

        plain = self._coarse.faces(region)
        rows = np.array([row for face, span in plain.unknowns.items() for row in faces.unknowns[face][: len(span)]])
        stored = {region.local(each): self._basis.contents.element(each) for each in region}
        change[rows] -= FaceCholesky(plain, lambda local: face_stiffness(stored[local])).solve(loads[rows])
        return change[faces.rows(region.local(element))]

    def _in_region(self, element: Index) -> _Refined:
        """An element that has no receiver and no further modes needs no solve."""
        if element in self._receivers or not self._holders.keys().isdisjoint(sides(element)):
            return self._refined(element)
        stiffness = face_stiffness(self._basis.contents.element(element))
        return _Refined(stiffness, np.empty((0, len(stiffness))), self._coarse.face_sizes[element])

    def _refined(self, element: Index) -> _Refined:
        return self._kept.get(element, partial(self._refine, element))

    @one_blas_thread()
    def _refine(self, element: Index) -> _Refined:
        basis = self._basis
        stored = basis.contents.element(element)
        by_side = []
        for face, modes in zip(sides(element), stored.face_modes or [], strict=True):
            is_refined = face in self._holders
            by_side.append(self._kept.get(face, partial(self._with_fluxes, face, modes)) if is_refined else modes)
        kappa, _ = basis.cells(element)
        interior = ElementInterior(basis.faces(element), kappa, basis.domain.medium.mass, stored.penalised, by_side)
        moments, pressure, gram = interior.condensed()
        refined = Element(stored.spectrum, stored.penalty, moments, gram, state_gram=np.empty((0, 0)))
        sizes = np.array([modes.shape[1] for modes in by_side])
        return _Refined(face_stiffness(refined), face_loads(refined, pressure), sizes)

    def _with_fluxes(self, face: CoarseFace, modes: Floats) -> Floats:
        """A face's modes, and then what they lack of the static flux of each receiver in its box."""
        domain = self._basis.domain
        window, box = face_box(self._coarse, face)
        kappa, _ = domain.cells(window)
        faces = element_faces(kappa.shape, domain.spacing)
        mass = faces.mass(1 / kappa, domain.medium.mass)
        # How the box is drained changes only the smooth part of the flux.
        drains = side_conductance(kappa, domain.spacing, box.cut) + side_conductance(kappa, domain.spacing, box.free)
        drains += faces.cell_volume * kappa.ravel() / np.max(np.multiply(kappa.shape, domain.spacing)) ** 2
        pressure = PressureSolver(faces, kappa, domain.medium.mass, drains).solve(self._loads_in(window, face))
        velocity = complete_velocity(faces, mass, faces.interior, np.zeros((faces.size, pressure.shape[1])), pressure)

        on_face = [slice(first, max(last, first + 1)) for first, last in box.spans]
        numbers = faces.numbers[box.axis][*on_face].ravel()
        inertia = mass.to_sparse().diagonal()[numbers]
        root = np.sqrt(inertia / inertia.max())[:, None]
        fluxes = root * velocity[numbers]
        fluxes /= np.linalg.norm(fluxes, axis=0).clip(min=np.finfo(float).tiny)
        held, _ = np.linalg.qr(root * modes)
        lacking, sizes, _ = np.linalg.svd(fluxes - held @ (held.T @ fluxes), full_matrices=False)
        return np.hstack([modes, lacking[:, sizes > _LACKING] / root])

    def _loads_in(self, window: Window, face: CoarseFace) -> Floats:
        """The weights of the receivers beside a face, as (cell of its box, receiver)."""
        holders = self._holders[face]
        numbers = np.unique(np.concatenate([self._receivers[element][0] for element in holders]))
        loads = np.zeros((len(numbers), *(along.stop - along.start for along in window)))
        for element in holders:
            own, weights = self._receivers[element]
            cells = self._coarse.window(element)
            shared = weights.reshape(-1, *self._coarse.element_shape(element))[:, *_within(cells, window)]
            in_box = loads[:, *_within(window, cells)]
            in_box[np.searchsorted(numbers, own)] = shared
        columns = loads.reshape(len(numbers), -1).T
        return columns[:, columns.any(axis=0)]


def _faces_beside(coarse: CoarseGrid, element: Index, loads: Floats) -> Iterator[CoarseFace]:
    """The faces that leave out some patterns of flux, and whose boxes hold any of these loads on an element."""
    cells = coarse.window(element)
    is_loaded = np.asarray(loads.reshape(-1, *coarse.element_shape(element)).any(axis=0))
    for neighbour in coarse.patch(element, layers=1):
        for axis, position in coarse.own_faces(neighbour):
            is_whole = coarse.face_sizes[position][2 * axis] == coarse.face_areas[position][2 * axis]
            if not is_whole and is_loaded[_within(cells, face_box(coarse, (axis, position))[0])].any():
                yield axis, position


def _within(window: Window, other: Window) -> Window:
    """The cells of a window that the other one has too, counted from its own corner."""
    return tuple(
        slice(max(theirs.start - ours.start, 0), max(min(theirs.stop, ours.stop) - ours.start, 0))
        for ours, theirs in zip(window, other, strict=True)
    )


def _at_faces(faces: list[CoarseFace], element: Index) -> Block:
    """The least block that holds an element, and those on both sides of some faces."""
    above = [position for _, position in faces]
    below = [tuple(i - (axis == normal) for axis, i in enumerate(position)) for normal, position in faces]
    axes = zip(*itertools.chain(above, below, [element]), strict=True)
    return Block(tuple(range(min(along), max(along) + 1) for along in axes))


def _are_narrow(coarse: CoarseGrid, projection: Projection) -> list[bool]:
    """Whether each source covers few cells of the element in which it peaks."""
    peaks = np.zeros(projection.loads.shape[1])
    covered = np.full(len(peaks), np.inf)
    for part in projection.by_element:
        sizes = np.abs(part.on_cells)
        is_higher = sizes.max(axis=1) > peaks[part.sources]
        sizes = sizes[is_higher]
        peaks[part.sources[is_higher]] = sizes.max(axis=1)
        sizes /= sizes.max(axis=1, keepdims=True)
        covered[part.sources[is_higher]] = sizes.sum(axis=1) ** 2 / np.sum(sizes**2, axis=1)
    return list(covered <= math.prod(_BROAD * width + 1 for width in coarse.largest_element))
