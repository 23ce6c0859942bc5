"""The channels of a fluid's receivers.

A pressure is a weighted sum of cells, and a velocity one of faces. A face's velocity is A⁻¹Bᵀ∫p dt, which reads the
pressure along its own grid line.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cem_pipeline.model.domain import Domain
from cem_pipeline.model.positions import Footprint, multilinear
from cem_pipeline.model.receivers import Receivers
from cem_pipeline.model.resolution import Edges
from cem_pipeline.model.shot import Shot
from cem_pipeline.physics.acoustic.faces import CELL_MASS
from cem_pipeline.physics.acoustic.footprints import padded, padded_initial_velocity, receiver_footprints
from cem_pipeline.physics.acoustic.velocity_points import velocity_weights
from cem_pipeline.physics.channels import Channels, integral
from cem_pipeline.support.arrays import Floats, Index

_REACH = 12  # cells, over which the inverse of a mass falls by 1e-7
_ACROSS_A_JUMP = np.array([-1, 4, 0, 4, -1]) / 6  # the cubic through two faces on each side
_SMOOTH = 1.2  # the largest contrast that the cubic may span
_CELL = -1  # in place of the axis of a face


class Channel(NamedTuple):
    axis: int  # of a face, or −1 for a cell
    place: Index  # on the padded grid


@dataclass(frozen=True)
class FluidChannels(Channels[Channel]):
    jumps: Edges | None  # the faces across which the pressure is continuous only on average

    def fixed(self, receivers: Receivers) -> list[Footprint]:
        return receiver_footprints(receivers, self.domain)

    def footprint(self, channel: Channel) -> Footprint:
        return channel_footprint(channel, self.domain, self.jumps)

    def _weights(self, point: list[float], quantity: str) -> dict[Channel, float]:
        dims = self.domain.medium.grid.dims
        axis = _CELL if quantity == "pressure" else dims.index(quantity.removeprefix("velocity_"))
        return _point_weights(point, axis, self.domain)

    def _steady_factor(self, channel: Channel, s: complex) -> complex:
        return 1.0 if channel.axis == _CELL else 1 / s

    def _complete(self, shot: Shot, channels: Sequence[Channel], readings: Floats, times: Floats) -> None:
        faces = [number for number, channel in enumerate(channels) if channel.axis != _CELL]
        if faces:
            start = _initial_flow(shot, [channels[number] for number in faces], self.domain)
            readings[faces] = start[:, None] + integral(readings[faces], times)


def channel_footprint(channel: Channel, domain: Domain, jumps: Edges | None) -> Footprint:
    """The weights of the cells whose pressures give a cell's pressure, or a face's acceleration.

    A pressure that `jumps` at a face has a false gradient there. In a smooth medium, its neighbours stand in.
    """
    axis, place = channel
    if axis == _CELL:
        return Footprint(place, np.ones((1,) * len(place)))
    count = domain.shape[axis]
    own, shared = CELL_MASS[domain.medium.mass][0]
    is_bridged = jumps is not None and place[axis] in jumps[axis] and _is_smooth_around(channel, domain)
    stencil = _ACROSS_A_JUMP if is_bridged else np.ones(1)
    half = len(stencil) // 2
    reach = half + (_REACH if shared else 1)
    low = max(place[axis] - reach, 0)
    high = min(place[axis] + reach, count)
    line = [slice(cell, cell + 1) for cell in place]
    line[axis] = slice(low, high)
    kappa, _ = domain.cells(tuple(line))
    resistance = domain.spacing[axis] / kappa.ravel()
    mass = np.diag(own * np.convolve(resistance, [1, 1])) + shared * (np.diag(resistance, 1) + np.diag(resistance, -1))
    is_open = np.ones(len(mass), bool)
    is_open[0] = low == 0 and domain.free[axis][0]
    is_open[-1] = high == count and domain.free[axis][1]
    read = np.pad(stencil, (place[axis] - half - low, high - place[axis] - half))
    flows = np.zeros(len(mass))
    flows[is_open] = np.linalg.solve(mass[np.ix_(is_open, is_open)], read[is_open])
    shape = [-1 if other == axis else 1 for other in range(len(place))]
    return Footprint((*place[:axis], low, *place[axis + 1 :]), np.diff(flows).reshape(shape))


def _is_smooth_around(face: Channel, domain: Domain) -> bool:
    """Whether the cells that touch the faces of `_ACROSS_A_JUMP` exist, and are of nearly one material."""
    axis, place = face
    if not 3 <= place[axis] <= domain.shape[axis] - 3:
        return False
    window = [slice(max(cell - 1, 0), min(cell + 2, count)) for cell, count in zip(place, domain.shape, strict=True)]
    window[axis] = slice(place[axis] - 3, place[axis] + 3)
    return all(values.max() <= _SMOOTH * values.min() for values in domain.cells(tuple(window)))


def _point_weights(point: list[float], axis: int, domain: Domain) -> dict[Channel, float]:
    medium = domain.medium
    footprint = padded(multilinear(point, medium) if axis == _CELL else velocity_weights(point, medium, axis), domain)
    places = itertools.product(*(range(cells.start, cells.stop) for cells in footprint.window))
    weights: list[float] = footprint.values.ravel().tolist()
    return {Channel(axis, place): weight for place, weight in zip(places, weights, strict=True)}


def _initial_flow(shot: Shot, faces: list[Channel], domain: Domain) -> Floats:
    components = padded_initial_velocity(shot, domain)
    if components is None:
        return np.zeros(len(faces))
    for axis, component in enumerate(components):
        rigid_ends = [end for end, is_free in zip((0, -1), domain.free[axis], strict=True) if not is_free]
        np.moveaxis(component, axis, 0)[rigid_ends] = 0.0
    return np.array([components[axis][place] for axis, place in faces])
