"""All that is kept for the sake of data that earlier releases wrote.

The first release is commit f862d4c, and the second is 00a47ef. tests/formats has data of both.
"""

import copy
import json
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cem_pipeline.model.domain import Domain, pad_medium
from cem_pipeline.model.functions import Continued
from cem_pipeline.model.loss_band import usual_band
from cem_pipeline.model.medium import medium_fingerprint
from cem_pipeline.model.methods import Absorber, Options, expected_absorber
from cem_pipeline.model.shot import Shot
from cem_pipeline.model.survey import Survey, default_interval, frequency_band, round_interval, sample_times
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.fingerprint import fingerprint

_SPONGE = "absorbing boundaries that reflect grazing waves"
_ODD_INTERVAL = "a default trace interval that SEG-Y cannot hold"
_BAND = "a band of frequencies that was not that of the run"
_ONE_Q = "an attenuation that was fitted for one Q alone"
_ACROSS_JUMPS = "velocities that were interpolated across jumps of the medium"
_FIXED_PADS = "absorbing pads that were held fixed"


class Model(NamedTuple):
    """What a survey is solved on. The fine grid has neither a basis nor a penalty."""

    scheme: str
    domain: Domain
    basis_fingerprint: str | None
    penalty: str | None


def result_fingerprints(model: Model, survey: Survey, options: Options) -> tuple[str, dict[str, str]]:
    """The fingerprint of a result's inputs, and those that they had before a correction, with what was wrong then.

    A result is up to date if its fingerprint matches.
    So a fix that changes numbers must change the fingerprint of the inputs that it affects, and list the old one here.
    """
    if model.domain.is_solid:  # which no release has had
        return _fingerprint(model, survey, options), {}
    current, earlier = _second_release_fingerprints(model, survey, options)
    second = _as_in_second_release(model, survey)
    fault = _BAND if second else _fault_of_second_release(model, survey)
    if fault is None:
        return current, earlier
    outdated: dict[str, str] = {}
    for old_model in (model, second[0]) if second else (model,):
        old, older = _second_release_fingerprints(old_model, second[1] if second else survey, options)
        outdated |= older | {old: fault}
    return fingerprint(current, "corrected"), outdated


def gradient_fingerprints(model: Model, survey: Survey, options: Options, *data: object) -> tuple[str, dict[str, str]]:
    """Likewise for a gradient, whose misfit depends on `data`."""
    of_survey, earlier = result_fingerprints(model, survey, options)
    current = fingerprint("gradient", of_survey, *data)
    outdated = {fingerprint("gradient", old, *data): fault for old, fault in earlier.items()}
    if model.domain.is_damped:
        return fingerprint(current, "pads"), outdated | {current: _FIXED_PADS}
    return current, outdated


def _fault_of_second_release(model: Model, survey: Survey) -> str | None:
    if survey.losses and survey.losses.inverse_quality.ndim:
        return _ONE_Q
    medium = model.domain.medium
    has_jumps = len(medium.grid.dims) > 1 and np.ptp(medium._coefficients.summary.kappa) > 0
    return _ACROSS_JUMPS if has_jumps and survey.recording.records_integrals else None


def _as_in_second_release(model: Model, survey: Survey) -> tuple[Model, Survey] | None:
    """The inputs with the band that it took from whole tables, and without initial data. None if that is today's."""
    shots = survey.shots
    is_continued = any(isinstance(shot.wavelet, Continued) for shot in shots)
    if is_continued:
        shots = list(map(_as_given, shots))
    band = frequency_band(shots)
    losses = survey.losses
    if losses:
        low, high = usual_band(band, losses.frequency)
        losses = losses if (low, high) == (losses.low, losses.high) else replace(losses, low=low, high=high)
    if not is_continued and losses is survey.losses:
        return None
    old = replace(survey, shots=shots, losses=losses)
    if survey.has_default_interval:
        end = survey.recording.end
        old = sampled_like(old, sample_times(end, default_interval(shots, end)))
    return model._replace(domain=pad_medium(model.domain.medium, band.lowest_peak if band else None)), old


