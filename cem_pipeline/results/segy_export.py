"""Gathers as SEG-Y, revision 1, in IEEE floats."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

from cem_pipeline.model.grid import survey_axes
from cem_pipeline.results.layout import require_variables, result_axes, result_grid
from cem_pipeline.results.opening import ResultLike, as_dataset, reading_chunks
from cem_pipeline.support.arrays import Floats, Ints, Mask
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.extras import require_extra
from cem_pipeline.support.location import Location, leftover_name
from cem_pipeline.support.progress import log, progress
from cem_pipeline.version import __version__

_LARGEST_SHORT = 32767
_SIGNATURE = "Synthetic pressure gathers written by cem-pipeline"
_SHOTS_AT_ONCE = 32


@reading_chunks()
def export_segy(result: ResultLike, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write every trace, shot by shot. Lengths are taken as metres, and z (or else y) as depth.

    A trace that is all NaN is marked as dead. What the format cannot hold is refused. `overwrite` replaces an earlier
    export, and never any other file.
    """
    segyio = require_extra("segyio", "seismic", "writing SEG-Y")
    dataset, target = as_dataset(result), Path(path)
    if "traces" not in dataset or "receiver" not in dataset.dims:
        raise InputError("this result has no gathers of pressure; add [receivers] to the workflow")
    if dataset.traces.dims != ("shot", "receiver", "trace_time"):
        raise InputError(f"SEG-Y needs traces by shot, receiver and trace_time, not by {dataset.traces.dims}")
    interval = _interval(dataset)
    shots, receivers, samples = dataset.traces.shape
    scale, dead = _coordinate_scale(dataset), 0
    scalar = -scale if scale > 1 else 1
    _check_target(target, overwrite)
    shot_numbers, receiver_numbers = _numbers(dataset.shot)[0], _numbers(dataset.receiver)

    spec = segyio.spec()
    spec.format, spec.tracecount, spec.samples = 5, shots * receivers, np.arange(samples) * interval / 1000
    field, draft = segyio.TraceField, target.with_name(leftover_name())
    common = {
        field.ElevationScalar: scalar,
        field.SourceGroupScalar: scalar,
        field.CoordinateUnits: 1,
        field.TRACE_SAMPLE_COUNT: samples,
        field.TRACE_SAMPLE_INTERVAL: interval,
    }
    try:
        with Location.of(target).writing(), segyio.create(draft, spec) as file, progress("Exporting", shots) as advance:
            file.text[0] = segyio.tools.create_text_header(_text_lines(shots, receivers, samples, interval))
            file.bin.update(
                hdt=interval, dto=interval, hns=samples, ntrpr=receivers, nart=0, tsort=1, mfeet=1, trflag=1
            )
            for shot in range(shots):
                if shot % _SHOTS_AT_ONCE == 0:
                    some = dataset.isel(shot=slice(shot, shot + _SHOTS_AT_ONCE))
                    sources, groups = (_scaled(_positions(some, kind), scale) for kind in ("source", "receiver"))
                    gathers, is_dead = _single_precision(some.traces.values)
                    dead += int(is_dead.sum())
                (source,), line = (rows[shot % _SHOTS_AT_ONCE % len(rows)].tolist() for rows in (sources, groups))
                for receiver, group in enumerate(line):
                    number, apart = shot * receivers + receiver, np.subtract(group[:2], source[:2]) / scale
                    file.header[number] = common | {
                        field.TraceIdentificationCode: 2 if is_dead[shot % _SHOTS_AT_ONCE, receiver] else 1,
                        field.TRACE_SEQUENCE_LINE: number + 1,
                        field.TRACE_SEQUENCE_FILE: number + 1,
                        field.FieldRecord: shot_numbers[shot],
                        field.TraceNumber: receiver_numbers[shot % len(receiver_numbers)][receiver],
                        field.offset: round(np.copysign(np.hypot(*apart), apart[0])),
                        field.SourceX: source[0],
                        field.SourceY: source[1],
                        field.SourceDepth: source[2],
                        field.GroupX: group[0],
                        field.GroupY: group[1],
                        field.ReceiverGroupElevation: -group[2],
                    }
                    file.trace[number] = gathers[shot % _SHOTS_AT_ONCE, receiver]
                advance(1)
        with draft.open("r+b") as raw:  # versions of segyio disagree on the width of the revision field
            raw.seek(3500)
            raw.write(b"\x01\x00")
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    if dead:
        log.warning("%d traces are NaN, and are written as dead traces of zeros", dead)


def _interval(dataset: xr.Dataset) -> int:
    """In microseconds."""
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
    if not 1 <= round(step) <= _LARGEST_SHORT or not np.allclose(
        times, round(step) * np.arange(times.size), 1e-9, 1e-6
    ):
        raise InputError(
            f"SEG-Y needs traces at a whole 1 to {_LARGEST_SHORT} µs, and these are sampled at "
            f"{step:.6g} µs; set trace_interval under [time]"
        )
    return round(float(step))


