"""Choosing and checking the leapfrog step."""

import math
from fractions import Fraction

import numpy as np

from cem_pipeline.model.shot import has_initial_data
from cem_pipeline.model.survey import Recording, Survey, frequency_band
from cem_pipeline.online.integrators.integrator import initial_pressure_loads, initial_velocities, sources_of
from cem_pipeline.online.integrators.warp import longest_step
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.support.errors import InputError

_SAFETY = 0.95
_TIME_ERROR = 2e-3
_FEWEST_STEPS = 100
_SHOTS_SAMPLED = 8


def stable_step(scheme: Scheme) -> float:
    """Leapfrog is stable below this step."""
    return 2 / scheme.highest_frequency if scheme.highest_frequency else math.inf


def check_step(scheme: Scheme, survey: Survey, step: float) -> float:
    if step >= (limit := stable_step(scheme) * _stiffening(survey)):
        raise InputError(
            f"step = {step:g} is unstable: the limit of the {scheme.name} scheme on this medium is {limit:.4g}. "
            "Use a smaller step, or leave it out"
        )
    return step


def default_step(scheme: Scheme, survey: Survey, warp: float | None) -> float:
    """A stable step whose own error is about 0.2%, and which hits the output times if that is cheap.

    With the band of a `warp` it has no error, and can be longer.
    """
    end, limit = (
        survey.recording.end,
        2 * _stiffening(survey) / scheme.frequency_bound if scheme.frequency_bound else math.inf,
    )
    if warp:
        return min(_SAFETY * limit, longest_step(warp))
    # A Ricker wavelet's phase error is centred at about half its top frequency.
    band = frequency_band(survey.shots)
    for_wavelets = _accurate_step(np.pi * band.top if band else 0.0, end)
    # Rough data reaches the top of the spectrum, where the grid itself is wrong and a finer step buys nothing.
    for_the_rest = max(_accurate_step(_broadband_frequency(scheme, survey), end), limit / 20)
    steps = max(math.ceil(end / min(_SAFETY * limit, for_wavelets, for_the_rest)), _FEWEST_STEPS)
    multiple = _steps_that_hit(survey.recording, 1.5 * steps)
    return end / (multiple * math.ceil(steps / multiple))


def _stiffening(survey: Survey) -> float:
    """With attenuation the highest frequencies run faster, and the limit is shorter by this factor."""
    return math.sqrt(min(survey.losses.unrelaxed, 1.0)) if survey.losses else 1.0


def _accurate_step(frequency: float, end: float) -> float:
    """At angular frequency ω, the averaged pressure is off by (ωτ)²/8 and the phase by ωT (ωτ)²/24."""
    return math.sqrt(_TIME_ERROR / (1 / 8 + frequency * end / 24)) / frequency if frequency else math.inf


def _broadband_frequency(scheme: Scheme, survey: Survey) -> float:
    """The root-mean-square ω of what no wavelet limits: initial data and abrupt sources."""
    abrupt = {wavelet for wavelet in {shot.wavelet for shot in survey.shots} if wavelet and wavelet._is_abrupt()}
    shots = [shot for shot in survey.shots if has_initial_data(shot) or shot.wavelet in abrupt]
    shots = shots[:: math.ceil(len(shots) / _SHOTS_SAMPLED) or 1]
    if not shots:
        return 0.0
    loads = [
        initial_pressure_loads(scheme, shots),
        scheme.loads([sources_of(shot.shape, scheme.domain) if shot.wavelet in abrupt else [] for shot in shots]),
    ]
    if (velocities := initial_velocities(scheme, shots)) is not None:
        loads.append(scheme.divergence(velocities))
    pressures = scheme.pressure_mass.solve(np.hstack(loads))
    norms = np.sum(pressures * np.hstack(loads), axis=0)
    energies = np.sum(pressures * scheme.stiffness(pressures), axis=0)
    return math.sqrt(np.max(energies[norms > 0] / norms[norms > 0], initial=0.0))


def _steps_that_hit(recording: Recording, most: float) -> int:
    """The fewest steps over the run that land on as many output times as `most` steps allow."""
    multiple = 1
    for time in (*recording.trace_times[1:2], *recording.snapshots):
        share = Fraction(time / recording.end).limit_denominator(int(most))
        if abs(share - time / recording.end) < 1e-12 and math.lcm(multiple, share.denominator) <= most:
            multiple = math.lcm(multiple, share.denominator)
    return multiple
