"""SEG-Y and Seismic Unix models: one trace for each position, down in depth."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs import trace_headers
from cem_pipeline.inputs.readers.common import DEPTH_LAST, FileField, ReadOptions, require_room, reshaped
from cem_pipeline.inputs.trace_files import Headers, TraceFile, segy_file, su_file
from cem_pipeline.inputs.trace_geometry import is_in_feet
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.support.progress import log

_OF_MODELS = (*trace_headers.UNSPECIFIED, *trace_headers.DEAD, 25, 130)  # the last two are traces in depth


def read_segy(path: Path, options: ReadOptions) -> FileField:
    return _read_model(path, segy_file(path, options.byte_order), options.shape)


def read_seismic_unix(path: Path, options: ReadOptions) -> FileField:
    return _read_model(path, su_file(path, options.byte_order), options.shape)


def _read_model(path: Path, file: TraceFile, shape: Sequence[int] | None) -> FileField:
    """The spacing is not taken from the headers, where depth models store it in no agreed unit."""
    if shape is not None and shape[-1] != file.samples:
        raise InputError(f"{path} has {file.samples} samples in each trace, so shape must end with that")
    require_room(path, (file.count, file.samples), file.sample_bytes)
    headers = file.headers()
    values = _weighted(file, headers, file.read(np.arange(file.count)))
    is_dead = np.isin(headers["kind"], trace_headers.DEAD)
    is_empty = is_dead & ~values.any(axis=1)
    if is_empty.any():
        values = np.ma.masked_array(values, np.repeat(is_empty[:, None], file.samples, axis=1))
    if shape is not None:
        values = reshaped(path, values, shape)
    doubts = [*_doubts(file, headers[~is_empty]), *_doubts_of_order(file, headers, values.shape)]
    for doubt in doubts:
        warnings.warn(f"{path}: {doubt}", AccuracyWarning, stacklevel=2)
    return FileField(values, DEPTH_LAST.get(values.ndim))


def _weighted(file: TraceFile, headers: Headers, values: NDArray[Any]) -> NDArray[Any]:
    """A model's traces often keep the headers of a recording, so a factor that they all share is only named."""
    try:
        factors = trace_headers.sample_factors(file, headers)
    except InputError as error:
        warnings.warn(f"{error}. They are not applied", AccuracyWarning, stacklevel=2)
        return values
    if (factors == 1).all():
        return values
    is_shared = (factors == factors[0]).all()
    outcome = "These differ from trace to trace, and are applied"
    if is_shared:
        outcome = (
            f"They multiply every sample by {factors[0]:g}, which is not applied; if it is meant, give it as scale"
        )
    stated = "its headers state a trace weighting (bytes 169–170) or a transduction constant (205–210)"
    warnings.warn(f"{file.path}: {stated}. {outcome}", AccuracyWarning, stacklevel=2)
    return values if is_shared else values * factors[:, None]


def _doubts(file: TraceFile, headers: Headers) -> Iterator[str]:
    kinds = headers["kind"]
    if np.isin(kinds, trace_headers.DEAD).any():
        yield "some traces are marked dead (bytes 29–30), but hold values, which are used"
    others = kinds[~np.isin(kinds, _OF_MODELS)]
    if others.size:
        described = trace_headers.describe_kinds(others, np.zeros_like(others))
        yield f"its traces are read as a model, but bytes 29–30 have the codes {described}"
    if is_in_feet(file):
        yield "it states that lengths are in feet (bytes 3255–3256), and its values are not converted from ft/s"
    starts = np.unique(trace_headers.start_times(file, headers))
    if len(starts) > 1:
        yield "its traces start at different depths (bytes 109–110), but are read as if they started level"
    elif starts.any():
        yield "its traces start away from depth 0 (bytes 109–110, or SU's f1), which only the grid's origin can say"
    if len(set(headers["interval"].tolist()) - {0}) > 1:
        yield "its traces have different sample intervals (bytes 117–118), but are read as if they had one"


def _doubts_of_order(file: TraceFile, headers: Headers, shape: Sequence[int]) -> Iterator[str]:
    """The traces are taken in the order of the file, at even steps."""
    lines = [headers[name] for name in ("inline", "crossline")]
    counts = [len(np.unique(numbers)) for numbers in lines]
    if file.is_segy and min(counts) > 1 and counts[0] * counts[1] == file.count:
        cube = [*(counts if lines[0][0] == lines[0][1] else counts[::-1]), file.samples]
        numbered = f"its in-line and cross-line numbers (bytes 189–196) make a cube of shape = {cube}"
        if len(shape) == 2:
            log.warning("%s is read as one section, but %s", file.path, numbered)
        elif list(shape) != cube:
            yield f"it is read with shape = {list(shape)}, but {numbered}"
        return
    names = ["midpoint_x"] * (file.revision > 0) + ["receiver_x", "source_x"]
    stated = next((headers[name] for name in names if np.ptp(headers[name].astype(float))), None)
    if stated is None or len(shape) < 2:
        return
    steps = np.diff(stated.astype(float).reshape(-1, shape[-2]))
    if steps.size and steps.min() < 0:
        yield "the x of its traces does not rise, but they are laid along rising x in the order of the file"
    elif steps.size and np.ptp(steps) > max(1.0, np.median(steps) / 2):  # coordinates are rounded to whole numbers
        yield "the x of its traces rises in uneven steps, but they are laid at even steps"
