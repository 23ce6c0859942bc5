"""An assembled system, as users see it."""

import os
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from cem_pipeline.model import checks
from cem_pipeline.model.attenuation import Attenuation
from cem_pipeline.model.domain import pad_medium
from cem_pipeline.model.firing import Firing
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.methods import SCHEMES, Options
from cem_pipeline.model.receivers import Receivers, receivers_in
from cem_pipeline.model.shot import Shot
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.survey import Recording, Survey, frequency_band, make_survey
from cem_pipeline.online.field_datasets import field_dataset, mode_dataset
from cem_pipeline.online.first_order.step_size import stable_step
from cem_pipeline.online.gradients.gradient import Gradient
from cem_pipeline.online.gradients.misfit import MisfitFunction
from cem_pipeline.online.gradients.observed import Data
from cem_pipeline.online.gradients.request import Comparison, make_gradient
from cem_pipeline.online.spaces.acoustic_space import AcousticSpace
from cem_pipeline.online.spaces.schemes import AnySpace, grid_space, open_space
from cem_pipeline.online.spaces.solid_space import SolidSpace
from cem_pipeline.online.survey.admission import admit_cells, admit_shots
from cem_pipeline.online.survey.dry_run import DryRun
from cem_pipeline.online.survey.runner import Run
from cem_pipeline.online.survey.simulation import Simulation
from cem_pipeline.runtime.cluster import Cluster, pool_for
from cem_pipeline.store.basis import Basis
from cem_pipeline.support.arrays import Floats, Sparse
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import require_memory
from cem_pipeline.support.location import Location

if TYPE_CHECKING:
    from distributed import Client


