"""Receivers that move or record velocity, as sums of fixed readings of the pressure, which are called channels.

A pressure is a weighted sum of cells, and a velocity one of faces. A face's velocity is A⁻¹Bᵀ∫p dt, which reads the
pressure along its own grid line. Neighbouring receivers and shots share most of those cells and faces.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cem_pipeline.model.domain import Domain
from cem_pipeline.model.positions import Footprint, multilinear
from cem_pipeline.model.receivers import Receivers, receiver_points
from cem_pipeline.model.resolution import Edges
from cem_pipeline.model.shot import Shot
from cem_pipeline.physics.acoustic.faces import CELL_MASS
from cem_pipeline.physics.acoustic.footprints import padded, padded_initial_velocity
from cem_pipeline.physics.acoustic.velocity_points import velocity_weights
from cem_pipeline.support.arrays import Floats, Index, Mask, Sparse

_REACH = 12  # cells, over which the inverse of a mass falls by 1e-7
_ACROSS_A_JUMP = np.array([-1, 4, 0, 4, -1]) / 6  # the cubic through two faces on each side
_SMOOTH = 1.2  # the largest contrast that the cubic may span
_CELL = -1  # in place of the axis of a face


class Channel(NamedTuple):
    axis: int  # of a face, or −1 for a cell
    place: Index  # on the padded grid


class _Line(NamedTuple):
    """One shot's traces, by quantity and then by receiver."""

    weights: list[dict[Channel, float]]
    exists: Mask  # whether the receiver is in the domain


@dataclass(frozen=True)
class ChannelMix:
    """Consecutive shots, and how their traces follow from the channels that they need."""

    shots: slice
    channels: tuple[Channel, ...]
    mixes: list[Sparse]  # for each shot, from the channels to its traces
    exist: list[Mask]  # likewise, which traces exist

    def traces(self, shots: Sequence[Shot], heard: Floats, times: Floats, stride: int, domain: Domain) -> Floats:
        """From what the channels heard at `times`, which it overwrites, to the traces at every `stride` of those."""
        faces = [number for number, channel in enumerate(self.channels) if channel.axis != _CELL]
        traces = np.empty((len(shots), len(self.exist[0]), len(times[::stride])))
        for shot, readings, mix, exists, gather in zip(shots, heard, self.mixes, self.exist, traces, strict=True):
            if faces:
                start = _initial_flow(shot, [self.channels[number] for number in faces], domain)
                readings[faces] = start[:, None] + _integral(readings[faces], times)
            gather[...] = np.where(exists[:, None], mix @ readings[:, ::stride], np.nan)
        return traces


def channel_mixes(receivers: Receivers, shots: Sequence[Shot], domain: Domain, most: float) -> Iterator[ChannelMix]:
    """Each has at most that many shots times channels, unless it is a single shot."""
    numbers: dict[Channel, int] = {}
    lines: list[_Line] = []
    first = 0
    for number, shot in enumerate(shots):
        if receivers.follow or number == 0:
            line = _line(receivers, shot, domain)
            needed = dict.fromkeys(channel for trace in line.weights for channel in trace)
        if lines and (len(lines) + 1) * len(numbers.keys() | needed.keys()) > most:
            yield _mix(first, numbers, lines)
            numbers = {}
            lines = []
            first = number
        for channel in needed:
            numbers.setdefault(channel, len(numbers))
        lines.append(line)
    yield _mix(first, numbers, lines)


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


def _mix(first: int, numbers: dict[Channel, int], lines: list[_Line]) -> ChannelMix:
    mixes = []
    for line in lines:
        columns = [numbers[channel] for trace in line.weights for channel in trace]
        values = [weight for trace in line.weights for weight in trace.values()]
        starts = np.cumsum([0, *map(len, line.weights)])
        mixes.append(sparse.csr_array((values, columns, starts), shape=(len(line.weights), len(numbers))))
    return ChannelMix(slice(first, first + len(lines)), tuple(numbers), mixes, [line.exists for line in lines])


def _line(receivers: Receivers, shot: Shot, domain: Domain) -> _Line:
    grid = domain.medium.grid
    points, inside = receiver_points(receivers, shot, grid)
    names = receivers.record or ["pressure"]
    weights = []
    for name in names:
        axis = _CELL if name == "pressure" else grid.dims.index(name.removeprefix("velocity_"))
        for point, exists in zip(points.tolist(), inside.tolist(), strict=True):
            weights.append(_point_weights(point, axis, domain) if exists else {})
    return _Line(weights, np.tile(inside, len(names)))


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


def _integral(values: Floats, times: Floats) -> Floats:
    from scipy.interpolate import CubicSpline  # which is slow to import

    return np.asarray(CubicSpline(times, values, axis=1).antiderivative()(times))
