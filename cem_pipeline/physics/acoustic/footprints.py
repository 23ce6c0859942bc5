"""Sources, initial data and pressure receivers, as loads on the cells and faces of the padded grid."""

from collections.abc import Sequence

import numpy as np

from cem_pipeline.model.domain import Domain
from cem_pipeline.model.firing import one_element
from cem_pipeline.model.positions import Footprint, multilinear, points_inside
from cem_pipeline.model.receivers import Receivers
from cem_pipeline.model.shapes import Shape
from cem_pipeline.model.shot import Shot, initial_pressure, initial_velocity
from cem_pipeline.support.arrays import Floats


def receiver_footprints(receivers: Receivers, domain: Domain) -> list[Footprint]:
    if receivers.transducer:
        return shape_footprints([one_element(receivers.transducer, i) for i in range(len(receivers))], domain)
    points = points_inside("a receiver", receivers.at, domain.medium.grid)
    return [padded(multilinear(point, domain.medium), domain) for point in points]


def shape_footprints(shapes: Sequence[Shape], domain: Domain) -> list[Footprint]:
    return [padded(shape._footprint(domain.medium), domain) for shape in shapes]


def initial_pressure_footprint(shot: Shot, domain: Domain) -> Footprint | None:
    """∫ρ p⁰ over each cell."""
    medium = domain.medium
    pressure = initial_pressure(shot, medium.grid)
    if pressure is None:
        return None
    return padded(Footprint((0,) * pressure.ndim, medium.grid.cell_volume * medium.rho * pressure), domain)


def padded_initial_velocity(shot: Shot, domain: Domain) -> list[Floats] | None:
    """v⁰ on the faces of each axis."""
    components = initial_velocity(shot, domain.medium.grid)
    return None if components is None else [np.pad(component, domain.padding) for component in components]


def padded(footprint: Footprint, domain: Domain) -> Footprint:
    """A footprint on the user's grid, moved to the padded one."""
    start = tuple(cell + low for cell, (low, _) in zip(footprint.start, domain.padding, strict=True))
    return Footprint(start, footprint.values)
