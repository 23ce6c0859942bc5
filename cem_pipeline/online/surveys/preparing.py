"""Settling on a strategy, and computing once what all of a survey's blocks share."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from cem_pipeline.model.attenuation import Losses
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.assembly.multiscale import MultiscaleScheme
from cem_pipeline.online.assembly.stiffness import SparseStiffness, missing_tiles
from cem_pipeline.online.integrators.leapfrog import between_steps
from cem_pipeline.online.integrators.normal_modes import normal_modes
from cem_pipeline.online.integrators.step_size import check_step, default_step
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.online.surveys.costs import Costs, tile_cost
from cem_pipeline.online.surveys.planning import CLUSTER_SECONDS, Candidate, project
from cem_pipeline.online.surveys.problem import Problem
from cem_pipeline.online.surveys.strategy import Options, Strategy
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.runtime.preflight import admit_tasks
from cem_pipeline.runtime.task_group import TaskGroup
from cem_pipeline.support.errors import InputError, StoreError
from cem_pipeline.support.limits import format_seconds
from cem_pipeline.support.location import Location
from cem_pipeline.support.progress import log, progress

_MOST_DRIFT = 2e-3  # the sparse stiffness's shortfall times the steps, which is about the error that it causes


def settle(scheme: Scheme, survey: Survey, options: Options, candidates: list[Candidate], pool: Pool) -> Candidate:
    """The first candidate that proves to be accurate, ready to start."""
    projected = ", ".join(f"{each.strategy.integrator} {format_seconds(each.seconds)}" for each in candidates)
    for candidate in candidates:
        strategy, detail = candidate.strategy, ""
        if strategy.integrator == "leapfrog":
            given = options.step if options.means_leapfrog else None
            step = default_step(scheme, survey, strategy.warp) if given is None else check_step(scheme, survey, given)
            strategy, detail = replace(strategy, step=step), f" with step {step:.4g}"
            try:  # only now is the step known, and a contrast can make it far shorter than projected
                project(strategy, Costs(Problem.of(scheme), survey, options), pool, not candidate.workers)
            except InputError as refusal:
                if candidate is candidates[-1]:
                    raise
                log.info("Taking the next: %s", refusal)
                continue
            if missed := ", ".join(f"{time:g}" for time in between_steps(survey.recording.snapshots, step)[:5]):
                log.info("The snapshots at %s fall between steps, and are interpolated", missed)
        elif options.step is not None:
            log.info("The %s integrator has no error in time, and does not use step", strategy.integrator)
        if strategy.band is not None:
            steps = strategy.laguerre(survey.recording.end).steps
            detail = f", keeping frequencies up to {strategy.band:.3g} in {steps} implicit steps"
            detail += " of the receivers" if strategy.receiver_block else ""
        log.info("Integrator: %s%s (projected: %s)", strategy.integrator, detail, projected)
        if (reason := prepare(scheme, survey, strategy, pool)) is None:
            return replace(candidate, strategy=strategy)
        if candidate is not candidates[-1]:
            log.info("Taking the next: %s", reason)
    raise InputError(f'{reason}. Rebuild with more layers or modes, or use integrator = "modal" or "leapfrog"')


def prepare(scheme: Scheme, survey: Survey, strategy: Strategy, pool: Pool) -> str | None:
    """Fill the store's cache. Returns the reason if the strategy turns out not to suit the basis."""
    if not isinstance(scheme, MultiscaleScheme) or strategy.integrator == "leapfrog":
        return None
    if strategy.band is None:
        normal_modes(scheme)
        return None
    laguerre, stiffness = strategy.laguerre(survey.recording.end), SparseStiffness(scheme, strategy.octave)
    _assemble(scheme, strategy.octave, survey.losses, pool)
    try:
        shortfall = stiffness.shortfall(laguerre.rate)
    except StoreError:  # either the records disagree, or only tiles from before a repair do
        stiffness.discard()
        _assemble(scheme, strategy.octave, survey.losses, pool)
        shortfall = stiffness.shortfall(laguerre.rate)
    if (drift := shortfall * laguerre.steps) <= _MOST_DRIFT:
        return None
    return f"this basis's patches cut off too much for the implicit integrator, which could be {drift:.1%} off"


def check_workers(chosen: Candidate, pool: Pool, shared: Location | None) -> None:
    if chosen.workers:
        admit_tasks(pool, shared, "this survey", chosen.worker_memory, "")


def _assemble(scheme: MultiscaleScheme, octave: int, losses: Losses | None, pool: Pool) -> None:
    if not (tiles := missing_tiles(scheme.manifest, scheme.cache.names(), octave, losses)):
        return
    cost = tile_cost(scheme.coarse)
    workers = min(pool.slots_for(cost.memory), len(tiles))
    saved = cost.seconds * (len(tiles) - math.ceil(len(tiles) / workers))
    log.info("Assembling %d tiles of the stiffness, once for this basis", len(tiles))
    with progress("Assembling", len(tiles)) as advance:
        if (
            pool.is_embedded and saved <= (0 if pool.is_started else CLUSTER_SECONDS)
        ) or not scheme.cache.is_writable():
            stiffness = SparseStiffness(scheme, octave, losses)
            for tile in tiles:
                stiffness.assemble(tile)
                advance(1)
            return
        admit_tasks(pool, None, "this assembly", cost.memory, "use smaller elements, or fewer layers or modes")
        with TaskGroup(pool, partial(_stiffness, scheme.recipe(), octave, losses)) as tasks:
            for tile in tiles:
                tasks.submit(SparseStiffness.assemble, tile)
            for _ in tasks.results():
                advance(1)


def _stiffness(make_scheme: Callable[[], MultiscaleScheme], octave: int, losses: Losses | None) -> SparseStiffness:
    return SparseStiffness(make_scheme(), octave, losses)
