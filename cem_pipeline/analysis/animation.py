"""A shot's pressure over time."""

from collections.abc import Mapping
from pathlib import Path

import xarray as xr
from matplotlib.animation import FFMpegWriter, PillowWriter
from matplotlib.figure import Figure

from cem_pipeline.analysis.drawing import draw_field, panels, signed_scale
from cem_pipeline.analysis.result_plots import plane_of, require_snapshots
from cem_pipeline.support.errors import InputError

_FRAMES_PER_SECOND = 8


def save_animation(shot: xr.Dataset, cut: Mapping[str, float] | None, path: Path) -> Figure:
    """Returns the figure as it is in the last frame."""
    require_snapshots(shot)
    is_gif = path.suffix.lower() == ".gif"
    if not is_gif and not (path.suffix.lower() == ".mp4" and FFMpegWriter.isAvailable()):
        raise InputError("an animation is saved as .gif, or as .mp4 if ffmpeg is installed")
    plane, count = plane_of(shot, cut), shot.sizes["time"]
    frames = [plane.take(shot.pressure.isel(time=i).values) for i in range(count)]
    figure, (axes,) = panels(1, plane.aspect)
    scale = signed_scale(*frames[count // 4 :], percentile=99.9)  # early frames hold only the peak at the source
    image = draw_field(axes, plane, shot.pressure.isel(time=0).values, "pressure", "pressure", scale)
    writer = (PillowWriter if is_gif else FFMpegWriter)(fps=_FRAMES_PER_SECOND)
    with writer.saving(figure, path, dpi=100):
        for time, frame in zip(shot.time.values, frames, strict=True):
            image.set_array(frame)
            axes.set_title(f"pressure, t = {time:g}{plane.label}")
            writer.grab_frame()
    return figure
