"""How large a propagator will be, and what it costs to make and to apply, before there is a basis."""

import math
from collections.abc import Container
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cem_pipeline.online.integrators.implicit.propagator.dropping import Tolerances
from cem_pipeline.online.integrators.implicit.propagator.tile_layout import GROUP_UNKNOWNS
from cem_pipeline.online.plans.plan import Preparation
from cem_pipeline.online.spaces.outline import BasisOutline
from cem_pipeline.support.rates import BYTE, CALL, ENTRY, FILE, FLOP, IDLE_BYTES, NO_WORK, Work

# A row reaches over a box of elements. Its width is that of the basis's own functions, and of the wave's travel.
_WIDTH_PER_DECADE = 1.3  # of the tolerance
_WIDTH_PER_TRAVEL = 1.3
_PML_ENTRIES = 2.0  # times those of Q, in a pad
_LOSS_ENTRIES = 0.6  # likewise, everywhere
_INVERTING_PRODUCTS = 8  # that cost as much as finding G and Q
_PRODUCT_FLOPS = 7  # for each pair of entries that are kept, since a product reaches further before it is cut
_PRODUCT_CALLS = 1.5  # for each pair of groups in a product
_KEPT_TILES = 3  # across, of each of the two matrices that a stage multiplies
_MOST_ROOM = 2e9
_FILES = 10  # for each tile, stage and axis, at the cost of opening a chunk
_TASK = 150 * CALL  # for the client and the scheduler
_TASKS_IN_A_STEP = 3  # of each region
_REGION_STATES = 12  # arrays the size of a step, with those of the tasks that are under way
_LOADING_COPIES = 3  # of one tile, while it is read


@dataclass(frozen=True)
class PropagatorSize:
    outline: BasisOutline
    band: float
    tolerances: Tolerances
    stride: int
    loss_terms: int

    @property
    def nbytes(self) -> float:
        """Of what a step multiplies by."""
        return self._entries(self.stride) * self._word

    @property
    def building_room(self) -> float:
        """The bytes of the tiles around one, which its task keeps."""
        tiles = len(self.outline.coarse.tiles)
        share = min(_KEPT_TILES**self.outline.axes / tiles, 1.0)
        return min(share * self._word * (2 * self._entries(1) + self._entries(self.stride)), _MOST_ROOM)

    @property
    def loading_work(self) -> Work:
        return len(self.outline.coarse.tiles) * FILE + self.nbytes * BYTE / 4

    def step_work(self, columns: int) -> Work:
        """Of `stride` steps."""
        entries = self._entries(self.stride)
        return self._groups * CALL + entries * self._word / 8 * (ENTRY / 2 + 2 * columns * FLOP)

    def exchange_work(self, regions: int, columns: int) -> Work:
        """Of all the regions' tasks in one such step, apart from their products."""
        copied = (self.outline.dimension + regions * self._halo(regions)) * columns * self._word
        return regions * _TASKS_IN_A_STEP * _TASK + copied * BYTE / 2

    def scheduling_work(self, regions: int) -> Work:
        return regions * _TASKS_IN_A_STEP * _TASK / 2

    def region_bytes(self, regions: int, columns: int) -> float:
        tiles = len(self.outline.coarse.tiles)
        share = math.ceil(tiles / regions) / tiles
        states = _REGION_STATES * (share * self.outline.dimension + self._halo(regions)) * columns * self._word
        return self.nbytes * (share + _LOADING_COPIES / tiles) + states

    def preparation(self, cached: Container[int]) -> Preparation:
        """`cached` are the strides that need not be made."""
        if self.stride in cached:
            return Preparation()
        strides = [2**power for power in range(1, self.stride.bit_length())]
        work = sum((self._product_work(stride // 2) for stride in strides), NO_WORK)
        stages = len(strides) + bool(strides)
        disk = self.nbytes * bool(strides)
        if 1 not in cached:
            work = work + _INVERTING_PRODUCTS * self._product_work(1)
            stages += 5
            disk += (self._entries(1) + self._row_entries(1) * self.outline.dimension) * self._word
        tiles = len(self.outline.coarse.tiles)
        work = work + stages * (tiles * _FILES * self.outline.axes * FILE / 4 + self.nbytes * BYTE)
        memory = IDLE_BYTES + self.building_room + _LOADING_COPIES * 2 * self.nbytes / tiles
        return Preparation(stages * tiles, work, memory, disk)

    def _product_work(self, stride: int) -> Work:
        """Of squaring the matrix of that many steps."""
        row = self._row_entries(stride)
        dimension = self.outline.dimension
        pairs = self._groups**2 * row / dimension
        flops = dimension * row * min(_PRODUCT_FLOPS * row, 2 * dimension)  # no product reaches beyond the system
        return pairs * _PRODUCT_CALLS * CALL + flops * FLOP * self._word / 8

    def _entries(self, stride: int) -> float:
        outline = self.outline
        terms = _PML_ENTRIES * outline.pad_cells / outline.cells + _LOSS_ENTRIES * self.loss_terms
        return outline.dimension * self._row_entries(stride) * (1 + terms)

    def _row_entries(self, stride: int) -> float:
        width = self._width(stride)
        # Near a boundary a row has fewer.
        widths = [min(width, 2 * count) * (1 - min(width, 2 * count) / (4 * count)) for count in self._elements]
        return self.outline.mean_modes * math.prod(widths)

    def _width(self, stride: int) -> float:
        """In elements."""
        outline = self.outline
        travel = outline.highest_frequency / self.band / outline.mean_modes ** (1 / outline.axes)
        decades = -math.log10(self.tolerances.step)
        return math.hypot(_WIDTH_PER_DECADE * decades, _WIDTH_PER_TRAVEL * travel * stride)

    def _halo(self, regions: int) -> float:
        """The unknowns around a region."""
        outline = self.outline
        side = (outline.element_count / regions) ** (1 / outline.axes)
        around = (side + self._width(self.stride)) ** outline.axes - side**outline.axes
        return min(outline.mean_modes * around, outline.dimension * (1 - 1 / regions))

    @cached_property
    def _groups(self) -> float:
        return self.outline.dimension / max(0.7 * GROUP_UNKNOWNS, self.outline.mean_modes)

    @property
    def _elements(self) -> tuple[int, ...]:
        return self.outline.coarse.shape

    @property
    def _word(self) -> int:
        return np.dtype(self.tolerances.dtype).itemsize
