"""Gathers as SEG-Y, revision 1, in IEEE floats."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

from cem_pipeline.results.files import ResultLike, as_dataset, reading_chunks
from cem_pipeline.results.layout import result_grid
from cem_pipeline.support.arrays import Floats, Ints
from cem_pipeline.support.errors import InputError, StoreError
from cem_pipeline.support.extras import require_extra
from cem_pipeline.support.location import Location, leftover_name
from cem_pipeline.support.progress import progress
from cem_pipeline.version import __version__

_LARGEST_SHORT = 32767
_SIGNATURE = "Synthetic pressure gathers written by cem-pipeline"
_SHOTS_AT_ONCE = 32


@reading_chunks()
def export_segy(result: ResultLike, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write every trace, shot by shot. Lengths are taken as metres, and z (or else y) as depth.

    What the format cannot hold is refused. `overwrite` replaces an earlier export, and never any other file.
    """
    segyio = require_extra("segyio", "seismic", "writing SEG-Y")
    dataset, target = as_dataset(result), Path(path)
    if "traces" not in dataset or "receiver" not in dataset.dims:
        raise InputError("this result has no gathers; add [receivers] to the workflow")
    interval = _interval(dataset)
    shots, receivers, samples = dataset.traces.shape
    scalar, sources, groups = _geometry(dataset)
    _check_target(target, overwrite)
    receiver_numbers = (dataset.receiver.values + 1).tolist()

    spec = segyio.spec()
    spec.format, spec.tracecount, spec.samples = 5, shots * receivers, np.arange(samples) * interval / 1000
    field, draft = segyio.TraceField, target.with_name(leftover_name())
    common = {
        field.TraceIdentificationCode: 1,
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
                    gathers = _single_precision(dataset.traces[shot : shot + _SHOTS_AT_ONCE].values)
                source = sources[shot].tolist()
                for receiver, group in enumerate(groups.tolist()):
                    number, apart = shot * receivers + receiver, np.subtract(group[:2], source[:2]) / abs(scalar)
                    file.header[number] = common | {
                        field.TRACE_SEQUENCE_LINE: number + 1,
                        field.TRACE_SEQUENCE_FILE: number + 1,
                        field.FieldRecord: int(dataset.shot.values[shot]) + 1,
                        field.TraceNumber: receiver_numbers[receiver],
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


def _interval(dataset: xr.Dataset) -> int:
    """In microseconds."""
    times = 1e6 * np.atleast_1d(dataset.trace_time.values)
    for count, what in ((times.size, "samples in a trace"), (dataset.sizes["receiver"], "receivers in a gather")):
        if count > _LARGEST_SHORT:
            raise InputError(f"SEG-Y holds at most {_LARGEST_SHORT} {what}, and this result has {count}")
    if times[0]:
        raise InputError(f"SEG-Y export needs traces from time 0, and these start at {times[0] / 1e6:g}")
    step = times[-1] / max(times.size - 1, 1)
    if not 1 <= round(step) <= _LARGEST_SHORT or not np.allclose(
        times, round(step) * np.arange(times.size), 1e-9, 1e-6
    ):
        raise InputError(
            f"SEG-Y needs traces at a whole 1 to {_LARGEST_SHORT} µs, and these are sampled at "
            f"{step:.6g} µs; set trace_interval under [time]"
        )
    return round(float(step))


def _geometry(dataset: xr.Dataset) -> tuple[int, Ints, Ints]:
    """The scalar, and the sources and receivers as rows of scaled (x, y, depth)."""
    dims = result_grid(dataset).dims
    depth: str | None = next((axis for axis in ("z", "depth") if axis in dims), None)
    if depth is None and len(dims) > 1:
        depth = "y" if len(dims) == 2 and "y" in dims else dims[0]
    across = sorted(axis for axis in dims if axis != depth)
    columns = [across[0] if across else None, across[1] if len(across) > 1 else None, depth]
    sources, groups = (
        np.stack([np.resize(dataset[f"{kind}_{axis}"].values if axis else 0.0, count) for axis in columns], axis=1)
        for kind, count in (("source", dataset.sizes["shot"]), ("receiver", dataset.sizes["receiver"]))
    )
    if np.isnan(sources).any():
        raise InputError("SEG-Y needs a position for each source, and a field or initial data has none")
    positions = np.vstack([sources, groups])
    fitting = [scale for scale in (1, 10, 100, 1000, 10000) if np.abs(positions).max() * scale < 2**31 - 1]
    errors = {scale: np.abs(np.round(positions * scale) / scale - positions).max() for scale in fitting}
    cell = min(result_grid(dataset).spacing)
    scale = next((scale for scale in fitting if errors[scale] <= 1e-9 * cell), max(fitting, default=0))
    if not scale or errors[scale] > 0.05 * cell:
        raise InputError("SEG-Y holds coordinates as 32-bit multiples of 0.1 mm or more, and these do not fit")
    return -scale if scale > 1 else 1, np.round(sources * scale).astype(int), np.round(groups * scale).astype(int)


def _single_precision(gathers: Floats) -> Floats:
    peak, limits = float(np.abs(gathers).max()), np.finfo(np.float32)
    if np.isnan(peak):
        raise StoreError("the result has lost a chunk; solve it again with --overwrite")
    if peak and not 1e6 * float(limits.tiny) < peak < float(limits.max):
        raise InputError(f"SEG-Y's 32-bit samples cannot hold traces that peak at {peak:g}; change the amplitude")
    return gathers.astype(np.float32)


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
