"""The coarse grid: elements, their modes and their patches."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cem_pipeline.basis.coarse_faces import CoarseFaces, coarse_faces
from cem_pipeline.model.resolution import element_edges
from cem_pipeline.support.arrays import Index, Ints, Sides, Window

_TILE_SIDE = {1: 64, 2: 8, 3: 4}  # by the number of axes


@dataclass(frozen=True)
class Block:
    """A box of elements."""

    ranges: tuple[range, ...]

    def __iter__(self) -> Iterator[Index]:
        return itertools.product(*self.ranges)

    def __len__(self) -> int:
        return math.prod(map(len, self.ranges))

    def __contains__(self, element: Index) -> bool:
        return all(position in along for position, along in zip(element, self.ranges, strict=True))

    @property
    def window(self) -> Window:
        return tuple(slice(along.start, along.stop) for along in self.ranges)

    def local(self, element: Index) -> Index:
        return tuple(position - along.start for position, along in zip(element, self.ranges, strict=True))


@dataclass(frozen=True, eq=False)
class CoarseGrid:
    cells: Index  # of the fine grid
    modes: Ints  # J of each element, in the shape of the coarse grid
    layers: int
    free: Sides

    @property
    def shape(self) -> Index:
        return self.modes.shape

    @property
    def dimension(self) -> int:
        return int(self.modes.sum())

    @property
    def everything(self) -> Block:
        return Block(tuple(map(range, self.shape)))

    @cached_property
    def edges(self) -> tuple[list[int], ...]:
        return tuple(map(element_edges, self.cells, self.shape))

    @cached_property
    def largest_element(self) -> Index:
        return tuple(-(-cells // count) for cells, count in zip(self.cells, self.shape, strict=True))

    @cached_property
    def tiles(self) -> list[Block]:
        """The boxes of elements in which the stiffness is assembled and cached."""
        counts = [-(-count // _TILE_SIDE[len(self.shape)]) for count in self.shape]
        edges = list(map(element_edges, self.shape, counts))
        return [
            Block(tuple(range(along[i], along[i + 1]) for along, i in zip(edges, place, strict=True)))
            for place in np.ndindex(*counts)
        ]

    def window(self, element: Index) -> Window:
        return tuple(slice(edges[i], edges[i + 1]) for edges, i in zip(self.edges, element, strict=True))

    def element_shape(self, element: Index) -> Index:
        return tuple(along.stop - along.start for along in self.window(element))

    def patch(self, element: Index, layers: int | None = None) -> Block:
        """The element grown by its layers. These are also the elements whose patches cover it."""
        return self.grown(Block(tuple(range(i, i + 1) for i in element)), self.layers if layers is None else layers)

    def grown(self, block: Block, layers: int) -> Block:
        pairs = zip(block.ranges, self.shape, strict=True)
        return Block(tuple(range(max(along.start - layers, 0), min(along.stop + layers, n)) for along, n in pairs))

    def faces(self, block: Block) -> CoarseFaces:
        """The unknown faces of a block: those between its elements, and those on free sides of the domain."""
        widths, free = [], []
        for along, edges, (low, high) in zip(block.ranges, self.edges, self.free, strict=True):
            widths.append(tuple(edges[i + 1] - edges[i] for i in along))
            free.append((low and along.start == 0, high and along.stop == len(edges) - 1))
        return coarse_faces(tuple(widths), tuple(free))

    def unknowns(self, block: Block) -> Ints:
        """The numbers of the basis functions of a block's elements: elements in C order, then modes."""
        counts = self.modes[block.window].ravel()
        shifts = self._first_unknowns[block.window].ravel() - (np.cumsum(counts) - counts)
        return np.asarray(np.repeat(shifts, counts) + np.arange(counts.sum()))

    def own_unknowns(self, element: Index) -> slice:
        first = int(self._first_unknowns[element])
        return slice(first, first + int(self.modes[element]))

    @cached_property
    def _first_unknowns(self) -> Ints:
        return np.cumsum(self.modes).reshape(self.shape) - self.modes


def boundary_size(shape: Index) -> int:
    """The number of faces on the boundary of a box of cells."""
    return sum(2 * math.prod(shape) // cells for cells in shape)