def _numbers(labels: xr.DataArray) -> list[list[int]]:
    """Counted from 1, as one row or a row for each shot. Labels that are not such numbers give way to their places."""
    rows = np.atleast_2d(labels.values)
    if rows.dtype.kind not in "iu" or not 0 <= rows.min() <= rows.max() < 2**31 - 1:
        rows = np.arange(rows.shape[1])[None]
    return list((rows + 1).tolist())


def _positions(dataset: xr.Dataset, kind: str) -> Floats:
    """As (shot or 1, point, x y depth)."""
    dims = result_axes(dataset)
    require_variables(dataset, "SEG-Y", *(f"{kind}_{axis}" for axis in dims))
    points = xr.Variable("receiver", np.zeros(dataset.sizes["receiver"] if kind == "receiver" else 1))
    columns = [dataset[f"{kind}_{axis}"].variable + points if axis else points for axis in survey_axes(dims)]
    positions = np.stack(np.broadcast_arrays(*(np.atleast_2d(column.values) for column in columns)), axis=-1)
    if np.isnan(positions).any():
        raise InputError(f"SEG-Y needs a position for each {kind}. A field or initial data has none")
    return positions


def _coordinate_scale(dataset: xr.Dataset) -> int:
    """The least power of ten that makes the coordinates whole, or else the largest that fits."""
    errors, largest = dict.fromkeys((1, 10, 100, 1000, 10000), 0.0), 0.0
    for start in range(0, dataset.sizes["shot"], 8 * _SHOTS_AT_ONCE):
        some = dataset.isel(shot=slice(start, start + 8 * _SHOTS_AT_ONCE))
        positions = np.append(_positions(some, "source"), _positions(some, "receiver"))
        largest = max(largest, np.abs(positions).max())
        errors = {s: max(e, np.abs(np.round(positions * s) / s - positions).max()) for s, e in errors.items()}
    fitting = [scale for scale in errors if largest * scale < 2**31 - 1]
    cell = min(result_grid(xr.Dataset(attrs=dataset.attrs) if "grid" in dataset.attrs else dataset).spacing)
    scale = next((scale for scale in fitting if errors[scale] <= 1e-9 * cell), max(fitting, default=0))
    if not scale or errors[scale] > 0.05 * cell:
        raise InputError(
            "SEG-Y holds coordinates as 32-bit multiples of 0.1 mm or more, which cannot give positions up to "
            f"{largest:g} to within a twentieth of a cell of {cell:g}; keep the result as Zarr or NetCDF"
        )
    return scale


def _scaled(positions: Floats, scale: int) -> Ints:
    return np.round(positions * scale).astype(int)


def _single_precision(gathers: Floats) -> tuple[Floats, Mask]:
    """The samples, and which traces are dead."""
    is_dead = np.asarray(np.isnan(gathers).all(axis=-1))
    gathers = np.where(is_dead[..., None], 0.0, gathers)
    peak, limits = float(np.abs(gathers).max()), np.finfo(np.float32)
    if np.isnan(peak):
        raise InputError("some traces are partly NaN, and SEG-Y has no missing samples; use traces.fillna(0)")
    if peak and not 1e6 * float(limits.tiny) < peak < float(limits.max):
        raise InputError(f"SEG-Y's 32-bit samples cannot hold traces that peak at {peak:g}; change the amplitude")
    return gathers.astype(np.float32), is_dead


def _check_target(target: Path, overwrite: bool) -> None:
    if target.suffix.lower() not in (".sgy", ".segy") or not target.parent.is_dir():
        raise InputError(f"{target} must end in .sgy or .segy, and lie in a folder that exists")
    if not target.exists():
        return
    if target.is_file():
        with target.open("rb") as file:
            if _SIGNATURE in file.read(80).decode("cp037"):
                if overwrite:
                    return
                raise InputError(f"{target} already exists; replace it with --overwrite")
    raise InputError(f"{target} is not an export of ours, and is left as it is; choose another path")


def _text_lines(shots: int, receivers: int, samples: int, interval: int) -> dict[int, str]:
    return {
        1: f"{_SIGNATURE} {__version__}",
        2: f"{shots} shots, {receivers} receivers, {samples} samples at {interval} microseconds",
        3: "Shot: bytes 9-12. Receiver: 13-16. Offset: 37-40",
        4: "Source x, y: 73-80. Receiver x, y: 81-88. Their scalar: 71-72",
        5: "Source depth: 49-52. Receiver elevation: 41-44. Their scalar: 69-70",
        39: "SEG Y REV1",
        40: "END TEXTUAL HEADER",
    }
