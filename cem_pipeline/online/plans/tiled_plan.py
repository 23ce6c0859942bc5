"""Implicit steps on a basis, through its tiles: what all such plans share, and the plan with a factor."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.model.methods import BASIS_IMPLICIT
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.integrators.implicit.elimination import elimination_order
from cem_pipeline.online.integrators.implicit.implicit_integrator import ImplicitIntegrator
from cem_pipeline.online.integrators.implicit.precision import verified_stepper
from cem_pipeline.online.integrators.implicit.step_coordinates import Order
from cem_pipeline.online.plans.implicit_plans import BAND_OVER_SPECTRUM, TOLERANCE, ImplicitPlan
from cem_pipeline.online.plans.plan import Cost, Preparation, UnsuitableError
from cem_pipeline.online.plans.preparing import preparation_tasks
from cem_pipeline.online.plans.workload import Workload
from cem_pipeline.online.spaces.outline import BasisOutline
from cem_pipeline.online.spaces.stored_space import AnyStoredSpace
from cem_pipeline.online.spaces.tile_cache import TileCache, choose_octave, missing_tiles
from cem_pipeline.online.spaces.tiled_system import TiledBasisSystem
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.support.errors import StoreError
from cem_pipeline.support.limits import format_count
from cem_pipeline.support.progress import log
from cem_pipeline.support.rates import CALL, ENTRY, FILE, FLOP, IDLE_BYTES, INDEXED, NO_WORK

_OPEN_TOLERANCE = 5e-3  # only a run's last waves lose that much, and a PML on a basis errs by as much
_MOST_DRIFT = 2e-3  # the sparse stiffness's shortfall times the steps, which is about the error that it causes

# These are by the number of axes.
_NEIGHBOURS = {1: 4.0, 2: 9.5, 3: 70.0}  # the elements with which one keeps entries in a panel of the factor
_TILE_NEIGHBOURS = {1: 40.0, 2: 95.0, 3: 350.0}  # and in a tile, which drops less
_PML_ENTRIES = {1: 1.0, 2: 1.0, 3: 3.0}  # of a pad's memories, over those of the factor there
_PANEL_WIDTH = 30  # the fewest unknowns in a panel
_STEP_FLOPS = 9  # for each entry of the factor and column: the mass's two halves, and two sweeps
_FACTORING = 25 * INDEXED  # for each entry, apart from its dense products
_FACTORING_BYTES = 36  # for each entry, while the factor is made
_TILE_ENTRY_BYTES = 12  # on disk, for each entry of the factor
_TILE_FILES = 30
_PAIRS_FORMED = 0.3  # of the pairs of functions that cover an element


@dataclass(frozen=True, kw_only=True)
class TiledPlan(ImplicitPlan[BasisOutline, AnyStoredSpace]):
    octave: int  # of the tiles

    method = BASIS_IMPLICIT
    advice = "use fewer elements, modes or layers"

    @classmethod
    def choose(cls, workload: Workload[BasisOutline]) -> Self:
        outline = workload.outline
        is_loose = outline.domain.is_damped and workload.options.integrator != "modal"
        tolerance = _OPEN_TOLERANCE if is_loose else TOLERANCE
        settings = cls._band_settings(workload, tolerance, BAND_OVER_SPECTRUM * outline.bulk_frequency)
        return cls(**settings, octave=choose_octave(outline, 2 * np.pi * settings["band"]))

    def prepare(self, space: AnyStoredSpace, survey: Survey, pool: Pool) -> None:
        system = TiledBasisSystem(space, self.octave)
        self._assemble(space, survey.losses, pool)
        try:
            shortfall = system.shortfall(self.rate)
        except StoreError:  # either the records disagree, or only tiles from before a repair do
            system.tiles.discard()
            self._assemble(space, survey.losses, pool)
            shortfall = system.shortfall(self.rate)
        drift = shortfall * self.laguerre(survey.recording.end).steps
        if not drift <= _MOST_DRIFT:
            raise UnsuitableError(
                f"this basis's patches cut off too much for the implicit integrator, which could be {drift:.1%} off"
            )

    @abstractmethod
    def order(self, system: TiledBasisSystem) -> Order:
        """That of the stepper's unknowns."""

    def _assemble(self, space: AnyStoredSpace, losses: Losses | None, pool: Pool) -> None:
        outline = space.outline()
        tiles = missing_tiles(outline, self.octave, losses)
        if not tiles:
            return
        log.info("Assembling %s of the stiffness, once for this basis", format_count(len(tiles), "tile"))
        open_tiles = partial(TileCache, octave=self.octave, losses=losses)
        with preparation_tasks(pool, space, _tiles_cost(outline, len(tiles)), open_tiles) as tasks:
            list(tasks.map("Assembling", TileCache.assemble, [(tile,) for tile in tiles], len(tiles)))

    def _cost_around_steps(self, workload: Workload[BasisOutline]) -> Cost:
        """That of the tiles, the loads and the observers."""
        outline = workload.outline
        size = outline.dimension
        words = 2 if self.is_broadband else 1  # of single precision
        columns = self.columns(workload)
        if self.cut.is_reciprocal:
            traces = self.cut.shots * columns
            read: float = self.cut.shots * workload.source_unknowns
        else:
            traces = self.cut.shots * workload.readings
            read = workload.readings * min(size, outline.point_unknowns)
        step = (
            2 * (words * columns * read + traces * workload.samples) * FLOP
            + columns * size * workload.snapshots * ENTRY
        )
        block = self.laguerre(workload.end).steps * step + self.cut.shots * workload.loading_work
        tiles = len(missing_tiles(outline, self.octave, workload.survey.losses))
        own_modes = 2 * 8 * outline.element_count * float(outline.coarse.modes.max()) ** 2
        preparation = _tiles_cost(outline, tiles) if tiles else Preparation()
        return Cost(block, NO_WORK, self._block_bytes(workload), client_memory=own_modes, preparation=preparation)


