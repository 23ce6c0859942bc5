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
_CLIP_PERCENTILE = 99.9  # so that a few extreme cells do not set the colour scale


def save_animation(shot: xr.Dataset, cut: Mapping[str, float] | None, path: Path) -> Figure:
    """Save one frame for each snapshot of the shot, and return the figure as it is in the last frame."""
    require_snapshots(shot)
    is_gif = path.suffix.lower() == ".gif"
    is_mp4 = path.suffix.lower() == ".mp4"
    if not is_gif and not (is_mp4 and FFMpegWriter.isAvailable()):
        raise InputError("an animation is saved as .gif, or as .mp4 if ffmpeg is installed")
    plane = plane_of(shot, cut)
    count = shot.sizes["time"]
    frames = [plane.take(shot.pressure.isel(time=i).values) for i in range(count)]
    figure, (axes,) = panels(1, plane.aspect)
    later_frames = frames[count // 4 :]  # the early ones hold only the peak at the source
    scale = signed_scale(*later_frames, percentile=_CLIP_PERCENTILE)
    image = draw_field(axes, plane, shot.pressure.isel(time=0).values, "pressure", "pressure", scale)
    writer_class = PillowWriter if is_gif else FFMpegWriter
    writer = writer_class(fps=_FRAMES_PER_SECOND)
    with writer.saving(figure, path, dpi=100):
        for time, frame in zip(shot.time.values, frames, strict=True):
            image.set_array(frame)
            axes.set_title(f"pressure, t = {time:g}{plane.label}")
            writer.grab_frame()
    return figure
