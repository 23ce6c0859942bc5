"""The basis as one element sees it.

Inside an element, any combination of basis functions is set by z = (u, e): the velocities on the element's boundary,
and the coefficients of its own functions. Coefficients map to z through the patches, and z to fine-grid fields.
"""

from collections import Counter

import numpy as np

from cem_pipeline.physics.acoustic.condensation import ElementInterior
from cem_pipeline.physics.acoustic.faces import FaceSpace, element_faces
from cem_pipeline.store.contents import Contents
from cem_pipeline.support.arrays import Floats, Index, Ints
from cem_pipeline.support.caching import ArrayCache

KEPT_BYTES = 300 * 10**6
_SOLVES_PER_FACTOR = 12


class LocalBasis:
    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        self.coarse = contents.coarse
        self.domain = contents.domain
        self._kept = ArrayCache(KEPT_BYTES)
        self._solves: Counter[Index] = Counter()

    def covering(self, element: Index) -> Ints:
        """The basis functions that reach an element."""
        return self.coarse.unknowns(self.coarse.patch(element))

    def coordinates(self, element: Index) -> Floats:
        """Z: from the coefficients of the covering functions to z."""
        centres = self.coarse.patch(element)
        return self._kept.get(("Z", element), lambda: np.hstack([self.part(centre, element) for centre in centres]))

    def part(self, centre: Index, element: Index) -> Floats:
        """The columns of an element's Z that belong to the functions of `centre`."""
        patch, velocities = self.coarse.patch(centre), self.contents.patch(centre)
        rows, modes = self.coarse.faces(patch).of_element[patch.local(element)], self.coarse.modes[element]
        part = np.zeros((len(rows) + modes, velocities.shape[1]))
        is_open = np.flatnonzero(rows < len(velocities))
        part[is_open] = velocities[rows[is_open]]
        if centre == element:
            part[len(rows) :] = np.eye(modes)
        return part

    def pressure(self, element: Index, z: Floats) -> Floats:
        """q on the element's cells, for columns of z."""
        extension = self._extension(element, z.shape[1])
        return self.interior(element).pressure(z) if extension is None else extension @ z

    def work(self, element: Index, loads: Floats) -> Floats:
        """The transpose of `pressure`: from loads as (source, cell) to loads as (source, z)."""
        extension = self._extension(element, len(loads))
        return self.interior(element).work(loads.T).T if extension is None else loads @ extension

    def interior(self, element: Index) -> ElementInterior:
        kappa, spectrum = self.domain.kappa[self.coarse.window(element)], self.contents.element(element).penalised
        return ElementInterior(self.faces(element), kappa, self.domain.medium.mass, spectrum)

    def faces(self, element: Index) -> FaceSpace:
        return element_faces(self.coarse.element_shape(element), self.domain.spacing)

    def _extension(self, element: Index, solves: int) -> Floats | None:
        """The whole map from z to q, once single solves have cost as much as it does."""
        key, size = ("q", element), self.faces(element).boundary.size + int(self.coarse.modes[element])
        if key not in self._kept:
            self._solves[element] += solves + _SOLVES_PER_FACTOR
            if self._solves[element] < size:
                return None
            self._solves[element] = 0
        return self._kept.get(key, lambda: self.interior(element).pressure(np.eye(size)))
