"""From what a user gives to a gradient that can be run."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.receivers import Receivers
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.gradients.gradient import Gradient
from cem_pipeline.online.gradients.misfit import Misfit, MisfitFunction
from cem_pipeline.online.gradients.observed import Data, Observed, open_observed
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import require_memory
from cem_pipeline.support.location import Location

_PAIRING_BYTES = 8  # for each trace of each set of data: its number, and as much room again for the run
_QUICKLY_READ = 10**8  # samples


@dataclass(frozen=True)
class Comparison:
    """The arguments of `System.gradient` that define the misfit."""

    observed: Data | None
    adjoint_sources: ArrayLike | MisfitFunction | None = None
    reference: Data | None = None
    reference_simulated: Data | None = None
    fit_scale: bool = False


def make_gradient(
    medium: Medium,
    survey: Survey,
    comparison: Comparison,
    location: Location | None,
    admit: Callable[[Gradient], object] | None = None,
) -> Gradient:
    """`location` is where it will be written.

    Before very much data is read, `admit` gets the gradient without its data, and may refuse it.
    """
    references = comparison.reference, comparison.reference_simulated
    for data in (comparison.observed, *references):
        if isinstance(data, str | os.PathLike) and Location.of(data) == location:
            raise InputError(f"the gradient needs a path of its own, and {location} holds the observed data")
    survey = _of_the_state(survey)
    recording = survey.recording
    traces = len(survey.shots) * recording.trace_count
    sets = sum(data is not None for data in (comparison.observed, *references))
    what = f"pairing {len(survey.shots):,} shots of {recording.trace_count:,} traces with the observed data"
    require_memory(
        what, _PAIRING_BYTES * sets * traces, advice="split the survey into several, and add their gradients"
    )
    is_slow_to_read = traces * len(recording.trace_times) > _QUICKLY_READ
    if admit and is_slow_to_read and (location is None or location.is_vacant()):  # else it may be up to date
        admit(Gradient(medium, survey, Misfit(recording.trace_times, None)))
    misfit = _make_misfit(survey, medium.grid, comparison.observed, comparison.adjoint_sources)
    if comparison.reference is None and comparison.reference_simulated is not None:
        raise InputError("reference_simulated goes with reference, the data of the same medium")
    if comparison.reference is not None and misfit.given is not None:
        raise InputError("a reference corrects the traces, so it cannot go with an array of adjoint_sources")
    if comparison.fit_scale and comparison.adjoint_sources is not None:
        raise InputError("fit_scale belongs to the least-squares misfit, so it cannot go with adjoint_sources")
    reference = _matched("reference", references[0], survey, medium.grid)
    simulated = _matched("reference_simulated", references[1], survey, medium.grid)
    misfit = replace(misfit, reference=reference, reference_simulated=simulated, fits_scale=bool(comparison.fit_scale))
    return Gradient(medium, survey, misfit)


def _matched(name: str, data: Data | None, survey: Survey, grid: Grid) -> Observed | None:
    try:
        return None if data is None else _make_misfit(survey, grid, data, None).observed
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _of_the_state(survey: Survey) -> Survey:
    """The survey with only its traces of a fluid's pressure, or of a solid's velocity."""
    receivers = survey.recording.receivers
    quantities = survey.recording.state_quantities
    if receivers is None or not quantities:
        state = "velocity" if survey.recording.components else "pressure"
        raise InputError(f"a gradient needs receivers that record the {state}")
    if not survey.recording.trace_names:
        raise InputError("a gradient needs traces in time, and so an end")
    if not receivers.transducer:
        receivers = Receivers(receivers.at, follow=bool(receivers.follow), record=quantities)
    recording = replace(survey.recording, receivers=receivers, snapshots=np.empty(0), maps=None, frequencies=None)
    return replace(survey, recording=recording)


def _make_misfit(
    survey: Survey, grid: Grid, observed: Data | None, adjoint_sources: ArrayLike | MisfitFunction | None
) -> Misfit:
    recording = survey.recording
    if observed is None and adjoint_sources is None:
        raise InputError("a gradient needs observed data, or adjoint_sources")
    data = None if observed is None else open_observed(observed, survey, grid)
    if adjoint_sources is None or callable(adjoint_sources):
        misfit = Misfit(recording.trace_times, data, function=adjoint_sources)
        if misfit.is_void(len(survey.shots)):
            raise InputError("the observed data is NaN in all of the survey's traces")
        return misfit
    if isinstance(adjoint_sources, xr.DataArray):
        adjoint_sources = adjoint_sources.sortby([dim for dim in adjoint_sources.dims if dim in adjoint_sources.coords])
        adjoint_sources = adjoint_sources.transpose("shot", "receiver", "trace_time", missing_dims="ignore")
    given = checks.real_array("adjoint_sources", adjoint_sources)
    shape = len(survey.shots), recording.trace_count, len(recording.trace_times)
    if given.shape != shape:
        raise InputError(f"adjoint_sources has shape {given.shape}, but the traces have {shape}")
    return Misfit(recording.trace_times, None, given)
