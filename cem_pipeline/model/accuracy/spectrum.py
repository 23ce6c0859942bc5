"""The frequencies that a shot sends out, from its wavelet and from the scales in its shape."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from cem_pipeline.model.medium import Medium
from cem_pipeline.model.shapes import Point
from cem_pipeline.model.shot import Shot, initial_pressure, initial_velocity, source_footprints, source_position
from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.support.arrays import Floats

_MOST_SAMPLES = 2**22
_BINS = 80
_SHAPE_BIN = 1.3  # a ratio of wavenumbers


@dataclass(frozen=True)
class Emission:
    """One part of a shot."""

    kind: str  # "source", "initial pressure" or "initial velocity"
    centre: Floats
    is_point: bool
    time: float  # around which it is sent
    frequencies: Floats
    shares: Floats  # of the energy, which add up to 1


def emissions(shot: Shot, medium: Medium, end: float) -> Iterator[Emission]:
    """Those that send anything."""
    grid = medium.grid
    parts: list[tuple[str, Wavelet | None, Floats]] = []
    if shot.wavelet is not None:
        parts.append(("source", shot.wavelet, _source_field(shot, medium)))
    if (pressure := initial_pressure(shot, grid)) is not None:
        parts.append(("initial pressure", None, pressure))
    for axis, faces in enumerate(initial_velocity(shot, grid) or []):
        parts.append(("initial velocity", None, (np.delete(faces, 0, axis) + np.delete(faces, -1, axis)) / 2))
    finest = min(grid.spacing)
    for kind, wavelet, field in parts:
        if not len(cells := np.argwhere(field)):
            continue
        weights = np.abs(field[*cells.T])
        speed = 1 / np.average(np.sqrt(medium.rho[*cells.T] / medium.kappa[*cells.T]), weights=weights)
        centre = grid.origin + (np.average(cells, 0, weights) + 0.5) * grid.spacing
        nyquist, is_point = speed / (2 * finest), wavelet is not None and _is_one_point(shot)
        if wavelet is None:
            frequencies: Floats = np.linspace(0, nyquist, 2000)
            energy, time = np.ones_like(frequencies), 0.0
        else:
            most = max(nyquist, 2 * (wavelet._top_frequency() or 0.0))
            frequencies, energy, time = wavelet_spectrum(wavelet, end, most)
            frequencies, energy = frequencies[frequencies < 2 * most], energy[frequencies < 2 * most]
        if is_point:
            centre, energy = np.array(source_position(shot, grid)), energy * frequencies ** (field.ndim - 1)
        else:
            energy = energy * _energy_by_wavenumber(field, grid.extent, frequencies / speed)
        if energy.any():
            yield Emission(kind, centre, is_point, time, *_binned(frequencies, energy))


def wavelet_spectrum(wavelet: Wavelet, end: float, most: float) -> tuple[Floats, Floats, float]:
    """Frequencies, their energies over all that is sent during the run, and its mean time. It is exact up to `most`.

    The wavelet is faded out after the run, so what it does then adds no jump.
    """
    knots = wavelet._knots()
    last = min(2 * end, knots[-1]) if knots[-1] > 0 and not wavelet(knots[-1] + end) else 2 * end
    count = int(np.clip(16 * most * last, 4096, _MOST_SAMPLES))
    times = (np.arange(count) + 0.5) * (last / count)
    values = wavelet(times) * special.erfc(8 * (times / end - 1.5)) / 2
    frequencies, sent = fft.rfftfreq(4 * count, last / count), values[times <= end] ** 2
    if not sent.sum():
        return frequencies, np.zeros(len(frequencies)), end
    energies = np.abs(fft.rfft(values, 4 * count)) ** 2 / (2 * count * sent.sum())
    return frequencies, energies, float(np.average(times[: len(sent)], weights=sent))


def _is_one_point(shot: Shot) -> bool:
    return len(shot.shape) == 1 and isinstance(shot.shape[0], Point)


def _source_field(shot: Shot, medium: Medium) -> Floats:
    """Without what a point has in a pad."""
    field = np.zeros([cells + 2 for cells in medium.grid.shape])
    for footprint in source_footprints(shot, medium):
        field[tuple(slice(cells.start + 1, cells.stop + 1) for cells in footprint.window)] += footprint.values
    return field[(slice(1, -1),) * field.ndim]


def _energy_by_wavenumber(field: Floats, extent: tuple[float, ...], wanted: Floats) -> Floats:
    """Its density, at wavenumbers in cycles."""
    along = np.ix_(*(np.arange(cells) / (2 * length) for cells, length in zip(field.shape, extent, strict=True)))
    lowest, wavenumbers = 1 / (2 * max(extent)), np.sqrt(sum(axis**2 for axis in along))
    bins = (np.log1p(wavenumbers / (3 * lowest)) / np.log(_SHAPE_BIN)).astype(int).ravel()
    energies = np.bincount(bins, fft.dctn(field / np.abs(field).max(), norm="ortho").ravel() ** 2)
    edges = 3 * lowest * (_SHAPE_BIN ** np.arange(len(energies) + 1) - 1)
    logarithms = np.log(energies / np.diff(edges) + 1e-300)
    return np.exp(np.interp(wanted, (edges[:-1] + edges[1:]) / 2, logarithms, right=-np.inf))


def _binned(frequencies: Floats, energy: Floats) -> tuple[Floats, Floats]:
    bins = (_BINS * np.log1p(np.arange(len(energy))) / np.log(len(energy) + 1)).astype(int)
    totals = np.bincount(bins, energy)
    kept = totals > 1e-7 * totals.sum()
    return np.bincount(bins, energy * frequencies)[kept] / totals[kept], totals[kept] / totals.sum()
