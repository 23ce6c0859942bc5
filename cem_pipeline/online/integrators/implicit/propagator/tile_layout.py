"""The order of a propagator's unknowns: tile by tile, and within a tile by small boxes of elements."""

from collections.abc import Iterator, Sequence

import numpy as np

from cem_pipeline.online.integrators.implicit.step_coordinates import Order
from cem_pipeline.support.arrays import Floats, Ints, Window

GROUP_UNKNOWNS = 100  # at most. More rows make a product quicker, and a panel wider


class TileLayout:
    """`tiles` lists them so that each run is compact, and a run of tiles has a range of places."""

    def __init__(self, modes: Ints, boxes: Sequence[Window]) -> None:
        counts = modes.ravel()
        numbers = np.arange(modes.size).reshape(modes.shape)
        corners = np.array([[side.start for side in box] for box in boxes])
        self.tiles = list(_in_halves(np.arange(len(boxes)), corners))
        groups: list[Ints] = []
        self._groups: dict[int, range] = {}
        for tile in self.tiles:
            first = len(groups)
            groups += _small_boxes(numbers[boxes[tile]], counts)
            self._groups[tile] = range(first, len(groups))
        self.tile_of_group = [tile for tile in self.tiles for _ in self._groups[tile]]
        self.edges: Ints = np.cumsum([0, *(counts[group].sum() for group in groups)])
        ranks = np.argsort(np.concatenate(groups))
        self.order = Order(np.argsort(np.argsort(np.repeat(ranks, counts), kind="stable")), self.edges)

    def groups(self, tile: int) -> range:
        return self._groups[tile]

    def unknowns(self, group: int) -> Ints:
        return np.arange(self.edges[group], self.edges[group + 1])

    def places(self, tiles: Sequence[int]) -> slice:
        """Those of a run of tiles."""
        return slice(int(self.edges[self._groups[tiles[0]].start]), int(self.edges[self._groups[tiles[-1]].stop]))

    def runs(self, weights: Floats, count: int) -> list[list[int]]:
        """That many runs of tiles, of about equal weight. `weights` are by tile, and no run is empty."""
        totals = np.cumsum(weights[self.tiles]) - weights[self.tiles] / 2
        cuts = [0]
        for run in range(1, count):
            even = int(np.searchsorted(totals, weights.sum() * run / count))
            cuts.append(min(max(even, cuts[-1] + 1), len(self.tiles) - (count - run)))
        return [self.tiles[start:stop] for start, stop in zip(cuts, [*cuts[1:], len(self.tiles)], strict=True)]


def _in_halves(tiles: Ints, corners: Ints) -> Iterator[int]:
    if len(tiles) == 1:
        yield int(tiles[0])
        return
    along = corners[tiles, np.argmax(np.ptp(corners[tiles], axis=0))]
    is_low = along < (along.min() + along.max()) / 2
    yield from _in_halves(tiles[is_low], corners)
    yield from _in_halves(tiles[~is_low], corners)


def _small_boxes(box: Ints, counts: Ints) -> Iterator[Ints]:
    if box.size == 1 or counts[box].sum() <= GROUP_UNKNOWNS:
        yield box.ravel()
        return
    for half in np.array_split(box, 2, int(np.argmax(box.shape))):
        yield from _small_boxes(half, counts)
