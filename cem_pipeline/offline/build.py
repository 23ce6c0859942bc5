"""Building a basis: find what the store lacks, and run the tasks for it."""

import time
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cem_pipeline.model import checks
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.medium import Medium
from cem_pipeline.offline.cost import project_cost
from cem_pipeline.offline.reuse import CannotHelpError, inherit
from cem_pipeline.offline.schedule import Schedule, default_batch, make_schedule, missing_work
from cem_pipeline.offline.settings import Request, describe_modes, differences, make_manifest
from cem_pipeline.offline.sharing import kinds_of_work
from cem_pipeline.offline.tasks import BuildState, audit_records, solve_elements, solve_patches
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.runtime.preflight import check_cluster
from cem_pipeline.runtime.task_group import TaskGroup
from cem_pipeline.store.audit import Inventory, eigenvalues_hold, take_inventory
from cem_pipeline.store.basis_store import BasisStore, clear_store
from cem_pipeline.store.cache import Cache, damaged_entries, outdated_entries
from cem_pipeline.store.manifest import Manifest, read_manifest
from cem_pipeline.store.records import revision
from cem_pipeline.support.arrays import Ints
from cem_pipeline.support.errors import InputError, StoreError
from cem_pipeline.support.limits import format_seconds, require_disk, require_time
from cem_pipeline.support.location import Location
from cem_pipeline.support.progress import log, progress
from cem_pipeline.support.threads import one_blas_thread

_AUDIT_BATCH = 256
_START_SECONDS = 1.5
_BRIEF_SECONDS = 2.5
_SMALLER = "use more and smaller elements, or fewer layers or modes"


@dataclass(frozen=True)
class BuildPlan:
    """What a build has left to do. Memory and disk are in bytes; all three costs are projections."""

    elements: int
    patches: int
    tasks: int
    workers: int
    worker_memory: int
    disk: int
    seconds: float
    job_script: str | None = None  # if the workers are jobs of a batch queue
    reused_elements: int = 0  # of those above, which are copied from another store
    reused_patches: int = 0
    reused_tiles: int = 0  # of its assembled stiffness


