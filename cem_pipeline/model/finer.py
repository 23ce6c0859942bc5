"""The same medium and survey on cells of half the size."""

import copy
from dataclasses import replace

import numpy as np

from cem_pipeline.model.grid import Grid, on_cells, refined
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.shapes import Field, Shape
from cem_pipeline.model.shot import Shot, initial_motion, initial_pressure, initial_velocity
from cem_pipeline.model.solid import Solid, solid_with
from cem_pipeline.model.survey import Survey
from cem_pipeline.support.arrays import Floats


def finer_medium(medium: Medium) -> Medium:
    """Each cell's parts keep its material."""
    finer = refined(medium.grid, 2)
    if isinstance(medium, Solid):
        return solid_with({name: _repeated(values) for name, values in medium.fields.items()}, finer, medium.boundary)
    return Medium(
        _repeated(medium.kappa), _repeated(medium.rho), grid=finer, boundary=medium.boundary, mass=medium.mass
    )


def finer_survey(survey: Survey, medium: Medium) -> Survey:
    """`medium` is the one before halving."""
    axes = len(medium.grid.dims)
    losses = survey.losses and survey.losses.regridded(lambda values: _repeated(values, axes))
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
        finer.initial_pressure = _sloped(pressure)
    if isinstance(medium, Solid):
        motion = initial_motion(shot, medium)
        if motion is not None:
            finer.initial_velocity = {name: _sloped(motion[..., i], 0, 1) for i, name in enumerate(medium.components)}
        return finer
    velocity = initial_velocity(shot, grid)
    if velocity is not None:
        finer.initial_velocity = {name: _sloped(velocity[axis], axis) for axis, name in enumerate(grid.dims)}
    return finer


def _finer_shape(shape: Shape, grid: Grid) -> Shape:
    if not isinstance(shape, Field):
        return shape
    finer = copy.copy(shape)
    finer.values = _sloped(on_cells("the source field", shape.values, grid))
    return finer


def _repeated(values: Floats, axes: int = 3) -> Floats:
    """Along the last `axes` axes, as far as it has them."""
    for axis in range(max(values.ndim - axes, 0), values.ndim):
        values = values.repeat(2, axis)
    return values


def _sloped(values: Floats, *face_axes: int) -> Floats:
    """Each cell keeps its mean and gains its slope, since steps would send out waves of their own."""
    for axis in range(values.ndim):
        coarse = np.moveaxis(values, axis, 0)
        fine = coarse.repeat(2, axis=0)
        if axis in face_axes:
            fine = (fine[:-1] + fine[1:]) / 2
        elif len(coarse) > 1:
            quarter = np.gradient(coarse, axis=0) / 4
            fine[::2] -= quarter
            fine[1::2] += quarter
        values = np.moveaxis(fine, 0, axis)
    return values
