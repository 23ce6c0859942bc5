"""Drawing the transducers of a result on a picture of a field."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cem_pipeline.analysis.drawing import Plane
from cem_pipeline.model.transducers import Transducer
from cem_pipeline.results.transducer_records import Placed
from cem_pipeline.support.arrays import Floats

_STYLE: dict[str, Any] = {
    "color": "deepskyblue",
    "linewidth": 4,
    "solid_capstyle": "butt",
    "markersize": 2,
    "clip_on": False,
    "zorder": 3,
}
_MOST_FACES = 1024  # more elements are drawn as their centres


def draw_transducers(axes: Axes, plane: Plane, transducers: list[Placed]) -> None:
    """In 3D, the parts that the plane cuts. If it cuts none, the centres of the elements as seen from the side."""
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    dims = plane.grid.dims
    shown = [dims.index(plane.horizontal), dims.index(plane.vertical)]
    for number, (transducer, _, _) in enumerate(transducers):
        points = _faces_in(plane, transducer)
        is_line = bool(len(points)) and not plane.cut
        if not len(points):
            points = np.transpose([transducer.positions[axis] for axis in dims])
        label = None if number else "transducers"
        axes.plot(*points[:, shown].T, "-" if is_line else "s", label=label, **_STYLE)
    axes.set(**limits)


def _faces_in(plane: Plane, transducer: Transducer) -> Floats:
    """Points as (point, axis), with a row of NaN between elements, which breaks the line."""
    grid = plane.grid
    gap = np.full((1, len(grid.dims)), np.nan)
    if len(transducer) > _MOST_FACES or max(transducer.width) > max(grid.extent):  # as in a small crop
        return gap[:0]
    faces = (transducer._face(element, grid)[0] for element in range(len(transducer)))
    points = np.vstack([rows for face in faces for rows in (face, gap)])
    for axis, position in plane.cut.items():
        number = grid.dims.index(axis)
        points = points[np.abs(points[:, number] - position) <= grid.spacing[number] / 2]
    return points
