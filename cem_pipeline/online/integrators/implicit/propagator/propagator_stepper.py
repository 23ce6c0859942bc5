"""Implicit steps through a propagator."""

import itertools
import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from functools import cached_property, partial
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np

from cem_pipeline.linalg.local_matrix import Panel
from cem_pipeline.linalg.local_vectors import Local, merged
from cem_pipeline.linalg.row_panels import RowPanels
from cem_pipeline.online.integrators.implicit.propagator.dropping import INPUT_SHARE
from cem_pipeline.online.integrators.implicit.propagator.probes import chebyshev_images
from cem_pipeline.online.integrators.implicit.propagator.propagator_tiles import PropagatorTiles, stage_of
from cem_pipeline.online.integrators.implicit.propagator.region import Region
from cem_pipeline.online.integrators.implicit.propagator.tile_layout import GROUP_UNKNOWNS
from cem_pipeline.online.integrators.implicit.stepper import RestingMode, Stepper
from cem_pipeline.online.integrators.observers import Readings
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.caching import ArrayCache
from cem_pipeline.support.once import Once
from cem_pipeline.support.progress import progress


class Recurrence(Protocol):
    """The steps cⁿ = Q cⁿ⁻¹ − cⁿ⁻² + the terms + each step's kicks, wherever they are taken."""

    def run(
        self, stride: int, columns: int, kicks: Iterator[list[Local]], readers: Sequence[Panel] | None
    ) -> Generator[Floats]:
        """Each step, or its product with the readers' rows. What is yielded holds until the second next."""


class WholeSystem:
    """The recurrence in this process."""

    def __init__(self, tiles: PropagatorTiles, stride: int) -> None:
        kept = ArrayCache(math.inf)

        def region(stride: int) -> Region:
            return Region(tiles, tiles.layout.tiles, stride, lambda *key: kept.get(key, partial(tiles.read_rows, *key)))

        self._regions = {each: Once(partial(region, each)) for each in (1, stride)}

    def run(
        self, stride: int, columns: int, kicks: Iterator[list[Local]], readers: Sequence[Panel] | None
    ) -> Generator[Floats]:
        region = self._regions[stride]()
        state = region.at_rest(columns)
        for each in kicks:
            region.advance(state, each)
            yield region.newest(state) if readers is None else read_by(readers, region.newest(state))


def read_by(readers: Sequence[Panel], state: Floats) -> Floats:
    return np.concatenate([reader.values.dot(state.take(reader.columns, axis=0)) for reader in readers])


class PropagatorStepper(Stepper):
    """Where only readings are wanted, it takes `stride` steps at once."""

    def __init__(self, tiles: PropagatorTiles, stride: int, recurrence: Recurrence) -> None:
        self.dtype = tiles.tolerances.dtype
        self._tiles = tiles
        self._stride = stride
        self._recurrence = recurrence
        self._skipped = INPUT_SHARE * tiles.tolerances.step
        self._readers: WeakKeyDictionary[RowPanels, list[Panel]] = WeakKeyDictionary()

    def resting_mode(self) -> RestingMode | None:
        return self._resting_mode if self._tiles.system.is_floating else None

    def inward(self, loads: Floats) -> Floats:
        return self._tiles.coordinates.inward(loads)

    def outward(self, state: Floats) -> Floats:
        return self._tiles.coordinates.outward(state)

    def steps(self, sources: Iterator[Floats]) -> Iterator[Floats]:
        first = next(sources)
        kicks = self._kicks(itertools.chain([first], sources))
        state = np.zeros(first.shape, self.dtype)
        last: Floats | float = 0.0
        with closing(self._recurrence.run(1, first.shape[1], kicks, None)) as steps:
            for step in steps:
                yield np.add(step, last, out=state)
                last = step

    def read(self, loads: Floats, readings: Readings) -> None:
        """With cⁿ = 2Tₙ(Q/2) G s, the readings between long steps follow from Tₘₖ₊ⱼ = 2 Tⱼ Tₘₖ − Tₘₖ₋ⱼ."""
        values = readings.values
        if not values.size:
            return
        stride = self._stride
        run = self._recurrence.run(stride, loads.shape[1], self._kicks(iter([loads])), self._readers_of(readings.rows))
        with closing(run) as steps, progress("Stepping", len(values)) as advance:
            for first, heard in zip(range(0, len(values), stride), steps, strict=False):
                taken = values[first : first + stride]
                taken[:] = heard.reshape(-1, stride, heard.shape[1]).swapaxes(0, 1)[: len(taken)]
                taken[1:] *= 2
                if first:
                    taken[1:] -= values[first - 1 : first - len(taken) : -1]
                advance(len(taken))
        for step in range(len(values) - 1, 0, -1):
            values[step] += values[step - 1]

    def solve_shifted(self, loads: Floats) -> Floats:
        """(a²M + K)⁻¹ times loads in the system's own unknowns."""
        own = self.inward(loads)
        size = np.abs(own).max() or 1.0
        return size * self.outward(self._times_inverse(own / size).on(np.arange(len(own))))

    def _times_inverse(self, loads: Floats) -> Local:
        touched = Local.of(loads)
        rounded = Local(touched.unknowns, touched.values.astype(self.dtype))
        return self._tiles.matrix(stage_of(1), "inverse").transposed_times(rounded, self._skipped)

    def _kicks(self, sources: Iterator[Floats]) -> Iterator[list[Local]]:
        """G (sⁿ − sⁿ⁻²)."""
        older = old = None
        for new in itertools.chain(map(self._times_inverse, sources), itertools.repeat(None)):
            yield ([] if new is None else [new]) + ([] if older is None else [older.times(-1)])
            older, old = old, new

    def _readers_of(self, rows: RowPanels) -> list[Panel]:
        """Each row r becomes the rows Tⱼᵀr, for the steps within a stride."""
        if rows not in self._readers:
            self._readers[rows] = [reader for batch in rows for reader in self._strided(batch)]
        return self._readers[rows]

    def _strided(self, batch: Local) -> Iterator[Panel]:
        images = chebyshev_images(self._tiles.matrix(stage_of(1), "step"), batch, self._stride, self._skipped)
        unknowns, _ = merged([image.unknowns for image in images])
        stacked = np.stack([image.on(unknowns) for image in images], axis=-1)
        count = GROUP_UNKNOWNS // self._stride
        for first in range(0, stacked.shape[1], count):
            some = stacked[:, first : first + count]
            rows = Local(unknowns, some.reshape(len(unknowns), some.shape[1] * self._stride))
            yield Panel.of(rows, self._tiles.tolerances.step)

    @cached_property
    def _resting_mode(self) -> RestingMode:
        system = self._tiles.system
        shape = system.null_mode.coefficients
        inertia = np.zeros(shape.shape)
        for part in system:
            mass = part.halves["mass"]
            inertia[part.unknowns] += mass @ shape[part.unknowns] + mass.T @ shape[part.unknowns]
        by_place = np.argsort(self._tiles.layout.order.places)
        return RestingMode(shape[by_place], inertia[by_place])
