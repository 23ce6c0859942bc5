"""One entry point for every picture."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from cem_pipeline.model import checks
from cem_pipeline.model.elasticity import SOLID_FIELDS
from cem_pipeline.model.solid import Solid
from cem_pipeline.results.layout import require_variables, result_axes
from cem_pipeline.results.opening import ResultLike, as_dataset, reading_chunks
from cem_pipeline.results.selecting import chosen_shot, one_shot
from cem_pipeline.results.solid_motion import solid_components
from cem_pipeline.results.summaries import is_summary
from cem_pipeline.store.basis import Basis, open_basis
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.location import Location
from cem_pipeline.support.zarr_arrays import read_attributes

if TYPE_CHECKING:  # matplotlib is imported only when something is drawn
    from matplotlib.figure import Figure

_FLUID_SNAPSHOTS = ("pressure", "velocity")
_RESULT_KINDS = ("gather", "bscan", "medium", "animation", "gradient")
_GRADIENTS = tuple(f"gradient_{name}" for name in ("velocity", "density", "kappa", "rho"))
BASIS_KINDS = ("medium", "gaps", "function")
_STILL_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_ANIMATION_FORMATS = (".gif", ".mp4")


class _View(NamedTuple):
    """The arguments of `plot` that say how a result is drawn."""

    shot: int
    time: float | None
    cut: Mapping[str, float] | None
    frequency: float | None
    decibels: float
    gain: float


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
    frequency: float | None = None,
    decibels: float = 40.0,
    gain: float = 0.0,
) -> "Figure":
    """Draw a result or a basis, and save the picture if a path is given.

    Parameters
    ----------
    source : xarray.Dataset, Basis, str or os.PathLike
        A result, a gradient or a basis, or the path of one.
    path : str or os.PathLike, optional
        The file to write, in a folder that exists: .png, .pdf, .svg, .jpg or .jpeg, or for an animation .gif or .mp4.
        The last needs ffmpeg. An existing file is replaced.
    kind : str, optional
        What to draw.

        - A result has "pressure", "velocity" (its magnitude), "gather", "medium" and "animation". A name such as
          "traces_velocity_z" draws that gather. The default is "animation" for a .gif or .mp4 path, and otherwise the
          pressure if the result has snapshots, or else a map, a steady amplitude or the gather.
        - Maps and steady waves go by their names, such as "pressure_peak", "pressure_amplitude", "pressure_phase" and
          "traces_amplitude". A solid also has "velocity_amplitude", of all components together.
        - "bscan" has an envelope for each shot: of a beam's delayed and summed traces, or else of the trace nearest to
          the source, which is an element's own echo.
        - A solid has "waves" in place of "pressure": the P waves as the velocity's "divergence", beside the S waves as
          its "curl". It also has each of those alone, "displacement", and components such as "velocity_z". SH waves
          have no "waves", and their velocity's one component is the default. Voids are grey.
        - A gradient has "gradient_velocity", which is its default and is also called "gradient", "gradient_density",
          "gradient_kappa" and "gradient_rho". That of a solid has one for each field, such as "gradient_vs".
        - A basis has "medium", which is its default, "gaps" for the spectral gaps, and "function" for one basis
          function.
    reference : xarray.Dataset, str or os.PathLike, optional
        A second result or its path, to draw beside a snapshot, a gather, a map, a steady wave or a gradient.
    shot : int, default 0
        The shot to draw, by its value of the `shot` coordinate. In a selection without shot 0, the default stands for
        the first shot.
    time : float, optional
        The time of the snapshot to draw, in the run's unit of time. The default is the last snapshot.
    slice : mapping of str to float, optional
        The plane to draw of a 3D grid, as one axis and a coordinate in the grid's unit of length, such as `{"y": 0.5}`.
        The default cuts the second axis (the third, if the second is depth) at the source or the element, or else in
        the middle.
    element : mapping of str to int, optional
        For "function", the coarse element's index along each axis, counted from 0. The default is the middle element.
    mode : int, default 0
        For "function", which of the element's basis functions to draw, counted from 0.
    frequency : float, optional
        The frequency of the steady wave to draw. The default is the first.
    decibels : float, default 40.0
        How far the colours of a map, an amplitude or a B-scan reach below the largest value that it shows.
    gain : float, default 0.0
        The power of time by which a gather or a B-scan is multiplied, to bring out late arrivals.

    Returns
    -------
    matplotlib.figure.Figure
        The picture, or the last frame of an animation. It shows in a notebook, and is not registered with pyplot.
        Ticks are labelled in units such as mm and µs if the speeds are those of matter in m/s. The data on the axes
        stay in the grid's units.

    Raises
    ------
    InputError
        If the source lacks what `kind` needs, the shot, time, slice, element or mode does not exist, `path` does not
        suit the kind, or a field on a 1D grid is asked for.
    StoreError
        If a stored result or basis is damaged.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> medium = cem.Medium(1.0, grid=cem.Grid({"x": 100}, extent=1.0))
    >>> shot = cem.Shot(cem.Point({"x": 0.5}), cem.Ricker(3.0))
    >>> result = cem.assemble(medium).solve(shot, cem.Receivers({"x": [0.2, 0.3, 0.4]}), end=1.0)
    >>> figure = cem.plot(result, "gather.png", kind="gather")
    >>> figure.axes[0].get_title()
    'fine, shot 0'
    """
    target = None if path is None else _checked_target(path)
    is_animation = target is not None and target.suffix.lower() in _ANIMATION_FORMATS
    if is_animation and not kind:
        kind = "animation"
    if is_animation != (kind == "animation"):
        raise InputError("an animation, and nothing else, is saved to a .gif or .mp4 path")
    if isinstance(source, str | os.PathLike) and _holds_basis(source):
        source = open_basis(source)
    if reference is not None and (isinstance(source, Basis) or kind in ("medium", "animation", "bscan")):
        raise InputError("only a result's pressure, velocity or gather can stand beside a reference")
    if checks.finite("gain", gain) < 0:
        raise InputError(f"gain is a power of time from 0 up, not {gain:g}")
    tone = None if frequency is None else checks.positive("frequency", frequency)
    view = _View(shot, time, slice, tone, checks.positive("decibels", decibels), gain)

    if isinstance(source, Basis):
        figure = _plot_basis(source, kind, slice, element, mode)
    elif target is not None and is_animation:
        from cem_pipeline.analysis.animation import save_animation

        return save_animation(chosen_shot(as_dataset(source), shot), slice, target)
    else:
        figure = _plot_result(as_dataset(source), kind, reference, view)
    if target is not None:
        figure.savefig(target, bbox_inches="tight")
    return figure


def _checked_target(path: str | os.PathLike[str]) -> Path:
    target = Path(path)
    if target.suffix.lower() not in _STILL_FORMATS + _ANIMATION_FORMATS:
        raise InputError(f"cannot save a picture as {target}; use one of {', '.join(_STILL_FORMATS)} and .gif")
    if not target.parent.is_dir():
        raise InputError(f"the folder {target.parent} does not exist")
    return target


def _holds_basis(path: str | os.PathLike[str]) -> bool:
    attributes = read_attributes(Location.of(path)) or {}
    return attributes.get("cem_format") == "basis"


def _plot_basis(
    basis: Basis, kind: str | None, cut: Mapping[str, float] | None, element: Mapping[str, int] | None, mode: int
) -> "Figure":
    from cem_pipeline.analysis.axis_units import units_of_medium
    from cem_pipeline.analysis.drawing import choose_plane, with_voids
    from cem_pipeline.analysis.medium_plots import plot_function, plot_gaps, plot_medium
    from cem_pipeline.analysis.solid_plots import plot_solid

    kind = checks.one_of("kind of basis picture", kind or "medium", BASIS_KINDS)
    if kind == "gaps":
        return plot_gaps(basis, cut)
    if kind == "function":
        return plot_function(basis, element, mode, cut)
    medium = basis.medium
    plane = choose_plane(medium.grid, medium.boundary, units_of_medium(medium), cut)
    edges = basis._store.manifest.edges()
    if isinstance(medium, Solid):
        return plot_solid(with_voids(plane, medium.fields["density"]), medium.fields, edges, None)
    return plot_medium(plane, medium.speed, edges, None)


def _with_receivers_of(shot: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """Keep the positions of all shots, but those of only one shot's receivers, if they follow the shots."""
    towed = {name: shot[name].variable for name in result.coords if {"shot", "receiver"} == {*result[name].dims}}
    return result.assign_coords(towed).assign_attrs(receivers_of_shot=int(shot.shot)) if towed else result


