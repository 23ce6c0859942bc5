"""Absorbing boundaries that send too much back."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cem_pipeline.model.accuracy.arrivals import Arrivals
from cem_pipeline.model.domain import Domain, pad_medium
from cem_pipeline.model.methods import Absorber
from cem_pipeline.model.survey import Band, Survey, frequency_band

_HARMFUL_ECHO = 0.03
_HARMFUL_ALONG_A_CHANNEL = 0.1  # only a part of a wave goes that way
_THIN = {Absorber.PML: 0.55, Absorber.SPONGE: 0.8, Absorber.LAYER: 0.7}  # of the width that a wavelet would get
_FOR_RINGING = 0.65  # the least width of a layer over √(λL), for a wave that travels L. The echo is then about 4%
_WIDEST_WINDOW = 1e4  # cells
_FOR_A_PML = 'A PML needs scheme = "fine", or "enriched" with penalty = "gap" and no step or leapfrog'


class _Boundary(NamedTuple):
    axis: int
    end: int  # 0 is the low one

    def name(self, domain: Domain) -> str:
        return f"{domain.medium.grid.dims[self.axis]}_{('min', 'max')[self.end]}"

    def damping(self, domain: Domain) -> float:
        """∫σ dx across its PML."""
        rates = domain.rates[self.axis]
        cells = domain.padding[self.axis][self.end]
        return float(np.sum(rates[-cells:] if self.end else rates[:cells]) * domain.spacing[self.axis])


def check_boundaries(
    domain: Domain, survey: Survey, arrivals: list[Arrivals], absorber: Absorber
) -> Iterator[str | None]:
    band = frequency_band(survey.shots)
    end_time = survey.recording.end
    boundaries = [_Boundary(axis, end) for axis, pads in enumerate(domain.padding) for end in (0, 1) if pads[end]]
    if band:
        yield _thin_pads(domain, band.lowest_peak, absorber)
    if absorber is Absorber.LAYER:  # which is made wide enough for the waves that graze it
        yield next(filter(None, (_ringing_plate(domain, boundary, band, end_time) for boundary in boundaries)), None)
        return
    echoes = {
        boundary: max((_echo(domain, boundary, each, absorber, end_time) for each in arrivals), default=0.0)
        for boundary in boundaries
    }
    loudest = max(reversed(boundaries), key=echoes.__getitem__)
    if echoes[loudest] > _HARMFUL_ECHO:
        remedy = _FOR_A_PML if absorber is Absorber.SPONGE else "Extend the medium beyond that boundary"
        yield (
            f"waves graze the absorbing boundary {loudest.name(domain)}, whose {absorber.value} "
            f"sends about {echoes[loudest]:.0%} of them back into the traces. {remedy}"
        )
    if absorber is Absorber.PML:  # a sponge's damping follows the speed of each cell
        yield next(filter(None, (_fast_channel(domain, boundary, band) for boundary in boundaries)), None)


def _thin_pads(domain: Domain, lowest_peak: float, absorber: Absorber) -> str | None:
    wanted = pad_medium(domain.medium, lowest_peak, absorber).padding
    if not (np.array(domain.padding) < _THIN[absorber] * np.array(wanted)).any():
        return None
    message = (
        f"the absorbing pads are too thin for a wavelet that peaks at frequency {lowest_peak:.3g}, and will reflect "
        "some of it. Rebuild with that shot in the workflow, or with a lower max_frequency"
    )
    if absorber is Absorber.SPONGE:
        message += f'. In Python, a sponge gets its full width only with penalty = "unit". {_FOR_A_PML}'
    return message


def _echo(domain: Domain, boundary: _Boundary, arrivals: Arrivals, absorber: Absorber, end_time: float) -> float:
    """The most that a boundary adds to a trace, over the direct wave."""
    if arrivals.receivers is None:
        return 0.0
    grid = domain.medium.grid
    axis, end = boundary
    source = arrivals.emission.centre
    offsets = arrivals.receivers - source
    wall = grid.origin[axis] + end * grid.extent[axis]
    width = domain.padding[axis][end] * grid.spacing[axis]
    depth = width / 2 if absorber is Absorber.SPONGE else width  # from where the echo comes
    across = abs(arrivals.receivers[:, axis] - wall) + abs(source[axis] - wall) + 2 * depth
    lengths = np.hypot(across, np.linalg.norm(np.delete(offsets, axis, 1), axis=1))
    cosines = across / lengths
    kappa, rho = domain.medium._coefficients.boundary(axis, end)
    speed = np.median(np.sqrt(kappa / rho))
    if absorber is Absorber.SPONGE:  # a fit to shallow lines out to ten wavelengths
        echoes = ((1 - cosines) / (1 + cosines)) ** 2
    else:
        spreading = (np.linalg.norm(offsets, axis=1) / lengths) ** ((len(source) - 1) / 2)
        echoes = spreading * np.exp(-2 * cosines * boundary.damping(domain) / speed)
    return float(np.max(echoes, initial=0.0, where=lengths <= speed * (end_time - arrivals.emission.time)))


def _ringing_plate(domain: Domain, boundary: _Boundary, band: Band | None, end_time: float) -> str | None:
    """Just above its cutoff a guided wave is very long, and no layer absorbs it. It is also slow, so it is late."""
    medium = domain.medium
    axis, end = boundary
    if band is None or any(domain.padding[1 - axis]):
        return None
    cutoff = medium._coefficients.pad_speed(axis, end) / (2 * medium.grid.extent[1 - axis])
    speed = medium._pad_speed(axis, end)
    width = domain.padding[axis][end] * domain.spacing[axis]
    if cutoff > band.top or width >= _FOR_RINGING * speed * np.sqrt(end_time / band.lowest_peak):
        return None
    return (
        f"the solid rings between its two faces for longer than the absorbing boundary {boundary.name(domain)} was "
        "made for, so late echoes may be over 3% of the traces. Shorten the run, or extend the solid there"
    )


def _fast_channel(domain: Domain, boundary: _Boundary, band: Band | None) -> str | None:
    """A wave sees κ and ρ averaged over about half a wavelength of the boundary."""
    medium = domain.medium
    kappa, rho = np.atleast_1d(*medium._coefficients.boundary(boundary.axis, boundary.end))
    speed = float(np.median(np.sqrt(kappa / rho)))
    half_wavelength = speed / (2 * band.lowest_peak) if band else 0.0
    cells = np.ceil(half_wavelength / np.delete(medium.grid.spacing, boundary.axis)).clip(1, _WIDEST_WINDOW)
    window = cells.astype(int).tolist() or 1
    fastest = float(np.sqrt(np.max(ndimage.uniform_filter(kappa, window) / ndimage.uniform_filter(rho, window))))
    if np.exp(-2 * boundary.damping(domain) / fastest) <= _HARMFUL_ALONG_A_CHANNEL:
        return None
    return (
        f"a channel that carries waves {fastest / speed:.2g} times as fast as its surroundings runs into the "
        f"absorbing boundary {boundary.name(domain)}, which cannot absorb what it carries. It acts as if it ended in "
        "the pad. End it within the medium, or extend the medium"
    )
