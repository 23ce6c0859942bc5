"""Running a study."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from cem_pipeline.results.opening import is_readable
from cem_pipeline.runtime.cluster import Cluster
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.runtime.preflight import check_cluster
from cem_pipeline.runtime.task_group import TaskGroup
from cem_pipeline.study.cases import Case, Job, build, make_cases, solve
from cem_pipeline.study.error_tables import collect
from cem_pipeline.study.report import Report
from cem_pipeline.study.sweep import Sweep, read_sweep
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.location import Location
from cem_pipeline.support.progress import log, progress
from cem_pipeline.workflow.workflow import Workflow

if TYPE_CHECKING:
    from distributed import Client


def run_study(path: str | os.PathLike[str], *, client: "Client | Cluster | None" = None) -> xr.Dataset:
    """Measure every combination of a study file's values against the fine grid.

    Bases and runs are kept in the study's work folder, so nothing is computed twice and a rerun resumes. The
    dataset, its table and its pictures are also saved in the folder NAME-study beside the file.
    """
    sweep = read_sweep(Path(path))
    cases, report = make_cases(sweep), Report(sweep)
    if "store" in sweep.base.get("basis", {}):
        log.info("A study keeps its own bases in %s, and does not use basis.store", sweep.work)
    _compute_what_is_missing(sweep, cases, client)
    # A sweep goes under-resolved on purpose, but its references must not.
    for message in {message for case in cases for message in case.reference.notes()["warnings"]}:
        log.warning("%s", message)
    study = collect(sweep, cases)
    report.write(study, cases)
    return study


def _compute_what_is_missing(sweep: Sweep, cases: list[Case], client: "Client | Cluster | None") -> None:
    runs = {job.location: job for case in cases for job in (case.run, case.reference)}
    damaged = {location for location, job in runs.items() if job.is_solved and not is_readable(location)}
    for location in damaged:
        log.info("The run at %s is damaged, and is solved again", location)
    missing = {
        location: replace(job, is_damaged=location in damaged)
        for location, job in runs.items()
        if location in damaged or not job.is_solved
    }
    needed = {case.basis.location for case in cases if case.basis and case.run.location in missing}
    stores = {case.basis.location: case.basis for case in cases if case.basis}
    bases = [job for location, job in stores.items() if location in needed or not job.is_built]
    counts = len(cases), len(missing), len(runs), len(bases)
    log.info("%s: %d cases; %d of %d runs to do, from %d bases", sweep.path.name, *counts)
    with Workflow(cases[0].run.document, sweep.path)._pool(client) as pool:
        for basis in bases:
            build(basis, pool)
        refusals = _solve_all(list(missing.values()), pool, sweep.work) if missing else {}
    for case in cases:
        if reason := refusals.get(case.run.location) or refusals.get(case.reference.location):
            raise InputError(f"with {sweep.describe(case.index)}: {reason}. The other runs are done, and kept")


def _solve_all(jobs: list[Job], pool: Pool, work: Location) -> dict[Location, str]:
    """Returns the reason for each run that was refused."""
    with work.writing():
        check_cluster(pool, work)
    refusals: dict[Location, str] = {}
    with TaskGroup(pool, type(None)) as tasks, progress("Runs", len(jobs)) as advance:
        for job in sorted(jobs, key=lambda job: -job.unknowns):
            tasks.submit(solve, job)
        for refusal in tasks.results():
            refusals.update([refusal] if refusal else [])
            advance(1)
    return refusals
