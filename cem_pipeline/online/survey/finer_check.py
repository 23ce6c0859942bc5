"""Measuring the grid's own error, by rerunning shots on cells of half the size."""

import json
from collections import defaultdict
from dataclasses import replace

import numpy as np
import xarray as xr

from cem_pipeline.model.domain import pad_medium
from cem_pipeline.model.finer import coarsened, finer_medium, finer_survey
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.methods import Options
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.solid_sources import require_contact
from cem_pipeline.model.survey import Survey, frequency_band
from cem_pipeline.online.diagnostics.diagnose import warn_if_measured_far_off
from cem_pipeline.online.diagnostics.estimates import how_to_refine
from cem_pipeline.online.spaces.schemes import grid_space
from cem_pipeline.online.survey.product import Reruns
from cem_pipeline.online.survey.simulation import Simulation, gather_errors, joined, shots_by_number, trace_groups
from cem_pipeline.releases import sampled_like
from cem_pipeline.results.solid_motion import MOTIONS, node_weights
from cem_pipeline.results.summaries import is_map, phasors, steady_groups
from cem_pipeline.support.arrays import Complexes, Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.progress import log

ATTRIBUTE = "check_finer"


def is_checked_finer(result: xr.Dataset, numbers: list[int]) -> bool:
    return bool(json.loads(result.attrs.get(ATTRIBUTE, "{}")).get("shots") == numbers)


def measure_on_finer_cells(
    result: xr.Dataset, medium: Medium, survey: Survey, numbers: list[int], reruns: Reruns
) -> dict[str, object]:
    """The attributes that hold these shots' errors."""
    log.info("Checking %s on cells of half the size", shots_by_number(numbers))
    survey = replace(survey, shots=[survey.shots[number] for number in numbers])
    if "trace_time" in result.coords:
        survey = sampled_like(survey, result.trace_time.values)
    band = frequency_band(survey.shots)
    domain = pad_medium(finer_medium(medium), band.lowest_peak if band else None)
    _require_contact(survey, domain.medium)
    simulation = Simulation(domain.medium.grid, finer_survey(survey, medium))
    finer = reruns.in_space(grid_space(domain), simulation, Options())
    groups = trace_groups(survey.recording)
    singles = {name: [name] for name in survey.recording.trace_names}
    measured: dict[str, list[float]] = defaultdict(list)
    for i, number in enumerate(numbers):
        ours = result.isel(shot=number)
        theirs = finer.isel(shot=i)
        for name, names in (singles | groups).items():
            measured[name].append(_relative(joined(ours, names), joined(theirs, names)))
        times = range(survey.recording.snapshots.size)
        by_time = [_snapshot_errors(ours.isel(time=time), theirs.isel(time=time), medium) for time in times]
        for name in by_time[0] if by_time else ():
            measured[name].append(max(errors[name] for errors in by_time))
        for name, error in _summary_errors(ours, theirs, medium).items():
            measured[name].append(error)
    largest = max(max(errors) for name, errors in measured.items() if name in groups or name not in singles)
    return {ATTRIBUTE: json.dumps({"shots": numbers, **measured}), "check_finer_error": largest}


def _require_contact(survey: Survey, finer: Medium) -> None:
    """A gap between a transducer and a solid is twice as many cells wide there."""
    if not isinstance(finer, Solid):
        return
    try:
        for transducer in survey.transducers:
            require_contact(transducer, finer)
    except InputError as error:
        raise InputError(f"on cells of half the size, {error}; move the transducer onto the surface") from None


def _snapshot_errors(ours: xr.Dataset, finer: xr.Dataset, medium: Medium) -> dict[str, float]:
    """That of a fluid's pressure in the ρ-norm, or those of a solid's motion in the norm of its density."""
    if not isinstance(medium, Solid):
        root = np.sqrt(medium.rho)
        return {"pressure": _relative(root * ours.pressure.values, root * coarsened(finer.pressure.values, root.ndim))}
    root = np.sqrt(node_weights(medium.fields["density"]))
    errors = {}
    for kind in MOTIONS:
        names = [f"{kind}_{axis}" for axis in medium.components]
        on_our_nodes = finer[names].to_dataarray().values[:, ::2, ::2]
        errors[kind] = _relative(root * ours[names].to_dataarray().values, root * on_our_nodes)
    return errors


def _summary_errors(ours: xr.Dataset, finer: xr.Dataset, medium: Medium) -> dict[str, float]:
    """Those of the maps, and the largest of the steady waves at any frequency, in the norms of the snapshots."""
    maps = [str(name) for name in ours.data_vars if is_map(name)]
    groups = steady_groups(ours, isinstance(medium, Solid))
    if not (maps or groups):
        return {}
    weights = medium.fields["density"] if isinstance(medium, Solid) else medium.rho
    root = np.sqrt(weights)
    errors = {
        name: _relative(root * ours[name].values, root * coarsened(finer[name].values, root.ndim)) for name in maps
    }
    for name, quantities in groups.items():
        for frequency in range(ours.sizes["frequency"]):
            values, reference = (phasors(each.isel(frequency=frequency), quantities) for each in (ours, finer))
            scale: Floats = np.ones(())
            if name.startswith("velocity"):
                scale = np.sqrt(node_weights(weights))
                reference = reference[:, ::2, ::2]
            elif name.startswith("pressure"):
                scale = root
                reference = coarsened(reference.real, root.ndim) + 1j * coarsened(reference.imag, root.ndim)
            errors[name] = max(errors.get(name, 0.0), _relative(scale * values, scale * reference))
    return errors


def report_finer(result: xr.Dataset, survey: Survey) -> None:
    measured = json.loads(result.attrs[ATTRIBUTE])
    largest = (f"{name} {max(errors):.2%}" for name, errors in measured.items() if name != "shots")
    log.info("Largest errors against cells of half the size: %s", ", ".join(largest))
    remedy = f"Their true error may be one and a half times that, so use smaller cells. {how_to_refine(2)}"
    warn_if_measured_far_off(gather_errors(measured, survey.recording), "cells of half the size", remedy)


def _relative(values: Floats | Complexes, reference: Floats | Complexes) -> float:
    """Receivers that have left the domain are NaN in both."""
    return float(np.sqrt(np.nansum(np.abs(values - reference) ** 2) / (np.nansum(np.abs(reference) ** 2) or 1.0)))
