"""The steps of a run of tiles. A system that one process holds is a single region."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from cem_pipeline.linalg.local_vectors import Local
from cem_pipeline.online.integrators.equation import mass_relaxations
from cem_pipeline.online.integrators.implicit.memory_filters import Delays, MemoryPanel, delays_at_rest
from cem_pipeline.online.integrators.implicit.propagator.panel_records import Rows
from cem_pipeline.online.integrators.implicit.propagator.propagator_tiles import PropagatorTiles, stage_of
from cem_pipeline.online.integrators.implicit.propagator.shares import FILTERS_IN_A_TILE
from cem_pipeline.online.integrators.implicit.stepper import DENORMAL_GUARD
from cem_pipeline.online.integrators.relaxing import Relaxing
from cem_pipeline.support.arrays import Floats, Ints


@dataclass
class RegionState:
    """All is on the unknowns that the region knows, which are its own and its halo."""

    steps: list[Floats]  # the last three, the newest last
    delays: list[Delays]
    relaxing: Relaxing | None

    def __sizeof__(self) -> int:
        return sum(step.nbytes for step in self.steps)


class Region:
    """`rows` gives a matrix's rows in a tile. It is asked at every step, so they need not all stay in memory.

    A region runs every filter that acts on it, even a neighbour's, so that a step needs only one exchange.
    """

    def __init__(
        self, tiles: PropagatorTiles, members: Sequence[int], stride: int, rows: Callable[[str, str, int], Rows]
    ) -> None:
        self._tiles = tiles
        self._members = members
        self._stage = stage_of(stride)
        self._rows = rows
        self.own = tiles.layout.places(members)
        columns: dict[str, dict[int, Ints]] = {name: {} for name in ("step", *tiles.terms)}
        for tile in members:
            for name, by_group in columns.items():
                by_group |= {group: each.columns.copy() for group, each in rows(self._stage, name, tile).panels.items()}
        pushes = columns.pop("pushes", {})
        filters, memories = self._acting_memories(_union(pushes.values()))
        self._filter_count = len(filters)

        reached = [each for by_group in columns.values() for each in by_group.values()]
        own = np.arange(self.own.start, self.own.stop)
        self.known = _union([own, *reached, *(memory.unknowns for memory in memories)])
        self._first = int(np.searchsorted(self.known, self.own.start))
        self._memories = [memory._replace(unknowns=np.searchsorted(self.known, memory.unknowns)) for memory in memories]
        self._columns = {name: _places_in(self.known, by_group) for name, by_group in columns.items()}
        self._columns["pushes"] = _places_in(filters, pushes)

    def at_rest(self, columns: int) -> RegionState:
        steps = [np.full((len(self.known), columns), DENORMAL_GUARD, self._tiles.tolerances.dtype) for _ in range(3)]
        relaxation = self._tiles.system.relaxation
        q = relaxation.q if relaxation else None
        of_mass = mass_relaxations(self._tiles.system)
        delays = [delays_at_rest(memory.filters, columns, of_mass, self._tiles.rate) for memory in self._memories]
        return RegionState(steps, delays, Relaxing(q, 2 / self._tiles.rate, steps[0]) if q else None)

    def newest(self, state: RegionState) -> Floats:
        """A view of the last step on the region's own unknowns."""
        return state.steps[-1][self._first : self._first + self.own.stop - self.own.start]

    def receive(self, state: RegionState, edge: Local) -> None:
        """Complete the last step with a neighbour's values."""
        places = np.searchsorted(self.known, edge.unknowns).clip(max=len(self.known) - 1)
        is_known = self.known[places] == edge.unknowns
        state.steps[-1][places[is_known]] = edge.values[is_known]

    def advance(self, state: RegionState, kicks: Iterable[Local]) -> None:
        """Take a step on the region's own unknowns, and add the kicks, which lie among those."""
        inputs = self._terms_inputs(state)
        following, old, new = state.steps
        edges = self._tiles.layout.edges + (self._first - self.own.start)
        for tile in self._members:
            for group, panel in self._rows(self._stage, "step", tile).panels.items():
                rows = slice(edges[group], edges[group + 1])
                panel.values.dot(new.take(self._columns["step"][group], axis=0), out=following[rows])
                following[rows] -= old[rows]
            for name, vectors in inputs.items():
                for group, panel in self._rows(self._stage, name, tile).panels.items():
                    if panel.columns.size:
                        heard = vectors.take(self._columns[name][group], axis=0)
                        following[edges[group] : edges[group + 1]] += panel.values.dot(heard)
        state.steps = [old, new, following]
        for kick in kicks:
            self.newest(state)[kick.unknowns - self.own.start] += kick.values

    def _terms_inputs(self, state: RegionState) -> dict[str, Floats]:
        """Let the terms' filters take in the last step, and return what each term's matrix multiplies."""
        older, old, new = state.steps
        inputs: dict[str, Floats] = {}
        relaxation = self._tiles.system.relaxation
        if relaxation and state.relaxing:
            state.relaxing.take_in((2 if relaxation.of_mass else -2) * old - new - older)
            inputs.update(zip(relaxation.names, state.relaxing.history(), strict=True))
        if self._memories:
            smoothed = 2 * old
            smoothed += new
            smoothed += older
            outputs = inputs["pushes"] = np.empty((self._filter_count, new.shape[1]), new.dtype)
            first = 0
            for memory, delays in zip(self._memories, state.delays, strict=True):
                delays.take_in(memory.rows.dot(smoothed.take(memory.unknowns, axis=0)))
                outputs[first : first + len(memory.rows)] = delays.output()
                first += len(memory.rows)
        return inputs

    def _acting_memories(self, acting: Ints) -> tuple[Ints, list[MemoryPanel]]:
        """The memories that have any of these filters, and the numbers of all their filters."""
        numbers = []
        memories = []
        for tile in np.unique(acting // FILTERS_IN_A_TILE).tolist():
            first = tile * FILTERS_IN_A_TILE
            for memory in self._tiles.memories(tile):
                stop = first + len(memory.rows)
                if np.searchsorted(acting, stop) > np.searchsorted(acting, first):
                    numbers.append(np.arange(first, stop))
                    memories.append(memory)
                first = stop
        return _union(numbers), memories


def _union(sets: Iterable[Ints]) -> Ints:
    numbers = np.sort(np.concatenate([np.zeros(0, int), *sets]))
    return numbers[np.diff(numbers, prepend=-1) > 0]


def _places_in(ascending: Ints, by_group: dict[int, Ints]) -> dict[int, Ints]:
    return {group: np.searchsorted(ascending, columns) for group, columns in by_group.items()}
