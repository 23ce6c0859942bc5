"""One entry point for exporting workflows, stores and results to ParaView."""

import os
from pathlib import Path

import xarray as xr

from cem_pipeline.model.medium import Medium
from cem_pipeline.model.solid import Solid
from cem_pipeline.results.layout import result_grid
from cem_pipeline.results.opening import ResultLike, as_dataset, reading_chunks
from cem_pipeline.results.selecting import chosen_shot
from cem_pipeline.results.vtk_files import check_vtk_target, export_medium, export_snapshots, is_series
from cem_pipeline.store.basis import Basis, open_basis
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.location import Location
from cem_pipeline.support.zarr_arrays import read_attributes
from cem_pipeline.workflow.workflow import Workflow, load_workflow


@reading_chunks()
def export_vtk(
    source: ResultLike | Medium | Basis | Workflow,
    path: str | os.PathLike[str],
    *,
    shot: int = 0,
    overwrite: bool = False,
) -> None:
    """Write a medium, or the snapshots of a shot, as VTK image data for ParaView.

    All fields are in double precision, and a fluid's are cell data. Axes named x, y and z (or depth) lie along VTK's
    X, Y and Z, in whatever order the grid has them. Other axes take the free places, from the last axis backwards.

    A solid's medium has its own fields, such as `vs` and `density`. Its snapshots have `velocity` and `displacement` as
    point data, and the velocity's `divergence` and `curl` as cell data. Its voids are marked as hidden cells.

    Parameters
    ----------
    source : xarray.Dataset, Medium, Basis, Workflow, str or os.PathLike
        What to export, or the path of a result, a basis store or a workflow file that ends in .toml.
    path : str or os.PathLike
        The file to write, in a folder that exists. A name that ends in .vti gets the medium: `velocity`, `density`,
        `kappa` and `rho`, and a result's `quality` and gradients if it has them, and one shot's maps and steady waves.
        NAME.pvd gets a result's snapshots: `pressure`, and the particle `velocity` as a vector. It lists a .vti file
        for each time, in the folder NAME.frames.
    shot : int, default 0
        The number of the shot whose snapshots, maps or steady waves are written.
    overwrite : bool, default False
        Whether to replace an earlier export at `path`. Any other file is never replaced.

    Raises
    ------
    InputError
        If `path` is taken, the source lacks the fields or the shot, or the disk is too small.
    StoreError
        If a store or a stored result is damaged, or the files cannot be written.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> medium = cem.Medium(1.0, grid=cem.Grid({"x": 100}, extent=1.0))
    >>> cem.export_vtk(medium, "medium.vti")
    >>> shot = cem.Shot(cem.Point({"x": 0.5}), cem.Ricker(3.0))
    >>> result = cem.assemble(medium).solve(shot, end=1.0, snapshots=[0.5, 1.0])
    >>> cem.export_vtk(result, "wave.pvd")
    >>> import os
    >>> sorted(os.listdir("wave.frames"))
    ['snapshot_000000.vti', 'snapshot_000001.vti']
    """
    target = Path(path)
    check_vtk_target(target, overwrite)
    opened = _opened(source)
    if isinstance(opened, xr.Dataset):
        result = chosen_shot(opened, shot)
        if is_series(target):
            export_snapshots(result, target)
        else:
            export_medium(result, result_grid(result), target)
        return
    if is_series(target):
        raise InputError("only a result has snapshots for a .pvd file; a medium goes to a .vti file")
    medium = opened if isinstance(opened, Medium) else opened.medium
    fields = medium.fields if isinstance(medium, Solid) else {"kappa": medium.kappa, "rho": medium.rho}
    dataset = xr.Dataset({name: (medium.grid.dims, values) for name, values in fields.items()})
    export_medium(dataset, medium.grid, target)


def _opened(source: ResultLike | Medium | Basis | Workflow) -> xr.Dataset | Medium | Basis | Workflow:
    if isinstance(source, Medium | Basis | Workflow):
        return source
    if isinstance(source, xr.Dataset):
        return as_dataset(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a result, a medium, a basis or a workflow can be exported, not {type(source).__name__}")
    if os.fspath(source).lower().endswith(".toml"):
        return load_workflow(source)
    attributes = read_attributes(Location.of(source)) or {}
    return open_basis(source) if attributes.get("cem_format") == "basis" else as_dataset(source)
