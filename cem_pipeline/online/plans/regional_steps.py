"""A propagator's steps as Dask tasks, with a region of the system on each worker.

Each step of each region is a task, which depends on the region's last step and on its neighbours' edges.
Dask moves the edges, and takes again whatever steps a lost worker held.
"""

import copy
import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cem_pipeline.linalg.local_matrix import Panel
from cem_pipeline.linalg.local_vectors import Local
from cem_pipeline.online.integrators.implicit.propagator.propagator_stepper import read_by
from cem_pipeline.online.integrators.implicit.propagator.propagator_tiles import PropagatorTiles
from cem_pipeline.online.integrators.implicit.propagator.region import Region, RegionState
from cem_pipeline.online.integrators.implicit.propagator.tile_layout import TileLayout
from cem_pipeline.runtime.homes import Homes
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.runtime.task_group import TaskGroup
from cem_pipeline.support.arrays import Floats, Ints
from cem_pipeline.support.once import Once

_STEPS_AHEAD = 3  # that are submitted before the last is collected, so that no worker waits for the client


@dataclass(frozen=True)
class RegionalSteps:
    """A `Recurrence`. `runs` are the tiles of each region, and a worker calls `open_tiles` once for each run."""

    pool: Pool
    open_tiles: Callable[[], PropagatorTiles]
    layout: TileLayout
    runs: list[list[int]]

    def run(
        self, stride: int, columns: int, kicks: Iterator[list[Local]], readers: Sequence[Panel] | None
    ) -> Generator[Floats]:
        owned = [self.layout.places(tiles) for tiles in self.runs]
        with TaskGroup(self.pool, partial(_Regions, self.open_tiles, self.runs, stride)) as tasks:
            chain = _Chain(tasks, Homes(self.pool, len(owned)), owned, columns)
            looks = None if readers is None else _RegionalReaders(chain, readers)
            pending: deque[list[Any]] = deque()
            for each in kicks:
                chain.advance(each)
                pending.append(looks.submit() if looks else chain.on_each(_newest))
                if len(pending) > _STEPS_AHEAD:
                    parts = tasks.gather(pending.popleft())
                    yield looks.total(parts) if looks else np.concatenate(parts)


class _Chain:
    """The futures of the regions' last step."""

    def __init__(self, tasks: TaskGroup, homes: Homes, owned: list[slice], columns: int) -> None:
        self._tasks = tasks
        self._homes = homes
        self.owned = owned
        self.columns = columns
        numbers = range(len(owned))
        halos = tasks.gather([self.submit(number, _halo) for number in numbers])
        starts = [places.start for places in owned]
        self._neighbours = [np.unique(np.searchsorted(starts, halo, "right") - 1).tolist() for halo in halos]
        wanted = np.unique(np.concatenate(halos))
        self._wanted = [self.submit(number, _held, wanted[_within(wanted, owned[number])]) for number in numbers]
        self.states = [self.submit(number, _at_rest, columns) for number in numbers]

    def submit(self, number: int, function: Callable[..., Any], *arguments: object, inputs: Sequence[Any] = ()) -> Any:
        """A task on the region's worker, which is `function(regions, number, *arguments, *inputs)`."""
        return self._tasks.chain(function, number, *arguments, inputs=inputs, worker=self._homes[number])

    def on_each(self, function: Callable[..., Any]) -> list[Any]:
        return [self.submit(number, function, inputs=[state]) for number, state in enumerate(self.states)]

    def advance(self, kicks: list[Local]) -> None:
        self._homes.refresh()
        pairs = enumerate(zip(self.states, self._wanted, strict=True))
        edges = [self.submit(number, _edge, inputs=pair) for number, pair in pairs]
        for number, places in enumerate(self.owned):
            own = [_part_of(kick, places) for kick in kicks]
            inputs = [self.states[number], *(edges[other] for other in self._neighbours[number])]
            self.states[number] = self.submit(number, _advance, own, inputs=inputs)


class _RegionalReaders:
    """Each region reads its own unknowns, and the client adds up what they heard."""

    def __init__(self, chain: _Chain, readers: Sequence[Panel]) -> None:
        self._chain = chain
        edges = np.cumsum([0, *(len(reader.values) for reader in readers)])
        self._shape = edges[-1], chain.columns
        self._dtype = readers[0].values.dtype
        self._readers = {}
        self._rows = []
        for number, places in enumerate(chain.owned):
            parts = [_restricted(reader, places) for reader in readers]
            rows = [np.arange(*ends) for ends, part in zip(itertools.pairwise(edges), parts, strict=True) if part]
            if rows:
                self._readers[number] = chain.submit(number, _held, [part for part in parts if part])
                self._rows.append(np.concatenate(rows))

    def submit(self) -> list[Any]:
        chain = self._chain
        return [
            chain.submit(number, _heard, inputs=[chain.states[number], own]) for number, own in self._readers.items()
        ]

    def total(self, parts: list[Floats]) -> Floats:
        heard = np.zeros(self._shape, self._dtype)
        for rows, part in zip(self._rows, parts, strict=True):
            heard[rows] += part
        return heard


def _within(ascending: Ints, places: slice) -> slice:
    return slice(*np.searchsorted(ascending, [places.start, places.stop]))


def _part_of(vectors: Local, places: slice) -> Local:
    own = _within(vectors.unknowns, places)
    return Local(vectors.unknowns[own], vectors.values[own])


def _restricted(reader: Panel, places: slice) -> Panel | None:
    """Its part on a region's own unknowns, if it has any."""
    is_own = (places.start <= reader.columns) & (reader.columns < places.stop)
    part = Panel(reader.columns[is_own] - places.start, reader.values[:, is_own], reader.tails[is_own])
    return part if is_own.any() else None


class _Regions:
    """A worker's state. It opens a region when it gets one of its tasks, and keeps as many panels as fit."""

    def __init__(self, open_tiles: Callable[[], PropagatorTiles], runs: list[list[int]], stride: int) -> None:
        tiles = open_tiles()
        self._regions = [Once(partial(Region, tiles, members, stride, tiles.rows)) for members in runs]

    def __getitem__(self, number: int) -> Region:
        return self._regions[number]()


def _held(regions: _Regions, number: int, value: object) -> object:
    return value


def _halo(regions: _Regions, number: int) -> Ints:
    region = regions[number]
    return np.delete(region.known, _within(region.known, region.own))


def _at_rest(regions: _Regions, number: int, columns: int) -> RegionState:
    return regions[number].at_rest(columns)


def _edge(regions: _Regions, number: int, state: RegionState, wanted: Ints) -> Local:
    region = regions[number]
    return Local(wanted, region.newest(state)[wanted - region.own.start])


def _advance(regions: _Regions, number: int, kicks: list[Local], last: RegionState, *edges: Local) -> RegionState:
    region = regions[number]
    state = copy.deepcopy(last)  # other tasks read the last one, and this task may be repeated
    for edge in edges:
        region.receive(state, edge)
    region.advance(state, kicks)
    return state


def _newest(regions: _Regions, number: int, state: RegionState) -> Floats:
    return regions[number].newest(state)


def _heard(regions: _Regions, number: int, state: RegionState, readers: list[Panel]) -> Floats:
    return read_by(readers, regions[number].newest(state))
