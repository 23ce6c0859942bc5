"""Rerunning a few shots on the fine grid, to measure a result's error."""

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from cem_pipeline.model.grid import Grid
from cem_pipeline.model.receivers import receiver_points
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.assembly.fine import FineScheme
from cem_pipeline.online.surveys.judging.judge import estimated_grid_error
from cem_pipeline.online.surveys.strategy import Options
from cem_pipeline.online.surveys.surveying import SurveyRun
from cem_pipeline.results.comparison import compare
from cem_pipeline.results.files import add_attributes
from cem_pipeline.results.opening import open_result
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import AccuracyWarning
from cem_pipeline.support.location import Location
from cem_pipeline.support.progress import log

_SILENT = 1e-3  # of the loudest trace of a gather


def with_measured_errors(result: xr.Dataset, run: SurveyRun, count: int, location: Location | None) -> xr.Dataset:
    """The result with the attributes `check` and `check_worst_trace`, as JSON, and `check_error`."""
    numbers = checked_shots(run.survey, run.scheme.domain.medium.grid, count)
    earlier = json.loads(result.attrs.get("check", "{}"))
    if earlier.get("shots") != numbers or ("traces" in earlier and "check_worst_trace" not in result.attrs):
        log.info("Checking shots %s on the fine grid", ", ".join(map(str, numbers)))
        result = with_attributes(result, _measure(result, run, numbers), location)
    measured = json.loads(result.attrs["check"])
    largest = (f"{name} {np.max(errors):.2%}" for name, errors in measured.items() if name != "shots")
    log.info("Largest errors against the fine grid: %s", ", ".join(largest))
    if worst := json.loads(result.attrs.get("check_worst_trace", "null")):
        message = (
            f"The worst single trace is {worst['error']:.2%} off: shot {worst['shot']}, receiver {worst['receiver']}"
        )
        log.info("%s", message)
    log.info(
        "The grid's own error is estimated at %s", f"{estimated_grid_error(run.scheme.domain.medium, run.survey):.2%}"
    )
    return result


def checked_shots(survey: Survey, grid: Grid, count: int) -> list[int]:
    """Evenly spread, among those that any receiver hears."""
    heard: Sequence[int] = range(len(survey.shots))
    if (receivers := survey.recording.receivers) is not None and receivers.follow:
        heard = [number for number in heard if receiver_points(receivers, survey.shots[number], grid)[1].any()]
    count = min(count, len(heard))
    return [heard[(2 * i + 1) * len(heard) // (2 * count)] for i in range(count)]


def with_attributes(result: xr.Dataset, attributes: Mapping[str, object], location: Location | None) -> xr.Dataset:
    if location is None:
        return result.assign_attrs(attributes)
    result.close()
    add_attributes(location, attributes)
    return open_result(location.url)


def _measure(result: xr.Dataset, run: SurveyRun, numbers: list[int]) -> dict[str, object]:
    recording = run.survey.recording
    if "traces" in result and run.survey.released_times is not None:  # the result may have either sampling
        recording = replace(recording, trace_times=result.trace_time.values)
    survey = replace(run.survey, shots=[run.survey.shots[number] for number in numbers], recording=recording)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # the survey itself has given them
        fine = replace(run, scheme=FineScheme(run.scheme.domain), survey=survey, options=Options()).into_memory()
    errors = [compare(result.isel(shot=[number]), fine.isel(shot=[i])) for i, number in enumerate(numbers)]
    measured = {
        name: [error[name].values.tolist() for error in errors]
        for name in (*recording.trace_names, "pressure", "velocity")
        if name in errors[0]
    }
    worst = max(float(np.max(values)) for values in measured.values())
    attributes = {"check": json.dumps({"shots": numbers, **measured}), "check_error": worst}
    if "traces" in measured:
        errors_by_trace = _by_trace(result.traces.isel(shot=numbers).values, fine.traces.values)
        shot, receiver = map(int, np.unravel_index(errors_by_trace.argmax(), errors_by_trace.shape))
        trace = {"error": float(errors_by_trace.max()), "shot": numbers[shot], "receiver": receiver}
        attributes["check_worst_trace"] = json.dumps(trace)
    return attributes


def _by_trace(traces: Floats, reference: Floats) -> Floats:
    """Each against its own size, so that a loud one hides none. One that no wave has reached counts as silent."""
    traces, reference = np.nan_to_num(traces), np.nan_to_num(reference)  # where receivers have left the domain
    sizes = np.linalg.norm(reference, axis=2)
    sizes = np.maximum(sizes, _SILENT * sizes.max(axis=1, keepdims=True))
    return np.asarray(np.linalg.norm(traces - reference, axis=2) / np.where(sizes, sizes, 1.0))