def _as_given(shot: Shot) -> Shot:
    given = copy.copy(shot)
    if isinstance(shot.wavelet, Continued):
        given.wavelet = shot.wavelet.given
    return given


def _second_release_fingerprints(model: Model, survey: Survey, options: Options) -> tuple[str, dict[str, str]]:
    current = _fingerprint(model, survey, options)
    first_survey = _with_first_default_interval(survey)
    # The number of layers has never been part of this rule.
    absorber = expected_absorber(model.scheme, model.penalty, None, options)
    if model.domain.is_damped and absorber is Absorber.PML:
        first_model = model._replace(domain=_with_first_pads(model.domain))
        return fingerprint(current, "layer"), {_fingerprint(first_model, first_survey, options): _SPONGE}
    if first_survey is survey:
        return current, {}
    return current, {_fingerprint(model, first_survey, options): _ODD_INTERVAL}


def _fingerprint(model: Model, survey: Survey, options: Options) -> str:
    domain = model.domain
    space = model.basis_fingerprint or fingerprint(medium_fingerprint(domain.medium), domain.padding)
    return fingerprint(space, model.scheme, survey, options)


def _with_first_pads(domain: Domain) -> Domain:
    """The first release had only the sponge, and gave the fine grid wider pads for it. A store's pads stay."""
    if domain.padding != pad_medium(domain.medium, domain.peak_frequency).padding:
        return domain
    return pad_medium(domain.medium, domain.peak_frequency, Absorber.SPONGE)


def _with_first_default_interval(survey: Survey) -> Survey:
    """The first release did not round its default interval to what SEG-Y can hold. It had no attenuation."""
    if not survey.has_default_interval or survey.losses:
        return survey
    end = survey.recording.end
    return sampled_like(survey, sample_times(end, round_interval(survey.shots, end)))


def sampled_like(survey: Survey, trace_times: Floats) -> Survey:
    """The survey at the trace times of its stored result, which differ if the first release chose them."""
    ours = survey.recording.trace_times
    if ours.shape == trace_times.shape and np.allclose(ours, trace_times, rtol=1e-13, atol=0):
        return survey
    return replace(survey, recording=replace(survey.recording, trace_times=trace_times))


def upgraded_plan(stored: Mapping[str, Any], model: Model) -> dict[str, Any]:
    """The plan of an unfinished result in today's form. Its kind is None if that no longer exists."""
    if "kind" in stored:
        return dict(stored)
    space = "grid" if model.basis_fingerprint is None else "basis"
    cut = {"shots": stored["block"]}
    if stored.get("warp") is not None:
        return {"kind": "grid-warped-leapfrog", "cut": cut, "step": stored["step"], "band": stored["warp"]}
    if stored["step"] is not None:
        return {"kind": f"{space}-leapfrog", "cut": cut, "step": stored["step"]}
    if stored.get("band") is None:
        # The first release had modal integrators of its own for the fine grid and for the sponge.
        is_gone = space == "grid" or model.domain.is_damped
        return {"kind": None if is_gone else "basis-modal", "cut": cut}
    if stored["receiver_block"]:
        cut["receivers"] = stored["receiver_block"]
    plan = {
        "kind": f"{space}-implicit",
        "cut": cut,
        "band": stored["band"],
        "tolerance": stored["tolerance"],
        "is_broadband": stored["is_rough"],
        "stands_in_for_modes": stored["integrator"] == "modal",
    }
    return plan if space == "grid" else plan | {"octave": stored["octave"]}


def unsealed_variables(attributes: Mapping[str, Any], present: Collection[str]) -> list[str]:
    """All the variables of a whole result of the first release, which has no seal to list them, given some of them."""
    axes = json.loads(attributes["grid"])["dims"]
    names = ["kappa", "rho", "shot", *axes, *(f"source_{axis}" for axis in axes)]
    of_snapshots = ["time", "pressure", "energy"]
    for axis in axes:
        of_snapshots += [f"{axis}_face", f"velocity_{axis}"]
    of_traces = ["receiver", "trace_time", "traces", *(f"receiver_{axis}" for axis in axes)]
    for group in (of_snapshots, of_traces):
        if set(group) & set(present):
            names += group
    return names
