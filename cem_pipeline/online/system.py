"""An assembled system, as users see it."""

import json
import os
import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING

import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from cem_pipeline.model import checks
from cem_pipeline.model.attenuation import Attenuation
from cem_pipeline.model.domain import pad_medium
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.receivers import Receivers
from cem_pipeline.model.shot import Shot
from cem_pipeline.model.survey import Survey, frequency_band, make_survey
from cem_pipeline.online.assembly.fine import FineScheme
from cem_pipeline.online.assembly.multiscale import EnrichedScheme, MultiscaleScheme, StandardScheme
from cem_pipeline.online.fine_fields import field_dataset, mode_dataset
from cem_pipeline.online.gradients.api import find_gradient, make_misfit, of_pressure_traces
from cem_pipeline.online.gradients.misfit import MisfitFunction
from cem_pipeline.online.gradients.run import GradientRun
from cem_pipeline.online.integrators.integrator import point_footprints, sources_of
from cem_pipeline.online.integrators.step_size import stable_step
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.online.surveys.admission import admit_cells, admit_shots
from cem_pipeline.online.surveys.problem import Problem
from cem_pipeline.online.surveys.spot_check import with_measured_errors
from cem_pipeline.online.surveys.strategy import Options
from cem_pipeline.online.surveys.surveying import SurveyRun
from cem_pipeline.results.opening import ResultLike
from cem_pipeline.results.writer import ResultWriter
from cem_pipeline.runtime.cluster import Cluster, pool_for
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.store.basis import Basis
from cem_pipeline.store.contents import KEPT_BYTES, read_domain
from cem_pipeline.store.records import memory_bytes
from cem_pipeline.support.arrays import Floats, Sparse
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.support.limits import require_memory
from cem_pipeline.support.location import Location

if TYPE_CHECKING:
    from distributed import Client

SCHEMES = ("enriched", "standard", "fine")


