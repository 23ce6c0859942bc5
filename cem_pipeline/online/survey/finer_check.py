"""Measuring the grid's own error, by rerunning shots on cells of half the size."""

import json
from dataclasses import replace

import numpy as np
import xarray as xr

from cem_pipeline.model.domain import pad_medium
from cem_pipeline.model.finer import coarsened, finer_medium, finer_survey
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.methods import Options
from cem_pipeline.model.survey import Survey, frequency_band
from cem_pipeline.online.spaces.schemes import grid_space
from cem_pipeline.online.survey.product import Reruns
from cem_pipeline.online.survey.simulation import Simulation
from cem_pipeline.releases import sampled_like
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.progress import log

ATTRIBUTE = "check_finer"


def is_checked_finer(result: xr.Dataset, numbers: list[int]) -> bool:
    return bool(json.loads(result.attrs.get(ATTRIBUTE, "{}")).get("shots") == numbers)


def measure_on_finer_cells(
    result: xr.Dataset, medium: Medium, survey: Survey, numbers: list[int], reruns: Reruns
) -> dict[str, object]:
    """The attributes that hold these shots' errors. Of the snapshots, they compare the pressure in the ρ-norm."""
    log.info("Checking shots %s on cells of half the size", ", ".join(map(str, numbers)))
    survey = replace(survey, shots=[survey.shots[number] for number in numbers])
    if "trace_time" in result.coords:
        survey = sampled_like(survey, result.trace_time.values)
    band = frequency_band(survey.shots)
    domain = pad_medium(finer_medium(medium), band.lowest_peak if band else None)
    simulation = Simulation(domain.medium.grid, finer_survey(survey, medium))
    finer = reruns.in_space(grid_space(domain), simulation, Options())
    measured: dict[str, list[float]] = {name: [] for name in survey.recording.trace_names}
    for i, number in enumerate(numbers):
        for name in survey.recording.trace_names:
            measured[name].append(_relative(result[name][number].values, finer[name][i].values))
        if "pressure" in finer:
            root = np.sqrt(medium.rho)
            errors = [
                _relative(root * ours.values, root * coarsened(theirs.values, root.ndim))
                for ours, theirs in zip(result.pressure[number], finer.pressure[i], strict=True)
            ]
            measured.setdefault("pressure", []).append(max(errors))
    largest = max(map(max, measured.values()))
    return {ATTRIBUTE: json.dumps({"shots": numbers, **measured}), "check_finer_error": largest}


def report_finer(result: xr.Dataset) -> None:
    measured = json.loads(result.attrs[ATTRIBUTE])
    largest = (f"{name} {max(errors):.2%}" for name, errors in measured.items() if name != "shots")
    log.info("Largest errors against cells of half the size: %s", ", ".join(largest))


def _relative(values: Floats, reference: Floats) -> float:
    """Receivers that have left the domain are NaN in both."""
    return float(np.sqrt(np.nansum((values - reference) ** 2) / (np.nansum(reference**2) or 1.0)))
