"""What a survey will cost with each integrator, from sizes alone.

The rates are those of one core of the machine in docs/performance.md.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid, boundary_size
from cem_pipeline.model.shot import shapes_by_wavelet, source_footprints
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.assembly import local
from cem_pipeline.online.assembly.exact import band_width, exact_bytes, matrix_entries
from cem_pipeline.online.assembly.stiffness import missing_tiles
from cem_pipeline.online.integrators.warp import longest_step
from cem_pipeline.online.surveys.problem import Problem
from cem_pipeline.online.surveys.strategy import Options, Strategy, repays_compiling
from cem_pipeline.store import contents, records

_FLOPS = 50e9  # of dense products in double precision
_IDLE_BYTES = 200e6
_IDLE_SECONDS = 1.5
_DISK_RATE = 4e8
# Elements with which one keeps entries in a panel of the factor, by the number of axes.
_NEIGHBOURS = {1: 4.0, 2: 9.5, 3: 70.0}
_PAIRS = {1: 1e-4, 2: 1e-4, 3: 1.5e-3}  # seconds for the pairs that one covering element makes with the others
_LAYER = {1: 1.0, 2: 1.0, 3: 3.0}  # the work of a pad's memory variables, over that of the rest of a step there


@dataclass(frozen=True)
class Cost:
    blocks: int
    block_seconds: float
    start_seconds: float  # of each process that solves
    memory: float  # likewise
    shared_seconds: float = 0.0  # of tasks that come first
    client_seconds: float = 0.0
    client_memory: float = 0.0


@dataclass(frozen=True)
class TileCost:
    seconds: float
    memory: float
    disk: float


def tile_cost(coarse: CoarseGrid) -> TileCost:
    count, modes, covering = len(coarse.tiles), coarse.modes.mean(), _covering(coarse)
    size, elements = boundary_size(coarse.largest_element) + modes, coarse.modes.size / count
    scope = sum(len(coarse.grown(tile, coarse.layers)) for tile in coarse.tiles) / count
    reading = scope * _reading_seconds(coarse)
    products = (
        6 * size * covering * modes * (size + 0.3 * covering * modes) / _FLOPS + covering * _PAIRS[len(coarse.shape)]
    )
    blocks = scope * min(scope, (10 if len(coarse.shape) < 3 else 5) * _NEIGHBOURS[len(coarse.shape)]) * modes**2 * 8
    memory = _IDLE_BYTES + _kept_bytes(coarse) + 8 * elements * size * covering * modes + 2 * blocks
    return TileCost(0.1 + reading + elements * products, memory, 40 * elements * modes * _row_entries(coarse))


class Costs:
    def __init__(self, problem: Problem, survey: Survey, options: Options) -> None:
        self._problem, self._survey, self._options = problem, survey, options
        self._recording = recording = survey.recording
        self._cells, self._axes = math.prod(problem.domain.shape), len(problem.domain.shape)
        self.dimension, self.has_basis = problem.dimension, problem.manifest is not None
        # Receivers that are not plain are read through the cells and faces around them, which a block's shots share.
        self._readings = (
            recording.trace_count
            if recording.is_plain
            else min(self._cells, 2 ** (self._axes + 1) * recording.trace_count)
        )
        self.terms = max(len(shapes_by_wavelet(survey.shots[0])), 1)
        self._samples = self._readings * len(recording.trace_times)
        self.shot_bytes = 8 * (3 * self._samples + self.dimension * (12 + 6 * len(recording.snapshots)))

    def column_bytes(self, strategy: Strategy) -> int:
        """What each shot adds to a block, for each of its delays."""
        if strategy.band is None:
            return self.shot_bytes
        return self.shot_bytes // 2 + 8 * self._steps(strategy) * self._readings

    def reading_bytes(self, strategy: Strategy, receivers: int) -> int:
        """The same, where receivers are stepped."""
        return 8 * (self._steps(strategy) * receivers // 2 + self._source_unknowns)

    def of(self, strategy: Strategy) -> Cost:
        shots, recording = len(self._survey.shots), self._recording
        blocks = math.ceil(shots / strategy.block)
        if strategy.receiver_block:
            blocks *= math.ceil(recording.receiver_count / strategy.receiver_block)
        if strategy.band is not None:
            own = self._implicit(strategy, blocks) if self.has_basis else self._implicit_on_grid(strategy, blocks)
        else:
            own = (self._modal if strategy.integrator == "modal" else self._leapfrog)(strategy, blocks)
        idle, opening = _IDLE_BYTES + 100 * self._cells, 3e-7 * self._cells
        fields = len(recording.snapshots) * self._cells * (1 + self._axes)
        output = 8 * (self._samples + fields) / _DISK_RATE + fields * (2e-7 if self.has_basis else 1e-8)
        return Cost(
            blocks,
            own.block_seconds * (1.5 if self._survey.losses else 1) + shots / blocks * output,
            own.start_seconds + opening + self._points_seconds,
            idle + own.memory + self._points_bytes + 50 * min(fields * strategy.block, max(2**24, 3 * self._cells)),
            own.shared_seconds,
            own.client_seconds + opening + _IDLE_SECONDS,
            idle + own.client_memory,
        )

    def _implicit(self, strategy: Strategy, blocks: int) -> Cost:
        assert self._problem.manifest
        manifest, steps, width = self._problem.manifest, self._steps(strategy), 2 if strategy.is_rough else 1
        coarse, columns = manifest.coarse, strategy.receiver_block or strategy.block * self.terms
        entries, groups = self.dimension * _row_entries(coarse), self.dimension / max(coarse.modes.mean(), 30)
        entries *= 1 + _LAYER[self._axes] * (1 - self._problem.domain.medium.kappa.size / self._cells)
        read: float = (strategy.block * self._source_unknowns) if strategy.receiver_block else self._receiver_entries
        step = 2e-5 * groups + width * (1e-9 * entries + columns * (9 * entries + 2 * read) / _FLOPS)
        step += columns * self.dimension * len(self._recording.snapshots) * 1e-9
        output = 2.0 * steps * len(self._recording.trace_times) * strategy.block
        output *= (strategy.receiver_block or self._readings) / _FLOPS
        tiles = len(missing_tiles(manifest, self._problem.cached, strategy.octave, self._survey.losses))
        memory = entries * (36 + 8 * width) + columns * self.column_bytes(strategy)
        memory += strategy.block * self.reading_bytes(strategy, columns) if strategy.receiver_block else 0
        block = steps * step + output + strategy.block * self._shot_seconds
        own_modes = 16 * coarse.modes.size * float(coarse.modes.max()) ** 2
        start = entries * (5e-7 + 1e-9 * _row_entries(coarse))
        return Cost(blocks, block, start, memory, tiles * tile_cost(coarse).seconds, 0.0, own_modes)

    def _implicit_on_grid(self, strategy: Strategy, blocks: int) -> Cost:
        size = self._cells * (1 if self._problem.domain.medium.mass == "lumped" else self._axes)
        fill = grid_fill(size, self._axes)
        factoring = size * (1e-6 + fill * (3e-8 + 1.2e-10 * fill))
        columns = strategy.receiver_block or strategy.block * self.terms
        step = 5e-5 + size * fill * (1e-9 + 0.6e-9 * columns)
        memory = size * (400 + 14 * fill) + columns * self.column_bytes(strategy)
        return Cost(blocks, self._steps(strategy) * step, factoring, memory)

    def _modal(self, strategy: Strategy, blocks: int) -> Cost:
        assert self._problem.manifest
        size, coarse, recording = self.dimension, self._problem.manifest.coarse, self._recording
        seconds, memory = coarse.modes.size * _reading_seconds(coarse), _kept_bytes(coarse)
        if not self._problem.has_modes:
            seconds, memory = self._exact_seconds + 1.3e-10 * size**3, memory + exact_bytes(coarse) + 40 * size**2
        shot = 2 * size * (size * (1 + 2 * len(recording.snapshots)) + 30 * self._readings) / (2 * _FLOPS)
        start = size * (8 * size / _DISK_RATE + 2 * size * self._readings / _FLOPS)
        start += 2e-7 * size * len(recording.trace_times)
        solving = 16.0 * size**2 + 24 * size * self._readings + strategy.block * self.shot_bytes
        solving += 64 * size * len(recording.trace_times) + _kept_bytes(coarse)
        if recording.snapshots.size:
            start, solving = start + self._problem.has_modes * self._exact_seconds, solving + exact_bytes(coarse)
        block = strategy.block * self.terms * (shot + self._shot_seconds / 2)
        return Cost(blocks, block, start, solving, 0.0, seconds, memory)

    def _leapfrog(self, strategy: Strategy, blocks: int) -> Cost:
        problem, end, columns = self._problem, self._recording.end, strategy.block
        steps = end / (strategy.step or self._options.step or 1 / (np.pi * problem.highest_frequency))
        if strategy.warp:
            steps = max(steps, end / longest_step(strategy.warp))
        elif not (strategy.step or self._options.step):
            tops = [shot.wavelet._top_frequency() or 0.0 for shot in self._survey.shots[:1] if shot.wavelet]
            phase = np.pi * max(tops, default=0.0) * end
            steps = max(steps, 100, phase * math.sqrt((3 + phase) / 0.048))  # see `default_step`
        damping = 2 if problem.domain.is_damped else 1
        if problem.manifest is None:
            each = self._cells * self._axes * (6e-9 if problem.domain.medium.mass == "lumped" else 1.2e-8)
            step, start = damping * (3e-5 + columns * each), 0.0
            if repays_compiling(self._cells, steps):
                pads = self._cells - problem.domain.medium.kappa.size
                step, start = columns * (3e-5 + each / 7 + 1.5e-8 * pads), 0.5
            memory = 150.0 * self._axes * self._cells + columns * self.shot_bytes
            return Cost(blocks, steps * step, start, memory, 0, 100 * each)
        coarse = problem.manifest.coarse
        entries = 2 * matrix_entries(coarse) + 4 * self.dimension * band_width(coarse)
        # Each block reads the matrices from memory once, and each shot multiplies by them.
        step = 1e-4 + damping * entries * (2.5e-10 + columns / _FLOPS)
        memory = _kept_bytes(coarse) + damping * exact_bytes(coarse)
        block, start = steps * step + columns * self._shot_seconds, self._exact_seconds + 100 * 2.5e-10 * entries
        solving = memory + columns * self.shot_bytes + 24 * self.dimension * self._readings
        return Cost(blocks, block, 0.0, solving, 0.0, damping * start, memory)

    def _steps(self, strategy: Strategy) -> int:
        return strategy.laguerre(self._recording.end).steps

    @cached_property
    def _exact_seconds(self) -> float:
        assert self._problem.manifest
        coarse = self._problem.manifest.coarse
        columns, size = _covering(coarse) * coarse.modes.mean(), boundary_size(coarse.largest_element)
        element = _reading_seconds(coarse) + _covering(coarse) * 1e-4 + columns**2 * (2e-8 + 4 * size / _FLOPS)
        return float(coarse.modes.size * element + 1e-7 * matrix_entries(coarse))

    @cached_property
    def _source_unknowns(self) -> int:
        """How many a typical shot drives."""
        problem = self._problem
        cells = sum(part.values.size for part in source_footprints(self._survey.shots[0], problem.domain.medium))
        reach = _covering(problem.manifest.coarse) * problem.manifest.coarse.modes.mean() if problem.manifest else 0
        return int(min(self.dimension, reach + 2 * self.dimension * cells / self._cells + 32))

    @property
    def _shot_seconds(self) -> float:
        return 2e-4 + 2e-8 * self.dimension + 3e-7 * self._source_unknowns

    @property
    def _receiver_entries(self) -> float:
        assert self._problem.manifest
        coarse = self._problem.manifest.coarse
        return float(self._readings * min(self.dimension, _covering(coarse) * coarse.modes.mean()))

    @cached_property
    def _touched(self) -> float:
        """About how many elements hold a source or a receiver, if those lie along lines."""
        if (manifest := self._problem.manifest) is None:
            return 0.0
        points = (min(count, 1.5 * max(manifest.elements)) for count in (len(self._survey.shots), self._readings))
        return min(sum(points), manifest.coarse.modes.size)

    @property
    def _points_seconds(self) -> float:
        if (manifest := self._problem.manifest) is None:
            return 0.0
        coarse = manifest.coarse
        around = min(self._touched * _covering(coarse) ** (1 - 1 / self._axes), coarse.modes.size)
        return float(
            around * _reading_seconds(coarse) + self._touched * (5e-3 + 2e-5 * self._cells / coarse.modes.size)
        )

    @property
    def _points_bytes(self) -> float:
        if (manifest := self._problem.manifest) is None:
            return 0.0
        coarse = manifest.coarse
        coordinates = 8 * boundary_size(coarse.largest_element) * _covering(coarse) * coarse.modes.mean()
        return float(_kept_bytes(coarse) / 2 + min(2 * self._touched * coordinates, local.KEPT_BYTES))


def grid_fill(size: int, axes: int) -> float:
    """The entries for each unknown in a sparse factor on the fine grid."""
    return float({1: 4.0, 2: 4.5 * math.log2(size + 1), 3: 2.2 * size**0.5}[axes])


def _covering(coarse: CoarseGrid) -> float:
    """The mean number of elements in a patch."""
    layers = [min(coarse.layers, count - 1) for count in coarse.shape]
    return math.prod(2 * k + 1 - k * (k + 1) / count for k, count in zip(layers, coarse.shape, strict=True))


def _row_entries(coarse: CoarseGrid) -> float:
    """Of the thresholded factor, and likewise of half the mass."""
    modes = float(coarse.modes.mean())
    return min(_NEIGHBOURS[len(coarse.shape)] * math.sqrt(modes * max(modes, 30)), coarse.dimension / 2)


def _reading_seconds(coarse: CoarseGrid) -> float:
    """For one element and its patch."""
    return 3e-3 + records.memory_bytes(coarse) / coarse.modes.size / _DISK_RATE


def _kept_bytes(coarse: CoarseGrid) -> float:
    return min(records.memory_bytes(coarse), contents.KEPT_BYTES)