class System:
    """M_v v̇ = R p, M_p ṗ + Rᵀv = F. Get one from `assemble`. Each matrix is computed when first used.

    The fine system's pressures are its cells in C order, pads included. Its velocities are the faces that no rigid side
    fixes: axis by axis, each grid line in turn, and lines in C order of the other axes.
    """

    def __init__(self, scheme: Scheme, pads_follow_shots: bool = False) -> None:
        self._scheme = scheme
        self._pads_follow_shots = pads_follow_shots

    @property
    def scheme(self) -> str:
        """One of "enriched", "standard" and "fine"."""
        return self._scheme.name

    @property
    def dimension(self) -> int:
        """The number of pressure unknowns."""
        return self._scheme.dimension

    @property
    def velocity_mass(self) -> Sparse:
        """M_v, as a SciPy CSR array. For a basis with rigid sides it is singular, or nearly so."""
        return self._scheme.matrices.velocity_mass

    @property
    def coupling(self) -> Sparse:
        """R, as a SciPy CSR array."""
        return self._scheme.matrices.coupling

    @property
    def pressure_mass(self) -> Sparse:
        """M_p, as a SciPy CSR array."""
        return self._scheme.matrices.pressure_mass

    @cached_property
    def velocity_basis(self) -> Sparse:
        """Ψ, as a SciPy CSR array whose rows are the fine system's velocities."""
        return self._scheme.velocity_basis()

    @cached_property
    def pressure_basis(self) -> Sparse:
        """X, as a SciPy CSR array whose rows are the fine system's pressures."""
        return self._scheme.pressure_basis()

    @property
    def stable_step(self) -> float:
        """Leapfrog is stable below this step."""
        return stable_step(self._scheme)

    def loads(self, shots: Shot | Iterable[Shot]) -> Floats:
        """F for a wavelet of 1, as (unknown, shot)."""
        domain = self._scheme.domain
        singles = make_survey(domain.medium.grid, shots, None, 1.0, None, None).shots
        if not all(shot.shape for shot in singles):
            raise InputError("a shot without a source has no load; initial data is no part of F")
        if any(shape.delay for shot in singles for shape in shot.shape):
            raise InputError("shapes with delays have no single load; give each delay a shot of its own")
        require_memory(f"the loads of {len(singles):,} shots", 8 * len(singles) * self.dimension)
        return self._scheme.loads([sources_of(shot.shape, domain) for shot in singles])

    def probe(self, receivers: Receivers) -> Sparse:
        """From pressure coefficients to what the receivers read, without the near-source correction. A CSR array."""
        if not isinstance(receivers, Receivers) or receivers.follow or receivers.record:
            raise InputError("probe takes Receivers that stay in place and record the pressure")
        if self.scheme != "fine":
            require_memory(f"the probe of {len(receivers):,} receivers", 16 * len(receivers) * self.dimension)
        return sparse.csr_array(self._scheme.probe(point_footprints(receivers, self._scheme.domain)))

    def fields(self, pressure: ArrayLike | None = None, velocity: ArrayLike | None = None) -> xr.Dataset:
        """Coefficients as fields on the medium's grid. The columns of a matrix become the dimension `column`."""
        return field_dataset(self._scheme, pressure, velocity, "column")

    def modes(self, count: int) -> xr.Dataset:
        """The lowest normal modes: their `frequency` in cycles per unit of time, and `pressure` with ∫ρp² = 1."""
        return mode_dataset(self._scheme, count)

    def solve(
        self,
        shots: Shot | Iterable[Shot],
        receivers: Receivers | None = None,
        *,
        end: float,
        snapshots: ArrayLike | None = None,
        trace_interval: float | None = None,
        attenuation: Attenuation | None = None,
        integrator: str = "auto",
        step: float | None = None,
        near_source: bool = True,
        check: int = 0,
        path: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        client: "Client | Cluster | None" = None,
    ) -> xr.Dataset:
        """Simulate each shot from time 0 to `end`.

        `snapshots` are the times of the fine-grid fields: none by default with receivers, else `end`.
        `attenuation` makes the medium lossy, with no new build.
        `integrator` is "implicit", "modal", "leapfrog" or "auto": the quickest, or leapfrog if `step` is given.
        `near_source` adds to enriched traces the peak around a source that no coarse space holds. `check` reruns
        that many shots on the fine grid, and records their errors in the result.

        Without `path`, fields are rebuilt from their coefficients when they are computed. With a .zarr or .nc
        `path` the result streams there and resumes after an interruption, and only `overwrite` replaces one.
        """
        location, options = None if path is None else Location.of(path), Options(integrator, step, near_source)
        grid = self._scheme.domain.medium.grid
        with pool_for(client) as pool:
            admit_cells(grid.shape, self.scheme, pool)
            admit = partial(admit_shots, grid, location)
            survey = make_survey(grid, shots, receivers, end, snapshots, trace_interval, admit, attenuation)
            return solve_survey(self._scheme_for(survey), survey, options, location, overwrite, pool, check)

    def gradient(
        self,
        shots: Shot | Iterable[Shot],
        receivers: Receivers,
        observed: ResultLike | None = None,
        *,
        end: float,
        trace_interval: float | None = None,
        attenuation: Attenuation | None = None,
        adjoint_sources: ArrayLike | MisfitFunction | None = None,
        near_source: bool = True,
        check: int = 0,
        path: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        client: "Client | Cluster | None" = None,
    ) -> xr.Dataset:
        """Each shot's `misfit`, and the derivative of their sum by each cell's κ, ρ, velocity and density.

        `observed` is a result or the path of one, or of SEG-Y gathers. The misfit is ½ Σ (trace − observed)² times the
        trace interval. For another, give `adjoint_sources`: its derivative by each sample over the trace interval, as
        (shot, receiver, trace_time). Or give a function that takes one shot's traces and observed traces as arrays, and
        returns its misfit and its adjoint sources. The other arguments are those of `solve`.
        """
        location, grid = None if path is None else Location.of(path), self._scheme.domain.medium.grid
        with pool_for(client) as pool:
            admit_cells(grid.shape, self.scheme, pool)
            survey = make_survey(grid, shots, receivers, end, None, trace_interval, attenuation=attenuation)
            scheme = self._scheme_for(survey)
            return solve_gradient(
                scheme, survey, observed, adjoint_sources, near_source, location, overwrite, pool, check
            )

    def _scheme_for(self, survey: Survey) -> Scheme:
        domain = self._scheme.domain
        if self._pads_follow_shots and domain.is_damped and (band := frequency_band(survey.shots)):
            return FineScheme(pad_medium(domain.medium, band.lowest_peak))
        return self._scheme

    def __repr__(self) -> str:
        return f"<System: {self.scheme} scheme, {self.dimension} pressure unknowns>"


