"""From what a user gives to a gradient that can be run."""

import os
from dataclasses import replace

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
from cem_pipeline.online.gradients.observed import match, open_gathers
from cem_pipeline.results.opening import ResultLike
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.location import Location


def make_gradient(
    medium: Medium,
    survey: Survey,
    observed: ResultLike | None,
    adjoint_sources: ArrayLike | MisfitFunction | None,
    location: Location | None,
) -> Gradient:
    """`location` is where it will be written."""
    if isinstance(observed, str | os.PathLike) and Location.of(observed) == location:
        raise InputError(f"the gradient needs a path of its own, and {location} holds the observed data")
    survey = _of_pressure_traces(survey)
    return Gradient(medium, survey, _make_misfit(survey, medium.grid, observed, adjoint_sources))


def _of_pressure_traces(survey: Survey) -> Survey:
    """The survey without all else that it records."""
    receivers = survey.recording.receivers
    if receivers is None or "traces" not in survey.recording.trace_names:
        raise InputError("a gradient needs receivers that record the pressure")
    line = Receivers(receivers.at, follow=bool(receivers.follow))
    return replace(survey, recording=replace(survey.recording, receivers=line, snapshots=np.empty(0)))


def _make_misfit(
    survey: Survey, grid: Grid, observed: ResultLike | None, adjoint_sources: ArrayLike | MisfitFunction | None
) -> Misfit:
    recording = survey.recording
    if observed is None and adjoint_sources is None:
        raise InputError("a gradient needs observed data, or adjoint_sources")
    data = None if observed is None else match(open_gathers(observed, grid), survey, grid)
    if adjoint_sources is None or callable(adjoint_sources):
        misfit = Misfit(recording.trace_times, data, function=adjoint_sources)
        if misfit.is_void(len(survey.shots)):
            raise InputError("the observed data is NaN in all of the survey's traces")
        return misfit
    if isinstance(adjoint_sources, xr.DataArray):
        adjoint_sources = adjoint_sources.sortby([dim for dim in adjoint_sources.dims if dim in adjoint_sources.coords])
        adjoint_sources = adjoint_sources.transpose("shot", "receiver", "trace_time", missing_dims="ignore")
    given = checks.real_array("adjoint_sources", adjoint_sources)
    shape = len(survey.shots), recording.receiver_count, len(recording.trace_times)
    if given.shape != shape:
        raise InputError(f"adjoint_sources has shape {given.shape}, but the traces have {shape}")
    return Misfit(recording.trace_times, None, given)
