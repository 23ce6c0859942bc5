"""Choosing how much a factored stepper drops, and in which precision it steps. A measured error has the last word."""

import math

import numpy as np

from cem_pipeline.online.integrators.equation import TiledSystem
from cem_pipeline.online.integrators.implicit.elimination import elimination_order
from cem_pipeline.online.integrators.implicit.factored import Dropping, FactoredStepper
from cem_pipeline.online.integrators.implicit.step_coordinates import StepCoordinates
from cem_pipeline.support.errors import CemError
from cem_pipeline.support.progress import log

_DRIFT = 0.005  # the most that a step's error times the steps may be
_DRIFT_PER_TRACE_ERROR = 3.0  # traces err by a third of the drift or less
_NOISE = 3.0  # times a step's error is what leaks to where a wave hardly comes
_BROADBAND = 2.0  # times less drift for such shots: they lie mostly far below the band, where an error shifts more
_OPEN = 8.0  # times more with absorbing boundaries, through which most of a wave leaves long before the run ends

# First guesses at a step's error over the tolerance. A high one is cheap, and a miss doubles the cost.
_CLOSED_ERROR_PER_TOLERANCE = 12.0
_OPEN_ERROR_PER_TOLERANCE = 6.0
_LOOSEST = 1e-4
_TIGHTEST = 2e-7  # below it, what the tiles have dropped is all that tells
_ATTEMPTS = 3
_MOST_SINGLE_STEPS = 1500  # the null mode wanders by their power 1.5, and by 3e-4 of the waves in this many
_MEMORY_SLACK = 20.0  # times the tolerance. What is dropped from a PML errs only where waves are fading
_BRIEF_STEPS = 350  # in longer runs waves can graze a PML for so long that it adds up, with about the cube


def verified_stepper(
    system: TiledSystem, rate: float, steps: int, is_broadband: bool, reach: float = 1.0
) -> FactoredStepper:
    """The cheapest stepper whose errors stay small over this many steps, or else the best that can be had.

    `reach` is how many times as many entries as usual a row has, and so drops.
    """
    coordinates = StepCoordinates(system.own_modes, elimination_order(system, rate), rate)
    slack = _OPEN if system.is_open else 1.0
    allowed = slack * _DRIFT / (_BROADBAND if is_broadband else 1.0) / steps  # the error of one step
    memory_slack = float(np.clip(_MEMORY_SLACK * (_BRIEF_STEPS / steps) ** 3, 1.0, _MEMORY_SLACK))
    error_per_tolerance = _OPEN_ERROR_PER_TOLERANCE if system.is_open else _CLOSED_ERROR_PER_TOLERANCE
    tolerance = min(_LOOSEST, allowed / (reach * error_per_tolerance))
    dtype: type[np.floating] = np.float64 if is_broadband or steps > _MOST_SINGLE_STEPS else np.float32
    for _ in range(_ATTEMPTS):
        stepper = None  # which frees the last attempt's memory
        try:
            stepper = FactoredStepper(system, coordinates, rate, Dropping(tolerance, memory_slack * tolerance, dtype))
            error = stepper.step_error()
        except np.linalg.LinAlgError:
            error = math.inf
        log.debug("Dropping below %.1g errs by %.1g a step", tolerance, error)
        if error <= allowed or tolerance <= _TIGHTEST:
            break
        tolerance = max(tolerance * min(allowed / error, 1.0) / 2, _TIGHTEST)
        dtype = np.float64
    if stepper is None or not math.isfinite(error):
        raise CemError('the implicit integrator cannot factor this basis; use integrator = "modal" or "leapfrog"')
    stepper.error = error / slack * steps / _DRIFT_PER_TRACE_ERROR
    stepper.noise = _NOISE * error / slack
    return stepper
