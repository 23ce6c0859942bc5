"""Building a basis: find what the store lacks, and run the tasks for it."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

from cem_pipeline.model import checks
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.medium import Medium
from cem_pipeline.offline.build_plan import START_SECONDS, BuildPlan, BuildPlanner, describe_basis
from cem_pipeline.offline.reuse import CannotReuseError, Donor, inherit
from cem_pipeline.offline.schedule import Schedule, make_schedule
from cem_pipeline.offline.settings import Request, differences, make_manifest
from cem_pipeline.offline.tasks import BuildState, audit_records, solve_elements, solve_faces, solve_patches
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.runtime.preflight import check_cluster
from cem_pipeline.runtime.task_group import TaskGroup
from cem_pipeline.store.audit import Inventory, tables_hold, take_inventory
from cem_pipeline.store.basis_store import BasisStore, clear_store
from cem_pipeline.store.cache import Cache, damaged_entries, outdated_entries
from cem_pipeline.store.manifest import Manifest, read_manifest
from cem_pipeline.store.records import revision
from cem_pipeline.support.arrays import Index
from cem_pipeline.support.errors import InputError, StoreError
from cem_pipeline.support.limits import format_count, format_seconds, require_disk, require_time
from cem_pipeline.support.location import Location
from cem_pipeline.support.progress import log, progress
from cem_pipeline.support.threads import one_blas_thread

_AUDIT_BATCH = 256  # elements whose records one task checks
_FEWEST_AUDIT_TASKS = 32  # fewer are not worth sending to a cluster
_BRIEF_SECONDS = 2.5  # shorter work ends sooner in this process than on workers that have yet to start
_SMALLER = "use more and smaller elements, or fewer layers or modes"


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
        batch = None if batch is None else checks.whole("batch", batch)
        self._rebuild = rebuild
        self._stored = _stored_manifest(location, rebuild)
        if self._stored:
            _require_same_inputs(location, self._stored, medium, request)
        if reuse == location:
            raise InputError(f"reuse names the store that is being built, {location}; give the new store its own path")
        manifest = self._stored
        self._donor: Donor | None = None
        self._refusal = ""
        if reuse and _should_reuse(reuse, location, self._stored):
            try:
                self._donor, manifest = inherit(reuse, medium, request, manifest)
            except CannotReuseError as reason:
                self._refusal = f"the store at {reuse} cannot be reused, because {reason}; all is computed afresh"
        self.store = BasisStore(location, manifest or make_manifest(medium, request))
        self._coarse = self.store.coarse
        self.domain = Domain(medium, self.store.manifest.padding)
        self._planner = BuildPlanner(self.domain, self.store.manifest, self._coarse, self._donor, batch)

    def cached(self) -> set[str]:
        """The names of the entries that the store's cache will have after the build."""
        names = set() if self._rebuild else Cache(self.store.location).names()
        if self._donor:
            names |= {self.store.manifest.tile_name(octave, tile) for octave, tile in self._donor.tiles()}
        return names

    def plan(self, pool: Pool) -> BuildPlan:
        """Project the work without doing it. Work that `run` would refuse only draws a warning."""
        done = self._inventory(pool)
        try:
            plan, _ = self._admit(pool, done)
        except InputError as refusal:
            log.warning("%s", refusal)
            plan, _ = self._planner.plan(pool, done)
        self._announce(plan)
        return replace(plan, job_script=pool.job_script())

    def run(self, pool: Pool) -> None:
        """Compute what the store lacks, and repair what is damaged."""
        location = self.store.location
        started = time.monotonic()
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
                if is_here:
                    self._run_here(schedule, done)
                else:
                    self._run_tasks(pool, schedule, done)
                self.store.remove_leftovers()
            self._finish(done, records_changed=plan.tasks > 0)
            if self._donor:
                self._donor.give_tiles(self.store, done.elements)
        if plan.tasks:
            if self.store.manifest.has_spectral_modes:
                describe_basis(self.store.coarse)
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
        """Find the records that are intact. A large store is read by the workers of a cluster."""
        found = Inventory()
        if not self._stored:
            return found
        schedule = make_schedule(self._coarse, found, _AUDIT_BATCH)
        blocks = list(map(schedule.block, schedule.element_tiles))
        with progress("Checking the store", len(blocks)) as advance:
            if pool.is_embedded or len(blocks) < _FEWEST_AUDIT_TASKS:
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

    def _admit(self, pool: Pool, done: Inventory) -> tuple[BuildPlan, Schedule]:
        """Plan the work, and refuse it if it cannot fit or would never end."""
        if len(done.patches) < self._coarse.modes.size:
            pool.make_room("this build", self._planner.cost.worker_bytes, _SMALLER)
        plan, schedule = self._planner.plan(pool, done)
        workers = format_count(plan.workers, "worker")
        require_time(f"this build on {workers}", plan.seconds, f"{_SMALLER}, or more workers")
        location = self.store.location
        free = location.free_space()
        if free is not None and self._rebuild:  # the old store is cleared first
            free += sum(location.file_sizes().values())
        require_disk(f"the store at {location}", plan.disk, free)
        return plan, schedule

    def _announce(self, plan: BuildPlan) -> None:
        if self._refusal:
            log.warning("%s", self._refusal)
        self._planner.announce(plan)

    def _is_quicker_here(self, plan: BuildPlan, pool: Pool) -> bool:
        """Copying most of a small store can take less time than starting workers."""
        if self._donor is None or not pool.is_embedded or pool.is_started:
            return False
        serial_seconds = (plan.seconds - START_SECONDS) * plan.workers
        return serial_seconds < _BRIEF_SECONDS

    @one_blas_thread()
    def _run_here(self, schedule: Schedule, done: Inventory) -> None:
        state = BuildState(self.store.location, self.store.manifest.fingerprint, self._donor)
        for tile in schedule.face_tiles:
            done.update(solve_faces(state, schedule.block(tile)))
        for tile in schedule.element_tiles:
            done.update(solve_elements(state, schedule.block(tile)))
        for tile in schedule.patch_tiles:
            done.update(solve_patches(state, schedule.block(tile)))

    def _run_tasks(self, pool: Pool, schedule: Schedule, done: Inventory) -> None:
        cost = self._planner.cost
        # Each stage: its task, its tiles, its seconds for an element, and the layers of the stage before that it needs.
        stages = [
            (solve_faces, schedule.face_tiles, cost.face_seconds, 0),
            (solve_elements, schedule.element_tiles, cost.element_seconds, 1),
            (solve_patches, schedule.patch_tiles, cost.patch_seconds, self._coarse.layers),
        ]
        total = sum(seconds * len(schedule.block(tile)) for _, tiles, seconds, _ in stages for tile in tiles)
        with self._task_group(pool) as tasks, progress("Building", total) as advance:
            before: dict[Index, Any] = {}
            for task, tiles, _, layers in stages:
                submitted = {}
                for tile in tiles:
                    needed = [before[other] for other in schedule.around(tile, layers) if other in before]
                    submitted[tile] = tasks.submit(task, schedule.block(tile), after=needed)
                before = submitted
            for part in tasks.results():
                done.update(part)
                advance(cost.face_seconds * len(part.faces) / len(self._coarse.shape))
                advance(cost.element_seconds * len(part.elements) + cost.patch_seconds * len(part.patches))

    def _finish(self, done: Inventory, records_changed: bool) -> None:
        """Mark the store as finished, and drop the cache entries that no longer hold."""
        store = self.store
        coarse = done.counted(self._coarse)
        is_ours = read_manifest(store.location).fingerprint == store.manifest.fingerprint
        if done.bad_elements(coarse) or done.bad_patches(coarse) or not is_ours:
            raise StoreError(f"another build changed {store.location} during this one; run again when it is done")
        if not tables_hold(store, done):
            store.finish(coarse, done.eigenvalue_table(coarse))
        versions = [done.elements[element] for element in coarse.everything]
        current = revision(store.manifest.fingerprint, versions)
        for entry in outdated_entries(store.location, current, records_changed) + damaged_entries(store.location):
            entry.remove()

    def _task_group(self, pool: Pool) -> TaskGroup:
        return TaskGroup(pool, partial(BuildState, self.store.location, self.store.manifest.fingerprint, self._donor))


def _require_same_inputs(location: Location, stored: Manifest, medium: Medium, request: Request) -> None:
    found = differences(BasisStore(location, stored), medium, request)
    if found:
        raise InputError(
            f"the store at {location} was built with {' and '.join(found)}; "
            "choose another path, or replace it with --rebuild"
        )


def _should_reuse(reuse: Location, location: Location, stored: Manifest | None) -> bool:
    """A store needs no other to be finished or repaired, and the one that it was begun from may be gone."""
    if stored is None:
        return True
    if reuse.is_vacant():
        return False
    is_finished = BasisStore(location, stored).read_eigenvalues() is not None
    return not is_finished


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
