"""The coarse grid: elements, their modes and their patches."""

import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cem_pipeline.basis.coarse_faces import CoarseFace, CoarseFaces, coarse_faces, sides
from cem_pipeline.model.resolution import cells_by_element, element_edges
from cem_pipeline.support.arrays import Floats, Index, Ints, Sides, Window

_TILE_WIDTH = {1: 64, 2: 8, 3: 4}  # in elements, by dimension: a tile has at most 64 elements


@dataclass(frozen=True)
class Block:
    """A box of elements."""

    ranges: tuple[range, ...]

    @classmethod
    def of(cls, element: Index) -> "Block":
        return cls(tuple(range(i, i + 1) for i in element))

    def __iter__(self) -> Iterator[Index]:
        return itertools.product(*self.ranges)

    def __len__(self) -> int:
        return math.prod(map(len, self.ranges))

    def __contains__(self, element: Index) -> bool:
        return all(position in along for position, along in zip(element, self.ranges, strict=True))

    @property
    def shape(self) -> Index:
        return tuple(map(len, self.ranges))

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
    face_modes: Ints | None = None  # how many each side has, as (*element, side); None if all fine faces are kept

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
    def face_areas(self) -> Ints:
        """The fine faces on each side of each element, as (*element, side)."""
        cells = cells_by_element(self.edges)
        areas = [cells // widths for widths in np.ix_(*map(np.diff, self.edges))]
        return np.repeat(np.stack(areas, axis=-1), 2, axis=-1)

    @property
    def face_sizes(self) -> Ints:
        """The unknowns on each side of each element, as (*element, side)."""
        return self.face_areas if self.face_modes is None else self.face_modes

    @property
    def between_elements(self) -> Ints:
        """The unknowns on each face that two elements share."""
        low_sides = [np.moveaxis(self.face_sizes[..., 2 * axis], axis, 0) for axis in range(len(self.shape))]
        return np.concatenate([sizes[1:].ravel() for sizes in low_sides])

    @cached_property
    def boundary_unknowns(self) -> int:
        """The most unknowns that an element has on its boundary."""
        return int(self.face_sizes.sum(axis=-1).max())

    @cached_property
    def patch_elements(self) -> float:
        """The mean number of elements in a patch."""
        spans = []
        for count in self.shape:
            layers = min(self.layers, count - 1)
            spans.append(2 * layers + 1 - layers * (layers + 1) / count)
        return math.prod(spans)

    @cached_property
    def tiles(self) -> list[Block]:
        """The boxes of elements in which the stiffness is assembled and cached, in C order."""
        width = _TILE_WIDTH[len(self.shape)]
        ranges_by_axis = []
        for count in self.shape:
            edges = element_edges(count, math.ceil(count / width))
            ranges_by_axis.append([range(start, stop) for start, stop in itertools.pairwise(edges)])
        return [Block(ranges) for ranges in itertools.product(*ranges_by_axis)]

    def with_face_modes(self, count: int) -> "CoarseGrid":
        """This grid with so many face modes on each face between elements that has room for them.

        Nothing flows through a rigid boundary. A free one keeps every fine face, because the pressure would otherwise
        vanish there only on average, and shallow points read little more than that error.
        """
        counts = np.minimum(self.face_areas, count)
        for axis, ends in enumerate(self.free):
            for high, is_free in enumerate(ends):
                side = (-high, ..., 2 * axis + high)
                np.moveaxis(counts, axis, 0)[side] = is_free * np.moveaxis(self.face_areas, axis, 0)[side]
        return replace(self, face_modes=counts)

    def window(self, element: Index) -> Window:
        """The cells of an element, as slices of the fine grid."""
        return tuple(slice(edges[i], edges[i + 1]) for edges, i in zip(self.edges, element, strict=True))

    def under(self, window: Window) -> Block:
        """The elements that hold the cells of a window."""
        axes = zip(self.edges, window, strict=True)
        return Block(tuple(range(bisect_right(edges, at.start) - 1, bisect_left(edges, at.stop)) for edges, at in axes))

    @property
    def values_per_cell(self) -> int:
        """The unknowns of the fine grid's state."""
        return 1

    @property
    def null_states(self) -> int:
        """How many states have no energy: a uniform pressure, or a solid's rigid motions."""
        return self.values_per_cell * (self.values_per_cell + 1) // 2

    def centre(self, element: Index) -> Floats:
        """An element's centre, in cells from that of the grid."""
        return np.subtract([along.start + along.stop for along in self.window(element)], self.cells) / 2

    @property
    def value_edges(self) -> tuple[list[int], ...]:
        """Like `edges`, for the places of those unknowns. Each belongs to one element."""
        return self.edges

    def value_shape(self, element: Index) -> Index:
        """The shape of the state on an element."""
        return self.element_shape(element)

    def element_shape(self, element: Index) -> Index:
        return tuple(along.stop - along.start for along in self.window(element))

    def patch(self, element: Index, layers: int | None = None) -> Block:
        """The element grown by its oversampling layers. These are also the elements whose patches cover it."""
        return self.grown(Block.of(element), self.layers if layers is None else layers)

    def grown(self, block: Block, layers: int) -> Block:
        """The block with more layers of elements around it, as far as the domain reaches."""
        ranges = [
            range(max(along.start - layers, 0), min(along.stop + layers, count))
            for along, count in zip(block.ranges, self.shape, strict=True)
        ]
        return Block(tuple(ranges))

    def faces(self, block: Block) -> CoarseFaces:
        """The unknown faces of a block: those between its elements, and those on free boundaries of the domain."""
        return coarse_faces(self.face_sizes[block.window], self.free_sides(block))

    def free_sides(self, block: Block) -> Sides:
        """The sides of a block that lie on a free boundary."""
        axes = zip(block.ranges, self.shape, self.free, strict=True)
        return tuple((low and along.start == 0, high and along.stop == count) for along, count, (low, high) in axes)

    def shared_sides(self, element: Index) -> Sides:
        """The sides of an element beyond which another lies."""
        return tuple((i > 0, i < count - 1) for i, count in zip(element, self.shape, strict=True))

    def closed_sides(self, element: Index) -> Sides:
        """Its sides on the domain's boundary that are not free."""
        is_open = np.logical_or(self.shared_sides(element), self.free_sides(Block.of(element)))
        return tuple((not low, not high) for low, high in is_open)

    def sampled_faces(self, element: Index) -> list[CoarseFace]:
        """Those of an element's faces whose modes are sampled, which are the ones that it shares with another."""
        if self.face_modes is None:
            return []
        return [(axis, position) for axis, position in sides(element) if 0 < position[axis] < self.shape[axis]]

    def own_faces(self, element: Index) -> list[CoarseFace]:
        """Those of its sampled faces that an element's task computes: the low ones."""
        return [(axis, position) for axis, position in self.sampled_faces(element) if position == element]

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


@dataclass(frozen=True, eq=False)
class NodalGrid(CoarseGrid):
    """That of a solid, whose state lies on the nodes. After an element's four sides come its four corners.

    A side on the domain's boundary has no unknowns, since its nodes belong to one element alone.
    """

    components: int = 2

    @cached_property
    def face_areas(self) -> Ints:
        """The unknowns of the fine grid on each side and corner."""
        counts = np.full((*self.shape, 8), self.components)
        for axis, widths in enumerate(reversed(np.ix_(*map(np.diff, self.edges)))):
            for high in (0, 1):
                counts[..., 2 * axis + high] *= widths - 1
                np.moveaxis(counts, axis, 0)[-high, :, 2 * axis + high] = 0
        return counts

    def with_face_modes(self, count: int) -> "NodalGrid":
        return replace(self, face_modes=np.minimum(self.face_areas, [count] * 4 + [self.components] * 4))

    @property
    def values_per_cell(self) -> int:
        return self.components

    @property
    def value_edges(self) -> tuple[list[int], ...]:
        return tuple([*edges[:-1], edges[-1] + 1] for edges in self.edges)

    def value_shape(self, element: Index) -> Index:
        return *(cells + 1 for cells in self.element_shape(element)), self.components


def boundary_size(shape: Index) -> int:
    """The number of faces on the boundary of a box of cells."""
    return sum(2 * math.prod(shape) // cells for cells in shape)
