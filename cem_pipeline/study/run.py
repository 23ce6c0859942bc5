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
    """Solve every combination of a study file's values, and measure each against the fine grid.

    Bases and runs are kept in the study's work folder, so nothing is computed twice and a rerun resumes. The
    dataset, its table and its pictures are also saved in the folder NAME-study beside the file.

    Parameters
    ----------
    path : str or path-like
        The study file: a workflow with a ``[sweep]`` table. Paths in it are relative to the file.
    client : distributed.Client or Cluster, optional
        The workers to compute on. By default they are the batch jobs of the study's ``[cluster]`` table, if it has
        one; otherwise those of Dask's default client, or else of a local cluster.

    Returns
    -------
    xarray.Dataset
        The study, with one dimension for each swept key and these variables:

        - ``pressure`` and ``velocity`` (also over ``time``) and ``traces``: the relative errors, as fractions, of
          whatever the workflow records. A solid has ``displacement`` in place of ``pressure``. Maps have their own
          names, and steady waves have ``pressure_steady`` and the like, at their worst frequency.
        - ``pressure_slope`` and so on: the log-log slope of each error along the first key of several positive
          numbers, if there is one. For ``basis.elements`` it is against ``coarse_size``.
        - ``unknowns``, ``spectral_gap`` and ``coarse_size``: the dimension of the system, the smallest spectral gap
          of the basis, and the diagonal H of its largest element.
        - ``build_seconds``, ``solve_seconds`` and ``reference_seconds``: the wall times.
        - ``warnings``: the accuracy warnings of each case, which are recorded and not raised.

    Raises
    ------
    InputError
        If the file or one of its combinations is invalid, or if the folder NAME-study holds files that a study did
        not write. If a run is refused only when it is solved, the other runs are finished and kept first.
    """
    sweep = read_sweep(Path(path))
    cases = make_cases(sweep)
    report = Report(sweep)
    if "store" in sweep.base.get("basis", {}):
        log.info("A study keeps its own bases in %s, and does not use basis.store", sweep.work)
    _compute_what_is_missing(sweep, cases, client)
    # A sweep is under-resolved on purpose, but its references must not be.
    reference_warnings = {message for case in cases for message in case.reference.notes()["warnings"]}
    for message in reference_warnings:
        log.warning("%s", message)
    study = collect(sweep, cases)
    report.write(study, cases)
    return study


def _compute_what_is_missing(sweep: Sweep, cases: list[Case], client: "Client | Cluster | None") -> None:
    runs = {job.location: job for case in cases for job in (case.run, case.reference)}
    missing = _missing_runs(runs)
    bases = _bases_to_build(cases, missing)
    log.info(
        "%s: %d cases; %d of %d runs to do, from %d bases",
        sweep.path.name,
        len(cases),
        len(missing),
        len(runs),
        len(bases),
    )
    with Workflow(cases[0].run.document, sweep.path)._pool(client) as pool:
        for basis in bases:
            build(basis, pool)
        refusals = _solve_all(list(missing.values()), pool, sweep.work) if missing else {}
    for case in cases:
        reason = refusals.get(case.run.location) or refusals.get(case.reference.location)
        if reason:
            raise InputError(f"with {sweep.describe(case.index)}: {reason}. The other runs are done, and kept")


def _missing_runs(runs: dict[Location, Job]) -> dict[Location, Job]:
    """Return the runs that are unsolved or damaged."""
    missing = {}
    for location, job in runs.items():
        if not job.is_solved:
            missing[location] = job
        elif not is_readable(location):
            log.info("The run at %s is damaged, and is solved again", location)
            missing[location] = replace(job, is_damaged=True)
    return missing


def _bases_to_build(cases: list[Case], missing: dict[Location, Job]) -> list[Job]:
    """Return the unfinished bases, and those that a missing run needs, since building repairs any damage."""
    needed = {case.basis.location for case in cases if case.basis and case.run.location in missing}
    bases = {case.basis.location: case.basis for case in cases if case.basis}
    return [job for location, job in bases.items() if location in needed or not job.is_built]


def _solve_all(jobs: list[Job], pool: Pool, work: Location) -> dict[Location, str]:
    """Solve the runs, largest first, and return the reason for each one that was refused."""
    with work.writing():
        check_cluster(pool, work)
    refusals: dict[Location, str] = {}
    with TaskGroup(pool, type(None)) as tasks, progress("Runs", len(jobs)) as advance:
        for job in sorted(jobs, key=lambda job: -job.unknowns):
            tasks.submit(solve, job)
        for refusal in tasks.results():
            if refusal is not None:
                location, reason = refusal
                refusals[location] = reason
            advance(1)
    return refusals
