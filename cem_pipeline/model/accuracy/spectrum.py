"""The frequencies that a shot sends out, from its wavelet and from the scales in its shape."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # which imports fft and special on first use, so the workers of a build never do

from cem_pipeline.model.medium import Medium
from cem_pipeline.model.positions import Footprint
from cem_pipeline.model.shapes import Point
from cem_pipeline.model.shot import (
    Shot,
    initial_pressure,
    initial_velocity_on_cells,
    source_footprints,
    source_position,
)
from cem_pipeline.model.volume import is_large
from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.support.arrays import Floats, Index, Ints, Window

# A sample of this size keeps the estimates cheap in any survey.
_MOST_KINDS = 4
_MOST_SHOTS = 4  # of each kind
_SAMPLES_PER_PERIOD = 16  # of a wavelet, at the highest frequency that must be exact
_FEWEST_SAMPLES = 4096
_MOST_SAMPLES = 2**22  # which bounds the memory
_ZERO_PADDING = 4  # the FFT is this many times as long as the samples, to resolve narrow peaks
# A wavelet is tapered around this multiple of the run's length, steeply enough to leave the run itself as it is.
_TAPER_CENTRE = 1.5
_TAPER_STEEPNESS = 8
_FLAT_FREQUENCIES = 2000  # the samples of the flat spectrum that initial data have in time
_BINS = 80  # of frequency, spaced logarithmically
_NEGLIGIBLE_SHARE = 1e-7  # a bin with less of the energy is dropped
# Bins of wavenumber are about as wide as the lowest wavenumber at first, and then grow by a constant ratio.
_SHAPE_BIN_SCALE = 3
_SHAPE_BIN_RATIO = 1.3
_LEAST_BOX = 2**21  # cells of a large medium, around a source, on which its spectrum is found
_TINY = 1e-300  # keeps the logarithm of an empty bin finite


@dataclass(frozen=True)
class Emission:
    """One part of a shot: its source, or one field of its initial data."""

    kind: str  # "source", "initial pressure" or "initial velocity"
    centre: Floats
    points: Floats  # (point, axis): those of its shapes that are points
    time: float  # the mean time at which its energy is sent
    frequencies: Floats
    shares: Floats  # each frequency's share of the energy; they add up to 1

    @property
    def mean_frequency(self) -> float:
        return float(self.shares @ self.frequencies)

    def quantile(self, share: float, decay: float = 0.0, power: float = 1) -> float:
        """The frequency below which that share lies, once each energy has fallen by exp(−decay · f^power)."""
        totals = np.cumsum(self.shares * np.exp(-decay * (self.frequencies**power - self.frequencies[0] ** power)))
        return float(self.frequencies[np.searchsorted(totals, share * totals[-1])])


def telling_shots(shots: Sequence[Shot]) -> list[int]:
    """The numbers of a few shots of each of a few kinds, which are spread over the top frequencies of the wavelets."""
    kinds: dict[object, list[int]] = {}
    for number, shot in enumerate(shots):
        shape_types = tuple(map(type, shot.shape))
        kind = (shot.wavelet, shape_types, shot.initial_pressure is None, shot.initial_velocity is None)
        kinds.setdefault(kind, []).append(number)
    by_top = [(_top_frequency(shots[numbers[0]]), numbers) for numbers in kinds.values()]
    band_limited = [numbers for top, numbers in sorted(by_top) if top]
    broadband = [numbers for top, numbers in by_top if not top]
    chosen = [groups[rank] for groups in (band_limited, broadband) for rank in spread(len(groups), _MOST_KINDS)]
    return sorted(numbers[rank] for numbers in chosen for rank in spread(len(numbers), _MOST_SHOTS))


def _top_frequency(shot: Shot) -> float:
    return (shot.wavelet._top_frequency() or 0.0) if shot.wavelet else 0.0


def spread(count: int, most: int) -> list[int]:
    """At most `most` evenly spaced indices below `count`."""
    return sorted(set(np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()))


def emissions(shot: Shot, medium: Medium, end: float) -> Iterator[Emission]:
    """The parts of a shot that send out any energy by the time `end`."""
    grid = medium.grid
    for kind, wavelet, part in _parts(shot, medium):
        field = part.values
        if not field.any():
            continue
        centre, speed = _centre_and_speed(part, medium)
        nyquist = speed / (2 * min(grid.spacing))
        frequencies, energy, time = _time_spectrum(wavelet, end, nyquist)
        shapes = shot.shape if wavelet else ()
        points = np.reshape([shape._centre(grid) for shape in shapes if isinstance(shape, Point)], (-1, field.ndim))
        if len(points) == len(shapes) == 1:
            centre = np.array(source_position(shot, grid))
            energy = energy * frequencies ** (field.ndim - 1)
        else:
            extent = tuple(cells * step for cells, step in zip(field.shape, grid.spacing, strict=True))
            energy = energy * _energy_by_wavenumber(field, extent, frequencies / speed)
        if any(shape.moment for shape in shapes):  # which acts through the gradient of its shape
            energy = energy * frequencies**2
        if energy.any():
            frequencies, shares = _binned(frequencies, energy)
            yield Emission(kind, centre, points, time, frequencies, shares)


def _parts(shot: Shot, medium: Medium) -> list[tuple[str, Wavelet | None, Footprint]]:
    """The kind, the wavelet and the values on the cells of each part of a shot."""
    parts: list[tuple[str, Wavelet | None, Footprint]] = []
    corner = (0,) * len(medium.grid.dims)
    if shot.wavelet is not None:
        parts.append(("source", shot.wavelet, _source_field(shot, medium)))
    pressure = initial_pressure(shot, medium.grid)
    if pressure is not None:
        parts.append(("initial pressure", None, Footprint(corner, pressure)))
    for on_cells in initial_velocity_on_cells(shot, medium):
        parts.append(("initial velocity", None, Footprint(corner, on_cells)))
    return parts


def _centre_and_speed(field: Footprint, medium: Medium) -> tuple[Floats, float]:
    """The mean position of a field, and the harmonic mean of the wave speed, both weighted by its magnitude."""
    grid = medium.grid
    within = np.argwhere(field.values)
    weights = np.abs(field.values[*within.T])
    cells = within + field.start
    slowness = np.sqrt(medium._coefficients.rho.at(cells) / medium._coefficients.kappa.at(cells))
    centre = grid.origin + (np.average(cells, axis=0, weights=weights) + 0.5) * grid.spacing
    return centre, 1 / np.average(slowness, weights=weights)


def _time_spectrum(wavelet: Wavelet | None, end: float, nyquist: float) -> tuple[Floats, Floats, float]:
    """Frequencies, their energies and the mean time of sending. Initial data act as an impulse at time zero."""
    if wavelet is None:
        return np.linspace(0, nyquist, _FLAT_FREQUENCIES), np.ones(_FLAT_FREQUENCIES), 0.0
    most = max(nyquist, 2 * (wavelet._top_frequency() or 0.0))
    frequencies, energy, time = wavelet_spectrum(wavelet, end, most)
    kept = frequencies < 2 * most
    return frequencies[kept], energy[kept], time


def wavelet_spectrum(wavelet: Wavelet, end: float, most: float) -> tuple[Floats, Floats, float]:
    """A wavelet's frequencies, their energies, and the mean time of what it sends during the run.

    The energies are relative to all that is sent by the time `end`, and are exact up to the frequency `most`.
    The wavelet is tapered after the run, so that cutting it off adds no jump.
    """
    last_knot = wavelet._knots()[-1]
    stops_by_itself = last_knot > 0 and not wavelet(last_knot + end)
    duration = min(2 * end, last_knot) if stops_by_itself else 2 * end
    count = int(np.clip(_SAMPLES_PER_PERIOD * most * duration, _FEWEST_SAMPLES, _MOST_SAMPLES))
    step = duration / count
    times = (np.arange(count) + 0.5) * step
    values = wavelet(times) * scipy.special.erfc(_TAPER_STEEPNESS * (times / end - _TAPER_CENTRE)) / 2
    length = _ZERO_PADDING * count
    frequencies = scipy.fft.rfftfreq(length, step)
    sent = values[times <= end] ** 2
    if not sent.sum():
        return frequencies, np.zeros(len(frequencies)), end
    # By Parseval's theorem, a one-sided spectrum sums to half its length times the energy.
    energies = np.abs(scipy.fft.rfft(values, length)) ** 2 / (length // 2 * sent.sum())
    mean_time = float(np.average(times[: len(sent)], weights=sent))
    return frequencies, energies, mean_time


def _source_field(shot: Shot, medium: Medium) -> Footprint:
    """A shot's source on the medium's cells. What a point puts into an absorbing pad is left out."""
    footprints = source_footprints(shot, medium)
    box = _box_around(footprints, medium.grid.shape)
    # A point reaches at most one cell into a pad, so the field has a margin of one cell until it is cropped.
    field = np.zeros([cells.stop - cells.start + 2 for cells in box])
    for footprint in footprints:
        axes = zip(footprint.window, box, strict=True)
        window = tuple(slice(cells.start - outer.start + 1, cells.stop - outer.start + 1) for cells, outer in axes)
        field[window] += footprint.values
    without_margin = (slice(1, -1),) * field.ndim
    return Footprint(tuple(cells.start for cells in box), field[without_margin])


def _box_around(footprints: list[Footprint], shape: Index) -> Window:
    """All the cells of a small medium, or those of a large one that lie near the footprints."""
    if not is_large(shape):
        return tuple(slice(0, cells) for cells in shape)
    margin = round(_LEAST_BOX ** (1 / len(shape)) / 2)
    box = []
    for axis, cells in enumerate(shape):
        start = min(footprint.window[axis].start for footprint in footprints)
        stop = max(footprint.window[axis].stop for footprint in footprints)
        box.append(slice(max(start - margin, 0), min(stop + margin, cells)))
    return tuple(box)


def _energy_by_wavenumber(field: Floats, extent: tuple[float, ...], wanted: Floats) -> Floats:
    """A field's spectral energy density at the `wanted` wavenumbers, which are in cycles per unit length."""
    by_axis = [np.arange(cells) / (2 * length) for cells, length in zip(field.shape, extent, strict=True)]
    wavenumbers = np.sqrt(sum(along**2 for along in np.ix_(*by_axis)))
    lowest = 1 / (2 * max(extent))
    scale = _SHAPE_BIN_SCALE * lowest
    bins = (np.log1p(wavenumbers / scale) / np.log(_SHAPE_BIN_RATIO)).astype(int).ravel()
    amplitudes = scipy.fft.dctn(field / np.abs(field).max(), norm="ortho").ravel()
    energies = np.bincount(bins, weights=amplitudes**2)
    edges = scale * (_SHAPE_BIN_RATIO ** np.arange(len(energies) + 1) - 1)
    centres = (edges[:-1] + edges[1:]) / 2
    log_densities = np.log(energies / np.diff(edges) + _TINY)
    return np.exp(np.interp(wanted, centres, log_densities, right=-np.inf))


def frequency_bins(count: int) -> Ints:
    """The logarithmic bin of each of that many evenly spaced frequencies."""
    return np.asarray(_BINS * np.log1p(np.arange(count)) / np.log(count + 1), int)


def _binned(frequencies: Floats, energy: Floats) -> tuple[Floats, Floats]:
    """A spectrum in logarithmic bins: the mean frequency of each, and its share of the energy."""
    bins = frequency_bins(len(energy))
    totals = np.bincount(bins, weights=energy)
    moments = np.bincount(bins, weights=energy * frequencies)
    kept = totals > _NEGLIGIBLE_SHARE * totals.sum()
    return moments[kept] / totals[kept], totals[kept] / totals.sum()
