"""Gathers as SEG-Y, revision 1, in IEEE floats."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cem_pipeline.model import checks
from cem_pipeline.model.grid import survey_axes
from cem_pipeline.results.layout import require_variables, result_axes, result_grid
from cem_pipeline.results.opening import ResultLike, as_dataset, reading_chunks
from cem_pipeline.results.summaries import is_steady
from cem_pipeline.results.transducer_records import reads_velocity
from cem_pipeline.support.arrays import Floats, Ints, Mask
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.extras import require_extra
from cem_pipeline.support.location import Location, leftover_name
from cem_pipeline.support.progress import log, progress
from cem_pipeline.version import __version__

_SIGNATURE = "gathers written by cem-pipeline"  # after the word "Synthetic" and what was recorded
_COMPONENT_PREFIXES = ("traces_velocity_", "traces_displacement_")
_OF_TRANSDUCER = "velocity"  # what a transducer reads in a solid
_SHOTS_AT_ONCE = 32
_POSITIONS_OF_SHOTS_AT_ONCE = 256  # positions take far less memory than gathers

# These limits and codes are the standard's.
_LARGEST_SHORT = 32767
_LARGEST_INT = 2**31 - 1
_COORDINATE_SCALES = (1, 10, 100, 1000, 10000)
_IEEE_FLOAT = 5
_LIVE_TRACE = 1
_DEAD_TRACE = 2
_IN_LINE_TRACE = 14
_CROSS_LINE_TRACE = 13
_VERTICAL_TRACE = 12
_UNITS_OF_LENGTH = 1
_SAMPLE_UNITS = {"pressure": 1, "displacement_": 5, "velocity_": 6}  # Pa, m and m/s, by the start of a quantity's name
_REVISION_OFFSET = 3500
_REVISION_1 = b"\x01\x00"
_TEXT_LINE_BYTES = 80
_EBCDIC = "cp037"

# These are errors of a rounded coordinate, in cells.
_NEGLIGIBLE_ROUNDING = 1e-9
_MOST_ROUNDING = 0.05
_HEADROOM = 1e6  # samples this many times smaller than the peak must not underflow


@dataclass(frozen=True)
class _Layout:
    """What all traces of an export have in common."""

    record: str  # such as "pressure" or "velocity_z"
    live_code: int  # what the header of a live trace says of it
    shots: int
    receivers: int
    samples: int
    interval: int  # in microseconds
    scale: int  # coordinates are multiplied by it, and then rounded


@dataclass(frozen=True)
class _Gather:
    """One shot as SEG-Y holds it. Positions are the scaled and rounded x, y and depth."""

    number: int
    source: list[int]
    receiver_numbers: list[int]
    receivers: list[list[int]]
    traces: Floats  # (receiver, sample)
    is_dead: Mask  # (receiver,)


@reading_chunks()
def export_segy(
    result: ResultLike, path: str | os.PathLike[str], *, record: str | None = None, overwrite: bool = False
) -> None:
    """Write a result's gathers of one quantity to a SEG-Y file, shot by shot.

    The file is of revision 1, with 32-bit IEEE samples. Lengths are taken as metres, times as seconds, and the axis z
    (or else y) as depth. A trace that is all NaN is written as a dead trace of zeros, and a warning is logged.

    Parameters
    ----------
    result : xarray.Dataset, str or os.PathLike
        A result, or its path. Its traces must have the dimensions (shot, receiver, trace_time) and start at time 0.
    path : str or os.PathLike
        The file to write. Its name must end in .sgy or .segy, and its folder must exist.
    record : str, optional
        Which of the recorded quantities to write, such as "velocity_z". The default is the pressure, or else the only
        one. A component is positive along its axis, so a vertical one is positive downward.
    overwrite : bool, default False
        Whether to replace an earlier export at `path`. Any other file is never replaced.

    Raises
    ------
    InputError
        If the `seismic` extra is not installed, `path` is taken, `record` is needed or was not recorded, or SEG-Y
        cannot hold the result. It needs a trace interval of a whole 1 to 32,767 µs, at most 32,767 samples and
        receivers, a position for each source and receiver, no trace that is partly NaN, and amplitudes and coordinates
        that fit in 32 bits.
    StoreError
        If a stored result is damaged, or the file cannot be written.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> medium = cem.Medium.from_velocity(1500.0, grid=cem.Grid({"x": 100}, spacing=5.0))
    >>> shot = cem.Shot(cem.Point({"x": 250.0}), cem.Ricker(10.0))
    >>> receivers = cem.Receivers({"x": [100.0, 400.0]})
    >>> result = cem.assemble(medium).solve(shot, receivers, end=0.4, trace_interval=0.004)
    >>> cem.export_segy(result, "gathers.sgy")
    >>> import segyio
    >>> with segyio.open("gathers.sgy", ignore_geometry=True) as file:
    ...     print(file.tracecount, "traces of", len(file.samples), "samples")
    2 traces of 101 samples
    """
    segyio = require_extra("segyio", "seismic", "writing SEG-Y")
    dataset = as_dataset(result)
    target = Path(path)
    record = _chosen_record(dataset, record)
    if record not in ("pressure", _OF_TRANSDUCER):
        dataset = dataset.assign(traces=dataset[f"traces_{record}"])
    layout = _layout(dataset, record)
    _check_target(target, overwrite)

    spec = segyio.spec()
    spec.format = _IEEE_FLOAT
    spec.tracecount = layout.shots * layout.receivers
    spec.samples = np.arange(layout.samples) * layout.interval / 1000  # in milliseconds
    draft = target.with_name(leftover_name())
    try:
        with Location.of(target).writing(), segyio.create(draft, spec) as file:
            _write_file_headers(segyio, file, layout)
            dead_count = _write_traces(segyio, file, dataset, layout)
        with draft.open("r+b") as raw:  # versions of segyio disagree on the width of the revision field
            raw.seek(_REVISION_OFFSET)
            raw.write(_REVISION_1)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    if dead_count:
        log.warning("%d traces are NaN, and are written as dead traces of zeros", dead_count)


def _chosen_record(dataset: xr.Dataset, record: str | None) -> str:
    names = [str(name) for name in dataset.data_vars if not is_steady(name)]
    recorded = [_OF_TRANSDUCER if reads_velocity(dataset) else "pressure"] * ("traces" in names)
    recorded += sorted(name.removeprefix("traces_") for name in names if name.startswith(_COMPONENT_PREFIXES))
    if not recorded and any(map(is_steady, dataset.data_vars)):
        raise InputError(
            "SEG-Y holds traces in time, and this result has steady waves; it needs [time] and [receivers]"
        )
    if not recorded or "receiver" not in dataset.dims:
        raise InputError("this result has no gathers; add [receivers] to the workflow")
    if record is not None:
        return checks.one_of("recorded quantity", record, recorded)
    if len(recorded) > 1 and "pressure" not in recorded:
        raise InputError(
            f"a SEG-Y file holds one quantity, and this result has {', '.join(recorded)}; choose one with --record"
        )
    return recorded[0]


def _live_code(record: str, dims: tuple[str, ...]) -> int:
    """Return the standard's code for a component. That of SH waves lies across the line."""
    if record in ("pressure", _OF_TRANSDUCER):
        return _LIVE_TRACE
    x_axis, _, depth_axis = survey_axes(dims)
    return {x_axis: _IN_LINE_TRACE, depth_axis: _VERTICAL_TRACE}.get(record.partition("_")[2], _CROSS_LINE_TRACE)


