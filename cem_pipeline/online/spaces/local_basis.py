"""The basis as one element sees it.

Inside an element, any combination of basis functions is set by z = (u, e): the unknowns on the element's boundary,
and the coefficients of its own functions. Coefficients map to z through the patches, and z to fine-grid fields.
"""

import threading
from abc import ABC, abstractmethod
from collections import Counter

import numpy as np

from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.store.contents import Contents
from cem_pipeline.support.arrays import Floats, Index, Ints
from cem_pipeline.support.caching import ArrayCache

KEPT_BYTES = 300 * 10**6
_SOLVES_PER_FACTOR = 12  # that cost as much as factoring an element
_counting = threading.Lock()


class LocalBasis(ABC):
    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        self.coarse = contents.coarse
        self.domain = contents.domain
        self._kept = ArrayCache(KEPT_BYTES)
        self._solves: Counter[Index] = Counter()

    def verify(self) -> None:
        """Read every record, and so check that they belong together."""
        _ = self.contents.revision

    def covering(self, element: Index) -> Ints:
        """The basis functions that reach an element."""
        return self.coarse.unknowns(self.coarse.patch(element))

    def coordinates(self, element: Index) -> Floats:
        """Z: from the coefficients of the covering functions to z."""
        centres = self.coarse.patch(element)
        return self._kept.get(("Z", element), lambda: np.hstack([self.part(centre, element) for centre in centres]))

    def part(self, centre: Index, element: Index) -> Floats:
        """The columns of an element's Z that belong to the functions of `centre`."""
        patch = self.coarse.patch(centre)
        velocities = self.contents.patch(centre)
        rows = self.coarse.faces(patch).rows(patch.local(element))
        modes = self.coarse.modes[element]
        part = np.zeros((len(rows) + modes, velocities.shape[1]))
        is_open = np.flatnonzero(rows < len(velocities))
        part[is_open] = velocities[rows[is_open]]
        if centre == element:
            part[len(rows) :] = np.eye(modes)
        return part

    def state(self, element: Index, z: Floats) -> Floats:
        """The state on the element's part of the fine grid, for columns of z."""
        extension = self._extension(element, z.shape[1])
        return self._state(element, z) if extension is None else extension @ z

    def work(self, element: Index, loads: Floats) -> Floats:
        """The transpose of `state`: from loads as (source, fine unknown) to loads as (source, z)."""
        extension = self._extension(element, len(loads))
        return self._work(element, loads.T).T if extension is None else loads @ extension

    def wave_stiffness(self, element: Index) -> Floats:
        """An element's share of K, for the entries of z."""
        return self.contents.element(element).wave_stiffness

    @abstractmethod
    def pad_terms(self, element: Index, directions: Floats, rate: float) -> tuple[Floats, Floats]:
        """The panel and the filters of a `Memory` in a damped element, for some columns of z."""

    @abstractmethod
    def lossy_gram(self, element: Index, losses: Losses, term: int) -> Floats:
        """An element's share of Nᵣ, for the entries of z."""

    @abstractmethod
    def _state(self, element: Index, z: Floats) -> Floats:
        """`state`, by a solve in the element."""

    @abstractmethod
    def _work(self, element: Index, loads: Floats) -> Floats:
        """The transpose of `_state`."""

    def _extension(self, element: Index, solves: int) -> Floats | None:
        """The whole map from z to the state, once single solves have cost as much as it does."""
        key = "state", element
        size = int(self.coarse.face_sizes[element].sum() + self.coarse.modes[element])
        if key not in self._kept:
            with _counting:
                self._solves[element] += solves + _SOLVES_PER_FACTOR
                if self._solves[element] < size:
                    return None
                self._solves[element] = 0
        return self._kept.get(key, lambda: self._state(element, np.eye(size)))
