"""Running a study."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from cem_pipeline.errors import InputError
from cem_pipeline.location import Location
from cem_pipeline.progress import log, progress
from cem_pipeline.runtime.cluster import Cluster
from cem_pipeline.runtime.preflight import check_cluster
from cem_pipeline.runtime.tasks import TaskGroup
from cem_pipeline.study.cases import Job, build, make_cases, solve
from cem_pipeline.study.sweep import read_sweep
from cem_pipeline.study.tables import collect, format_table
from cem_pipeline.workflow.workflow import Workflow

if TYPE_CHECKING:
    from distributed import Client

_MARK = "table.md"
_HEADING = "Written by `cem study`, which replaces this folder's files when it runs again.\n\n"


def run_study(path: str | os.PathLike[str], *, client: "Client | Cluster | None" = None) -> xr.Dataset:
    """Measure every combination of a study file's values against the fine grid.

    Bases and runs are kept in the study's work folder, so nothing is computed twice and a rerun resumes. The
    dataset, its table and its pictures are also saved in the folder NAME-study beside the file.
    """
    from cem_pipeline.study.pictures import plot_cases, plot_convergence

    sweep = read_sweep(Path(path))
    cases, output = make_cases(sweep), Location.of(f"{sweep.path.stem}-study", sweep.path.parent)
    if not output.is_vacant() and not ((output / _MARK).read() or b"").startswith(_HEADING.encode()):
        raise InputError(f"{output} was not written by a study, and is left as it is; move it, or rename the study")

    runs = {job.location: job for case in cases for job in (case.run, case.reference)}
    missing = sorted((job for job in runs.values() if not job.is_solved), key=lambda job: -job.unknowns)
    bases = {case.basis.location: case.basis for case in cases if case.basis and case.run in missing}
    log.info(
        "%s: %d cases; %d of %d runs to do, from %d bases",
        sweep.path.name,
        len(cases),
        len(missing),
        len(runs),
        len(bases),
    )
    with Workflow(cases[0].run.document, sweep.path)._cluster(client) as cluster:
        for basis in bases.values():
            build(basis, cluster)
        if missing:
            _solve_all(missing, cluster, Location.of(sweep.table.work, sweep.path.parent))
    # A sweep goes under-resolved on purpose, but its references must not.
    for message in {message for case in cases for message in case.reference.notes()["warnings"]}:
        log.warning("%s", message)

    study = collect(sweep, cases)
    with output.writing():
        (output / _MARK).write(f"{_HEADING}{format_table(study)}\n".encode())
        (output / "errors.nc").write(bytes(study.to_netcdf(engine="h5netcdf")))
        plot_convergence(study, output.path / "convergence.png")
        plot_cases(sweep, cases, study, output.path)
    log.info("Wrote %s", output)
    return study


def _solve_all(jobs: list[Job], cluster: Cluster, work: Location) -> None:
    with work.writing():
        check_cluster(cluster, work)
    with TaskGroup(cluster, type(None)) as tasks, progress("Runs", len(jobs)) as advance:
        for job in jobs:
            tasks.submit(solve, job)
        for _ in tasks.results():
            advance(1)