def _unit_code(record: str) -> int:
    """The unit is all that tells a component's velocity from its displacement. A transducer's traces state none."""
    return next((code for start, code in _SAMPLE_UNITS.items() if record.startswith(start)), 0)


def _layout(dataset: xr.Dataset, record: str) -> _Layout:
    """Check that SEG-Y can hold the result's times and positions, and choose how to store them."""
    if dataset.traces.dims != ("shot", "receiver", "trace_time"):
        raise InputError(f"SEG-Y needs traces by shot, receiver and trace_time, not by {dataset.traces.dims}")
    shots, receivers, samples = dataset.traces.shape
    live_code = _live_code(record, result_axes(dataset))
    return _Layout(record, live_code, shots, receivers, samples, _interval(dataset), _coordinate_scale(dataset))


def _write_file_headers(segyio: Any, file: Any, layout: _Layout) -> None:
    file.text[0] = segyio.tools.create_text_header(_text_lines(layout))
    file.bin.update(
        hdt=layout.interval,
        dto=layout.interval,
        hns=layout.samples,
        ntrpr=layout.receivers,
        nart=0,  # no auxiliary traces
        tsort=1,  # sorted as recorded
        mfeet=1,  # in metres
        trflag=1,  # all traces have the same length
    )


def _write_traces(segyio: Any, file: Any, dataset: xr.Dataset, layout: _Layout) -> int:
    """Write every trace with its header, and return the number of dead ones."""
    field = segyio.TraceField
    scalar = -layout.scale if layout.scale > 1 else 1  # a negative scalar is a divisor
    common = {
        field.ElevationScalar: scalar,
        field.SourceGroupScalar: scalar,
        field.CoordinateUnits: _UNITS_OF_LENGTH,
        field.TraceValueMeasurementUnit: _unit_code(layout.record),
        field.TRACE_SAMPLE_COUNT: layout.samples,
        field.TRACE_SAMPLE_INTERVAL: layout.interval,
    }
    index = 0
    dead_count = 0
    with progress("Exporting", layout.shots) as advance:
        for gather in _gathers(dataset, layout.scale):
            source_x, source_y, source_depth = gather.source
            for receiver, (x, y, depth) in enumerate(gather.receivers):
                along_x = (x - source_x) / layout.scale
                along_y = (y - source_y) / layout.scale
                file.header[index] = common | {
                    field.TraceIdentificationCode: _DEAD_TRACE if gather.is_dead[receiver] else layout.live_code,
                    field.TRACE_SEQUENCE_LINE: index + 1,
                    field.TRACE_SEQUENCE_FILE: index + 1,
                    field.FieldRecord: gather.number,
                    field.TraceNumber: gather.receiver_numbers[receiver],
                    field.offset: round(np.copysign(np.hypot(along_x, along_y), along_x)),
                    field.SourceX: source_x,
                    field.SourceY: source_y,
                    field.SourceDepth: source_depth,
                    field.GroupX: x,
                    field.GroupY: y,
                    field.ReceiverGroupElevation: -depth,
                }
                file.trace[index] = gather.traces[receiver]
                index += 1
            dead_count += int(gather.is_dead.sum())
            advance(1)
    return dead_count