def assemble(source: Basis | Medium, scheme: str | None = None) -> System:
    """The system of a stored basis, or the fine-grid system of a medium.

    `scheme` is "enriched" (the default for a basis), "standard" (the paper's) or "fine". A store of up to about 200 MB
    is read at once. A larger one is read as needed, so it must stay in place while the system and its fields are used.
    """
    if isinstance(source, Medium):
        if scheme is not None and checks.one_of("scheme", scheme, SCHEMES) != "fine":
            raise InputError(f"the {scheme} scheme needs a basis; make one with build_basis")
        return System(FineScheme(pad_medium(source, None)), pads_follow_shots=True)
    if not isinstance(source, Basis):
        raise InputError(f"assemble takes a Basis or a Medium, not {type(source).__name__}")
    opened = scheme_of(source, "enriched" if scheme is None else scheme)
    if isinstance(opened, MultiscaleScheme) and memory_bytes(opened.coarse) < KEPT_BYTES / 2:
        _ = opened.basis.contents.revision  # which reads it all
    return System(opened)


def scheme_of(basis: Basis, name: str) -> Scheme:
    if checks.one_of("scheme", name, SCHEMES) == "fine":
        return FineScheme(read_domain(basis._store))
    if name == "standard":
        return StandardScheme(basis._store)
    if basis.layers < 2 and max(basis.elements.values()) > 2:
        warnings.warn(
            "the enriched scheme needs 2 or more layers: with 1, its pressure functions are cut off before they "
            'have decayed, and errors can be large. Build with more layers, or use scheme = "standard"',
            AccuracyWarning,
            stacklevel=3,
        )
    return EnrichedScheme(basis._store)


def solve_survey(
    scheme: Scheme,
    survey: Survey,
    options: Options,
    location: Location | None,
    overwrite: bool,
    pool: Pool,
    check: int,
    described: Mapping[str, object] | None = None,
) -> xr.Dataset:
    identity = Problem.of(scheme).identity(survey, options)
    attributes = {"fingerprint": identity.current, **_attributes(scheme, check), **(described or {})}
    run = SurveyRun(scheme, survey, options, pool, attributes)
    result = run.into_memory() if location is None else run.into_file(ResultWriter(location, identity), overwrite)
    return with_measured_errors(result, run, check, location) if check else result


def solve_gradient(
    scheme: Scheme,
    survey: Survey,
    observed: ResultLike | None,
    adjoint_sources: ArrayLike | MisfitFunction | None,
    near_source: bool,
    location: Location | None,
    overwrite: bool,
    pool: Pool,
    check: int,
    described: Mapping[str, object] | None = None,
) -> xr.Dataset:
    if isinstance(observed, str | os.PathLike) and Location.of(observed) == location:
        raise InputError(f"the gradient needs a path of its own, and {location} holds the observed data")
    survey, attributes = of_pressure_traces(survey), {**_attributes(scheme, check), **(described or {})}
    misfit = make_misfit(survey, scheme.domain.medium.grid, observed, adjoint_sources)
    run = GradientRun(scheme, survey, Options("implicit", None, near_source), pool, attributes, misfit)
    return find_gradient(run, location, overwrite, check)


def _attributes(scheme: Scheme, check: int) -> dict[str, object]:
    manifest = scheme.manifest if isinstance(scheme, MultiscaleScheme) else None
    if checks.whole("check", check, least=0) and not manifest:
        raise InputError("check measures a basis against the fine grid, so it cannot go with the fine scheme")
    return {
        "basis_fingerprint": manifest and manifest.fingerprint,
        "element_edges": manifest and json.dumps({axis: e.tolist() for axis, e in manifest.edges().items()}),
        "scheme": scheme.name,
        "unknowns": scheme.dimension,
    }
