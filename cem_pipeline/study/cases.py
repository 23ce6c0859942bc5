"""The bases and runs that a study needs. Each lies in the work folder under its fingerprint, so it is made once."""

import json
import math
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cem_pipeline.model.domain import Domain, pad_medium
from cem_pipeline.model.medium import medium_fingerprint
from cem_pipeline.model.methods import Options
from cem_pipeline.offline.settings import make_manifest
from cem_pipeline.online.spaces.outline import BasisOutline, GridOutline
from cem_pipeline.online.spaces.solid_outlines import SolidBasisOutline, SolidGridOutline
from cem_pipeline.online.survey.dry_run import DryRun
from cem_pipeline.online.system import assemble
from cem_pipeline.results.files import result_attributes
from cem_pipeline.runtime.cluster import Cluster, as_cluster
from cem_pipeline.runtime.pools import EmbeddedPool, Pool
from cem_pipeline.store.basis import open_basis
from cem_pipeline.store.manifest import Manifest
from cem_pipeline.study.sweep import Sweep
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.support.fingerprint import fingerprint
from cem_pipeline.support.location import Location
from cem_pipeline.workflow.workflow import Workflow

_NAME_LENGTH = 16


@dataclass(frozen=True)
class Job:
    """A workflow to build or to solve, and where its product lies."""

    document: dict[str, Any]
    origin: Path
    location: Location
    unknowns: int
    inputs: str = ""  # a fingerprint of what its files held when the study was planned
    is_reference: bool = False
    is_damaged: bool = False

    @property
    def is_solved(self) -> bool:
        return result_attributes(self.location) is not None

    @property
    def is_built(self) -> bool:
        return not self.location.is_vacant() and bool(open_basis(self.location.url).info()["complete"])

    def notes(self) -> dict[str, Any]:
        """The seconds that the job took, and its warnings."""
        try:
            return dict(json.loads(self._notes.read() or b""))
        except ValueError:
            return {"seconds": math.nan, "warnings": []}

    def write_notes(self, seconds: float, messages: list[str]) -> None:
        self._notes.write(json.dumps({"seconds": seconds, "warnings": messages}).encode())

    @property
    def _notes(self) -> Location:
        return Location(self.location.url.removesuffix(".zarr") + ".json")


@dataclass(frozen=True)
class Case:
    index: tuple[int, ...]
    manifest: Manifest | None  # None where the fine scheme itself is swept
    basis: Job | None  # None there too
    run: Job
    reference: Job


def make_cases(sweep: Sweep) -> list[Case]:
    """This checks every combination, and writes nothing."""
    cases = []
    keeps_step = not any(dimension.key.startswith("time") for dimension in sweep.dimensions)
    for index, document in sweep.cases():
        output = document.pop("output", None)
        if isinstance(output, dict) and output.keys() & {"maps", "frequencies"}:
            document["output"] = {key: value for key, value in output.items() if key != "path"}
        document.get("basis", {}).pop("reuse", None)  # a study chooses each basis afresh
        try:
            cases.append(_make_case(index, document, sweep.path.absolute(), sweep.work, keeps_step))
        except InputError as error:
            raise InputError(f"with {sweep.describe(index)}: {error}") from None
    return cases


def _make_case(
    index: tuple[int, ...], document: dict[str, Any], origin: Path, work: Location, keeps_step: bool
) -> Case:
    workflow = Workflow(document, origin)
    if workflow._tables.medium is None:
        raise InputError("a study needs a [medium]")
    scheme = workflow._tables.solve.scheme
    options = workflow._options
    inputs = _inputs(workflow)
    domain = pad_medium(workflow.medium, workflow._request.lowest_peak)
    fine = (SolidGridOutline if domain.is_solid else GridOutline).of(domain)

    def job(tables: dict[str, Any], run: DryRun, is_reference: bool = False) -> Job:
        location = work / "runs" / f"{run.identity.current[:_NAME_LENGTH]}.zarr"
        with_output = tables | {"output": tables.get("output", {}) | {"path": location.url}}
        return Job(with_output, origin, location, run.outline.dimension, inputs, is_reference)

    # A step that the reference shares cancels from the errors; one that is swept is what they measure.
    step = options.step if keeps_step and options.integrator != "modal" else None
    timing = {key: value for key, value in document.get("time", {}).items() if key != "step" or step}
    fine_tables = document | {"solve": {"scheme": "fine"}} | ({"time": timing} if timing else {})
    reference = job(fine_tables, DryRun(fine, workflow._simulation, Options(step=step)), is_reference=True)
    if scheme == "fine":
        return Case(index, None, None, job(document, DryRun(fine, workflow._simulation, options)), reference)

    manifest = make_manifest(workflow.medium, workflow._request)
    kind = SolidBasisOutline if domain.is_solid else BasisOutline
    outline = kind(scheme, Domain(workflow.medium, manifest.padding), manifest, manifest.coarse)
    run = DryRun(outline, workflow._simulation, options)
    run.expected(EmbeddedPool(1))  # which refuses what cannot be solved
    store = work / "bases" / f"{manifest.fingerprint[:_NAME_LENGTH]}.zarr"
    document = document | {"basis": document.get("basis", {}) | {"store": store.url}}
    basis = Job(document, origin, store, manifest.coarse.dimension, inputs)
    return Case(index, manifest, basis, job(document, run), reference)


def _inputs(workflow: Workflow) -> str:
    return fingerprint(medium_fingerprint(workflow.medium), workflow._survey)


def _unchanged(job: Job) -> Workflow:
    workflow = Workflow(job.document, job.origin)
    if _inputs(workflow) != job.inputs:
        raise InputError("an input file changed while the study was running; run it again")
    return workflow


def build(job: Job, pool: Pool) -> None:
    if job.is_built:
        _unchanged(job).build(client=as_cluster(pool))  # which repairs any damage
        return
    started = time.monotonic()
    earlier = 0.0 if job.location.is_vacant() else job.notes()["seconds"]
    try:
        _unchanged(job).build(client=as_cluster(pool))
    finally:
        if not job.location.is_vacant():
            job.write_notes(earlier + time.monotonic() - started, [])


def solve(_: None, job: Job) -> tuple[Location, str] | None:
    """A Dask task. A run that is refused returns the reason, so that the others go on."""
    if job.is_solved and not job.is_damaged:
        return None
    started = time.monotonic()
    document = job.document
    workflow = _unchanged(job)
    step = document.get("time", {}).get("step") if job.is_reference else None
    if step and step >= assemble(workflow.medium).stable_step:
        timing = {key: value for key, value in document["time"].items() if key != "step"}
        workflow = Workflow(document | {"time": timing}, job.origin)
    with warnings.catch_warnings(record=True) as caught, Cluster(workers=1) as here:
        warnings.simplefilter("always", AccuracyWarning)
        try:
            workflow.solve(overwrite=job.is_damaged, client=here)
        except InputError as error:
            return job.location, str(error)
    messages = [str(warning.message) for warning in caught if warning.category is AccuracyWarning]
    job.write_notes(time.monotonic() - started, messages)
    return None
