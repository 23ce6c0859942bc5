"""Sources, initial data and receivers, as loads on the nodes of the padded grid.

A footprint's last axis is the component.
A force f loads a node with ∫ f · φ, and a moment tensor M with ∫ M : ∇φ, where φ is the node's hat.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from cem_pipeline.model.domain import Domain
from cem_pipeline.model.elasticity import extreme_moduli
from cem_pipeline.model.firing import Firing
from cem_pipeline.model.positions import Footprint, separable
from cem_pipeline.model.shapes import Point, Shape
from cem_pipeline.model.shot import Shot, initial_motion
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.solid_sources import contact, place_in_cells, solid_cell, strengths
from cem_pipeline.physics.elastic.cells import CORNERS, Cells, corner_weights, on_corners, on_nodes
from cem_pipeline.support.arrays import Floats

_SIMILAR = 1.5  # the largest contrast of stiffness across which a strain is interpolated


def shape_footprint(shape: Shape, domain: Domain) -> Footprint:
    solid = cast(Solid, domain.medium)
    if isinstance(shape, Firing):
        return _of_element(shape, domain)
    force, moment = strengths(shape, solid)
    if not isinstance(shape, Point):
        on_cells = shape._footprint(solid)
        amounts = on_cells.values * (solid.fields["density"][on_cells.window] > 0)
        start = np.add(on_cells.start, [low for low, _ in domain.padding])
        return _of_cells(Footprint(tuple(start.tolist()), amounts), force, moment, domain)
    point = shape._centre(solid.grid)
    if shape.moment:
        return point_moment(point, shape.amplitude * moment, domain)
    return point_force(point, shape.amplitude * force, domain)


def point_force(point: Sequence[float], force: Floats, domain: Domain) -> Footprint:
    """It also reads the motion along `force`. In a void it is zero."""
    cell = solid_cell(point, cast(Solid, domain.medium))
    if cell is None:
        return Footprint((0, 0, 0), np.zeros((1, 1, len(force))))
    axes = zip(place_in_cells(point, domain.medium), cell, domain.padding, strict=True)
    factors = [(i + low, np.array([i + 1 - place, place - i])) for place, i, (low, _) in axes]
    return separable([*factors, (0, force)], 1.0)


def point_moment(point: Sequence[float], moment: Floats, domain: Domain) -> Footprint:
    """It also reads moment : ∇u. In a void it is zero."""
    nothing = np.zeros(moment.shape[1])
    cell = solid_cell(point, cast(Solid, domain.medium))
    if cell is None:
        return point_force(point, nothing, domain)
    offsets = np.subtract(place_in_cells(point, domain.medium), cell) - 0.5
    padded = [i + low for i, (low, _) in zip(cell, domain.padding, strict=True)]
    return _of_cells(_strain_weights(padded, offsets, domain), nothing, moment, domain)


def initial_momentum(shot: Shot, domain: Domain) -> Footprint | None:
    """M v⁰."""
    solid = cast(Solid, domain.medium)
    velocity = initial_motion(shot, solid)
    if velocity is None:
        return None
    by_corner = Cells.of(solid.fields, solid.grid).mass() @ on_corners(velocity[..., None])
    return Footprint((*(low for low, _ in domain.padding), 0), on_nodes(by_corner)[..., 0])


def _of_element(firing: Firing, domain: Domain) -> Footprint:
    """The hats of each point's cell are continued to the point, so a face keeps its place on a staircase."""
    solid = cast(Solid, domain.medium)
    places, shares, cells = contact(firing.transducer, firing.elements[0], solid)
    start = cells.min(axis=0)
    weights = np.zeros(cells.max(axis=0) - start + 2)
    for corner in CORNERS:
        hats = np.where(corner, places - cells, 1 - places + cells).prod(axis=1)
        np.add.at(weights, tuple((cells - start + corner).T), firing.amplitude * shares * hats)
    force = [firing.transducer.facing.get(axis, 1.0) for axis in solid.components]
    return Footprint((*(start + [low for low, _ in domain.padding]).tolist(), 0), np.multiply.outer(weights, force))


def _of_cells(amounts: Footprint, force: Floats, moment: Floats, domain: Domain) -> Footprint:
    """The loads of a force and a moment, of which each cell has some amount."""
    by_corner = corner_weights(domain.spacing)[:3].T @ np.vstack([force, moment])
    return Footprint((*amounts.start, 0), on_nodes(np.multiply.outer(amounts.values, by_corner.ravel())))


def _strain_weights(cell: Sequence[int], offsets: Floats, domain: Domain) -> Footprint:
    """The weights of the cells' centres, for a point at `offsets` from that of its own cell.

    A strain jumps at an interface and ends at a surface, so there it is extrapolated from the point's own side.
    """
    window = tuple(slice(max(i - 1, 0), min(i + 2, cells)) for i, cells in zip(cell, domain.shape, strict=True))
    margins = [(1 - (i - along.start), 2 - (along.stop - i)) for i, along in zip(cell, window, strict=True)]
    moduli = np.pad(extreme_moduli(domain.fields(window))[1], margins)
    is_similar = (moduli * _SIMILAR > moduli[1, 1]) & (moduli < _SIMILAR * moduli[1, 1])
    changes = np.zeros((2, 3))
    for change, offset, neighbours in zip(changes, offsets, (is_similar[:, 1], is_similar[1]), strict=True):
        nearer = 1 if offset >= 0 else -1
        side = next((side for side in (nearer, -nearer) if neighbours[1 + side]), 0)
        change[1 + side] += side * offset
        change[1] -= side * offset
    own = np.array([0.0, 1.0, 0.0])
    weights = np.outer(own + changes[0], own + changes[1])
    if weights[~is_similar].any():  # the cell across the corner is of another material
        weights -= np.outer(*changes)
    kept = tuple(slice(low, 3 - high) for low, high in margins)
    return Footprint(tuple(along.start for along in window), weights[kept])