def _gathers(dataset: xr.Dataset, scale: int) -> Iterator[_Gather]:
    """Yield each shot's gather, reading a block of shots at a time."""
    shot_numbers = _numbers(dataset.shot)[0]
    receiver_numbers = _numbers(dataset.receiver)
    for start in range(0, dataset.sizes["shot"], _SHOTS_AT_ONCE):
        block = dataset.isel(shot=slice(start, start + _SHOTS_AT_ONCE))
        sources = _scaled(_positions(block, "source"), scale)
        receivers = _scaled(_positions(block, "receiver"), scale)
        traces, is_dead = _single_precision(block.traces.values)
        for row in range(len(traces)):
            shot = start + row
            # What is the same for all shots has a single row, which the remainders below select.
            (source,) = sources[row % len(sources)].tolist()
            yield _Gather(
                number=shot_numbers[shot],
                source=source,
                receiver_numbers=receiver_numbers[shot % len(receiver_numbers)],
                receivers=receivers[row % len(receivers)].tolist(),
                traces=traces[row],
                is_dead=is_dead[row],
            )


def _interval(dataset: xr.Dataset) -> int:
    """Return the trace interval in microseconds, after checking that SEG-Y can hold the sampling."""
    times = 1e6 * np.atleast_1d(dataset.trace_time.values)
    for count, what in ((times.size, "samples in a trace"), (dataset.sizes["receiver"], "receivers in a gather")):
        if count > _LARGEST_SHORT:
            raise InputError(f"SEG-Y holds at most {_LARGEST_SHORT} {what}, and this result has {count}")
    if times[0]:
        raise InputError(f"SEG-Y export needs traces from time 0, and these start at {times[0] / 1e6:g}")
    step = times[-1] / max(times.size - 1, 1)
    if 0 < step < 1 - 1e-6:
        raise InputError(
            f"SEG-Y cannot hold traces sampled at {step:.6g} µs, since its finest interval is 1 µs. A trace_interval "
            "of 1e-6 serves wavelets that stay below 500 kHz; keep higher ones as Zarr or NetCDF"
        )
    interval = round(float(step))
    is_in_range = 1 <= interval <= _LARGEST_SHORT
    if not is_in_range or not np.allclose(times, interval * np.arange(times.size), rtol=1e-9, atol=1e-6):
        raise InputError(
            f"SEG-Y needs traces at a whole 1 to {_LARGEST_SHORT} µs, and these are sampled at "
            f"{step:.6g} µs; set trace_interval under [time]"
        )
    return interval


def _numbers(labels: xr.DataArray) -> list[list[int]]:
    """Number the shots or the receivers from 1, as one row or as a row for each shot.

    Labels that are not non-negative 32-bit integers are replaced by their indices.
    """
    rows = np.atleast_2d(labels.values)
    if rows.dtype.kind not in "iu" or not 0 <= rows.min() <= rows.max() < _LARGEST_INT:
        rows = np.arange(rows.shape[1])[None]
    return list((rows + 1).tolist())