class Build:
    """One build of one store. Constructing it checks the inputs, and changes nothing."""

    def __init__(
        self,
        medium: Medium,
        location: Location,
        request: Request,
        batch: int | None,
        rebuild: bool,
        reuse: Location | None = None,
    ) -> None:
        if not isinstance(medium, Medium):
            raise InputError(f"medium must be a cem_pipeline.Medium, not {type(medium).__name__}")
        self._medium = medium
        self._batch = None if batch is None else checks.whole("batch", batch)
        self._rebuild = rebuild
        self._stored = _stored_manifest(location, rebuild)
        if self._stored and (found := differences(self._stored, medium, request)):
            raise InputError(
                f"the store at {location} was built with {' and '.join(found)}; "
                "choose another path, or replace it with --rebuild"
            )
        if reuse == location:
            raise InputError(f"reuse names the store that is being built, {location}; give the new store its own path")
        manifest, self._donor, self._refusal = self._stored, None, ""
        # A store needs no other to be finished or repaired, and the one that it was begun from may be gone.
        if reuse and not (manifest and (reuse.is_vacant() or _was_finished(BasisStore(location, manifest)))):
            try:
                self._donor, manifest = inherit(reuse, medium, request, manifest)
            except CannotHelpError as reason:
                self._refusal = f"the store at {reuse} cannot be reused, because {reason}; all is computed afresh"
        self.store = BasisStore(location, manifest or make_manifest(medium, request))
        self._cost = project_cost(self.store.coarse, self.store.manifest.chose_modes)

    def cached(self) -> set[str]:
        """The names that the store's cache will have."""
        names = set() if self._rebuild else Cache(self.store.location).names()
        return names | {self.store.manifest.tile_name(*tile) for tile in (self._donor.tiles() if self._donor else [])}

    def plan(self, pool: Pool) -> BuildPlan:
        done = self._inventory(pool)
        try:
            plan, _ = self._admit(pool, done)
        except InputError as refusal:
            log.warning("%s", refusal)
            plan, _ = self._plan(pool, done)
        self._announce(plan)
        return replace(plan, job_script=pool.job_script())

    def run(self, pool: Pool) -> None:
        location, started = self.store.location, time.monotonic()
        if not self._stored:
            self._admit(pool, Inventory())  # before the folder is made
        with location.writing(), location.locked(f"another build is writing {location}; wait for it to finish"):
            self._check_not_taken()
            done = self._inventory(pool)
            plan, schedule = self._admit(pool, done)
            is_here = self._is_quicker_here(plan, pool)
            if plan.tasks and not is_here:
                check_cluster(pool, location)
                plan, schedule = self._admit(pool, done)  # the workers may only just have arrived
            if self._rebuild:
                clear_store(location)
            if not self._stored or self.store.damaged_layout():
                self.store.write_layout(self._medium)
            if plan.tasks:
                self._announce(plan)
                self._run_here(schedule, done) if is_here else self._run_tasks(pool, schedule, done)
                self.store.remove_leftovers()
            self._finish(done, bool(plan.tasks))
            if self._donor:
                self._donor.give_tiles(self.store, done.elements)
        if plan.tasks:
            log.info("Built %s in %s", location, format_seconds(time.monotonic() - started))
        else:
            log.info("The basis at %s is complete; nothing to compute", location)

    def _check_not_taken(self) -> None:
        """Another build may have created the store since this one was set up."""
        latest = _stored_manifest(self.store.location, self._rebuild)
        if latest and latest.fingerprint != self.store.manifest.fingerprint:
            raise StoreError(f"another build has just created {self.store.location} from other inputs")
        self._stored = latest

    def _inventory(self, pool: Pool) -> Inventory:
        coarse, found = self.store.coarse, Inventory()
        if not self._stored:
            return found
        schedule = make_schedule(coarse, found, _AUDIT_BATCH)
        blocks = list(map(schedule.block, schedule.element_tiles))
        with progress("Checking the store", len(blocks)) as advance:
            if pool.is_embedded or len(blocks) < 32:
                for block in blocks:
                    found.update(take_inventory(self.store, block))
                    advance(1)
                return found
            check_cluster(pool, None)
            with self._task_group(pool) as tasks:
                for block in blocks:
                    tasks.submit(audit_records, block)
                for part in tasks.results():
                    found.update(part)
                    advance(1)
        return found

    def _plan(self, pool: Pool, done: Inventory) -> tuple[BuildPlan, Schedule]:
        coarse, cost = self.store.coarse, self._cost
        missing, donor = missing_work(coarse, done), self._donor
        elements, patches = (int(wanted.sum()) for wanted in missing)
        workers = pool.slots() if patches else 1
        reusable = (donor.elements, donor.patches) if donor else (np.zeros(coarse.shape, bool),) * 2
        seconds = elements * cost.element_copy_seconds + patches * cost.patch_copy_seconds
        if patches:
            for wanted, kept, kinds, each in zip(
                missing, reusable, self._kinds, (cost.element_seconds, cost.patch_seconds), strict=True
            ):
                seconds += each * _computations(kinds[wanted & ~kept], workers)
        batch = self._batch or default_batch(coarse.modes.size, seconds / max(patches, 1), workers)
        schedule = make_schedule(coarse, done, batch)
        plan = BuildPlan(
            elements=elements,
            patches=patches,
            tasks=len(schedule.element_tiles) + len(schedule.patch_tiles),
            workers=workers,
            worker_memory=int(cost.worker_bytes),
            disk=int(elements * cost.element_bytes + patches * cost.patch_bytes),
            seconds=_START_SECONDS + seconds / workers if patches else 0.0,
            reused_elements=int(np.sum(missing[0] & reusable[0])),
            reused_patches=int(np.sum(missing[1] & reusable[1])),
            reused_tiles=len(donor.tiles()) if donor else 0,
        )
        return plan, schedule

    @cached_property
    def _kinds(self) -> tuple[Ints, Ints]:
        return kinds_of_work(Domain(self._medium, self.store.manifest.padding), self.store.coarse)

    def _admit(self, pool: Pool, done: Inventory) -> tuple[BuildPlan, Schedule]:
        """Plan the work, and refuse it if it cannot fit or would never end."""
        if len(done.patches) < self.store.coarse.modes.size:
            pool.make_room("this build", self._cost.worker_bytes, _SMALLER)
        plan, schedule = self._plan(pool, done)
        require_time(f"this build on {plan.workers} workers", plan.seconds, f"{_SMALLER}, or more workers")
        location = self.store.location
        if (free := location.free_space()) is not None and self._rebuild:
            free += sum(location.file_sizes().values())
        require_disk(f"the store at {location}", plan.disk, free)
        return plan, schedule

    def _announce(self, plan: BuildPlan) -> None:
        coarse = self.store.coarse
        log.info(
            "Basis: %s elements, %s modes each, %d layers; %d unknowns",
            " × ".join(map(str, coarse.shape)),
            describe_modes(coarse.modes),
            coarse.layers,
            coarse.dimension,
        )
        if any(map(any, padding := self.store.manifest.padding)):
            pads = [
                f"{axis}: {low} and {high}" for axis, (low, high) in zip(self._medium.grid.dims, padding, strict=True)
            ]
            log.info("Absorbing pads, in cells: %s", ", ".join(pads))
        log.info(
            "To do: %d elements and %d patches in %d tasks on %d workers",
            plan.elements,
            plan.patches,
            plan.tasks,
            plan.workers,
        )
        if self._refusal:
            log.warning("%s", self._refusal)
        if self._donor:
            reused = plan.reused_elements, plan.reused_patches, self._donor.store.location
            log.info("Of those, %d elements and %d patches are copied from %s", *reused)

    def _is_quicker_here(self, plan: BuildPlan, pool: Pool) -> bool:
        """Copying most of a small store can take less time than starting workers."""
        alone = (plan.seconds - _START_SECONDS) * plan.workers
        return bool(self._donor) and pool.is_embedded and not pool.is_started and alone < _BRIEF_SECONDS

    @one_blas_thread()
    def _run_here(self, schedule: Schedule, done: Inventory) -> None:
        state = BuildState(self.store.location, self.store.manifest.fingerprint, self._donor)
        for solve, tiles in ((solve_elements, schedule.element_tiles), (solve_patches, schedule.patch_tiles)):
            for tile in tiles:
                done.update(solve(state, schedule.block(tile)))

    def _run_tasks(self, pool: Pool, schedule: Schedule, done: Inventory) -> None:
        cost = self._cost
        total = cost.element_seconds * sum(len(schedule.block(tile)) for tile in schedule.element_tiles)
        total += cost.patch_seconds * sum(len(schedule.block(tile)) for tile in schedule.patch_tiles)
        with self._task_group(pool) as tasks, progress("Building", total) as advance:
            solved = {tile: tasks.submit(solve_elements, schedule.block(tile)) for tile in schedule.element_tiles}
            for tile in schedule.patch_tiles:
                needed = [solved[other] for other in schedule.covered(tile) if other in solved]
                tasks.submit(solve_patches, schedule.block(tile), after=needed)
            for part in tasks.results():
                done.update(part)
                advance(cost.element_seconds * len(part.elements) + cost.patch_seconds * len(part.patches))

    def _finish(self, done: Inventory, records_changed: bool) -> None:
        store, coarse = self.store, self.store.coarse
        if done.bad_patches(coarse) or read_manifest(store.location).fingerprint != store.manifest.fingerprint:
            raise StoreError(f"another build changed {store.location} during this one; run again when it is done")
        if not eigenvalues_hold(store, done):
            store.write_eigenvalues(done.eigenvalue_table(coarse))
        current = revision(store.manifest.fingerprint, (done.elements[element] for element in coarse.everything))
        for entry in outdated_entries(store.location, current, records_changed) + damaged_entries(store.location):
            entry.remove()

    def _task_group(self, pool: Pool) -> TaskGroup:
        return TaskGroup(pool, partial(BuildState, self.store.location, self.store.manifest.fingerprint, self._donor))


def _was_finished(store: BasisStore) -> bool:
    return store.read_eigenvalues() is not None


def _computations(kinds: Ints, workers: int) -> int:
    """Each worker computes once what is equal."""
    return int(np.minimum(np.bincount(kinds), workers).sum())


def _stored_manifest(location: Location, rebuild: bool) -> Manifest | None:
    """The manifest of the store to carry on with. A path that holds anything but a store is refused."""
    if location.is_vacant():
        return None
    try:
        manifest = read_manifest(location)
    except StoreError:
        if rebuild:
            return None
        raise
    return None if rebuild else manifest
