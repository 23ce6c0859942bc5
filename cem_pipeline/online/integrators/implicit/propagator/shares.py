"""What one tile of the system adds to the rows of the tiles around it."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from cem_pipeline.linalg.local_matrix import Panel
from cem_pipeline.linalg.local_vectors import Local, summed
from cem_pipeline.online.integrators.equation import TiledSystem, mass_relaxations, step_halves
from cem_pipeline.online.integrators.implicit.memory_filters import MemoryPanel
from cem_pipeline.online.integrators.implicit.propagator.dropping import INPUT_SHARE, Tolerances
from cem_pipeline.online.integrators.implicit.propagator.tile_layout import TileLayout
from cem_pipeline.online.integrators.implicit.terms import instant_losses
from cem_pipeline.support.arrays import Floats, Ints

FILTERS_IN_A_TILE = 2**24  # at most. A filter's number is its tile's times this, plus its place in the tile


def term_names(system: TiledSystem) -> list[str]:
    """The further matrices of a step. "pushes" takes the outputs of the memories' filters to loads."""
    return [*(system.relaxation.names if system.relaxation else []), *["pushes"] * system.is_open]


def share_names(system: TiledSystem) -> list[str]:
    """The "memory" is what the memories answer at once."""
    return ["mass", "stiffness", *["memory"] * system.is_open, *term_names(system)]


class Shares:
    def __init__(self, system: TiledSystem, layout: TileLayout, rate: float, tolerances: Tolerances) -> None:
        self._system = system
        self._layout = layout
        self._rate = rate
        self._tolerances = tolerances

    def of(self, tile: int, memories: list[MemoryPanel]) -> dict[str, dict[int, Panel]]:
        """For each of `share_names`, the panel of each group that the tile reaches."""
        tolerance = INPUT_SHARE**2 * self._tolerances.step
        found: dict[str, dict[int, Panel]] = {}
        for name, by_group in (self._of_part(tile) | self._of_memories(tile, memories)).items():
            panels = {group: Panel.of(summed(*rows), tolerance) for group, rows in by_group.items()}
            found[name] = {group: panel for group, panel in panels.items() if panel.columns.size}
        return found

    def _of_part(self, tile: int) -> dict[str, dict[int, list[Local]]]:
        part = self._system.part(tile)
        halves = step_halves(self._system, part, self._rate)
        relaxed = "mass" if mass_relaxations(self._system) else "stiffness"
        for name, instant in instant_losses(self._system, self._rate).items():
            halves[relaxed] = halves[relaxed] + instant * halves[name]
        places = self._layout.order.places[part.unknowns]
        found = {}
        for name, half in halves.items():
            whole = (half + half.T).tocsr()
            rows = self._by_group(places, places, lambda some, whole=whole: whole[some].toarray())  # type: ignore[misc]
            found[name] = {group: [local] for group, local in rows}
        return found

    def _of_memories(self, tile: int, memories: list[MemoryPanel]) -> dict[str, dict[int, list[Local]]]:
        found: dict[str, dict[int, list[Local]]] = {"memory": defaultdict(list), "pushes": defaultdict(list)}
        first = tile * FILTERS_IN_A_TILE
        for memory in memories:
            filters = first + np.arange(len(memory.rows))
            first += len(filters)
            matrices = {"memory": (memory.unknowns, memory.instant_matrix()), "pushes": (filters, memory.rows.T)}
            for name, (columns, matrix) in matrices.items():
                for group, local in self._by_group(memory.unknowns, columns, matrix.__getitem__):
                    found[name][group].append(local)
        return found

    def _by_group(self, rows: Ints, columns: Ints, dense: Callable[[Ints], Floats]) -> Iterator[tuple[int, Local]]:
        """The rows of each group, from a matrix that has those at the places `rows`. `dense` gives some of them."""
        edges = self._layout.edges
        groups = np.searchsorted(edges, rows, "right") - 1
        for group in np.unique(groups).tolist():
            some = np.flatnonzero(groups == group)
            block = dense(some)
            used = np.flatnonzero(block.any(axis=0))
            values = np.zeros((len(used), edges[group + 1] - edges[group]), self._tolerances.dtype)
            values[:, rows[some] - edges[group]] = block[:, used].T
            if used.size:
                yield group, Local(columns[used], values)