class System:
    """The discrete wave equation, on a basis or on the fine grid.

    That of a fluid is M_v v̇ = R p, M_p ṗ + Rᵀv = F. That of a solid is M ü + D u̇ + K u = F.

    Get one from `assemble`. Each matrix is computed when it is first used.

    Notes
    -----
    The fine system's pressures are its cells in C order, pads included.
    Its velocities are the faces that no rigid boundary fixes: axis by axis, each grid line in turn, and the lines in
    C order of the other axes.

    The fine system of a solid has the corners of its cells in C order, and each component of a corner in turn.
    It leaves out the corners that lie within a void, on a rigid boundary, or at the far end of a pad.
    """

    def __init__(self, space: AnySpace, pads_follow_shots: bool = False) -> None:
        self._space = space
        self._pads_follow_shots = pads_follow_shots

    @property
    def scheme(self) -> str:
        """str: One of "enriched", "standard" and "fine"."""
        return self._space.scheme

    @property
    def dimension(self) -> int:
        """int: The number of unknowns of the pressure, or of a solid's motion."""
        return self._space.dimension

    @property
    def velocity_mass(self) -> Sparse:
        """scipy.sparse.csr_array: M_v, as (velocity, velocity). For a basis in a rigid box it is nearly singular."""
        return self._fluid.system.matrices.velocity_mass

    @property
    def coupling(self) -> Sparse:
        """scipy.sparse.csr_array: R, as (velocity, pressure)."""
        return self._fluid.system.matrices.coupling

    @property
    def pressure_mass(self) -> Sparse:
        """scipy.sparse.csr_array: M_p, as (pressure, pressure)."""
        return self._fluid.system.matrices.pressure_mass

    @cached_property
    def velocity_basis(self) -> Sparse:
        """scipy.sparse.csr_array: Ψ, with a row for each of the fine system's velocities."""
        return self._fluid.velocity_basis()

    @cached_property
    def pressure_basis(self) -> Sparse:
        """scipy.sparse.csr_array: X, with a row for each of the fine system's pressures."""
        return self._fluid.pressure_basis()

    @property
    def stable_step(self) -> float:
        """float: The time step below which leapfrog is stable."""
        return stable_step(self._fluid.system)

    @property
    def mass(self) -> Sparse:
        """scipy.sparse.csr_array: A solid's M."""
        return self._solid.matrices.mass

    @property
    def damping(self) -> Sparse:
        """scipy.sparse.csr_array: A solid's D, which is zero outside the pads."""
        return self._solid.matrices.damping

    @property
    def stiffness(self) -> Sparse:
        """scipy.sparse.csr_array: A solid's K."""
        return self._solid.matrices.stiffness

    @cached_property
    def displacement_basis(self) -> Sparse:
        """scipy.sparse.csr_array: A solid's Ψ, with a row for each of the fine system's unknowns."""
        return self._solid.functions()

    @property
    def _fluid(self) -> AcousticSpace:
        if isinstance(self._space, SolidSpace):
            raise InputError("that belongs to a fluid; a solid has mass, damping, stiffness and displacement_basis")
        return self._space

    @property
    def _solid(self) -> SolidSpace:
        if not isinstance(self._space, SolidSpace):
            raise InputError("that belongs to a solid; a fluid has velocity_mass, coupling and pressure_mass")
        return self._space

    def loads(self, shots: Shot | Iterable[Shot]) -> Floats:
        """Compute the load F of each shot, for a wavelet of 1.

        Parameters
        ----------
        shots : Shot or iterable of Shot
            Shots with sources, whose shapes have no delays. One with several positions counts as that many.

        Returns
        -------
        numpy.ndarray, shape (dimension, shots)
            The loads as columns.
        """
        singles = make_survey(self._space.domain.medium, shots, None, 1.0, None, None).shots
        if any(isinstance(shape, Firing) and shape.signal for shot in singles for shape in shot.shape):
            raise InputError("elements with signals of their own have no single load")
        if not all(shot.shape for shot in singles):
            raise InputError("a shot without a source has no load; initial data is no part of F")
        if any(shape.delay for shot in singles for shape in shot.shape):
            raise InputError("shapes with delays have no single load; give each delay a shot of its own")
        require_memory(f"the loads of {len(singles):,} shots", 8 * len(singles) * self.dimension)
        sources, _ = self._space.sources(singles)
        return sources.by_shot(len(singles))

    def probe(self, receivers: Receivers) -> Sparse:
        """Compute the matrix from the coefficients of the pressure, or of a solid's velocity, to what receivers read.

        Parameters
        ----------
        receivers : Receivers
            Receivers that stay in place and record that field.

        Returns
        -------
        scipy.sparse.csr_array, shape (readings, dimension)
            The matrix, with the receivers of each recorded component in turn.
            It lacks the near-source correction, which depends on the source.
        """
        medium = self._space.domain.medium
        components = medium.components if isinstance(medium, Solid) else ()
        line = receivers_in(medium, receivers) if isinstance(receivers, Receivers) else None
        if line is None or not Recording(1.0, np.empty(0), line, np.empty(0), components).is_plain:
            state = "velocity" if components else "pressure"
            raise InputError(f"probe takes Receivers that stay in place and record the {state}")
        return sparse.csr_array(self._space.probe(self._space.channels(None).fixed(line)))

    def fields(
        self,
        pressure: ArrayLike | None = None,
        velocity: ArrayLike | None = None,
        *,
        displacement: ArrayLike | None = None,
    ) -> xr.Dataset:
        """Turn coefficients into fields on the medium's grid.

        Parameters
        ----------
        pressure : array_like, shape (dimension,) or (dimension, columns), optional
            The coefficients of one pressure, or of several.
        velocity : array_like, shape (velocities,) or (velocities, columns), optional
            The coefficients of one velocity, or of several. There is one for each row of `velocity_mass`,
            or of a solid's `mass`.
        displacement : array_like, shape (dimension,) or (dimension, columns), optional
            The coefficients of one displacement of a solid, or of several.

        Returns
        -------
        xarray.Dataset
            `pressure` on the cells, and `velocity_x` and so on on the faces, without the pads.
            A solid has `velocity_x`, `displacement_x` and so on at the corners of the cells.
            The columns of a matrix become the dimension `column`.
        """
        return field_dataset(
            self._space, {"pressure": pressure, "velocity": velocity, "displacement": displacement}, "column"
        )

    def modes(self, count: int) -> xr.Dataset:
        """Find the lowest normal modes of a medium without absorbing boundaries.

        Parameters
        ----------
        count : int
            The number of modes, at most `dimension`.

        Returns
        -------
        xarray.Dataset
            Each mode's `frequency`, in cycles per unit of time, and its `pressure`, with ∫ρp² = 1.
            A solid has `displacement_x` and so on, with ∫ density · u² = 1.

        Examples
        --------
        A tube of length 1 with rigid ends and a speed of 1 rings at multiples of 1/2.

        >>> import cem_pipeline as cem
        >>> tube = cem.Medium(1.0, grid=cem.Grid({"x": 100}, extent={"x": 1.0}), mass="blended")
        >>> cem.assemble(tube).modes(4).frequency.values.round(4).tolist()
        [0.0, 0.5, 1.0, 1.5]
        """
        return mode_dataset(self._space, count)

    def solve(
        self,
        shots: Shot | Iterable[Shot],
        receivers: Receivers | None = None,
        *,
        end: float | None = None,
        snapshots: ArrayLike | None = None,
        trace_interval: float | None = None,
        maps: str | Sequence[str] | None = None,
        frequencies: ArrayLike | None = None,
        attenuation: Attenuation | None = None,
        integrator: str = "auto",
        step: float | None = None,
        near_source: bool = True,
        regions: int | None = None,
        check: int = 0,
        finer: bool = False,
        path: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        client: "Client | Cluster | None" = None,
    ) -> xr.Dataset:
        """Simulate each shot from time 0 to `end`.

        All times are in the unit of the medium's speed, which is seconds in SI units.

        Parameters
        ----------
        shots : Shot or iterable of Shot
            The shots. One whose shapes have several positions counts as that many.
        receivers : Receivers, optional
            Where traces are recorded.
        end : float, optional
            The time at which the run ends. It is needed unless `frequencies` alone are wanted.
        snapshots : array_like, shape (times,), optional
            The times of the fields on the fine grid. The default is `end` if nothing else is recorded.
        trace_interval : float, optional
            The time between the samples of a trace. The default is `end`/400 or less, rounded to what SEG-Y holds.
        maps : {"peak", "rms"} or a list of them, optional
            Maps of the largest size and of the root mean square over the run, of the pressure or of a solid's velocity.
        frequencies : array_like, optional
            The frequencies f of steady waves, for which each source's wavelet is cos(2πft).
        attenuation : Attenuation, optional
            It makes the medium lossy, and needs no new basis.
        integrator : {"auto", "implicit", "modal", "leapfrog"}, default "auto"
            "auto" takes the one that is projected to be quickest, or leapfrog if `step` is given.
        step : float, optional
            Leapfrog's time step. The default is stable and accurate, and an unstable one is refused.
        near_source : bool, default True
            Whether the enriched scheme's traces get the peak around a source, which no coarse space holds.
        regions : int, optional
            The number of parts into which implicit steps split the system, each of which one worker holds.
            By default it is split only if no worker can hold all of it.
        check : int, default 0
            The number of shots to rerun on the fine grid. Their errors are recorded in the result's attributes.
        finer : bool, default False
            Whether those shots are also rerun on cells of half the size, which measures the grid's own error.
        path : str or path, optional
            A .zarr or .nc path to which the result streams, and from which it resumes after an interruption.
            Without one, the result stays in memory, and each field is rebuilt when it is computed.
        overwrite : bool, default False
            Whether to replace a result at `path`. Otherwise one of the same inputs is returned as it is.
        client : distributed.Client or Cluster, optional
            Where the work runs. The default is Dask's current client, and else this machine's cores.

        Returns
        -------
        xarray.Dataset
            `traces` as (shot, receiver, trace_time), with `traces_velocity_x` and so on if those are recorded.
            With snapshots, also `pressure` and `velocity_x` and so on as (shot, time, ...), and `energy`.
            The snapshots of a solid have `velocity_x`, `displacement_x` and so on, at the corners of the cells.
            Maps are `pressure_peak` and `pressure_rms`, or `velocity_peak` and `velocity_rms`, as (shot, ...).
            A steady wave is amplitude · cos(2πft + phase), in `pressure_amplitude` and `pressure_phase` as
            (shot, frequency, ...), and in `traces_amplitude` and `traces_phase` as (shot, receiver, frequency).

        Raises
        ------
        InputError
            If the survey is wrong or does not fit, or if `path` holds something else.

        Warns
        -----
        AccuracyWarning
            If the numbers may be far from the true wave.

        Examples
        --------
        In 1D a source sends half of its wavelet each way, here with an impedance of 1 and a delay of 0.3.

        >>> import cem_pipeline as cem
        >>> tube = cem.Medium(1.0, grid=cem.Grid({"x": 400}, extent={"x": 2.0}), mass="blended")
        >>> shot = cem.Shot(cem.Point({"x": 1.0}), cem.Ricker(5.0))
        >>> trace = cem.assemble(tube).solve(shot, cem.Receivers({"x": 1.5}), end=1.2, trace_interval=0.01).traces
        >>> round(float(trace.max()), 2), trace.idxmax("trace_time").item()
        (0.5, 0.8)
        """
        location = None if path is None else Location.of(path)
        options = Options(integrator, step, near_source, regions)
        medium = self._space.domain.medium
        grid = medium.grid
        with pool_for(client) as pool:
            admit_cells(grid.shape, self.scheme, pool)
            admit = partial(admit_shots, grid, location)
            survey = make_survey(
                medium, shots, receivers, end, snapshots, trace_interval, admit, attenuation, maps, frequencies
            )
            run = Run(self._space_for(survey), Simulation(grid, survey), options, pool)
            return run.result(location, overwrite, check, finer)

    def gradient(
        self,
        shots: Shot | Iterable[Shot],
        receivers: Receivers,
        observed: Data | None = None,
        *,
        end: float,
        trace_interval: float | None = None,
        attenuation: Attenuation | None = None,
        adjoint_sources: ArrayLike | MisfitFunction | None = None,
        reference: Data | None = None,
        reference_simulated: Data | None = None,
        fit_scale: bool = False,
        near_source: bool = True,
        regions: int | None = None,
        check: int = 0,
        path: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        client: "Client | Cluster | None" = None,
    ) -> xr.Dataset:
        """Compute each shot's misfit, and the derivative of their sum by the medium: an FWI gradient or an RTM image.

        The default misfit is ½ Σ (trace − observed)² times the trace interval, without the samples that are NaN.

        Parameters
        ----------
        shots : Shot or iterable of Shot
            Shots with smooth wavelets, and no initial data.
        receivers : Receivers
            Where the pressure is recorded, or components of a solid's velocity.
        observed : xarray.Dataset, GatherFiles, str or path, optional
            A result or its path, or gathers in SEG-Y or Seismic Unix files.
            It is matched to the survey by position, and resampled.
        end : float
            The time at which the run ends.
        trace_interval : float, optional
            The time between the samples of a trace. The default is that of `solve`.
        attenuation : Attenuation, optional
            The medium's attenuation, whose Q is held fixed. For a power law that is alpha times the speed.
        adjoint_sources : array_like, shape (shots, receivers, samples), or callable, optional
            For another misfit: its derivative by each sample, over the trace interval.
            A function takes one shot's traces and its observed traces (or None), each as (receivers, samples), and
            returns that shot's misfit and its adjoint sources.
            In a solid, the receivers' axis has those of each recorded component in turn.
        reference : xarray.Dataset, GatherFiles, str or path, optional
            The data of a reference medium, such as the fine scheme's result for it. The traces become
            traces − `reference_simulated` + `reference`, in which the basis's own error cancels.
        reference_simulated : xarray.Dataset, GatherFiles, str or path, optional
            The result for the reference medium on a basis with the same settings.
            By default the reference medium is this system's, so that the traces become `reference`.
        fit_scale : bool, default False
            Whether each shot's source gets the factor that fits its data best. Use it for data in arbitrary units.
        near_source : bool, default True
            Whether the enriched scheme's traces get the peak around a source.
        regions : int, optional
            The number of parts into which implicit steps split the system, each of which one worker holds.
            By default it is split only if no worker can hold all of it.
        check : int, default 0
            The number of shots whose gradient is also computed on the fine grid, to record the error.
        path : str or path, optional
            A .zarr or .nc path for the result, from which the run resumes after an interruption.
        overwrite : bool, default False
            Whether to replace a result at `path`. Otherwise one of the same inputs is returned as it is.
        client : distributed.Client or Cluster, optional
            Where the work runs. The default is Dask's current client, and else this machine's cores.

        Returns
        -------
        xarray.Dataset
            `misfit` for each shot, and on the cells `gradient_velocity`, `gradient_density`, `gradient_kappa` and
            `gradient_rho`. Each is in the unit of the misfit over that of its parameter.
            A solid has one for each of its fields instead, such as `gradient_vp`, `gradient_vs` and `gradient_density`.
            With `fit_scale`, `scale` has each shot's factor.

        Raises
        ------
        InputError
            If the data does not match the survey, or the basis cannot take implicit steps.

        Examples
        --------
        The data comes from a slightly faster medium, so a higher velocity lowers the misfit.

        >>> import cem_pipeline as cem
        >>> grid = cem.Grid({"x": 200}, extent={"x": 2.0})
        >>> survey = cem.Shot(cem.Point({"x": 0.8}), cem.Ricker(3.0)), cem.Receivers({"x": 1.3})
        >>> true, guess = (cem.Medium.from_velocity(speed, grid=grid, mass="blended") for speed in (1.02, 1.0))
        >>> data = cem.assemble(true).solve(*survey, end=1.6)
        >>> bool(cem.assemble(guess).gradient(*survey, data, end=1.6).gradient_velocity.sum() < 0)
        True
        """
        location = None if path is None else Location.of(path)
        medium = self._space.domain.medium
        with pool_for(client) as pool:
            admit_cells(medium.grid.shape, self.scheme, pool)
            survey = make_survey(medium, shots, receivers, end, None, trace_interval, attenuation=attenuation)
            comparison = Comparison(observed, adjoint_sources, reference, reference_simulated, fit_scale)
            options = Options("implicit", None, near_source, regions)
            space = self._space_for(survey)

            def admit(gradient: Gradient) -> None:
                DryRun(space.outline(), gradient, options).expected(pool)

            gradient = make_gradient(medium, survey, comparison, location, admit)
            return Run(space, gradient, options, pool).result(location, overwrite, check)

    def _space_for(self, survey: Survey) -> AnySpace:
        domain = self._space.domain
        band = frequency_band(survey.shots) if self._pads_follow_shots and domain.is_damped else None
        return grid_space(pad_medium(domain.medium, band.lowest_peak)) if band else self._space

    def __repr__(self) -> str:
        field = "displacement" if self._space.domain.is_solid else "pressure"
        return f"<System: {self.scheme} scheme, {self.dimension} {field} unknowns>"


