"""From what a user gives to a gradient, and its check on the fine grid."""

import json
import warnings
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import ndimage

from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.receivers import Receivers, receiver_points
from cem_pipeline.model.shot import source_position
from cem_pipeline.model.survey import Survey, frequency_band
from cem_pipeline.online.assembly.fine import FineScheme
from cem_pipeline.online.gradients.misfit import Misfit, MisfitFunction
from cem_pipeline.online.gradients.observed import match, open_gathers
from cem_pipeline.online.gradients.run import GradientRun
from cem_pipeline.online.surveys.spot_check import checked_shots, with_attributes
from cem_pipeline.results.opening import ResultLike
from cem_pipeline.results.writer import Identity, ResultWriter
from cem_pipeline.support.arrays import Mask
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.support.location import Location
from cem_pipeline.support.progress import log


def of_pressure_traces(survey: Survey) -> Survey:
    """The survey without all else that it records."""
    receivers = survey.recording.receivers
    if receivers is None or "traces" not in survey.recording.trace_names:
        raise InputError("a gradient needs receivers that record the pressure")
    line = Receivers(receivers.at, follow=bool(receivers.follow))
    return replace(survey, recording=replace(survey.recording, receivers=line, snapshots=np.empty(0)))


def make_misfit(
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
    if given.shape != (shape := (len(survey.shots), recording.receiver_count, len(recording.trace_times))):
        raise InputError(f"adjoint_sources has shape {given.shape}, but the traces have {shape}")
    return Misfit(recording.trace_times, None, given)


def find_gradient(run: GradientRun, location: Location | None, overwrite: bool, check: int) -> xr.Dataset:
    if location is None:
        result = run.into_memory()
    else:
        identity = Identity(run.fingerprint())
        stamped = replace(run, attributes=run.attributes | {"fingerprint": identity.current})
        result = stamped.into_file(ResultWriter(location, identity), overwrite)
    if not check:
        return result
    numbers = checked_shots(run.survey, run.scheme.domain.medium.grid, check)
    if json.loads(result.attrs.get("check", "{}")).get("shots") != numbers:
        log.info("Checking the gradient of shots %s on the fine grid", ", ".join(map(str, numbers)))
        errors = _errors(run, numbers)
        attributes = {"check": json.dumps({"shots": numbers, **errors}), "check_error": max(errors.values())}
        result = with_attributes(result, attributes, location)
    found = (f"{name} {error:.2%}" for name, error in json.loads(result.attrs["check"]).items() if name != "shots")
    log.info("Errors against the fine grid, away from sources and receivers: %s", ", ".join(found))
    return result


def _errors(run: GradientRun, numbers: list[int]) -> dict[str, float]:
    """Of the derivatives by the logarithms, so that units and fast cells set no weights."""
    survey = replace(run.survey, shots=[run.survey.shots[number] for number in numbers])
    some = replace(run, survey=survey, misfit=run.misfit.of_shots(numbers))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # the survey itself has given them
        ours, fine = (
            replace(some, scheme=scheme).into_memory() for scheme in (run.scheme, FineScheme(run.scheme.domain))
        )
    medium, errors = run.scheme.domain.medium, {}
    away = _away_from_points(some)
    for name, values in (("gradient_velocity", medium.speed), ("gradient_density", 1 / medium.kappa)):
        mine, theirs = ((each[name].values * values)[away] for each in (ours, fine))
        errors[name] = float(np.linalg.norm(mine - theirs) / (np.linalg.norm(theirs) or 1.0))
    return errors


def _away_from_points(run: GradientRun) -> Mask:
    """By the shortest wavelength, if any cell is. A point has a peak that no basis holds."""
    medium, survey = run.scheme.domain.medium, run.survey
    grid, free, band = medium.grid, np.ones(medium.grid.shape, bool), frequency_band(survey.shots)
    assert survey.recording.receivers
    for shot in survey.shots:
        points, inside = receiver_points(survey.recording.receivers, shot, grid)
        places = (np.vstack([points[inside], source_position(shot, grid)]) - grid.origin) / grid.spacing
        free[*places[~np.isnan(places[:, 0])].clip(0, np.array(grid.shape) - 1).astype(int).T] = False
    distances = ndimage.distance_transform_edt(free, grid.spacing)
    return np.asarray(distances >= min(np.median(medium.speed) / band.top if band else 0.0, distances.max() / 2))
