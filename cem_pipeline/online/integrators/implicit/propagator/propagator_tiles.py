"""A propagator's matrices in a cache, with an entry for each stage and tile.

Each stage needs only the stages just before it, in the tiles nearby. An entry that is missing or damaged is made
again by whoever needs it.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from cem_pipeline.linalg.local_matrix import LocalMatrix, Panel
from cem_pipeline.online.integrators.equation import TiledSystem, mass_relaxations
from cem_pipeline.online.integrators.implicit.memory_filters import MemoryPanel, memory_panel
from cem_pipeline.online.integrators.implicit.propagator.dropping import INPUT_SHARE, Tolerances
from cem_pipeline.online.integrators.implicit.propagator.group_rows import GroupRows
from cem_pipeline.online.integrators.implicit.propagator.panel_records import (
    Record,
    RecordCache,
    Rows,
    memories_of,
    memories_record,
)
from cem_pipeline.online.integrators.implicit.propagator.shares import Shares, share_names, term_names
from cem_pipeline.online.integrators.implicit.propagator.tile_layout import TileLayout
from cem_pipeline.online.integrators.implicit.step_coordinates import StepCoordinates
from cem_pipeline.online.integrators.implicit.terms import instant_losses
from cem_pipeline.support.caching import ArrayCache
from cem_pipeline.support.threads import one_blas_thread

_STRIDE = "stride"


def stage_of(stride: int) -> str:
    """The stage that has the matrix of so many steps."""
    return f"{_STRIDE}{stride}"


class PropagatorTiles:
    """The stages are "memories", "shares", "system", "rough" and those of `stage_of`.

    The entries' names start with `name`. It keeps up to `room` bytes of what it has read.
    """

    def __init__(
        self, system: TiledSystem, rate: float, tolerances: Tolerances, cache: RecordCache, name: str, room: float
    ) -> None:
        self.system = system
        self.rate = rate
        self.tolerances = tolerances
        self.layout = TileLayout(system.modes, system.boxes)
        self.name = name
        self._cache = cache
        self._kept = ArrayCache(room)

    @cached_property
    def terms(self) -> list[str]:
        """The names of the further matrices of a single step."""
        return term_names(self.system)

    @cached_property
    def coordinates(self) -> StepCoordinates:
        return StepCoordinates(self.system.own_modes, self.layout.order, self.rate)

    def entry(self, stage: str, tile: int) -> str:
        return f"{self.name}_{stage}_{tile}"

    def matrix(self, stage: str, name: str) -> LocalMatrix:
        tiles = self.layout.tile_of_group
        return LocalMatrix(self.layout.edges, lambda group: self.rows(stage, name, tiles[group]).panels[group])

    def rows(self, stage: str, name: str, tile: int) -> Rows:
        return self._kept.get((stage, name, tile), lambda: self.read_rows(stage, name, tile))

    def read_rows(self, stage: str, name: str, tile: int) -> Rows:
        """The same, without keeping them."""
        return Rows.of(self._record(stage, name, tile))

    def memories(self, tile: int) -> list[MemoryPanel]:
        return memories_of(self._record("memories", "memories", tile)) if self.system.is_open else []

    def make(self, stage: str, tile: int) -> dict[str, Record]:
        """Compute an entry, and add it to the cache."""
        with one_blas_thread():
            records = self._computed(stage, tile)
        self._cache.save_records(self.entry(stage, tile), records)
        return records

    def _record(self, stage: str, key: str, tile: int) -> Record:
        record = self._cache.load_record(self.entry(stage, tile), key)
        return self.make(stage, tile)[key] if record is None else record

    def _computed(self, stage: str, tile: int) -> dict[str, Record]:
        if stage == "memories":
            return {"memories": memories_record(self._memory_panels(tile))}
        if stage == "shares":
            return self._shares(tile)
        if stage == "system":
            return self._system_rows(tile)
        if stage == "rough":
            return self._by_group(tile, self._group_rows.of_rough_inverse)
        stride = int(stage.removeprefix(_STRIDE))
        if stride > 1:
            return self._by_group(tile, partial(self._group_rows.of_stride, half=stage_of(stride // 2), stride=stride))
        return self._by_group(tile, partial(self._group_rows.of_step, terms=self.terms))

    def _shares(self, tile: int) -> dict[str, Record]:
        """Each neighbour has records of its own, so that it reads nothing else."""
        shares = Shares(self.system, self.layout, self.rate, self.tolerances).of(tile, self.memories(tile))
        records = {}
        for name in share_names(self.system):
            for other in self.system.neighbours(tile):
                groups = self.layout.groups(other)
                panels = {group: panel for group, panel in shares[name].items() if group in groups}
                records[f"{name} for {other}"] = Rows(panels).record()
        return records

    def _system_rows(self, tile: int) -> dict[str, Record]:
        shares: dict[str, Sequence[Rows]] = {
            name: [self.read_rows("shares", f"{name} for {tile}", other) for other in self.system.neighbours(tile)]
            for name in share_names(self.system)
        }

        def of_group(group: int) -> dict[str, Panel]:
            own = {name: [rows.panels[group] for rows in each if group in rows.panels] for name, each in shares.items()}
            return self._group_rows.of_system(group, own)

        return self._by_group(tile, of_group)

    def _by_group(self, tile: int, of_group: Callable[[int], dict[str, Panel]]) -> dict[str, Record]:
        panels: dict[str, dict[int, Panel]] = defaultdict(dict)
        for group in self.layout.groups(tile):
            for name, panel in of_group(group).items():
                panels[name][group] = panel
        return {name: Rows(by_group).record() for name, by_group in panels.items()}

    def _memory_panels(self, tile: int) -> list[MemoryPanel]:
        tolerance = INPUT_SHARE * self.tolerances.memory
        relaxation = self.system.relaxation
        memories = self.system.memories(tile)
        panels = (memory_panel(memory, relaxation, self.coordinates, self.rate, tolerance) for memory in memories)
        return [panel.rounded(self.tolerances.dtype) for panel in panels if panel is not None]

    @cached_property
    def _group_rows(self) -> GroupRows:
        null_mode = self.system.null_mode
        by_place = np.argsort(self.layout.order.places)
        pull = null_mode.pull[by_place] / self.rate**2
        creep = {} if mass_relaxations(self.system) else instant_losses(self.system, self.rate)
        return GroupRows(self.layout, self.tolerances, self.matrix, null_mode.coefficients[by_place], pull, creep)
