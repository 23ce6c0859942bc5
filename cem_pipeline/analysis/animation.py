"""A shot's waves over time: a fluid's pressure, or a solid's P and S waves."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr
from matplotlib.animation import FFMpegWriter, PillowWriter
from matplotlib.figure import Figure

from cem_pipeline.analysis import solid_plots
from cem_pipeline.analysis.drawing import Plane, draw_field, panels, signed_scale
from cem_pipeline.analysis.result_plots import plane_of, require_snapshots
from cem_pipeline.results.layout import require_variables
from cem_pipeline.results.solid_motion import solid_components
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError

_FRAMES_PER_SECOND = 8
_CLIP_PERCENTILE = 99.9  # so that a few extreme cells do not set the colour scale


class _Film(NamedTuple):
    """What one panel shows. `first` is the first frame over all the grid's axes, and `frames` lie in the plane."""

    first: Floats
    frames: list[Floats]
    titles: list[str]
    label: str
    scale: dict[str, Any]


def save_animation(shot: xr.Dataset, cut: Mapping[str, float] | None, path: Path) -> Figure:
    """Save one frame for each snapshot of the shot, and return the figure as it is in the last frame."""
    require_snapshots(shot)
    is_gif = path.suffix.lower() == ".gif"
    is_mp4 = path.suffix.lower() == ".mp4"
    if not is_gif and not (is_mp4 and FFMpegWriter.isAvailable()):
        raise InputError("an animation is saved as .gif, or as .mp4 if ffmpeg is installed")
    plane = plane_of(shot, cut)
    films = _of_solid(shot, plane) if solid_components(shot) else [_of_pressure(shot, plane)]
    figure, axes = panels(len(films), plane.aspect)
    images = []
    for film, panel in zip(films, axes, strict=True):
        images.append(draw_field(panel, plane, film.first, film.titles[0], film.label, film.scale))
    writer_class = PillowWriter if is_gif else FFMpegWriter
    writer = writer_class(fps=_FRAMES_PER_SECOND)
    with writer.saving(figure, path, dpi=100):
        for number in range(shot.sizes["time"]):
            for film, panel, image in zip(films, axes, images, strict=True):
                image.set_array(film.frames[number])
                panel.set_title(film.titles[number] + plane.label)
            writer.grab_frame()
    return figure


def _of_pressure(shot: xr.Dataset, plane: Plane) -> _Film:
    require_variables(shot, "a picture of the pressure", "pressure")
    frames = [plane.take(snapshot.values) for snapshot in shot.pressure]
    titles = [f"pressure, {plane.units.moment(time)}" for time in shot.time.values]
    scale = signed_scale(*_later(frames), percentile=_CLIP_PERCENTILE)
    return _Film(shot.pressure[0].values, frames, titles, "pressure", scale)


def _of_solid(shot: xr.Dataset, plane: Plane) -> list[_Film]:
    values: dict[str, list[Floats]] = {
        name: [] for name in solid_plots.quantities_of(solid_plots.snapshot_kinds(shot)[0])
    }
    in_time = shot.drop_dims(["trace_time", "frequency"], errors="ignore")
    for number in range(shot.sizes["time"]):
        snapshot = in_time.isel(time=number).compute(scheduler="synchronous")
        for quantity, fields in values.items():
            fields.append(solid_plots.on_cells(snapshot, quantity))
    scales = solid_plots.colour_scales({quantity: _later(fields) for quantity, fields in values.items()})
    films = []
    for quantity, fields in values.items():
        titles = [solid_plots.title_of(quantity, plane.units.moment(time)) for time in shot.time.values]
        frames = [plane.take(field) for field in fields]
        films.append(_Film(fields[0], frames, titles, solid_plots.label_of(quantity), scales[quantity]))
    return films


def _later(frames: list[Floats]) -> list[Floats]:
    """The frames that set the colour scale. The early ones hold only the peak at the source."""
    return frames[len(frames) // 4 :]
