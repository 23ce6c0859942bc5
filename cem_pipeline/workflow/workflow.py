"""A workflow file, as users see it."""

import json
import os
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from cem_pipeline.model.domain import pad_medium
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.methods import Options
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.survey import Band, Survey
from cem_pipeline.offline.build import Build
from cem_pipeline.offline.build_plan import BuildPlan
from cem_pipeline.offline.settings import Request, differences
from cem_pipeline.online.diagnostics.diagnose import saying_once
from cem_pipeline.online.gradients.gradient import Gradient
from cem_pipeline.online.gradients.request import Comparison, make_gradient
from cem_pipeline.online.spaces.outline import BasisOutline, Outline
from cem_pipeline.online.spaces.schemes import grid_space, open_space, require_scheme
from cem_pipeline.online.spaces.solid_outlines import basis_outline
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.online.survey.admission import admit_cells, admit_shots
from cem_pipeline.online.survey.dry_run import DryRun, SolvePlan, typical_survey
from cem_pipeline.online.survey.runner import Run, require_check
from cem_pipeline.online.survey.simulation import Simulation
from cem_pipeline.runtime.batch import BatchPool
from cem_pipeline.runtime.cluster import Cluster, pool_for
from cem_pipeline.runtime.job_script import BatchJobs
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.store.basis import Basis, open_basis
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.location import Location
from cem_pipeline.workflow.gather_tables import observed_data
from cem_pipeline.workflow.media import make_medium, restate_medium
from cem_pipeline.workflow.parsing import read_toml, validate
from cem_pipeline.workflow.schema import BasisTable, WorkflowTable
from cem_pipeline.workflow.surveys import read_band, read_survey
from cem_pipeline.workflow.table import for_each_axis
from cem_pipeline.workflow.transducer_tables import Transducers

if TYPE_CHECKING:
    from distributed import Client


