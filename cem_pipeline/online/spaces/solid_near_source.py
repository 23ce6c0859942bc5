"""The peak around a source in a solid, which no coarse space holds, as a correction to the traces.

As in a fluid it is ẇ(t) · G′(r, s), where G′ is the inverse of A among the motions with Cᵀu = 0. G′ dies out within an
element. So it is found on each receiver's element and its neighbours, with every node of their faces kept.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from cem_pipeline.basis.coarse_faces import coarse_faces
from cem_pipeline.basis.patch import FaceCholesky
from cem_pipeline.model.positions import Footprint
from cem_pipeline.online.spaces.element_loads import loads_by_element
from cem_pipeline.online.spaces.solid_basis import SolidBasis
from cem_pipeline.online.spaces.space import Projection
from cem_pipeline.physics.elastic.constrained_element import ConstrainedElement
from cem_pipeline.support.arrays import Floats, Index, Ints
from cem_pipeline.support.caching import ArrayCache
from cem_pipeline.support.threads import one_blas_thread

_KEPT_BYTES = 300 * 10**6


class SolidNearSource:
    """Nothing is solved until a source is near a receiver."""

    def __init__(self, basis: SolidBasis, receivers: Sequence[Footprint]) -> None:
        self._basis = basis
        self._count = len(receivers)
        parts = loads_by_element(basis.coarse, [[receiver] for receiver in receivers])
        self._receivers = {element: (numbers, weights.T) for element, numbers, weights in parts}
        self._kept = ArrayCache(_KEPT_BYTES)

    @one_blas_thread()
    def green(self, projection: Projection) -> Floats:
        """G′ as (source, receiver)."""
        green = np.zeros((projection.loads.shape[1], self._count))
        for loads in projection.by_element:
            for centre in self._basis.coarse.patch(loads.element, layers=1):
                if centre in self._receivers:
                    fields = self._kept.get((centre, loads.element), partial(self._fields, centre, loads.element))
                    green[np.ix_(loads.sources, self._receivers[centre][0])] += loads.on_cells @ fields
        return green

    def fields(self) -> Iterator[tuple[Index, Ints, Floats]]:
        """G′ on each element that it reaches, as (unknown, receiver), with the numbers of those receivers."""
        for centre, (numbers, _) in self._receivers.items():
            for element in self._basis.coarse.patch(centre, layers=1):
                yield element, numbers, self._fields(centre, element)

    def _fields(self, centre: Index, element: Index) -> Floats:
        """G′ on an element, for the receivers in `centre`."""
        coarse = self._basis.coarse
        region = coarse.patch(centre, layers=1)
        faces = coarse_faces(coarse.face_areas[region.window], coarse.free_sides(region))
        weights = self._receivers[centre][1]

        def solve() -> Floats:
            elements = {region.local(each): each for each in region}
            factor = FaceCholesky(faces, lambda local: self._stiffness(elements[local]))
            loads = np.zeros((faces.size + 1, weights.shape[1]))  # the last row stands for all closed faces
            loads[faces.rows(region.local(centre))] = self._constrained(centre).boundary_loads(weights)
            loads[:-1] = factor.solve(loads[:-1])
            loads[-1] = 0.0
            return loads

        on_boundary = self._kept.get(("faces", centre), solve)[faces.rows(region.local(element))]
        return self._constrained(element).displacement(on_boundary, weights if element == centre else None)

    def _stiffness(self, element: Index) -> Floats:
        return self._kept.get(("stiffness", element), lambda: self._constrained(element).stiffness())

    def _constrained(self, element: Index) -> ConstrainedElement:
        return ConstrainedElement(self._basis.interior(element))
