"""The same medium and survey on cells of half the size, or of a smaller part."""

import copy
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from cem_pipeline.model.grid import Grid, make_grid, on_cells
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.shapes import Field, Shape
from cem_pipeline.model.shot import Shot, initial_motion, initial_pressure, initial_velocity
from cem_pipeline.model.solid import Solid, solid_with
from cem_pipeline.model.survey import Survey
from cem_pipeline.model.volume import Volume
from cem_pipeline.support.arrays import Floats


def finer_medium(medium: Medium, parts: int = 2) -> Medium:
    """Each cell's parts keep its material. A fluid that stays on disk is not loaded."""
    if parts == 1:
        return medium
    grid = medium.grid
    shape = [parts * cells for cells in grid.shape]
    finer = make_grid(grid.dims, shape, [step / parts for step in grid.spacing], grid.origin)
    if isinstance(medium, Solid):
        fields = {name: split(values, parts) for name, values in medium.fields.items()}
        return solid_with(fields, finer, medium.boundary)
    coefficients = medium._coefficients
    kappa, rho = (_split_volume(each, parts).held_if_small() for each in (coefficients.kappa, coefficients.rho))
    return Medium(kappa, rho, grid=finer, boundary=medium.boundary, mass=medium.mass)


def split(values: Floats, parts: int, axes: int = 3) -> Floats:
    """Each cell's parts keep its value, along the last `axes` axes as far as it has them."""
    return _split_volume(Volume.of(values), parts, axes).whole() if values.ndim else values


def _split_volume(values: Volume, parts: int, axes: int = 3) -> Volume:
    first = len(values.shape) - axes
    counts = enumerate(values.shape)
    return values.resampled([np.arange(cells).repeat(parts if axis >= first else 1) for axis, cells in counts])


def finer_survey(survey: Survey, medium: Medium) -> Survey:
    """`medium` is the one before halving."""
    axes = len(medium.grid.dims)
    losses = survey.losses and survey.losses.regridded(lambda values: split(values, 2, axes))
    return replace(survey, shots=[_finer_shot(shot, medium) for shot in survey.shots], losses=losses)


def coarsened(values: Floats, axes: int) -> Floats:
    """The mean of the parts of each cell, in the last `axes` axes."""
    for axis in range(-axes, 0):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], 2), axis) / 2
    return values


def _finer_shot(shot: Shot, medium: Medium) -> Shot:
    grid = medium.grid
    finer = copy.copy(shot)
    finer.shape = tuple(_finer_shape(shape, grid) for shape in shot.shape)
    pressure = initial_pressure(shot, grid)
    if pressure is not None:
        finer.initial_pressure = sloped(pressure)
    if isinstance(medium, Solid):
        motion = initial_motion(shot, medium)
        if motion is not None:
            finer.initial_velocity = {
                name: sloped(motion[..., i], 2, (0, 1)) for i, name in enumerate(medium.components)
            }
        return finer
    velocity = initial_velocity(shot, grid)
    if velocity is not None:
        finer.initial_velocity = {name: sloped(velocity[axis], 2, [axis]) for axis, name in enumerate(grid.dims)}
    return finer


def _finer_shape(shape: Shape, grid: Grid) -> Shape:
    if not isinstance(shape, Field):
        return shape
    finer = copy.copy(shape)
    finer.values = sloped(on_cells("the source field", shape.values, grid))
    return finer


def sloped(values: Floats, parts: int = 2, face_axes: Collection[int] = ()) -> Floats:
    """Each cell keeps its mean and gains its slope, since steps would send out waves of their own."""
    for axis in range(values.ndim if parts > 1 else 0):
        coarse = np.moveaxis(values, axis, -1)
        if axis in face_axes:
            lines = coarse[..., :-1, None] + np.diff(coarse)[..., None] * np.arange(parts) / parts
            fine = np.append(lines.reshape(*coarse.shape[:-1], -1), coarse[..., -1:], axis=-1)
        else:
            slopes = np.gradient(coarse, axis=-1) if coarse.shape[-1] > 1 else np.zeros_like(coarse)
            lines = coarse[..., None] + slopes[..., None] * ((np.arange(parts) + 0.5) / parts - 0.5)
            fine = lines.reshape(*coarse.shape[:-1], -1)
        values = np.moveaxis(fine, -1, axis)
    return values
