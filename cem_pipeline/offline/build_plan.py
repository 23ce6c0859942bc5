"""What a build has left to do, and what that is projected to cost."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.model.domain import Domain
from cem_pipeline.offline.cost import Cost, project_cost
from cem_pipeline.offline.reuse import Donor
from cem_pipeline.offline.schedule import Schedule, default_batch, make_schedule, missing_work
from cem_pipeline.offline.settings import describe_modes
from cem_pipeline.offline.sharing import kinds_of_work
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.store.audit import Inventory
from cem_pipeline.store.manifest import Manifest
from cem_pipeline.support.arrays import Ints
from cem_pipeline.support.limits import format_count
from cem_pipeline.support.progress import log

START_SECONDS = 1.5  # to start the workers


@dataclass(frozen=True)
class BuildPlan:
    """What a build has left to do, and its projected cost. `Workflow.plan` returns one.

    Attributes
    ----------
    elements : int
        The number of elements whose spectral problems the store lacks.
    patches : int
        The number of patches whose basis functions are missing or must be computed again.
    tasks : int
        The number of Dask tasks that share this work. It is zero if no record is lacking.
    workers : int
        The number of tasks that run at once.
    worker_memory : int
        The projected peak memory of each worker, in bytes.
    disk : int
        The projected size of the records still to be written, in bytes.
    seconds : float
        The projected wall-clock time, in seconds.
    job_script : str or None
        The script that would be submitted, if the workers are jobs of a batch queue.
    reused_elements : int
        How many of `elements` are copied from the store that `reuse` names.
    reused_patches : int
        How many of `patches` are copied from that store.
    reused_tiles : int
        How many cached tiles of that store's assembled stiffness are copied too.
    """

    elements: int
    patches: int
    tasks: int
    workers: int
    worker_memory: int
    disk: int
    seconds: float
    job_script: str | None = None
    reused_elements: int = 0
    reused_patches: int = 0
    reused_tiles: int = 0


@dataclass(frozen=True)
class BuildPlanner:
    domain: Domain
    manifest: Manifest
    coarse: CoarseGrid  # with the stored numbers of modes, or else the projected ones
    donor: Donor | None
    batch: int | None

    @cached_property
    def cost(self) -> Cost:
        return project_cost(self.coarse, self.manifest)

    def plan(self, pool: Pool, done: Inventory) -> tuple[BuildPlan, Schedule]:
        coarse = self.coarse
        cost = self.cost
        donor = self.donor
        _, missing_elements, missing_patches = missing_work(coarse, done)
        elements = int(missing_elements.sum())
        patches = int(missing_patches.sum())
        new_elements = missing_elements & ~donor.elements if donor else missing_elements
        new_patches = missing_patches & ~donor.patches if donor else missing_patches
        workers = pool.slots() if patches else 1

        seconds = elements * cost.element_copy_seconds + patches * cost.patch_copy_seconds
        if patches:
            element_kinds, patch_kinds = self._kinds
            seconds += (cost.face_seconds + cost.element_seconds) * _computations(element_kinds[new_elements], workers)
            seconds += cost.patch_seconds * _computations(patch_kinds[new_patches], workers)
        batch = self.batch or default_batch(coarse.modes.size, seconds / max(patches, 1), workers)
        schedule = make_schedule(coarse, done, batch)
        plan = BuildPlan(
            elements=elements,
            patches=patches,
            tasks=schedule.tasks,
            workers=workers,
            worker_memory=int(cost.worker_bytes),
            disk=int(elements * cost.element_bytes + patches * cost.patch_bytes),
            seconds=START_SECONDS + seconds / workers if patches else 0.0,
            reused_elements=elements - int(new_elements.sum()),
            reused_patches=patches - int(new_patches.sum()),
            reused_tiles=len(donor.tiles()) if donor else 0,
        )
        return plan, schedule

    @cached_property
    def _kinds(self) -> tuple[Ints, Ints]:
        return kinds_of_work(self.domain, self.coarse)

    def announce(self, plan: BuildPlan) -> None:
        is_projected = self.manifest.has_spectral_modes and self.coarse is self.manifest.coarse
        describe_basis(self.coarse, "about " if is_projected else "")
        padding = self.manifest.padding
        if np.any(padding):
            dims = self.domain.medium.grid.dims
            pads = [f"{axis}: {low} and {high}" for axis, (low, high) in zip(dims, padding, strict=True)]
            log.info("Absorbing pads, in cells: %s", ", ".join(pads))
        log.info(
            "To do: %s and %s in %s on %s",
            format_count(plan.elements, "element"),
            format_count(plan.patches, "patch", "patches"),
            format_count(plan.tasks, "task"),
            format_count(plan.workers, "worker"),
        )
        if self.donor:
            log.info(
                "Of those, %d elements and %d patches are copied from %s",
                plan.reused_elements,
                plan.reused_patches,
                self.donor.store.location,
            )


def describe_basis(coarse: CoarseGrid, about: str = "") -> None:
    elements = " × ".join(map(str, coarse.shape))
    modes = about + describe_modes(coarse.modes)
    log.info(
        "Basis: %s elements, %s modes each, %d layers; %s%d unknowns",
        elements,
        modes,
        coarse.layers,
        about,
        coarse.dimension,
    )


def _computations(kinds: Ints, workers: int) -> int:
    """How many computations these kinds of work take, if each worker computes each kind at most once."""
    return int(np.minimum(np.bincount(kinds), workers).sum())
