"""One entry point for every picture."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from cem_pipeline.model import checks
from cem_pipeline.results.layout import require_variables
from cem_pipeline.results.opening import ResultLike, as_dataset, reading_chunks
from cem_pipeline.store.basis import Basis, open_basis
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.location import Location
from cem_pipeline.support.zarr_arrays import read_attributes

if TYPE_CHECKING:  # matplotlib is imported only when something is drawn
    from matplotlib.figure import Figure

RESULT_KINDS = ("pressure", "velocity", "gather", "medium", "animation", "gradient")
_GRADIENTS = tuple(f"gradient_{name}" for name in ("velocity", "density", "kappa", "rho"))
BASIS_KINDS = ("medium", "gaps", "function")
_STILL_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


@reading_chunks()
def plot(
    source: ResultLike | Basis,
    path: str | os.PathLike[str] | None = None,
    *,
    kind: str | None = None,
    reference: ResultLike | None = None,
    shot: int = 0,
    time: float | None = None,
    slice: Mapping[str, float] | None = None,
    element: Mapping[str, int] | None = None,
    mode: int = 0,
) -> "Figure":
    """Draw a result or a basis, and save the picture if `path` is given.

    A result has the kinds "pressure", "velocity", "gather", "medium" and "animation"; the first three can
    stand beside a `reference`. A name such as "traces_velocity_z" draws that gather.
    A basis has "medium", "gaps" and "function", for an `element` and a `mode`.
    A gradient has "gradient_velocity", which is its default, "gradient_density", "gradient_kappa" and "gradient_rho".
    `slice` fixes one axis of a three-dimensional grid, as in {"y": 0.5}.
    """
    target = None if path is None else Path(path)
    moving = target is not None and target.suffix.lower() in (".gif", ".mp4")
    if target is not None and not (moving or target.suffix.lower() in _STILL_FORMATS):
        raise InputError(f"cannot save a picture as {target}; use one of {', '.join(_STILL_FORMATS)} and .gif")
    if target is not None and not target.parent.is_dir():
        raise InputError(f"the folder {target.parent} does not exist")
    kind = kind or ("animation" if moving else None)
    if moving != (kind == "animation"):
        raise InputError("an animation, and nothing else, is saved to a .gif or .mp4 path")
    if (
        isinstance(source, str | os.PathLike)
        and (read_attributes(Location.of(source)) or {}).get("cem_format") == "basis"
    ):
        source = open_basis(source)
    if reference is not None and (isinstance(source, Basis) or kind in ("medium", "animation")):
        raise InputError("only a result's pressure, velocity or gather can stand beside a reference")

    if isinstance(source, Basis):
        figure = _plot_basis(
            source, checks.one_of("kind of basis picture", kind or "medium", BASIS_KINDS), slice, element, mode
        )
    elif target is not None and moving:
        from cem_pipeline.analysis.animation import save_animation

        return save_animation(_chosen_shot(as_dataset(source), shot), slice, target)
    else:
        figure = _plot_result(as_dataset(source), kind, reference, shot, time, slice)
    if target is not None:
        figure.savefig(target, bbox_inches="tight")
    return figure


def _plot_basis(
    basis: Basis, kind: str, cut: Mapping[str, float] | None, element: Mapping[str, int] | None, mode: int
) -> "Figure":
    from cem_pipeline.analysis.drawing import choose_plane
    from cem_pipeline.analysis.medium_plots import plot_function, plot_gaps, plot_medium

    if kind == "gaps":
        return plot_gaps(basis, cut)
    if kind == "function":
        return plot_function(basis, element, mode, cut)
    medium = basis.medium
    return plot_medium(
        choose_plane(medium.grid, medium.boundary, cut), medium.speed, basis._store.manifest.edges(), None
    )


def _plot_result(
    result: xr.Dataset,
    kind: str | None,
    reference: ResultLike | None,
    shot: int,
    time: float | None,
    cut: Mapping[str, float] | None,
) -> "Figure":
    from cem_pipeline.analysis.medium_plots import plot_medium
    from cem_pipeline.analysis.result_plots import plane_of, plot_gather, plot_gradient, plot_snapshot

    gathers = tuple(str(name) for name in result.data_vars if str(name).startswith("traces_"))
    kind = checks.one_of("kind of result picture", kind or _default_kind(result), RESULT_KINDS + _GRADIENTS + gathers)
    if kind.startswith("gradient"):
        results = [result] if reference is None else [result, as_dataset(reference)]
        return plot_gradient(results, _GRADIENTS[0] if kind == "gradient" else kind, cut)
    ours = _chosen_shot(result, shot)
    if kind == "medium":
        require_variables(result, "a picture of the medium", "kappa", "rho")
        stated = json.loads(result.attrs.get("element_edges", "{}"))
        edges = {axis: np.array(positions) for axis, positions in stated.items()} or None
        return plot_medium(plane_of(ours, cut), np.sqrt(ours.kappa.values / ours.rho.values), edges, result)
    theirs = None if reference is None else _one_shot(as_dataset(reference), int(ours.shot))
    if kind in gathers:
        return plot_gather(ours, theirs, kind)
    return plot_gather(ours, theirs) if kind == "gather" else plot_snapshot(ours, theirs, kind, time, cut)


def _default_kind(result: xr.Dataset) -> str:
    held = {str(name).partition("_")[0] for name in result.data_vars}
    kinds = {"pressure": "pressure", "traces": "gather", "velocity": "velocity", "gradient": "gradient"}
    return next((kind for name, kind in kinds.items() if name in held), "medium")


def _chosen_shot(result: xr.Dataset, shot: int) -> xr.Dataset:
    """The default of 0 also stands for the first shot of a selection."""
    if "shot" not in result.dims:
        return result
    return result.isel(shot=0) if shot == 0 and 0 not in result.shot.values else _one_shot(result, shot)


def _one_shot(result: xr.Dataset, shot: int) -> xr.Dataset:
    """By its number, which a selection keeps."""
    numbers = result.shot.values.tolist()
    if shot not in numbers:
        raise InputError(f"there is no shot {shot}; the result has {len(numbers)}, from {numbers[0]} to {numbers[-1]}")
    return result.isel(shot=numbers.index(shot))
