"""A workflow file, as users see it."""

import json
import os
from contextlib import AbstractContextManager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from cem_pipeline.model.domain import Domain, pad_medium
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.survey import Survey, band_of_wavelets
from cem_pipeline.offline.build import Build, BuildPlan
from cem_pipeline.offline.settings import Request, differences
from cem_pipeline.online.assembly.fine import FineScheme
from cem_pipeline.online.gradients.api import make_misfit, of_pressure_traces
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.online.surveys.admission import admit_cells, admit_shots
from cem_pipeline.online.surveys.judging.judge import judge, saying_once
from cem_pipeline.online.surveys.planning import rank_candidates
from cem_pipeline.online.surveys.problem import Problem
from cem_pipeline.online.surveys.projection import SolvePlan, plan_solve
from cem_pipeline.online.surveys.strategy import Options
from cem_pipeline.online.surveys.surveying import result_bytes
from cem_pipeline.online.system import scheme_of, solve_gradient, solve_survey
from cem_pipeline.results.writer import ResultWriter
from cem_pipeline.runtime.batch import BatchPool
from cem_pipeline.runtime.cluster import Cluster, as_cluster, pool_for
from cem_pipeline.runtime.job_script import BatchJobs
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.store.basis import Basis, open_basis
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.location import Location
from cem_pipeline.workflow.media import make_medium, restate_medium
from cem_pipeline.workflow.parsing import read_toml, validate
from cem_pipeline.workflow.schema import BasisTable, WorkflowTable, for_each_axis
from cem_pipeline.workflow.surveys import make_wavelet, read_survey

if TYPE_CHECKING:
    from distributed import Client


