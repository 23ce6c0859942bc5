"""The frequencies of steady waves, and the pulse that stands for them when settings are chosen and errors estimated."""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.firing import Firing
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.shot import Shot, has_initial_data
from cem_pipeline.model.wavelets import ToneBurst
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.fingerprint import fingerprinted

_CYCLES = 3.0
_MOST_TONES = 10**5
_TRAVEL = 0.5  # of the domain's diagonal, is how far a typical steady wave has come


@fingerprinted("Tone", frequency="frequency", cycles="cycles", delay="delay")
class Tone(ToneBurst):
    """It is never sent."""


def checked_tones(frequencies: ArrayLike | None) -> tuple[float, ...]:
    """In ascending order."""
    values = np.atleast_1d(checks.real_array("frequencies", () if frequencies is None else frequencies))
    if values.ndim > 1 or values.size > _MOST_TONES or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"frequencies must be a list of up to {_MOST_TONES:,} positive numbers")
    return tuple(np.unique(values).tolist())


def tone_top(frequency: float) -> float:
    """The frequency to resolve. It lies above the tone, since all of a steady wave has the tone's error."""
    return Tone(frequency, _CYCLES)._top_frequency()


def crossing_time(medium: Medium) -> float:
    """That of the domain's diagonal."""
    lattice = medium._coefficients.lattice
    return float(np.linalg.norm(medium.grid.extent) * np.median(np.sqrt(lattice.rho / lattice.kappa)))


def stand_in_end(medium: Medium, tones: Sequence[float]) -> float:
    return _CYCLES / tones[-1] + _TRAVEL * crossing_time(medium)


def with_tones(shots: list[Shot], tones: tuple[float, ...], is_steady: bool) -> list[Shot]:
    """If only steady waves are wanted, the stand-in takes the place of any wavelet."""
    if not tones:
        return shots
    copies = list(map(copy.copy, shots))
    for shot in copies:
        has_signals = any(isinstance(shape, Firing) and shape.signal for shape in shot.shape)
        if has_signals or has_initial_data(shot):
            raise InputError("a steady wave is that of a source with cos(2πft), so it has no signals or initial data")
        shot._tones = tones
        if is_steady:
            shot.wavelet = Tone(tones[-1], _CYCLES)
            shot._function = None
    return copies
