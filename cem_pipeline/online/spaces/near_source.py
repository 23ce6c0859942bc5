"""The peak around a source, which no coarse space holds, as a correction to enriched traces.

The span of Q is orthogonal in L to the pressures with Cᵀq = 0. Those are too stiff to carry waves, so they
follow a source quasi-statically and add ẇ(t) · G′(r, s) to a trace, where G′ is the inverse of L among them.
G′ dies out within a few elements. It condenses like a patch problem with the constraint in place of the
penalty, so one solve on the coarse faces around a group of receivers gives it.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cem_pipeline.basis.coarse_grid import Block
from cem_pipeline.basis.patch import FaceCholesky
from cem_pipeline.model.positions import Footprint
from cem_pipeline.online.spaces.constrained import face_loads, face_stiffness
from cem_pipeline.online.spaces.element_loads import loads_by_element
from cem_pipeline.online.spaces.fluid_basis import FluidBasis
from cem_pipeline.online.spaces.near_faces import NearFaces
from cem_pipeline.online.spaces.space import ElementLoads, Projection
from cem_pipeline.support.arrays import Floats, Index, Ints
from cem_pipeline.support.threads import one_blas_thread

# Both are in elements, in 1D, 2D and 3D.
_GROUP = {1: 64, 2: 16, 3: 4}  # across a group of receivers
_REACH = {1: 8, 2: 4, 3: 2}  # of G′


class BasisNearSource:
    def __init__(self, basis: FluidBasis, receivers: Sequence[Footprint]) -> None:
        self._count = len(receivers)
        groups: dict[Index, dict[Index, tuple[Ints, Floats]]] = defaultdict(dict)
        for element, numbers, weights in loads_by_element(basis.coarse, [[receiver] for receiver in receivers]):
            group = tuple(place // _GROUP[len(element)] for place in element)
            groups[group][element] = numbers, weights
        self._groups = [_Group(basis, members) for members in groups.values()]
        by_element = {element: part for members in groups.values() for element, part in members.items()}
        self._near_faces = None if basis.coarse.face_modes is None else NearFaces(basis, by_element)

    def green(self, projection: Projection) -> Floats:
        """G′ as (source, receiver)."""
        green = np.zeros((projection.loads.shape[1], self._count))
        for loads in projection.by_element:
            for group in self._groups:
                if loads.element in group.region:
                    green[np.ix_(loads.sources, group.receivers)] += group.green(loads)
        if self._near_faces:
            self._near_faces.add_to(green, projection)
        return green


class _Group:
    """Neighbouring receivers, with their numbers and weights by element. Nothing is solved until a source is near."""

    def __init__(self, basis: FluidBasis, members: dict[Index, tuple[Ints, Floats]]) -> None:
        self._basis = basis
        self.receivers = np.unique(np.concatenate([numbers for numbers, _ in members.values()]))
        self._columns = {element: np.searchsorted(self.receivers, numbers) for element, (numbers, _) in members.items()}
        self._weights = {element: weights for element, (_, weights) in members.items()}
        around = Block(tuple(range(min(along), max(along) + 1) for along in zip(*members, strict=True)))
        self.region = basis.coarse.grown(around, _REACH[len(around.ranges)])
        self._faces = basis.coarse.faces(self.region)

    def green(self, loads: ElementLoads) -> Floats:
        within, on_faces = self._fields
        element = loads.element
        green = face_loads(self._basis.contents.element(element), loads.on_coordinates) @ on_faces[self._rows(element)]
        if element in within:
            green[:, self._columns[element]] += loads.on_cells @ within[element]
        return green

    @cached_property
    @one_blas_thread()
    def _fields(self) -> tuple[dict[Index, Floats], Floats]:
        """G′ for each receiver: within its own elements with their boundaries closed, and through the coarse faces."""
        basis = self._basis
        within = {}
        loads = np.zeros((self._faces.size + 1, len(self.receivers)))  # the last row stands for all closed faces
        for element, weights in self._weights.items():
            interior = basis.interior(element)
            within[element] = interior.solve_beside_modes(weights.T)
            on_faces = face_loads(basis.contents.element(element), interior.work(weights.T).T)
            loads[np.ix_(self._rows(element), self._columns[element])] -= on_faces.T
        elements = {self.region.local(element): element for element in self.region}
        factor = FaceCholesky(self._faces, lambda local: face_stiffness(basis.contents.element(elements[local])))
        loads[:-1] = factor.solve(loads[:-1])
        loads[-1] = 0.0
        return within, loads

    def _rows(self, element: Index) -> Ints:
        return self._faces.rows(self.region.local(element))
