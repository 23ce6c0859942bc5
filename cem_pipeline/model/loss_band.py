"""The band over which an attenuation is fitted, and the checks that the fit will do."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cem_pipeline.model.accuracy.spectrum import Emission
from cem_pipeline.model.attenuation import Attenuation, inverse_qualities, power_law_fields
from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.power_law import PowerLosses
from cem_pipeline.model.solid import Solid
from cem_pipeline.support.errors import AccuracyWarning, InputError

# For pulses the band runs from their lowest peak over the first factor to their top frequency times the second.
_BELOW_PEAK = 8.0
_ABOVE_TOP = 1.2
_DEFAULT_TOP = 8  # without a pulse, the top frequency as a multiple of the attenuation's own
# The shares of the energy that may lie outside the band.
_BELOW_BAND = 0.01
_ABOVE_BAND = 1e-3
_LONGEST_PERIOD = 8  # in runs
_LEAST_UNRELAXED = 0.2  # as a share of ρ. Below it, the highest frequencies run far too fast
# The errors of a power law's fit beyond which its band is narrowed, the user is warned, and it is refused.
_GOOD_FIT = 0.01
_FAIR_FIT = 0.02
_USELESS_FIT = 0.2
_NARROWINGS = 5


def usual_band(peak_and_top: tuple[float, float] | None, frequency: float) -> tuple[float, float]:
    """The band for pulses with that lowest peak and that top. Without any, it lies around the reference frequency."""
    peak, top = peak_and_top or (frequency, _DEFAULT_TOP * frequency)
    return peak / _BELOW_PEAK, top * _ABOVE_TOP


def make_losses(
    attenuation: Attenuation,
    medium: Medium,
    peak_and_top: tuple[float, float] | None,
    sent: list[Emission],
    end: float,
    tones: Sequence[float] = (),
) -> Losses | None:
    """Check an attenuation against the grid, and choose a band that holds the `tones`, and all that is `sent`.

    An attenuation that is lossless everywhere is none.
    """
    if not isinstance(attenuation, Attenuation):
        raise InputError("attenuation must be an Attenuation, such as Attenuation(quality=50.0, frequency=10.0)")
    frequency = attenuation.frequency
    power = attenuation.power
    inverse = inverse_qualities(attenuation, medium)
    if not inverse.any():
        return None
    low, high = usual_band(peak_and_top, frequency)
    if sent:
        # What is left of a wave at the end of the run lies far lower than what was sent.
        decay = 2 * np.pi * end * inverse.max() * frequency ** (1 - (power or 1))
        lowest = min(each.quantile(_BELOW_BAND, decay, power or 1) for each in sent)
        lowest = max(lowest, 1 / (_LONGEST_PERIOD * end))
        highest = max(*(each.quantile(1 - _ABOVE_BAND) for each in sent), 2 * lowest)
        if peak_and_top is None or lowest < low / 2:  # the fit holds an octave beyond its band
            low = _rounded(lowest)
        if peak_and_top is None or highest > high:
            high = _rounded(_ABOVE_TOP * highest)
    if tones:
        low = min(low, min(tones) / _ABOVE_TOP)
        high = max(high, max(tones) * _ABOVE_TOP)
    is_solid = isinstance(medium, Solid)
    if power is None:
        losses = Losses(inverse, frequency, low, high, is_solid)
        _check_speeds(losses)
        return losses
    whole = PowerLosses(inverse, frequency, low, high, is_solid, power, power_law_fields(attenuation, medium))
    narrowed = _narrowed(whole, *_core(whole, sent, tones))
    _check_fit(narrowed)
    return narrowed


def _rounded(frequency: float) -> float:
    """So that rounding errors do not change a fingerprint."""
    return float(f"{frequency:.2g}")


def _core(losses: Losses, sent: list[Emission], tones: Sequence[float]) -> tuple[float, float]:
    """The part of the band that holds the tones, and all but a hundredth of the energy at each end."""
    ends = [_rounded(each.quantile(share)) for each in sent for share in (_BELOW_BAND, 1 - _BELOW_BAND)]
    within = np.clip([*ends, *tones] or [losses.low, losses.high], losses.low, losses.high)
    return float(within.min()), float(within.max())


def _narrowed(whole: PowerLosses, low: float, high: float) -> PowerLosses:
    """Give up the band's margins, as far as those frequencies, until the fit is good."""
    for share in np.linspace(0, 1, _NARROWINGS).tolist():
        losses = replace(
            whole, low=whole.low * (low / whole.low) ** share, high=whole.high * (high / whole.high) ** share
        )
        if losses.error <= _GOOD_FIT and _has_fair_speeds(losses):
            break
    return losses


def _check_fit(losses: PowerLosses) -> None:
    is_usable = losses.error <= _USELESS_FIT and _has_fair_speeds(losses)
    if is_usable and losses.error <= _FAIR_FIT:
        return
    worst = losses.high if losses.power > 1 else losses.low
    quality = (worst / losses.frequency) ** (1 - losses.power) / losses.inverse_quality.max()
    cause = (
        f"the power law is too strong for the shots' frequencies, from {losses.low:.3g} to {losses.high:.3g}: "
        f"at {worst:.3g} it amounts to a Q of {quality:.3g} where the loss times the speed is greatest"
    )
    if not is_usable:
        raise InputError(
            f"{cause}, which cannot be simulated. Check the units of the loss and of its frequency, or use a wavelet "
            "with a narrower band"
        )
    warnings.warn(
        f"{cause}, so the loss or the phase speed is up to {losses.error:.1%} off. A wavelet with a narrower band "
        "would lessen that",
        AccuracyWarning,
        stacklevel=2,
    )


def _has_fair_speeds(losses: Losses) -> bool:
    return bool((losses.relaxed if losses.of_stiffness else losses.unrelaxed).min() >= _LEAST_UNRELAXED)


def _check_speeds(losses: Losses) -> None:
    if _has_fair_speeds(losses):
        return
    quality = 1 / losses.inverse_quality.max()
    if losses.of_stiffness:
        raise InputError(
            f"with a Q of {quality:.3g}, waves down to frequency {losses.low:.3g} would run far slower than the "
            f"solid's speeds, which hold at {losses.frequency:g}; give the attenuation a frequency within the "
            "wavelets' band"
        )
    raise InputError(
        f"with a Q of {quality:.3g}, waves up to frequency {losses.high / _ABOVE_TOP:.3g} would run far faster "
        f"than the medium's velocity, which holds at {losses.frequency:g}; give the attenuation a frequency "
        "within the wavelets' band"
    )
