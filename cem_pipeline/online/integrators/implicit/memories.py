"""The memories of a system, as one term of a factored stepper."""

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from cem_pipeline.linalg.sums import SparseSum, lower_triangle
from cem_pipeline.linalg.thresholded import row_adder
from cem_pipeline.online.integrators.equation import TiledSystem, mass_relaxations
from cem_pipeline.online.integrators.implicit.memory_filters import Delays, MemoryPanel, delays_at_rest, memory_panel
from cem_pipeline.online.integrators.implicit.step_coordinates import StepCoordinates
from cem_pipeline.online.integrators.implicit.terms import TermState
from cem_pipeline.support.arrays import Floats


class MemoryTerm:
    def __init__(self, system: TiledSystem, coordinates: StepCoordinates, rate: float, tolerance: float) -> None:
        relaxation = system.relaxation
        self._q = mass_relaxations(system)
        self._rate = rate
        self._size = len(coordinates)
        memories = (memory for tile in range(len(system.boxes)) for memory in system.memories(tile))
        panels = (memory_panel(memory, relaxation, coordinates, rate, tolerance) for memory in memories)
        self._panels = [panel for panel in panels if panel is not None]

    def add_instant_matrix(self, total: SparseSum, floor: float) -> None:
        """Add half of what the terms answer at once."""
        for panel in self._panels:
            half = np.tril(panel.instant_matrix())
            half[np.diag_indices_from(half)] /= 2
            kept = sparse.coo_array(np.where(np.abs(half) > floor, half, 0))
            total.add(lower_triangle(kept, panel.unknowns, self._size, floor))

    def add_instant_product(self, vectors: Floats, total: Floats) -> None:
        for panel in self._panels:
            total[panel.unknowns] += panel.instant_product(vectors[panel.unknowns])

    def round_to(self, dtype: DTypeLike) -> None:
        for number, panel in enumerate(self._panels):
            self._panels[number] = panel.rounded(dtype)

    def at_rest(self, like: Floats) -> TermState:
        delays = [delays_at_rest(panel.filters, like.shape[1], self._q, self._rate) for panel in self._panels]
        return _MemoryState(list(zip(self._panels, delays, strict=True)))


class _MemoryState:
    def __init__(self, pairs: list[tuple[MemoryPanel, Delays]]) -> None:
        self._pairs = pairs

    def add_loads(self, total: Floats) -> None:
        add = row_adder(total)
        for panel, delays in self._pairs:
            add(panel.unknowns, panel.rows.T.dot(delays.output()))

    def take_in(self, state: Floats) -> None:
        for panel, delays in self._pairs:
            delays.take_in(panel.rows.dot(state.take(panel.unknowns, axis=0)))