def _positions(dataset: xr.Dataset, kind: str) -> Floats:
    """Return the x, y and depth of each "source" or "receiver", as (shot or 1, point, 3). A missing axis gives 0."""
    dims = result_axes(dataset)
    names = [f"{kind}_{axis}" for axis in dims]
    require_variables(dataset, "SEG-Y", *names)
    point_count = dataset.sizes["receiver"] if kind == "receiver" else 1
    zeros = xr.Variable("receiver", np.zeros(point_count))
    columns = []
    for axis in survey_axes(dims):
        # Adding the zeros gives every coordinate the dimension of the points.
        column = dataset[f"{kind}_{axis}"].variable + zeros if axis else zeros
        columns.append(np.atleast_2d(column.values))
    positions = np.stack(np.broadcast_arrays(*columns), axis=-1)
    if np.isnan(positions).any():
        raise InputError(f"SEG-Y needs a position for each {kind}. A field or initial data has none")
    return positions


def _coordinate_scale(dataset: xr.Dataset) -> int:
    """Return the least power of ten that makes the coordinates whole, or else the largest that fits in 32 bits."""
    largest, errors = _rounding_errors(dataset)
    fitting = [scale for scale in _COORDINATE_SCALES if largest * scale < _LARGEST_INT]
    # The attributes alone give the grid that was solved on, however the fields have been cropped since.
    described = xr.Dataset(attrs=dataset.attrs) if "grid" in dataset.attrs else dataset
    cell = min(result_grid(described).spacing)
    exact = [scale for scale in fitting if errors[scale] <= _NEGLIGIBLE_ROUNDING * cell]
    if exact:
        return exact[0]
    if fitting and errors[fitting[-1]] <= _MOST_ROUNDING * cell:
        return fitting[-1]
    raise InputError(
        "SEG-Y holds coordinates as 32-bit multiples of 0.1 mm or more, which cannot give positions up to "
        f"{largest:g} to within a twentieth of a cell of {cell:g}; keep the result as Zarr or NetCDF"
    )


def _rounding_errors(dataset: xr.Dataset) -> tuple[float, dict[int, float]]:
    """Return the size of the largest coordinate, and the largest error of rounding the coordinates at each scale."""
    largest = 0.0
    errors = dict.fromkeys(_COORDINATE_SCALES, 0.0)
    for start in range(0, dataset.sizes["shot"], _POSITIONS_OF_SHOTS_AT_ONCE):
        block = dataset.isel(shot=slice(start, start + _POSITIONS_OF_SHOTS_AT_ONCE))
        positions = np.append(_positions(block, "source"), _positions(block, "receiver"))
        largest = max(largest, np.abs(positions).max())
        for scale in _COORDINATE_SCALES:
            rounded = np.round(positions * scale) / scale
            errors[scale] = max(errors[scale], np.abs(rounded - positions).max())
    return largest, errors


def _scaled(positions: Floats, scale: int) -> Ints:
    return np.round(positions * scale).astype(int)


def _single_precision(gathers: Floats) -> tuple[Floats, Mask]:
    """Return the samples as 32-bit floats, and which traces are dead."""
    is_dead = np.asarray(np.isnan(gathers).all(axis=-1))
    gathers = np.where(is_dead[..., None], 0.0, gathers)
    peak = float(np.abs(gathers).max())
    limits = np.finfo(np.float32)
    if np.isnan(peak):
        raise InputError("some traces are partly NaN, and SEG-Y has no missing samples; use traces.fillna(0)")
    if peak and not _HEADROOM * float(limits.tiny) < peak < float(limits.max):
        raise InputError(f"SEG-Y's 32-bit samples cannot hold traces that peak at {peak:g}; change the amplitude")
    return gathers.astype(np.float32), is_dead


def _check_target(target: Path, overwrite: bool) -> None:
    if target.suffix.lower() not in (".sgy", ".segy") or not target.parent.is_dir():
        raise InputError(f"{target} must end in .sgy or .segy, and lie in a folder that exists")
    if not target.exists():
        return
    if not _is_our_export(target):
        raise InputError(f"{target} is not an export of ours, and is left as it is; choose another path")
    if not overwrite:
        raise InputError(f"{target} already exists; replace it with --overwrite")


def _is_our_export(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        first_line = file.read(_TEXT_LINE_BYTES).decode(_EBCDIC)
    return _SIGNATURE in first_line


def _text_lines(layout: _Layout) -> dict[int, str]:
    """Return the lines of the textual header, by their numbers."""
    sampling = f"{layout.samples} samples at {layout.interval} microseconds"
    return {
        1: f"Synthetic {layout.record} {_SIGNATURE} {__version__}",
        2: f"{layout.shots} shots, {layout.receivers} receivers, {sampling}",
        3: "Shot: bytes 9-12. Receiver: 13-16. Offset: 37-40",
        4: "Source x, y: 73-80. Receiver x, y: 81-88. Their scalar: 71-72",
        5: "Source depth: 49-52. Receiver elevation: 41-44. Their scalar: 69-70",
        39: "SEG Y REV1",
        40: "END TEXTUAL HEADER",
    }
