"""Which frequencies reach the receivers, and for how long each has travelled.

Computed traces know that for every path, echoes included. Before a run there is only its length to go by.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # which imports fft on first use, so the workers of a build never do

from cem_pipeline.model.accuracy.spectrum import Emission, emissions, frequency_bins, spread, telling_shots
from cem_pipeline.model.medium import Medium, sides_of_kind
from cem_pipeline.model.receivers import receiver_points
from cem_pipeline.model.shot import Shot, has_initial_data
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.survey import Survey
from cem_pipeline.support.arrays import Complexes, Floats

_MOST_EXPECTED = 8  # receivers of each shot
_EVENLY_HEARD = 3**-0.5  # the root mean square of times that are spread over a run, as a share of it
_LINGERING = 2.0  # crossings of the domain, after which a wave has left if each axis has an absorbing boundary
_LEAST_GHOST = 1e-6  # so that a point on the boundary itself keeps a spectrum
_FADED_PERIODS = 1.5  # at the end of a trace, so that its cut adds no high frequencies
_MOST_FADED = 0.25  # of the run
_SAMPLED_SHARE = 0.999  # of the energy must lie below the Nyquist frequency of the traces
_SILENT = 1e-3  # of the loudest trace


@dataclass(frozen=True)
class Arrivals:
    """The wave of one emission in some traces, or in the last snapshot if `receivers` is None."""

    emission: Emission
    receivers: Floats | None  # (trace, axis)
    frequencies: Floats
    shares: Floats  # of the energy, as (trace, frequency)
    times: Floats  # the root mean square of the time travelled, likewise
    face_axis: int | None = None  # the component, if the traces are velocities

    def error(self, squares: Floats) -> float:
        """The relative error of all the traces together, from the squared ones as (trace, frequency)."""
        return float(np.sqrt(np.sum(self.shares * squares)))

    def errors_by_trace(self, squares: Floats) -> Floats:
        return np.asarray(np.sqrt(np.average(squares, axis=1, weights=self.shares)))


def squared_error(lags: Floats, losses: Floats | float) -> Floats:
    """Of waves whose phases err by `lags` in the root mean square, and which lack a share of their amplitude."""
    return np.asarray(losses**2 + 2 * (1 - losses) * -np.expm1(-(lags**2) / 2))


def expected_arrivals(medium: Medium, survey: Survey) -> dict[int, list[Arrivals]]:
    """For a few shots that stand for the survey, by number. Each receiver hears waves all through the run."""
    recording = survey.recording
    longest = _longest_travel(medium)
    found: dict[int, list[Arrivals]] = {}
    for number in telling_shots(survey.shots):
        shot = survey.shots[number]
        found[number] = []
        for emission in emissions(shot, medium, recording.end):
            if recording.receivers is not None and recording.trace_names:
                points, inside = receiver_points(recording.receivers, shot, medium.grid)
                by_distance = points[inside][np.argsort(np.linalg.norm(points[inside] - emission.centre, axis=1))]
                time = min(_EVENLY_HEARD * (recording.end - emission.time), longest)
                if inside.any():
                    chosen = by_distance[spread(len(by_distance), _MOST_EXPECTED)]
                    found[number].append(_with_ghosts(_even(emission, chosen, time), medium))
            if recording.snapshots.size:
                found[number].append(_even(emission, None, min(recording.snapshots[-1] - emission.time, longest)))
            elif recording.has_fields:
                found[number].append(
                    _even(emission, None, min(_EVENLY_HEARD * (recording.end - emission.time), longest))
                )
    return found


def _even(emission: Emission, receivers: Floats | None, time: float) -> Arrivals:
    count = 1 if receivers is None else len(receivers)
    shares = np.tile(emission.shares / count, (count, 1))
    return Arrivals(emission, receivers, emission.frequencies, shares, np.full(shares.shape, max(time, 0.0)))


def _with_ghosts(arrivals: Arrivals, medium: Medium) -> Arrivals:
    """Near a free boundary, a point's mirror image cancels its long waves."""
    assert arrivals.receivers is not None
    shares = arrivals.shares
    for depths in travel_times_to_free_boundaries(arrivals, medium).reshape(-1, len(shares)):
        shares = shares * np.clip(2 * np.pi * depths[:, None] * arrivals.frequencies, _LEAST_GHOST, 1.0) ** 2
    return replace(arrivals, shares=shares / shares.sum(axis=1, keepdims=True) / len(shares))


