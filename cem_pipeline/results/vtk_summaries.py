"""The maps and the steady waves of one shot, as fields of a VTK export."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import xarray as xr

from cem_pipeline.model.grid import Grid
from cem_pipeline.results.solid_motion import at_nodes
from cem_pipeline.results.summaries import is_map, summary_fields
from cem_pipeline.results.vtk_fields import stored_field
from cem_pipeline.results.vtk_format import ImageField
from cem_pipeline.support.arrays import Floats, Window


def summary_image_fields(shot: xr.Dataset, grid: Grid) -> list[ImageField]:
    """If there are several frequencies, each is appended to the names of its fields."""
    fields = []
    for name in summary_fields(shot):
        if is_map(name):
            fields.append(stored_field(shot, name, grid))
            continue
        frequencies = shot.frequency.values.tolist()
        for number, frequency in enumerate(frequencies):
            label = f"{name}_{frequency:.12g}" if len(frequencies) > 1 else name
            wave = xr.Dataset({label: shot[name].isel(frequency=number)})
            if name.startswith("velocity"):
                fields.append(ImageField(label, partial(_read, at_nodes(wave, label, grid)), is_on_points=True))
            else:
                fields.append(stored_field(wave, label, grid))
    return fields


def _read(variable: xr.Variable, windows: Sequence[Window]) -> Iterator[Floats]:
    values = np.asarray(variable.compute(scheduler="synchronous").values, float)
    return (values[window] for window in windows)
