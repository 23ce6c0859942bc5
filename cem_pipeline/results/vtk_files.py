"""Putting a VTK export in place: whole or not at all, and never over a file that is not ours."""

import shutil
from pathlib import Path

import xarray as xr

from cem_pipeline.model.grid import Grid
from cem_pipeline.results.layout import result_grid
from cem_pipeline.results.solid_motion import solid_components
from cem_pipeline.results.vtk_fields import medium_fields, snapshot_fields
from cem_pipeline.results.vtk_format import ImageField, is_our_vtk_file, write_collection, write_image
from cem_pipeline.results.vtk_solids import solid_medium_fields, solid_snapshot_fields
from cem_pipeline.results.vtk_summaries import summary_image_fields
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import require_disk
from cem_pipeline.support.location import Location, leftover_name
from cem_pipeline.support.progress import progress


def is_series(target: Path) -> bool:
    return target.suffix.lower() == ".pvd"


def check_vtk_target(target: Path, overwrite: bool) -> None:
    if target.suffix.lower() not in (".vti", ".pvd") or not target.parent.is_dir():
        raise InputError(f"{target} must end in .vti or .pvd, and lie in a folder that exists")
    is_ours = {target: is_our_vtk_file(target)}
    if is_series(target):
        if not target.name.isprintable():
            raise InputError(f"a .pvd file cannot refer to the name {target.name!r}; use printable characters")
        folder = _frames_folder(target)
        is_ours[folder] = _holds_only_frames(folder)
    taken = [path for path in is_ours if path.exists() or path.is_symlink()]
    for path in taken:
        if not is_ours[path]:
            raise InputError(f"{path} is not an export of ours, and is left as it is; choose another path")
    if taken and not overwrite:
        raise InputError(f"{taken[0]} already exists; replace it with --overwrite")


def export_medium(dataset: xr.Dataset, grid: Grid, target: Path) -> None:
    is_solid = "vs" in dataset or "c11" in dataset or "waves" in dataset.attrs
    fields = solid_medium_fields(dataset, grid) if is_solid else medium_fields(dataset, grid)
    fields += summary_image_fields(dataset, grid)
    _require_room(target, grid, fields, 1)
    draft = target.with_name(leftover_name())
    try:
        with Location.of(target).writing():
            write_image(draft, grid, fields)
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def export_snapshots(shot: xr.Dataset, target: Path) -> None:
    """Write an image for each time of one shot into a folder beside `target`, and list them in `target`."""
    if not shot.sizes.get("time"):
        raise InputError(
            "this result has no snapshots; list some under [time], or export its other fields to a .vti file"
        )
    grid = result_grid(shot)
    times = [float(time) for time in shot.time.values]
    fields_of = solid_snapshot_fields if solid_components(shot) else snapshot_fields
    _require_room(target, grid, fields_of(shot.isel(time=0), grid), len(times))
    names = [f"snapshot_{number:06}.vti" for number in range(len(times))]
    folder = _frames_folder(target)
    draft_folder = target.with_name(leftover_name())
    draft = target.with_name(leftover_name())
    try:
        with Location.of(target).writing(), progress("Exporting", len(times)) as advance:
            draft_folder.mkdir()
            for number, name in enumerate(names):
                write_image(draft_folder / name, grid, fields_of(shot.isel(time=number), grid), times[number])
                advance(1)
            write_collection(draft, times, [f"{folder.name}/{name}" for name in names])
            # The old list goes first and the new one comes last, so that a list never names another export's images.
            target.unlink(missing_ok=True)
            if folder.exists():
                shutil.rmtree(folder)
            draft_folder.replace(folder)
            draft.replace(target)
    finally:
        shutil.rmtree(draft_folder, ignore_errors=True)
        draft.unlink(missing_ok=True)


def _frames_folder(target: Path) -> Path:
    return target.with_suffix(".frames")


def _holds_only_frames(folder: Path) -> bool:
    if folder.is_symlink() or not folder.is_dir():
        return False
    names = Location.of(folder).entries()
    return all(name.startswith("snapshot_") and is_our_vtk_file(folder / name) for name in names)


def _require_room(target: Path, grid: Grid, fields: list[ImageField], images: int) -> None:
    need = images * sum(field.byte_count(grid) for field in fields)
    require_disk(f"the export to {target}", need, Location.of(target.parent).free_space())
