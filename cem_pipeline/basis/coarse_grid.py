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

_TILE_WIDTH = {1: 64, 2: 8, 3: 4}  # in elements, by dimension: a tile has at most 64 elements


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
        """An element's index, counted from the block's lowest corner."""
        return tuple(position - along.start for position, along in zip(element, self.ranges, strict=True))


@dataclass(frozen=True, eq=False)
class CoarseGrid:
    """A partition of the fine grid into boxes of cells, with the number of modes in each."""

    cells: Index  # of the fine grid
    modes: Ints  # J of each element, in the shape of the coarse grid
    layers: int  # of oversampling
    free: Sides  # which boundaries of the domain are free

    @property
    def shape(self) -> Index:
        return self.modes.shape

    @property
    def dimension(self) -> int:
        """The number of basis functions."""
        return int(self.modes.sum())

    @property
    def everything(self) -> Block:
        return Block(tuple(map(range, self.shape)))

    @cached_property
    def edges(self) -> tuple[list[int], ...]:
        """For each axis, the first cell of each element and the end of the last."""
        return tuple(map(element_edges, self.cells, self.shape))

    @cached_property
    def largest_element(self) -> Index:
        """The most cells that an element has along each axis."""
        return tuple(math.ceil(cells / count) for cells, count in zip(self.cells, self.shape, strict=True))

    @cached_property
    def tiles(self) -> list[Block]:
        """The boxes of elements in which the stiffness is assembled and cached, in C order."""
        width = _TILE_WIDTH[len(self.shape)]
        ranges_by_axis = []
        for count in self.shape:
            edges = element_edges(count, math.ceil(count / width))
            ranges_by_axis.append([range(start, stop) for start, stop in itertools.pairwise(edges)])
        return [Block(ranges) for ranges in itertools.product(*ranges_by_axis)]

    def window(self, element: Index) -> Window:
        """The cells of an element, as slices of the fine grid."""
        return tuple(slice(edges[i], edges[i + 1]) for edges, i in zip(self.edges, element, strict=True))

    def element_shape(self, element: Index) -> Index:
        return tuple(along.stop - along.start for along in self.window(element))

    def patch(self, element: Index, layers: int | None = None) -> Block:
        """The element grown by its oversampling layers. These are also the elements whose patches cover it."""
        alone = Block(tuple(range(i, i + 1) for i in element))
        return self.grown(alone, self.layers if layers is None else layers)

    def grown(self, block: Block, layers: int) -> Block:
        """The block with more layers of elements around it, as far as the domain reaches."""
        ranges = [
            range(max(along.start - layers, 0), min(along.stop + layers, count))
            for along, count in zip(block.ranges, self.shape, strict=True)
        ]
        return Block(tuple(ranges))

    def faces(self, block: Block) -> CoarseFaces:
        """The unknown faces of a block: those between its elements, and those on free boundaries of the domain."""
        widths = []
        free = []
        for along, edges, (low, high) in zip(block.ranges, self.edges, self.free, strict=True):
            widths.append(tuple(edges[i + 1] - edges[i] for i in along))
            free.append((low and along.start == 0, high and along.stop == len(edges) - 1))
        return coarse_faces(tuple(widths), tuple(free))

    def unknowns(self, block: Block) -> Ints:
        """The numbers of the basis functions of a block's elements: elements in C order, then modes."""
        counts = self.modes[block.window].ravel()
        first_in_block = np.cumsum(counts) - counts
        shifts = self._first_unknowns[block.window].ravel() - first_in_block
        return np.asarray(np.repeat(shifts, counts) + np.arange(counts.sum()))

    def own_unknowns(self, element: Index) -> slice:
        """The numbers of one element's basis functions."""
        first = int(self._first_unknowns[element])
        return slice(first, first + int(self.modes[element]))

    @cached_property
    def _first_unknowns(self) -> Ints:
        return np.cumsum(self.modes).reshape(self.shape) - self.modes


def boundary_size(shape: Index) -> int:
    """The number of faces on the boundary of a box of cells."""
    return sum(2 * math.prod(shape) // cells for cells in shape)
