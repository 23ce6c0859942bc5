"""Choosing and checking the leapfrog step."""

import math
from fractions import Fraction

import numpy as np

from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.model.survey import Recording, Survey, frequency_band
from cem_pipeline.online.first_order.warp import longest_step
from cem_pipeline.physics.acoustic.mixed_system import MixedSystem
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError

_SAFETY = 0.95  # of the stable step
_TIME_ERROR = 2e-3
_FEWEST_STEPS = 100
_FINEST_FOR_BROADBAND = 1 / 20  # of the stable step. At the top of the spectrum the grid itself is wrong
_MORE_TO_HIT = 1.5  # times the steps may be taken to land on the output times
_SAME_TIME = 1e-12  # of the run


def stable_step(system: MixedSystem) -> float:
    """Leapfrog is stable below this step."""
    return _limit(system.highest_frequency)


def check_step(system: MixedSystem, survey: Survey, step: float, scheme: str) -> float:
    limit = stable_step(system) * _stiffening(survey.losses)
    if step >= limit:
        raise InputError(
            f"step = {step:g} is unstable: the limit of the {scheme} scheme on this medium is {limit:.4g}. "
            "Use a smaller step, or leave it out"
        )
    return step


def warped_step(system: MixedSystem, survey: Survey, band: float) -> float:
    """The longest step for a warped clock, which has no error in time."""
    return min(longest_stable(system, survey.losses), longest_step(band))


def longest_stable(system: MixedSystem, losses: Losses | None) -> float:
    return _SAFETY * _limit(system.frequency_bound) * _stiffening(losses)


def default_step(system: MixedSystem, survey: Survey, broadband_loads: Floats) -> float:
    """A stable step whose own error is about 0.2%, and which hits the output times if that is cheap.

    `broadband_loads` are columns of what no wavelet limits: initial data, and sources that jump.
    """
    end = survey.recording.end
    limit = _limit(system.frequency_bound) * _stiffening(survey.losses)
    for_broadband = max(_accurate_step(_mean_frequency(system, broadband_loads), end), _FINEST_FOR_BROADBAND * limit)
    steps = math.ceil(end / min(_SAFETY * limit, step_for_wavelets(survey), for_broadband))
    multiple = _steps_that_hit(survey.recording, _MORE_TO_HIT * steps)
    return end / (multiple * math.ceil(steps / multiple))


def step_for_wavelets(survey: Survey) -> float:
    """The longest accurate step. A Ricker wavelet's phase error is centred at about half its top frequency."""
    band = frequency_band(survey.shots)
    end = survey.recording.end
    return min(_accurate_step(np.pi * band.top if band else 0.0, end), end / _FEWEST_STEPS * (1 + _SAME_TIME))


def _limit(frequency: float) -> float:
    return 2 / frequency if frequency else math.inf


def _stiffening(losses: Losses | None) -> float:
    """With attenuation the highest frequencies run faster, and the limit is shorter by this factor."""
    return math.sqrt(min(float(losses.unrelaxed.min()), 1.0)) if losses else 1.0


def _accurate_step(frequency: float, end: float) -> float:
    """At angular frequency ω, the averaged pressure is off by (ωτ)²/8 and the phase by ωT (ωτ)²/24."""
    return math.sqrt(_TIME_ERROR / (1 / 8 + frequency * end / 24)) / frequency if frequency else math.inf


def _mean_frequency(system: MixedSystem, loads: Floats) -> float:
    """The largest root-mean-square ω among the loads."""
    if not loads.size:
        return 0.0
    pressures = system.pressure_mass.solve(loads)
    norms = np.sum(pressures * loads, axis=0)
    energies = np.sum(pressures * system.stiffness(pressures), axis=0)
    return math.sqrt(np.max(energies[norms > 0] / norms[norms > 0], initial=0.0))


def _steps_that_hit(recording: Recording, most: float) -> int:
    """The fewest steps over the run that land on as many output times as `most` steps allow."""
    multiple = 1
    for time in (*recording.trace_times[1:2], *recording.snapshots):
        share = Fraction(time / recording.end).limit_denominator(int(most))
        if abs(share - time / recording.end) < _SAME_TIME and math.lcm(multiple, share.denominator) <= most:
            multiple = math.lcm(multiple, share.denominator)
    return multiple