class Workflow:
    """Get one from `load_workflow`. Its methods are the commands of the same names."""

    def __init__(self, document: dict[str, Any], path: Path) -> None:
        self._document = recorded(document)
        self._tables = validate(WorkflowTable, document, path)
        self._path, self._folder = path, path.absolute().parent

    @cached_property
    def medium(self) -> Medium:
        """The workflow's medium, or its store's if it has no [medium]."""
        if self._tables.medium is None and self._tables.basis is not None:
            return restate_medium(self._tables, open_basis(self._store.url).medium)
        return make_medium(self._tables, self._folder)

    def plan(self, *, rebuild: bool = False, client: "Client | Cluster | None" = None) -> BuildPlan:
        """What `build` would do, without doing it."""
        build = self._build(rebuild)
        with self._pool(client) as pool:
            return build.plan(pool)

    def plan_solve(
        self, *, rebuild: bool = False, overwrite: bool = False, client: "Client | Cluster | None" = None
    ) -> SolvePlan:
        """What `solve` would do once the basis is built, without doing either."""
        with self._pool(client) as pool:
            survey = self._admitted_survey(pool)
            return plan_solve(self._problem(rebuild), survey, self._options, self._output, overwrite, pool)

    def build(self, *, rebuild: bool = False, client: "Client | Cluster | None" = None) -> Basis:
        """Build the store, or finish it. Only `rebuild` replaces one of another medium or other settings."""
        build = self._build(rebuild)
        with self._pool(client) as pool:
            build.run(pool)
        return open_basis(self._store.url)

    def solve(self, *, overwrite: bool = False, check: int = 0, client: "Client | Cluster | None" = None) -> xr.Dataset:
        """Solve the shots with the existing store. `check` reruns that many on the fine grid."""
        with self._pool(client) as pool:
            survey, output = self._admitted_survey(pool), self._output
            return solve_survey(self._scheme(), survey, self._options, output, overwrite, pool, check, self._described)

    def run(
        self,
        *,
        rebuild: bool = False,
        overwrite: bool = False,
        check: int = 0,
        client: "Client | Cluster | None" = None,
    ) -> xr.Dataset:
        """`build` and then `solve`, on one cluster. Finished work is not repeated."""
        with self._pool(client) as pool, saying_once():
            self._admitted_survey(pool)
            if self._tables.solve.scheme != "fine":
                build = self._build(rebuild)
                self._foresee_solve(rebuild, overwrite, pool)
                build.run(pool)
            return self.solve(overwrite=overwrite, check=check, client=as_cluster(pool))

    def gradient(
        self, *, overwrite: bool = False, check: int = 0, client: "Client | Cluster | None" = None
    ) -> xr.Dataset:
        """The misfit to the data in [gradient], and its derivatives. It builds the basis first if there is none."""
        if (table := self._tables.gradient) is None:
            raise InputError("a gradient needs [gradient], with the observed data")
        observed, path = (Location.of(name, self._folder) for name in (table.observed, table.path))
        if path == self._store:
            raise InputError(f"the gradient needs a path of its own, and not {path}")
        with self._pool(client) as pool:
            survey = self._admitted_survey(pool)
            if self._tables.solve.scheme != "fine" and self._store.is_vacant():
                make_misfit(of_pressure_traces(survey), self.medium.grid, observed.url, None)  # to refuse bad data now
                self._build(rebuild=False).run(pool)
            scheme, near_source = self._scheme(), self._options.near_source
            return solve_gradient(
                scheme, survey, observed.url, None, near_source, path, overwrite, pool, check, self._described
            )

    def __repr__(self) -> str:
        return f"<Workflow {self._path}: {', '.join(self._document)}>"

    @property
    def _described(self) -> dict[str, object]:
        return {"workflow": json.dumps(self._document), "length_unit": self.medium._length_unit}

    def _pool(self, client: "Client | Cluster | None") -> AbstractContextManager[Pool]:
        if client is None and self._tables.cluster is not None:
            return BatchPool(BatchJobs(**dict(self._tables.cluster)), self._folder)
        return pool_for(client)

    def _build(self, rebuild: bool) -> Build:
        if self._tables.basis is None and self._tables.solve.scheme == "fine":
            raise InputError("there is nothing to build: the workflow has the fine scheme and no [basis]")
        table = self._basis_table
        reuse = None if table.reuse is None else Location.of(table.reuse, self._folder)
        return Build(self.medium, self._store, self._request, table.batch, rebuild, reuse)

    def _foresee_solve(self, rebuild: bool, overwrite: bool, pool: Pool) -> None:
        """Whatever would stop the solve or cast doubt on it should do so now, and not after the build."""
        problem, survey, output = self._problem(rebuild), self._survey, self._output
        writer = ResultWriter(output, problem.identity(survey, self._options))
        if writer.is_finished(overwrite):
            return
        writer.require_room(result_bytes(self.medium.grid.shape, survey))
        best = rank_candidates(problem, survey, self._options, pool)[0]
        if rebuild or self._store.is_vacant():
            judge(problem, survey, best.strategy)

    def _problem(self, rebuild: bool) -> Problem:
        if (name := self._tables.solve.scheme) == "fine":
            return Problem.of(self._scheme())
        build = self._build(rebuild)
        return Problem(name, Domain(self.medium, build.store.manifest.padding), build.store.manifest, build.cached())

    def _scheme(self) -> Scheme:
        if self._tables.solve.scheme == "fine":
            return FineScheme(pad_medium(self.medium, self._request.lowest_peak))
        basis = open_basis(self._store.url)
        if found := differences(basis._store.manifest, self.medium, self._request):
            raise InputError(
                f"the store at {self._store} was built with {' and '.join(found)}; "
                "name another store, or replace it with `cem build --rebuild`"
            )
        return scheme_of(basis, self._tables.solve.scheme)

    def _admitted_survey(self, pool: Pool) -> Survey:
        if self._tables.grid and self._tables.grid.cells:
            admit_cells(self._tables.grid.cells.values(), self._tables.solve.scheme, pool)
        return self._survey

    @cached_property
    def _survey(self) -> Survey:
        grid, output = self.medium.grid, Location.of(self._tables.output.path, self._folder)
        return read_survey(self._tables, self._folder, grid, partial(admit_shots, grid, output))

    @property
    def _basis_table(self) -> BasisTable:
        return self._tables.basis or BasisTable()

    @property
    def _request(self) -> Request:
        table = self._basis_table
        wavelets = {shot.wavelet for shot in self._tables.shots if shot.wavelet is not None}
        needed = table.elements is None or table.modes is None or "absorbing" in self.medium.boundary.values()
        band = band_of_wavelets(make_wavelet(wavelet, self._folder) for wavelet in wavelets) if needed else None
        settings = (
            for_each_axis(table.elements),
            table.modes,
            table.layers,
            table.max_frequency,
            table.weight,
            table.penalty,
        )
        survey = None
        with suppress(InputError):  # a build needs no survey, and a solve reports what is wrong with it
            survey = self._survey if table.modes is None else None
        return Request(
            *settings, band, survey, sponge=self._options.means_leapfrog or self._tables.solve.scheme == "standard"
        )

    @property
    def _options(self) -> Options:
        solve, time = self._tables.solve, self._tables.time
        return Options(solve.integrator, time.step if time else None, solve.near_source)

    @property
    def _store(self) -> Location:
        return Location.of(self._basis_table.store, self._folder)

    @property
    def _output(self) -> Location:
        output = Location.of(self._tables.output.path, self._folder)
        if self._tables.basis is not None or self._tables.solve.scheme != "fine":
            outer, inner = sorted((f"{output}/", f"{self._store}/"), key=len)
            if inner.startswith(outer):
                raise InputError(f"the result and the store need separate paths, but both lie at {outer}")
        return output


def recorded(document: dict[str, Any]) -> dict[str, Any]:
    """What results keep of a workflow. [cluster] says only how to run it, and may hold secrets."""
    return {name: table for name, table in document.items() if name != "cluster"}


def load_workflow(path: str | os.PathLike[str]) -> Workflow:
    """Read a workflow file and check its keys. Paths in it are relative to the file."""
    document = read_toml(Path(path))
    if "sweep" in document:
        raise InputError(f"{path} has a [sweep] table, so it is a study; run it with `cem study`")
    return Workflow(document, Path(path))
