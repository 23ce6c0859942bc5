"""Making a propagator in a store's cache, stage by stage, and keeping what its probes measured."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

import numpy as np

from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.online.integrators.implicit.propagator.dropping import Tolerances
from cem_pipeline.online.integrators.implicit.propagator.probes import probe_tile
from cem_pipeline.online.integrators.implicit.propagator.propagator_tiles import PropagatorTiles, stage_of
from cem_pipeline.online.spaces.outline import BasisOutline
from cem_pipeline.online.spaces.stored_space import AnyStoredSpace
from cem_pipeline.online.spaces.tiled_system import TiledBasisSystem
from cem_pipeline.runtime.local_tasks import LocalTasks
from cem_pipeline.runtime.task_group import TaskGroup
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.fingerprint import fingerprint
from cem_pipeline.support.limits import format_count
from cem_pipeline.support.progress import log, progress

_REPORT = "report"


class Report(NamedTuple):
    error: float  # of a single step, in the tile where it is largest
    tile_bytes: Floats  # what a step reads in each tile


@dataclass(frozen=True)
class PropagatorRecipe:
    """All from which any process can open a propagator, or make a missing part of it."""

    octave: int
    losses: Losses | None
    rate: float
    tolerances: Tolerances
    room: float  # the bytes of it that a process may keep
    stamp: str = ""  # of the own modes, which change with the store's records

    def stamped(self, system: TiledBasisSystem) -> "PropagatorRecipe":
        return replace(self, stamp=fingerprint(system.own_modes.shapes, system.null_mode.pull)[:12])

    def open(self, space: AnyStoredSpace, system: TiledBasisSystem | None = None) -> PropagatorTiles:
        system = system or TiledBasisSystem(space, self.octave, self.losses)
        return PropagatorTiles(system, self.rate, self.tolerances, space.cache, self._prefix + self.stamp, self.room)

    def strides_in(self, outline: BasisOutline) -> set[int]:
        """Those that the cache seems to have, as far as can be told without the stamp."""
        ours = (name.rpartition(f"_{_REPORT}") for name in outline.cached if name.startswith(self._prefix))
        return {int(stride) for _, found, stride in ours if found}

    @property
    def _prefix(self) -> str:
        return f"propagator_{fingerprint(self.octave, self.losses, self.rate, astuple(self.tolerances))[:12]}_"


@dataclass(frozen=True)
class PropagatorBuild:
    """`start_tasks` gives tasks whose state is a `PropagatorTiles` like `tiles`."""

    tiles: PropagatorTiles
    space: AnyStoredSpace
    start_tasks: Callable[[], LocalTasks | TaskGroup]

    def report(self, stride: int) -> Report:
        """Make the matrix of that many steps, unless the cache has it. That of single steps must be there for more."""
        name = f"{self.tiles.name}_{_REPORT}{stride}"
        record = self.space.cache.load_record(name, _REPORT)
        if record is None:
            record = self._built(stride)
            self.space.cache.save_records(name, {_REPORT: record})
        errors, tile_bytes = record
        return Report(float(errors.max()), tile_bytes.ravel())

    def _built(self, stride: int) -> list[Floats]:
        """Each tile's error and size."""
        doubled = [stage_of(2**power) for power in range(1, stride.bit_length())]
        stages = doubled or ["shares", "system", "rough", stage_of(1)]
        members = self.tiles.layout.tiles
        present = self.space.cache.finished_names()
        missing = [[tile for tile in members if self.tiles.entry(stage, tile) not in present] for stage in stages]
        # A probe of single steps needs the system, so only the shares may be passed over there.
        done = [number for number, tiles in enumerate(missing) if not tiles and (doubled or number == 1)]
        first = max(done, default=0)
        log.info("Making the propagator of %s, once for this band", format_count(stride, "step"))
        found = np.zeros((2, len(members)))
        with self.start_tasks() as tasks, progress("Propagator", len(stages) - first + 1) as advance:
            for stage, tiles in zip(stages[first:], missing[first:], strict=True):
                list(tasks.map(stage, _make, [(stage, tile) for tile in tiles], len(tiles)))
                if stage == "system":
                    self._discard("shares")
                advance(1)
            for probed in tasks.map("Probing", probe_tile, [(stride, tile) for tile in members], len(members)):
                found[:, probed.tile] = probed.error, probed.nbytes
            advance(1)
        for stage in stages[:-1]:
            if f"{self.tiles.name}_{_REPORT}{stage.removeprefix('stride')}" not in present:
                self._discard(stage)
        return list(found)

    def _discard(self, stage: str) -> None:
        self.space.cache.discard_all(f"{self.tiles.name}_{stage}_")


def _make(tiles: PropagatorTiles, stage: str, tile: int) -> None:
    tiles.make(stage, tile)
