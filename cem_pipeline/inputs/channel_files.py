"""Evenly sampled signals from SEG-Y, Seismic Unix and WAV files."""

import struct
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cem_pipeline.inputs import trace_headers
from cem_pipeline.inputs.text import require_file
from cem_pipeline.inputs.trace_files import open_traces, trace_format
from cem_pipeline.support.arrays import Floats, Ints
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.support.limits import require_memory

_LAST_IN_TIME = 21  # later codes of traces are those of spectra, depths and the like
_WAV_EXPANSION = 24  # the bytes in memory for each one in the file, at most


class Channels(NamedTuple):
    times: Floats
    values: Floats  # (channel, time)


def holds_channels(path: Path) -> bool:
    return _is_wav(path) or trace_format(path.name) is not None


def read_channels(path: Path, interval: float | None) -> Channels:
    """Read every channel of a WAV file, or every trace but the auxiliary ones. `interval` replaces the file's own."""
    if _is_wav(path):
        return _read_wav(path, interval)
    kinds = open_traces(path).headers()["kind"]
    return _read_traces(path, np.flatnonzero(~np.isin(kinds, trace_headers.AUXILIARY)), interval)


def read_channel(path: Path, number: int | None, interval: float | None) -> Channels:
    """Read the channel or trace with a number from 1. Without one, read the only one, or the only source signature."""
    if _is_wav(path):
        times, values = _read_wav(path, interval)
        return Channels(times, values[[_chosen(path, number, len(values), "channels")]])
    kinds = open_traces(path).headers()["kind"]
    chosen = np.flatnonzero(np.isin(kinds, trace_headers.SIGNATURE))
    if number is not None or len(chosen) != 1:
        chosen = np.array([_chosen(path, number, len(kinds), "traces")])
    if kinds[chosen[0]] in trace_headers.DEAD:
        raise InputError(f"trace {chosen[0] + 1} of {path} is marked dead (bytes 29–30)")
    return _read_traces(path, chosen, interval)


def _is_wav(path: Path) -> bool:
    return path.suffix.lower() == ".wav"


def _chosen(path: Path, number: int | None, count: int, what: str) -> int:
    if (number is None and count > 1) or (number or 1) > count:
        raise InputError(f"{path} has {count} {what}; choose one with column, from 1 to {count}")
    return (number or 1) - 1


def _read_traces(path: Path, numbers: Ints, interval: float | None) -> Channels:
    """Dead traces are silent."""
    file = open_traces(path)
    require_memory(f"reading {len(numbers):,} traces from {path}", 24 * len(numbers) * file.samples)
    headers = file.headers()[numbers]
    is_live = ~np.isin(headers["kind"], trace_headers.DEAD)
    live = headers[is_live]
    others = live["kind"][live["kind"] > _LAST_IN_TIME]
    if others.size or not live.size:
        found = trace_headers.describe_kinds(others, np.zeros_like(others)) or "of dead or auxiliary traces"
        raise InputError(f"{path} holds no signal in time: bytes 29–30 have the codes {found}")
    starts = trace_headers.start_times(file, live)
    if np.ptp(starts):
        raise InputError(f"the traces of {path} start at different times (bytes 109–110); shift them to one")
    for doubt in trace_headers.unapplied(file, live):
        warnings.warn(f"{path}: {doubt}", AccuracyWarning, stacklevel=2)
    is_vertical = np.isin(live["kind"], trace_headers.VERTICAL)
    of_vertical, of_others = (trace_headers.polarity(file, k) for k in (trace_headers.VERTICAL, trace_headers.PRESSURE))
    factors = np.where(is_vertical, of_vertical, of_others) * trace_headers.sample_factors(file, live)
    values = np.zeros((len(numbers), file.samples))
    values[is_live] = factors[:, None] * file.read(numbers[is_live])
    step = interval or trace_headers.sample_interval(file, live) / 1e6
    return Channels(starts[0] + step * np.arange(file.samples), values)


def _read_wav(path: Path, interval: float | None) -> Channels:
    """Integer samples become fractions of their full scale."""
    from scipy.io import wavfile

    require_memory(f"reading {path}", _WAV_EXPANSION * require_file(path).stat().st_size)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", wavfile.WavFileWarning)  # of chunks that hold no samples
            warnings.filterwarnings("error", "Reached EOF", wavfile.WavFileWarning)
            rate, stored = wavfile.read(path)
    except (ValueError, OSError, ArithmeticError, NameError, TypeError, struct.error, wavfile.WavFileWarning) as error:
        raise InputError(f"cannot read {path} as WAV: {error}") from error
    if not (interval or rate):
        raise InputError(f"{path} states no sample rate; set interval, in seconds")
    values = np.atleast_2d(stored.T).astype(float)
    if stored.dtype.kind != "f":
        values = values / 2.0 ** (8 * stored.itemsize - 1) - (stored.dtype.kind == "u")
    numbers = np.arange(len(stored))
    return Channels(interval * numbers if interval else numbers / rate, values)