def assemble(source: Basis | Medium, scheme: str | None = None) -> System:
    """Make the system of a stored basis, or the fine-grid system of a medium.

    A store of up to about 200 MB is read at once.
    A larger one is read as needed, so it must stay in place while the system and its fields are used.

    Parameters
    ----------
    source : Basis or Medium
        A finished basis, or a medium to solve on its own grid.
    scheme : {"enriched", "standard", "fine"}, optional
        "enriched" is the default for a basis, and "standard" is the paper's.
        "fine" is the fine grid of the basis's medium with the same pads, and the only scheme for a medium.

    Returns
    -------
    System
        The system, ready to solve any number of surveys.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> cem.assemble(cem.Medium(1.0, grid=cem.Grid({"y": 20, "x": 30}, extent={"y": 2.0, "x": 3.0})))
    <System: fine scheme, 600 pressure unknowns>
    """
    if isinstance(source, Medium):
        if scheme is not None and checks.one_of("scheme", scheme, SCHEMES) != "fine":
            raise InputError(f"the {scheme} scheme needs a basis; make one with build_basis")
        return System(grid_space(pad_medium(source, None)), pads_follow_shots=True)
    if not isinstance(source, Basis):
        raise InputError(f"assemble takes a Basis or a Medium, not {type(source).__name__}")
    return System(open_space(source._store, "enriched" if scheme is None else scheme, reads_small_store=True))