class Workflow:
    """A workflow file that has been read. Get one from `load_workflow`.

    Its methods do what the commands of the same names do.
    """

    def __init__(self, document: dict[str, Any], path: Path) -> None:
        self._document = recorded(document)
        self._tables = validate(WorkflowTable, document, path)
        self._path = path
        self._folder = path.absolute().parent
        self._transducers = Transducers(self._tables, self._folder)

    @cached_property
    def medium(self) -> Medium:
        """Medium: The workflow's medium, or its store's if it has no [medium]."""
        if self._tables.medium is None and self._tables.basis is not None:
            return restate_medium(self._tables, open_basis(self._store.url).medium)
        return make_medium(self._tables, self._folder)

    def plan(self, *, rebuild: bool = False, client: "Client | Cluster | None" = None) -> BuildPlan:
        """Tell what `build` would do, without doing it.

        Parameters
        ----------
        rebuild : bool, default False
            Whether the build would start afresh.
        client : distributed.Client or Cluster, optional
            Where the work would run. The default is the workflow's [cluster], Dask's current client, or this machine.

        Returns
        -------
        BuildPlan
            The work that is left, with its projected memory, disk and time.
        """
        build = self._build(rebuild)
        with self._pool(client) as pool:
            self._warn_if_unsolvable(build, rebuild, pool)
            return build.plan(pool)

    def plan_solve(
        self, *, rebuild: bool = False, overwrite: bool = False, client: "Client | Cluster | None" = None
    ) -> SolvePlan:
        """Tell what `solve` would do once the basis is built, without doing either.

        Parameters
        ----------
        rebuild : bool, default False
            Whether the basis would first be built afresh.
        overwrite : bool, default False
            Whether a finished result would be replaced.
        client : distributed.Client or Cluster, optional
            Where the work would run. The default is the workflow's [cluster], Dask's current client, or this machine.

        Returns
        -------
        SolvePlan
            The integrator and its tasks, with their projected memory, disk and time.
        """
        with self._pool(client) as pool:
            self._admit(pool)
            return self._dry_run(rebuild).plan(self._output, overwrite, pool)

    def build(self, *, rebuild: bool = False, client: "Client | Cluster | None" = None) -> Basis:
        """Build the store, or finish or repair it.

        Before a new store is begun, a warning is logged if the same workers could not solve with it.

        Parameters
        ----------
        rebuild : bool, default False
            Whether to start afresh. Only this replaces a store of another medium or of other settings.
        client : distributed.Client or Cluster, optional
            Where the work runs. The default is the workflow's [cluster], Dask's current client, or this machine.

        Returns
        -------
        Basis
            The finished basis.
        """
        build = self._build(rebuild)
        with self._pool(client) as pool:
            self._warn_if_unsolvable(build, rebuild, pool)
            build.run(pool)
        return open_basis(self._store.url)

    def solve(
        self, *, overwrite: bool = False, check: int = 0, finer: bool = False, client: "Client | Cluster | None" = None
    ) -> xr.Dataset:
        """Solve the shots with the existing store, and write the result to the path in [output].

        Parameters
        ----------
        overwrite : bool, default False
            Whether to replace a finished result. Otherwise one of the same inputs is returned as it is.
        check : int, default 0
            The number of shots to rerun on the fine grid. Their errors are recorded in the result's attributes.
        finer : bool, default False
            Whether those shots are also rerun on cells of half the size, which measures the grid's own error.
        client : distributed.Client or Cluster, optional
            Where the work runs. The default is the workflow's [cluster], Dask's current client, or this machine.

        Returns
        -------
        xarray.Dataset
            The result, opened from its file. `System.solve` lists its variables.
        """
        with self._pool(client) as pool:
            self._admit(pool)
            return self._solve(overwrite, check, finer, pool)

    def run(
        self,
        *,
        rebuild: bool = False,
        overwrite: bool = False,
        check: int = 0,
        finer: bool = False,
        client: "Client | Cluster | None" = None,
    ) -> xr.Dataset:
        """Build and then solve, on one cluster. Finished work is not repeated.

        Whatever would stop the solve, or cast doubt on it, does so before the build.

        Parameters
        ----------
        rebuild : bool, default False
            Whether to build the store afresh.
        overwrite : bool, default False
            Whether to replace a finished result.
        check : int, default 0
            The number of shots to rerun on the fine grid. Their errors are recorded in the result's attributes.
        finer : bool, default False
            Whether those shots are also rerun on cells of half the size, which measures the grid's own error.
        client : distributed.Client or Cluster, optional
            Where the work runs. The default is the workflow's [cluster], Dask's current client, or this machine.

        Returns
        -------
        xarray.Dataset
            The result, opened from its file. `System.solve` lists its variables.
        """
        with self._pool(client) as pool, saying_once():
            self._admit(pool)
            require_check(check, finer, self._needs_basis, self.medium.grid, pool)
            if self._needs_basis:
                build = self._build(rebuild)
                is_new = rebuild or self._store.is_vacant()
                dry_run = DryRun(self._outline_after(build), self._simulation, self._options)
                dry_run.foresee(self._output, overwrite, pool, warns=is_new)
                build.run(pool)
            return self._solve(overwrite, check, finer, pool)

    def gradient(
        self, *, overwrite: bool = False, check: int = 0, client: "Client | Cluster | None" = None
    ) -> xr.Dataset:
        """Compute the misfit to the data in [gradient], and its derivatives. It builds the basis if there is none.

        Parameters
        ----------
        overwrite : bool, default False
            Whether to replace a finished gradient. Otherwise one of the same inputs is returned as it is.
        check : int, default 0
            The number of shots whose gradient is also computed on the fine grid, to record the error.
        client : distributed.Client or Cluster, optional
            Where the work runs. The default is the workflow's [cluster], Dask's current client, or this machine.

        Returns
        -------
        xarray.Dataset
            The gradient, opened from its file. `System.gradient` lists its variables.
        """
        path = self._gradient_path
        with self._pool(client) as pool, saying_once():
            self._admit(pool)
            gradient, options = self._gradient(pool)
            if self._needs_basis and self._store.is_vacant():
                self._build(rebuild=False).run(pool)
            return Run(self._space(), gradient, options, pool, self._described).result(path, overwrite, check)

    def plan_gradient(self, *, overwrite: bool = False, client: "Client | Cluster | None" = None) -> SolvePlan:
        """Tell what `gradient` would do once the basis is built, without doing either. It checks the observed data.

        Parameters
        ----------
        overwrite : bool, default False
            Whether a finished gradient would be replaced.
        client : distributed.Client or Cluster, optional
            Where the work would run. The default is the workflow's [cluster], Dask's current client, or this machine.

        Returns
        -------
        SolvePlan
            The tasks, with their projected memory, disk and time.
        """
        path = self._gradient_path
        with self._pool(client) as pool:
            self._admit(pool)
            gradient, options = self._gradient(pool)
            return DryRun(self._outline(rebuild=False), gradient, options).plan(path, overwrite, pool)

    def __repr__(self) -> str:
        return f"<Workflow {self._path}: {', '.join(self._document)}>"

    def _solve(self, overwrite: bool, check: int, finer: bool, pool: Pool) -> xr.Dataset:
        output = self._output
        run = Run(self._space(), self._simulation, self._options, pool, self._described)
        return run.result(output, overwrite, check, finer)

    @property
    def _simulation(self) -> Simulation:
        return Simulation(self.medium.grid, self._survey)

    @property
    def _gradient_path(self) -> Location:
        if self._tables.gradient is None:
            raise InputError("a gradient needs [gradient], with the observed data")
        path = Location.of(self._tables.gradient.path, self._folder)
        if path == self._store:
            raise InputError(f"the gradient needs a path of its own, and not {path}")
        return path

    def _gradient(self, pool: Pool) -> tuple[Gradient, Options]:
        table = self._tables.gradient
        assert table is not None
        sets = table.observed, table.reference, table.reference_simulated
        observed, *references = (None if each is None else observed_data(each, self._folder) for each in sets)
        comparison = Comparison(observed, None, references[0], references[1], table.fit_scale)
        options = replace(self._options, integrator="implicit", step=None)
        path = self._gradient_path

        def admit(gradient: Gradient) -> None:
            DryRun(self._outline(rebuild=False), gradient, options).expected(pool)

        return make_gradient(self.medium, self._survey, comparison, path, admit), options

    @property
    def _needs_basis(self) -> bool:
        return self._tables.solve.scheme != "fine"

    @property
    def _described(self) -> dict[str, object]:
        return {"workflow": json.dumps(self._document), "length_unit": self.medium._length_unit}

    def _pool(self, client: "Client | Cluster | None") -> AbstractContextManager[Pool]:
        if client is None and self._tables.cluster is not None:
            return BatchPool(BatchJobs(**dict(self._tables.cluster)), self._folder)
        return pool_for(client)

    def _build(self, rebuild: bool) -> Build:
        if self._tables.basis is None and not self._needs_basis:
            raise InputError("there is nothing to build: the workflow has the fine scheme and no [basis]")
        table = self._basis_table
        reuse = None if table.reuse is None else Location.of(table.reuse, self._folder)
        return Build(self.medium, self._store, self._request, table.batch, rebuild, reuse)

    def _dry_run(self, rebuild: bool) -> DryRun:
        return DryRun(self._outline(rebuild), self._simulation, self._options)

    def _outline(self, rebuild: bool) -> Outline:
        return self._outline_after(self._build(rebuild)) if self._needs_basis else self._space().outline()

    def _outline_after(self, build: Build) -> BasisOutline:
        return basis_outline(self._tables.solve.scheme, build.domain, build.store, build.cached())

    def _warn_if_unsolvable(self, build: Build, rebuild: bool, pool: Pool) -> None:
        if not (rebuild or self._store.is_vacant()):
            return
        outline = basis_outline(self._request.scheme, build.domain, build.store, build.cached())
        try:
            survey = self._survey
        except InputError:  # a build needs no survey, and a solve reports what is wrong with it
            survey = typical_survey(outline)
        DryRun(outline, Simulation(self.medium.grid, survey), self._options).warn_if_refused(pool)

    def _space(self) -> Space:
        if not self._needs_basis:
            return grid_space(pad_medium(self.medium, self._request.lowest_peak))
        store = BasisStore(self._store)
        found = differences(store, self.medium, self._request)
        if found:
            raise InputError(
                f"the store at {self._store} was built with {' and '.join(found)}; "
                "name another store, or replace it with `cem build --rebuild`"
            )
        return open_space(store, self._tables.solve.scheme)

    def _admit(self, pool: Pool) -> None:
        """Refuse a grid that is far too large before its cells are made, and then a survey that is wrong."""
        grid = self._tables.grid
        if grid and grid.cells:
            admit_cells([grid.refine * count for count in grid.cells.values()], self._tables.solve.scheme, pool)
        _ = self._survey

    @cached_property
    def _survey(self) -> Survey:
        grid = self.medium.grid
        output = Location.of(self._tables.output.path, self._folder)
        admit = partial(admit_shots, grid, output)
        return read_survey(self._tables, self._folder, self.medium, self._transducers, admit)

    @property
    def _basis_table(self) -> BasisTable:
        return self._tables.basis or BasisTable()

    @property
    def _request(self) -> Request:
        self._check_method()
        table = self._basis_table
        band = self._band()
        survey = None
        if table.modes is None:
            with suppress(InputError):  # a build needs no survey, and a solve reports what is wrong with it
                survey = self._survey
        return Request(
            elements=for_each_axis(table.elements),
            modes=table.modes,
            layers=table.layers,
            max_frequency=table.max_frequency,
            weight=table.weight,
            penalty=table.penalty,
            face_modes=table.face_modes,
            band=band,
            survey=survey,
            scheme=self._tables.solve.scheme if self._needs_basis else "enriched",
            options=self._options,
        )

    def _check_method(self) -> None:
        """Refuse what is not built for solids, so that no store is built for it either."""
        is_solid = isinstance(self.medium, Solid)
        require_scheme(self._tables.solve.scheme, is_solid)
        if is_solid and (self._options.means_leapfrog or self._options.step):
            raise InputError(
                "leapfrog is the paper's first-order scheme, which is not built for solids; leave out integrator in "
                "[solve] and step in [time], since implicit steps have no error in time"
            )

    def _band(self) -> Band | None:
        """The band of the shots, if the basis or the pads depend on it."""
        table = self._basis_table
        if table.elements is not None and table.modes is not None and "absorbing" not in self.medium.boundary.values():
            return None
        return read_band(self._tables, self._folder, self._transducers)

    @property
    def _options(self) -> Options:
        solve = self._tables.solve
        step = self._tables.time.step if self._tables.time else None
        return Options(solve.integrator, step, solve.near_source, solve.regions)

    @property
    def _store(self) -> Location:
        return Location.of(self._basis_table.store, self._folder)

    @property
    def _output(self) -> Location:
        output = Location.of(self._tables.output.path, self._folder)
        if self._tables.basis is not None or self._needs_basis:
            outer, inner = sorted((f"{output}/", f"{self._store}/"), key=len)
            if inner.startswith(outer):
                raise InputError(f"the result and the store need separate paths, but both lie at {outer}")
        return output


def recorded(document: dict[str, Any]) -> dict[str, Any]:
    """What results keep of a workflow. [cluster] says only how to run it, and may hold secrets."""
    return {name: table for name, table in document.items() if name != "cluster"}


def load_workflow(path: str | os.PathLike[str]) -> Workflow:
    """Read a workflow file and check its keys.

    Parameters
    ----------
    path : str or path
        The TOML file. Paths in it are relative to its folder.

    Returns
    -------
    Workflow
        The workflow. The files that it names are read when they are first needed.

    Raises
    ------
    InputError
        If the file cannot be read, has an unknown or wrong key, or is a study.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> _ = cem.write_example("quickstart")
    >>> cem.load_workflow("quickstart.toml").medium.grid.dims
    ('z', 'x')
    """
    document = read_toml(Path(path))
    if "sweep" in document:
        raise InputError(f"{path} has a [sweep] table, so it is a study; run it with `cem study`")
    return Workflow(document, Path(path))