def travel_times_to_free_boundaries(arrivals: Arrivals, medium: Medium) -> Floats:
    """As (boundary, source or receiver, trace)."""
    assert arrivals.receivers is not None
    grid = medium.grid
    if isinstance(medium, Solid):  # whose motion does not vanish there
        return np.empty((0, 2, len(arrivals.receivers)))
    ends = np.array(np.broadcast_arrays(arrivals.emission.centre, arrivals.receivers)) - grid.origin
    times = [
        np.abs(ends[..., axis] - end * grid.extent[axis]) / medium._coefficients.pad_speed(axis, end)
        for axis, end in np.argwhere(sides_of_kind(medium.boundary, grid.dims, "free")).tolist()
    ]
    return np.reshape(times, (-1, *ends.shape[:2]))


def _longest_travel(medium: Medium) -> float:
    if not np.any(sides_of_kind(medium.boundary, medium.grid.dims, "absorbing"), axis=1).all():
        return np.inf
    lattice = medium._coefficients.lattice
    return float(_LINGERING * np.linalg.norm(medium.grid.extent) * np.sqrt(lattice.rho / lattice.kappa).mean())


def measured_arrivals(expected: Arrivals, shot: Shot, points: Floats, traces: Floats, times: Floats) -> Arrivals | None:
    """From traces at `points`. They are as `expected` if the traces alias them, and None if those are silent.

    A trace p is the wavelet w convolved with a response G. So ŵ · (tp)^ − (tw)^ · p̂ = ŵ² (tG)^, whose size over that
    of ŵ p̂ is the time that each frequency has travelled, however long the wavelet lasts.
    """
    emission = expected.emission
    if emission.quantile(_SAMPLED_SHARE) > 0.5 / times[1]:
        return expected
    peaks = np.abs(traces).max(axis=1, initial=0.0)
    heard = np.flatnonzero(peaks > _SILENT * peaks.max(initial=0.0))
    if not heard.size:
        return None
    faded = min(_FADED_PERIODS / max(emission.mean_frequency, 1 / times[-1]), _MOST_FADED * times[-1])
    fading = np.sin(np.pi / 2 * np.minimum((times[-1] - times) / faded, 1.0)) ** 2
    length = scipy.fft.next_fast_len(2 * len(times), real=True)
    frequencies = scipy.fft.rfftfreq(length, times[1])
    bins = frequency_bins(np.sum(frequencies <= max(emission.frequencies[-1], frequencies[1])))

    def spectra(values: Floats) -> tuple[Complexes, Complexes]:
        plain, timed = scipy.fft.rfft([values, values * times], length)[..., : len(bins)]
        return plain, timed

    def binned(energies: Floats) -> Floats:
        return np.add.reduceat(energies, np.flatnonzero(np.diff(bins, prepend=-1)), axis=-1)

    wave, timed_wave = spectra(traces[heard] / np.abs(traces[heard]).max() * fading)
    wavelet, timed_wavelet = spectra(_sent(shot, times) * fading)
    energies = np.abs(wave) ** 2 + np.finfo(float).tiny
    travelled = binned(np.abs(wavelet * timed_wave - timed_wavelet * wave) ** 2)
    squared_times = travelled / (binned(np.abs(wavelet) ** 2 * energies) + np.finfo(float).tiny)
    totals = energies.sum(axis=0)
    return replace(
        expected,
        receivers=points[heard],
        frequencies=binned(totals * frequencies[: len(bins)]) / binned(totals),
        shares=binned(energies) / totals.sum(),
        times=np.sqrt(squared_times).clip(max=times[-1]),
    )


def _sent(shot: Shot, times: Floats) -> Floats:
    """The shot's wavelet at the mean delay of its shapes, with a peak of 1. Initial data is an impulse at time 0."""
    if shot.wavelet is not None and not has_initial_data(shot):
        values = shot.wavelet(times - np.mean([shape.delay or 0.0 for shape in shot.shape]))
        if values.any():
            return np.asarray(values / np.abs(values).max())
    return np.where(times == 0, 1.0, 0.0)