def _plot_result(result: xr.Dataset, kind: str | None, reference: ResultLike | None, view: _View) -> "Figure":
    from cem_pipeline.analysis.bscan import plot_bscan
    from cem_pipeline.analysis.map_plots import plot_summary, summary_kinds
    from cem_pipeline.analysis.medium_plots import plot_medium
    from cem_pipeline.analysis.result_plots import gathers_in_time, plane_of, plot_gather, plot_gradient, plot_snapshot
    from cem_pipeline.analysis.solid_plots import plot_solid, plot_solid_snapshot, snapshot_kinds

    cut = view.cut
    is_solid = bool(solid_components(result))
    snapshots = snapshot_kinds(result) if is_solid else _FLUID_SNAPSHOTS
    gradients = tuple(f"gradient_{name}" for name in SOLID_FIELDS) if is_solid else _GRADIENTS
    gathers = tuple(name for name in gathers_in_time(result) if name.startswith("traces_"))
    summaries = summary_kinds(result)
    kind = kind or _default_kind(result, snapshots[0] if is_solid else None, summaries)
    if is_summary(kind) and kind not in summaries:
        raise InputError(f"this result has no {kind}; ask for maps or frequencies in [output]")
    checks.one_of("kind of result picture", kind, snapshots + _RESULT_KINDS + gradients + gathers + summaries)
    if view.gain and kind not in ("gather", "bscan", *gathers):
        raise InputError(f"gain belongs to a gather or a B-scan, and this picture is of the kind {kind}")
    if kind == "bscan":
        return plot_bscan(result, view.gain, view.decibels)
    if kind == "gradient":
        kind = next((name for name in gradients if is_solid and name in result), gradients[0])
    if kind.startswith("gradient"):
        results = [result] if reference is None else [result, as_dataset(reference)]
        return plot_gradient(results, kind, cut)
    ours = chosen_shot(result, view.shot)
    if kind == "medium" and is_solid:
        require_variables(result, "a picture of a solid", "density")
        fields = {name: ours[name].values for name in SOLID_FIELDS if name in ours}
        return plot_solid(plane_of(ours, cut), fields, _element_edges(result), _with_receivers_of(ours, result))
    if kind == "medium":
        require_variables(result, "a picture of the medium", "kappa", "rho")
        plane = plane_of(ours, cut)
        speed = np.sqrt(ours.kappa.values / ours.rho.values)
        return plot_medium(plane, speed, _element_edges(result), _with_receivers_of(ours, result))
    theirs = None if reference is None else one_shot(as_dataset(reference), int(ours.shot))
    if kind in summaries:
        return plot_summary([ours] if theirs is None else [ours, theirs], kind, view.frequency, view.decibels, cut)
    if kind in gathers:
        return plot_gather(ours, theirs, view.gain, kind)
    if kind == "gather":
        return plot_gather(ours, theirs, view.gain)
    if is_solid:
        return plot_solid_snapshot(ours, theirs, kind, view.time, cut)
    return plot_snapshot(ours, theirs, kind, view.time, cut)


def _element_edges(result: xr.Dataset) -> dict[str, Floats] | None:
    """Return the edges of the coarse grid that a result was solved on, or None if it had none."""
    stated = json.loads(result.attrs.get("element_edges", "{}"))
    if not stated:
        return None
    return {axis: np.array(positions) for axis, positions in stated.items()}


def _default_kind(result: xr.Dataset, of_solid: str | None, summaries: tuple[str, ...]) -> str:
    """`of_solid` is the picture of a solid's velocity, if the result is of one."""
    held = {str(name).partition("_")[0] for name in result.data_vars if not is_summary(name)}
    is_line = len(result_axes(result)) == 1
    drawable = [name for name in summaries if name.startswith("traces") or not is_line]
    if drawable and not held & {"pressure", "velocity", "displacement"} and not (is_line and "traces" in held):
        return drawable[0]
    if of_solid and held & {"velocity", "displacement"}:
        return of_solid if "velocity" in held else "displacement"
    kinds = {"pressure": "pressure", "traces": "gather", "velocity": "velocity", "gradient": "gradient"}
    for prefix, kind in kinds.items():
        if prefix in held:
            return kind
    return "medium"
