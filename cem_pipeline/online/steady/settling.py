"""Steady waves on a large 3D grid, where a factor would not fit: leapfrog runs until the wave has settled.

At the phase θ per step, leapfrog answers exactly as the true system does at ω = (2/τ) sin(θ/2).
"""

import itertools
import math

import numpy as np
from scipy import special

from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.model.tones import crossing_time
from cem_pipeline.online.first_order.leapfrog import Leapfrog, cell_losses
from cem_pipeline.online.first_order.step_size import longest_stable
from cem_pipeline.online.spaces.grid_space import GridSpace
from cem_pipeline.support.arrays import Complexes

_FEWEST_STEPS = 24  # in a period, so that the attenuation's filters hardly err
_RAMP = 1.0  # periods, is the scale on which the source is switched on
_RAMP_MIDDLE = 3.5  # periods
_LOOKS = 4  # at the wave, while it crosses the domain
_SETTLED = 2e-3  # its change from one look to the next
_MOST_CROSSINGS = 40


def settled_states(
    space: GridSpace, losses: Losses | None, frequency: float, loads: Complexes
) -> tuple[Complexes, float]:
    """The phasors of the pressure, and the most that any still changed."""
    from cem_pipeline.online.first_order.compiled_leapfrog import CompiledLeapfrog  # Numba is slow to import

    count = max(math.ceil(1 / (frequency * longest_stable(space.system, losses))), _FEWEST_STEPS)
    step = math.sin(np.pi / count) / (np.pi * frequency)
    leapfrog = CompiledLeapfrog(space.system, step, cell_losses(losses, space.domain))
    periods = frequency * crossing_time(space.domain.medium)
    found = [_settled(space, leapfrog, count, periods, load) for load in loads.T]
    return np.column_stack([state for state, _ in found]), max(change for _, change in found)


def _settled(
    space: GridSpace, leapfrog: Leapfrog, count: int, crossing: float, load: Complexes
) -> tuple[Complexes, float]:
    """A period has `count` steps, and `crossing` is in periods."""
    forced = np.flatnonzero(load)
    turns = np.exp(2j * np.pi * np.arange(count) / count)
    ramps = (special.erfc((_RAMP_MIDDLE - n / count) / _RAMP) / 2 for n in itertools.count())
    loads = (ramp * (turn * load[forced, None]).real for ramp, turn in zip(ramps, itertools.cycle(turns), strict=False))
    steps = leapfrog.half_steps(np.zeros((space.dimension, 1)), None, forced, loads)
    between = math.ceil(crossing / _LOOKS)
    earliest = 2 * _RAMP_MIDDLE + crossing / 2
    interior = space.domain.interior()
    last = np.zeros(space.dimension, complex)
    for period in itertools.count(between, between):
        for _ in itertools.islice(steps, (between - 1) * count):
            pass
        # Half step k has the pressure at k − ½.
        phasor = sum(state.pressure[:, 0] / turn for turn, state in zip(turns, steps, strict=False))
        phasor = np.asarray(phasor * 2 / count * np.exp(1j * np.pi / count))
        now, before = (each.reshape(space.domain.shape)[interior] for each in (phasor, last))
        change = float(np.linalg.norm(now - before) / (np.linalg.norm(now) or 1.0))
        last = phasor
        if period > earliest and (change < _SETTLED or period > earliest + _MOST_CROSSINGS * crossing):
            break
    return last, change