@dataclass(frozen=True, kw_only=True)
class FactoredPlan(TiledPlan):
    """It serves any medium, and needs less preparation than a propagator. Each process makes the whole factor."""

    kind = "basis-implicit"

    def start(self, space: AnyStoredSpace, survey: Survey) -> ImplicitIntegrator:
        laguerre = self.laguerre(survey.recording.end)
        system = TiledBasisSystem(space, self.octave, survey.losses)
        stepper = verified_stepper(system, self.rate, laguerre.steps, self.is_broadband, space.outline().reach)
        return ImplicitIntegrator(stepper, laguerre, space.tiled_law(stepper.solve_shifted), self.is_broadband)

    def order(self, system: TiledBasisSystem) -> Order:
        return elimination_order(system, self.rate)

    def _own_cost(self, workload: Workload[BasisOutline]) -> Cost:
        outline = workload.outline
        around = self._cost_around_steps(workload)
        words = 2 if self.is_broadband else 1
        columns = self.columns(workload)
        row_entries = _row_entries(outline)
        entries = outline.dimension * row_entries * (1 + _PML_ENTRIES[outline.axes] * outline.pad_cells / outline.cells)
        panels = outline.dimension / max(outline.mean_modes, _PANEL_WIDTH)
        step = panels * CALL + words * entries * (ENTRY + columns * _STEP_FLOPS * FLOP)
        return replace(
            around,
            block=around.block + self.steps(workload) * step,
            start=entries * (_FACTORING + row_entries * ENTRY),
            memory=around.memory + entries * (_FACTORING_BYTES + 8 * words),
        )


def _row_entries(outline: BasisOutline) -> float:
    """Of the thresholded factor, and likewise of half the mass."""
    modes = outline.mean_modes
    neighbours = outline.reach * _NEIGHBOURS[outline.axes]
    return min(neighbours * math.sqrt(modes * max(modes, _PANEL_WIDTH)), outline.dimension / 2)


def _tiles_cost(outline: BasisOutline, tiles: int) -> Preparation:
    coarse = outline.coarse
    elements = outline.element_count / len(coarse.tiles)
    scope = sum(len(coarse.grown(tile, coarse.layers)) for tile in coarse.tiles) / len(coarse.tiles)
    rows = outline.boundary_unknowns + outline.mean_modes  # of an element's Z
    columns = outline.point_unknowns
    # Z is multiplied by three Gram matrices, and then by a share of itself.
    products = 3 * 2 * rows * columns * (rows + _PAIRS_FORMED * columns) * FLOP
    pairs = outline.patch_elements * _NEIGHBOURS[outline.axes] * CALL
    work = _TILE_FILES * FILE + scope * outline.reading_work + elements * (products + pairs)
    blocks = scope * min(scope, _TILE_NEIGHBOURS[outline.axes]) * outline.mean_modes**2
    memory = IDLE_BYTES + outline.kept_bytes + 8 * (elements * rows * columns + 2 * blocks)
    disk = _TILE_ENTRY_BYTES * elements * outline.mean_modes * _row_entries(outline)
    return Preparation(tiles, tiles * work, memory, tiles * disk)
