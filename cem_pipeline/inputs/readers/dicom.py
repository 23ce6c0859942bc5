"""A DICOM series: which files belong to it, the order of its slices, and their geometry."""

import glob
from dataclasses import replace
from pathlib import Path

import numpy as np

from cem_pipeline.inputs.readers.common import FileField, ReadOptions
from cem_pipeline.inputs.readers.dicom_frames import Frame, has_dicom_magic, read_frame, read_frames
from cem_pipeline.inputs.readers.scanner import in_scanner, require_unsheared
from cem_pipeline.inputs.readers.stacks import stacked
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError

DICOM_SUFFIXES = (".dcm", ".dicom", ".ima")
_SAME = 1e-3  # the directions and the pixel sizes of a series may differ by this share
_MOST_MISPLACED = 0.05  # as a share of the distance between slices. Headers round their positions
_ROUNDED_POSITION = 0.011  # in millimetres; a smaller drift across a whole series is no tilt


def is_dicom(path: Path) -> bool:
    """Whether a file is DICOM, or a folder or a pattern holds any. Such files often have no suffix."""
    return bool(_files(path))


def read_dicom(path: Path, options: ReadOptions) -> FileField:
    """Read one file, or the series in a folder or a pattern. `variable` chooses among several series."""
    files = [path] if path.is_file() else _files(path)
    frames = [frame for file in files for frame in read_frames(file)]
    if not frames:
        raise InputError(f"{path} holds no DICOM image; name the folder that holds the slices themselves")
    frames = _chosen_series(path, frames, options.variable)
    _require_alike(path, frames)
    if len(frames) == 1:
        return _with_geometry(path, read_frame(frames[0]), frames[0], None)
    if frames[0].directions is None or any(frame.position is None for frame in frames):
        return _in_numbered_order(path, frames)
    normal = _normal(frames[0])
    frames.sort(key=lambda frame: float(np.asarray(frame.position) @ normal))
    step = _even_step(path, frames, normal)
    return _with_geometry(path, _stacked(path, frames), frames[0], step)


def _files(path: Path) -> list[Path]:
    if path.is_dir():
        candidates = list(path.iterdir())
    elif path.exists():
        candidates = [path]
    else:
        candidates = list(path.parent.glob("*".join(map(glob.escape, path.name.split("*")))))
    visible = (file for file in sorted(candidates) if not file.name.startswith("."))
    return [file for file in visible if file.suffix.lower() in DICOM_SUFFIXES or has_dicom_magic(file)]


def _chosen_series(path: Path, frames: list[Frame], wanted: str | None) -> list[Frame]:
    series: dict[str, list[Frame]] = {}
    for frame in frames:
        series.setdefault(str(frame.header.get("SeriesInstanceUID", "")), []).append(frame)
    matches = []
    listed = []
    for uid, own in series.items():
        number = str(own[0].header.get("SeriesNumber", ""))
        description = str(own[0].header.get("SeriesDescription", ""))
        if wanted is None or wanted.lower() in (uid, number, description.lower()):
            matches.append(own)
        listed.append(f"number {number or 'none'}, {description!r}, UID {uid}, with {len(own)} slices")
    if len(matches) == 1:
        return matches[0]
    problem = "holds several series" if wanted is None else f"has {len(matches)} series that match {wanted!r}"
    raise InputError(
        f'{path} {problem}; choose one by its number, description or UID, as in variable = "2", '
        f"from: {'; '.join(listed)}"
    )


def _require_alike(path: Path, frames: list[Frame]) -> None:
    first = frames[0]
    for frame in frames:
        has_same_directions = _agree(frame.directions, first.directions)
        if not (has_same_directions and _agree(frame.spacing, first.spacing)):
            name = "PixelSpacing" if has_same_directions else "ImageOrientationPatient"
            raise InputError(
                f"{path}: {frame.name} and {first.name} differ in {name}; "
                "move any localizer, or any slice of another scan, out of the series"
            )


