"""Implicit steps on a basis through a propagator, in one process or in regions."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from cem_pipeline.model.survey import Survey
from cem_pipeline.online.integrators.implicit.implicit_integrator import ImplicitIntegrator
from cem_pipeline.online.integrators.implicit.propagator.drift import Drift
from cem_pipeline.online.integrators.implicit.propagator.propagator_stepper import (
    PropagatorStepper,
    Recurrence,
    WholeSystem,
)
from cem_pipeline.online.integrators.implicit.propagator.propagator_tiles import PropagatorTiles
from cem_pipeline.online.integrators.implicit.propagator.tile_layout import TileLayout
from cem_pipeline.online.integrators.implicit.step_coordinates import Order
from cem_pipeline.online.plans.plan import Cost, UnsuitableError
from cem_pipeline.online.plans.preparing import opened, preparation_tasks
from cem_pipeline.online.plans.propagator_build import PropagatorBuild, PropagatorRecipe, Report
from cem_pipeline.online.plans.propagator_size import PropagatorSize
from cem_pipeline.online.plans.regional_steps import RegionalSteps
from cem_pipeline.online.plans.tiled_plan import TiledPlan
from cem_pipeline.online.plans.workload import Workload
from cem_pipeline.online.spaces.outline import BasisOutline
from cem_pipeline.online.spaces.stored_space import AnyStoredSpace
from cem_pipeline.online.spaces.tiled_system import TiledBasisSystem
from cem_pipeline.runtime.local_tasks import LocalTasks
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.runtime.task_group import TaskGroup
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import format_count
from cem_pipeline.support.progress import log
from cem_pipeline.support.rates import IDLE_BYTES

_STRIDES = (1, 2, 4, 8)  # a longer one has more than twice the entries
_STIFFEST = 12.0  # the basis's highest frequency over the band. Beyond it a wave crosses many elements in a step
_MARGIN_SECONDS = 1.0  # by which it must beat the factor, which is more exact and needs no disk
_STATE_SHARE = 0.25  # of a worker's free memory, is left for the states of its regions
_NOT_LOCAL = "waves in this basis's fastest cells travel too far in one step for it to be split into regions"


@dataclass(frozen=True)
class _Verified:
    recipe: PropagatorRecipe
    tiles: PropagatorTiles
    report: Report


@dataclass(frozen=True, kw_only=True)
class PropagatorPlan(TiledPlan):
    stride: int = 1  # the steps that are taken at once
    split: int = 1  # the number of regions

    kind = "basis-propagator"
    is_divisible = True

    @classmethod
    def choose(cls, workload: Workload[BasisOutline]) -> Self:
        plan = super().choose(workload)
        if workload.outline.highest_frequency > _STIFFEST * plan.band:
            raise UnsuitableError(_NOT_LOCAL)
        return plan

    @property
    def label(self) -> str:
        return f"{self.integrator} by a propagator"

    def handicapped(self, seconds: float) -> float:
        return super().handicapped(seconds) + _MARGIN_SECONDS

    @property
    def regions(self) -> int:
        return self.split

    def in_regions(self, count: int, workload: Workload[BasisOutline]) -> Self:
        tiles = len(workload.outline.coarse.tiles)
        if count > tiles:
            raise InputError(f"this basis has {format_count(tiles, 'tile')}, so it cannot make {count} regions")
        return replace(self, split=count)

    def describe(self, survey: Survey) -> str:
        at_once = f" that takes {self.stride} at once" * (self.stride > 1)
        regions = f", in {self.split} regions" * (self.split > 1)
        return f"{super().describe(survey)}, by a propagator{at_once}{regions}"

    def cuts(self, workload: Workload[BasisOutline], workers: int) -> list[Self]:
        is_damped = workload.outline.domain.is_damped or workload.survey.losses
        needs_every_step = is_damped or workload.snapshots or workload.map_samples or self.is_broadband
        return [
            replace(plan, stride=stride)
            for plan in super().cuts(workload, workers)
            for stride in (_STRIDES[:1] if needs_every_step or plan.is_driven(workload) else _STRIDES)
        ]

    def order(self, system: TiledBasisSystem) -> Order:
        return TileLayout(system.modes, system.boxes).order

    def prepare(self, space: AnyStoredSpace, survey: Survey, pool: Pool) -> None:
        if not space.cache.is_writable():
            raise UnsuitableError("a propagator is kept in the store's cache, which cannot be written")
        super().prepare(space, survey, pool)
        cost = self._size(space.outline(), survey).preparation({})

        def start_tasks(recipe: PropagatorRecipe, tiles: PropagatorTiles) -> LocalTasks | TaskGroup:
            tasks = preparation_tasks(pool, space, cost, recipe.open)
            return LocalTasks(lambda: tiles) if isinstance(tasks, LocalTasks) else tasks

        self._verified(space, survey, start_tasks)

    def start(self, space: AnyStoredSpace, survey: Survey) -> ImplicitIntegrator:
        verified = self._verified(space, survey, _here)
        return self._integrator(space, survey, verified, WholeSystem(verified.tiles, self.stride))

    def start_in_regions(self, space: AnyStoredSpace, survey: Survey, pool: Pool) -> ImplicitIntegrator:
        verified = self._verified(space, survey, _here)
        layout = verified.tiles.layout
        room = (1 - _STATE_SHARE) * (pool.memory_per_worker() - IDLE_BYTES)
        open_tiles = partial(opened, space.recipe(), replace(verified.recipe, room=room).open)
        steps = RegionalSteps(pool, open_tiles, layout, layout.runs(verified.report.tile_bytes, self.split))
        return self._integrator(space, survey, verified, steps)

    def _integrator(
        self, space: AnyStoredSpace, survey: Survey, verified: _Verified, recurrence: Recurrence
    ) -> ImplicitIntegrator:
        stepper = PropagatorStepper(verified.tiles, self.stride, recurrence)
        drift = self._drift(space.domain.is_damped, survey)
        stepper.error = drift.of_traces(verified.report.error)
        stepper.noise = drift.noise(verified.report.error)
        law = space.tiled_law(stepper.solve_shifted)
        return ImplicitIntegrator(stepper, self.laguerre(survey.recording.end), law, self.is_broadband)

    def _verified(
        self,
        space: AnyStoredSpace,
        survey: Survey,
        start_tasks: Callable[[PropagatorRecipe, PropagatorTiles], LocalTasks | TaskGroup],
    ) -> _Verified:
        """The first propagator whose probes pass. Whatever the cache lacks of it is made."""
        system = TiledBasisSystem(space, self.octave, survey.losses)
        drift = self._drift(system.is_open, survey)
        for unstamped in self._recipes(space.outline(), survey):
            recipe = unstamped.stamped(system)
            tiles = recipe.open(space, system)
            build = PropagatorBuild(tiles, space, partial(start_tasks, recipe, tiles))
            try:
                report = build.report(1)
            except np.linalg.LinAlgError:
                break
            if self.stride > 1 and drift.allows(report.error):
                longer = build.report(self.stride)
                report = longer._replace(error=math.hypot(report.error, longer.error))
            log.debug("Dropping %.1g from a row errs by %.1g a step", recipe.tolerances.step, report.error)
            if drift.allows(report.error):
                return _Verified(recipe, tiles, report)
        raise UnsuitableError("this basis is too stiff for a propagator, whose probe does not reach the tolerance")

    def _recipes(self, outline: BasisOutline, survey: Survey) -> Iterator[PropagatorRecipe]:
        room = self._size(outline, survey).building_room
        for tolerances in self._drift(outline.domain.is_damped, survey).attempts():
            yield PropagatorRecipe(self.octave, survey.losses, self.rate, tolerances, room)

    def _drift(self, is_open: bool, survey: Survey) -> Drift:
        return Drift(self.laguerre(survey.recording.end).steps, is_open, self.is_broadband)

    def _size(self, outline: BasisOutline, survey: Survey) -> PropagatorSize:
        tolerances = self._drift(outline.domain.is_damped, survey).attempts()[0]
        loss_terms = len(survey.losses.relaxations) if survey.losses else 0
        return PropagatorSize(outline, self.band, tolerances, self.stride, loss_terms)

    def _own_cost(self, workload: Workload[BasisOutline]) -> Cost:
        outline = workload.outline
        size = self._size(outline, workload.survey)
        columns = self.columns(workload)
        around = self._cost_around_steps(workload)
        long_steps = self.steps(workload) / self.stride
        cached = next(self._recipes(outline, workload.survey)).strides_in(outline)
        making = size.preparation(cached)
        preparation = around.preparation + replace(making, memory=making.memory + around.client_memory)
        memory = around.memory + size.building_room + around.client_memory
        if self.split == 1:
            block = around.block + long_steps * size.step_work(columns)
            return Cost(
                block, size.loading_work, memory + size.nbytes, around.client, around.client_memory, preparation
            )
        # The client does all but the steps, and each block loads its regions afresh.
        regional = size.loading_work + long_steps * (size.step_work(columns) + size.exchange_work(self.split, columns))
        return Cost(
            block=around.block + long_steps * size.scheduling_work(self.split),
            start=around.start,
            memory=memory,
            client_memory=around.client_memory,
            preparation=preparation,
            region_work=regional / self.split,
            region_memory=size.region_bytes(self.split, columns),
        )


def _here(recipe: PropagatorRecipe, tiles: PropagatorTiles) -> LocalTasks:
    return LocalTasks(lambda: tiles)
