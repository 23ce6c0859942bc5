"""SEG-Y and Seismic Unix models: one trace for each position, down in depth."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs import trace_headers
from cem_pipeline.inputs.readers.common import DEPTH_LAST, Caution, FileField, ReadOptions, require_room, reshaped
from cem_pipeline.inputs.trace_files import Headers, TraceFile, segy_file, su_file
from cem_pipeline.inputs.trace_geometry import is_in_feet
from cem_pipeline.support.errors import InputError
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
    values, of_weighting = _weighted(file, headers, file.read(np.arange(file.count)))
    is_empty = np.isin(headers["kind"], trace_headers.DEAD) & ~values.any(axis=1)
    if is_empty.any():
        values = np.ma.masked_array(values, np.repeat(is_empty[:, None], file.samples, axis=1))
    if shape is not None:
        values = reshaped(path, values, shape)
    cautions = (*of_weighting, *_cautions(file, headers[~is_empty]), *_cautions_of_order(file, headers, values.shape))
    return FileField(values, DEPTH_LAST.get(values.ndim), cautions=cautions)


def _weighted(file: TraceFile, headers: Headers, values: NDArray[Any]) -> tuple[NDArray[Any], list[Caution]]:
    """A model's traces often keep the headers of a recording, so a factor that they all share is only named."""
    stated = "states a trace weighting (bytes 169–170) or a transduction constant (205–210)"
    try:
        factors = trace_headers.sample_factors(file, headers)
    except InputError:
        return values, [Caution(f"{stated} that is absurd, and is not applied")]
    if (factors == 1).all():
        return values, []
    if (factors != factors[0]).any():
        return values * factors[:, None], [Caution(f"{stated} that differs from trace to trace, and is applied")]
    remedy = f"set scale = {factors[0]:g} to apply it, or scale = 1"
    return values, [Caution(f"{stated}, which is not applied; {remedy}", unless=("scale",))]


def _cautions(file: TraceFile, headers: Headers) -> Iterator[Caution]:
    kinds = headers["kind"]
    if np.isin(kinds, trace_headers.DEAD).any():
        yield Caution("has traces that are marked dead (bytes 29–30), but hold values, which are used")
    others = kinds[~np.isin(kinds, _OF_MODELS)]
    if others.size:
        described = trace_headers.describe_kinds(others, np.zeros_like(others))
        yield Caution(f"is read as a model, but bytes 29–30 of its traces have the codes {described}")
    if is_in_feet(file):
        remedy = "set scale = 0.3048 to turn ft/s into m/s, or scale = 1"
        yield Caution(f"states that its lengths are in feet (bytes 3255–3256); {remedy}", unless=("scale",))
    starts = np.unique(trace_headers.start_times(file, headers))
    if len(starts) > 1:
        yield Caution("has traces that start at different depths (bytes 109–110), but are read as if they were level")
    elif starts.any():
        yield Caution("has traces that start away from depth 0 (bytes 109–110, or SU's f1); check the grid's origin")
    if len(set(headers["interval"].tolist()) - {0}) > 1:
        yield Caution("has traces with different sample intervals (bytes 117–118), which are read as if they had one")


def _cautions_of_order(file: TraceFile, headers: Headers, shape: Sequence[int]) -> Iterator[Caution]:
    """The traces are taken in the order of the file, at even steps."""
    lines = [headers[name] for name in ("inline", "crossline")]
    counts = [len(np.unique(numbers)) for numbers in lines]
    if file.is_segy and min(counts) > 1 and counts[0] * counts[1] == file.count:
        cube = [*(counts if lines[0][0] == lines[0][1] else counts[::-1]), file.samples]
        numbered = f"its in-line and cross-line numbers (bytes 189–196) make a cube of shape = {cube}"
        if len(shape) == 2:
            log.warning("%s is read as one section, but %s", file.path, numbered)
        elif list(shape) != cube:
            yield Caution(f"is read with shape = {list(shape)}, but {numbered}")
        return
    names = ["midpoint_x"] * (file.revision > 0) + ["receiver_x", "source_x"]
    stated = next((headers[name] for name in names if np.ptp(headers[name].astype(float))), None)
    if stated is None or len(shape) < 2:
        return
    steps = np.diff(stated.astype(float).reshape(-1, shape[-2]))
    if steps.size and steps.min() < 0 < steps.max():
        yield Caution("has traces that are not sorted by their x, but are laid side by side in the order of the file")
    elif steps.size and steps.min() < 0:
        remedy = 'set flip = ["x"] to make it rise, or flip = [] to keep their order'
        yield Caution(f"has traces whose x falls; {remedy}", unless=("flip",))
    elif steps.size and np.ptp(steps) > max(1.0, np.median(steps) / 2):  # coordinates are rounded to whole numbers
        yield Caution("has traces whose x rises in uneven steps, but which are laid at even steps")