def _agree(own: Floats | None, other: Floats | None) -> bool:
    if own is None or other is None:
        return own is other
    return bool(np.abs(own - other).max() <= _SAME * np.abs(other).max())


def _normal(frame: Frame) -> Floats:
    """Return the normal of a slice that points up the scanner's nearest axis, so that the slices ascend."""
    assert frame.directions is not None
    normal = np.cross(*frame.directions)
    if not np.linalg.norm(normal) > 0.5:
        raise InputError(f"the ImageOrientationPatient of {frame.path} is not two directions at right angles")
    return np.asarray(normal * np.sign(normal[np.abs(normal).argmax()]) / np.linalg.norm(normal))


def _even_step(path: Path, frames: list[Frame], normal: Floats) -> Floats:
    """Return the step from each slice to the next. SliceThickness is not that, since slices may overlap."""
    positions = np.array([frame.position for frame in frames], float)
    gaps = np.diff(positions @ normal)
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    closest = int(gaps.argmin())
    if gaps[closest] <= _MOST_MISPLACED * usual:
        raise InputError(
            f"{path}: {frames[closest].name} and {frames[closest + 1].name} lie at the same position, as copies, "
            "echoes, times or segments do; keep one slice for each position"
        )
    span = positions[-1] - positions[0]
    misplaced = np.linalg.norm(positions - np.linspace(positions[0], positions[-1], len(frames)), axis=1)
    if misplaced.max() > _MOST_MISPLACED * usual:
        worst = int(np.linalg.norm(np.diff(positions, axis=0) - usual * normal, axis=1).argmax())
        distance = np.linalg.norm(positions[worst + 1] - positions[worst])
        raise InputError(
            f"{path}: a slice is missing or the spacing is uneven, as {frames[worst + 1].name} lies {distance:.4g} mm "
            f"from {frames[worst].name}, and others are {usual:.4g} mm apart; add the slice, or resample the series"
        )
    along = (span @ normal) * normal
    is_tilted = np.linalg.norm(span - along) > _ROUNDED_POSITION
    return np.asarray((span if is_tilted else along) / len(gaps))


def _in_numbered_order(path: Path, frames: list[Frame]) -> FileField:
    """Stack slices that state no positions, as those of a secondary capture or a cine loop do."""
    if len({frame.path for frame in frames}) > 1:
        frames.sort(key=lambda frame: int(frame.header.get("InstanceNumber") or 0))
        numbers = [int(frame.header.get("InstanceNumber") or 0) for frame in frames if not frame.index]
        if (np.diff(numbers) != 1).any():
            raise InputError(
                f"the slices of {path} state no ImagePositionPatient, and an InstanceNumber is missing or doubled, "
                "so their order is not known"
            )
    first = frames[0]
    message = "states no position for each slice, so they are stacked in the order of their numbers, and may be times"
    field = _stacked(path, frames)
    field = field.cautioned(f"{message}; name its axes with dims to confirm that", unless=("dims",))
    own_axes = replace(first, position=None, directions=None)
    return _with_geometry(path, field, own_axes, np.array([0, 0, abs(first.slice_spacing or 0)]))


def _stacked(path: Path, frames: list[Frame]) -> FileField:
    return stacked(path, [frame.name for frame in frames], lambda number: read_frame(frames[number]))


def _with_geometry(path: Path, field: FileField, first: Frame, step: Floats | None) -> FileField:
    """`step` leads from the first slice to the next, if there is one."""
    if first.spacing is None or (step is not None and not step.any()):
        return field
    directions = np.eye(3)[[1, 0]] if first.directions is None else first.directions
    steps = first.spacing.reshape(2, 1) * directions
    if step is not None:
        steps = np.vstack([step, steps])
    require_unsheared(path, steps)
    position = np.zeros(3) if first.position is None else first.position
    return in_scanner(field, steps, position, "mm", "zyx"[-len(steps) :])
