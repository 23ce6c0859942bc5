"""Receivers that move or record velocity, as sums of fixed readings of the pressure.

A pressure is a weighted sum of cells, and a velocity one of faces. A face's velocity is A⁻¹Bᵀ∫p dt, which reads the
pressure along its own grid line. Neighbouring receivers and shots share most of those cells and faces.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from cem_pipeline.model.domain import Domain
from cem_pipeline.model.positions import Footprint, multilinear
from cem_pipeline.model.receivers import Receivers, receiver_points
from cem_pipeline.model.shot import Shot
from cem_pipeline.physics.acoustic.faces import CELL_MASS
from cem_pipeline.support.arrays import Index, Mask, Sparse

Channel: TypeAlias = tuple[int | None, Index]  # the axis of a face or None for a cell, and its place with the pads

_REACH = 12  # cells, over which the inverse of a mass falls by 1e-7


@dataclass(frozen=True)
class Batch:
    """Consecutive shots, and the channels that their receivers need."""

    shots: slice
    channels: list[Channel]
    mixes: list[Sparse]  # for each shot, from the channels to its traces
    inside: list[Mask]  # likewise, which traces exist


def batches(receivers: Receivers, shots: Sequence[Shot], domain: Domain, most: float) -> Iterator[Batch]:
    """Each has at most that many shots times channels, unless it is a single shot."""
    numbers: dict[Channel, int] = {}
    rows: list[tuple[list[dict[Channel, float]], Mask]] = []
    first = 0

    def batch(stop: int) -> Batch:
        mixes = []
        for weights, _ in rows:
            columns = [numbers[channel] for trace in weights for channel in trace]
            values, starts = [v for trace in weights for v in trace.values()], np.cumsum([0, *map(len, weights)])
            mixes.append(sparse.csr_array((values, columns, starts), shape=(len(weights), len(numbers))))
        return Batch(slice(first, stop), list(numbers), mixes, [inside for _, inside in rows])

    for number, shot in enumerate(shots):
        if receivers.follow or not number:
            row = _weights(receivers, shot, domain)
            needed = dict.fromkeys(channel for trace in row[0] for channel in trace)
        if rows and (len(rows) + 1) * len(numbers.keys() | needed.keys()) > most:
            yield batch(number)
            numbers, first, rows = {}, number, []
        for channel in needed:
            numbers.setdefault(channel, len(numbers))
        rows.append(row)
    yield batch(len(shots))


def footprint(channel: Channel, domain: Domain) -> Footprint:
    axis, place = channel
    if axis is None:
        return Footprint(place, np.ones((1,) * len(place)))
    count, (own, shared) = domain.shape[axis], CELL_MASS[domain.medium.mass][0]
    reach = _REACH if shared else 1
    low, high = max(place[axis] - reach, 0), min(place[axis] + reach, count)
    resistance = domain.spacing[axis] / np.moveaxis(domain.kappa, axis, -1)[place[:axis] + place[axis + 1 :]][low:high]
    mass = np.diag(own * np.convolve(resistance, [1, 1])) + shared * (np.diag(resistance, 1) + np.diag(resistance, -1))
    is_open = np.ones(len(mass), bool)
    is_open[[0, -1]] = low == 0 and domain.free[axis][0], high == count and domain.free[axis][1]
    flows = np.zeros(len(mass))
    flows[is_open] = np.linalg.solve(mass[np.ix_(is_open, is_open)], np.eye(len(mass))[place[axis] - low, is_open])
    shape = [-1 if other == axis else 1 for other in range(len(place))]
    return Footprint((*place[:axis], low, *place[axis + 1 :]), np.diff(flows).reshape(shape))


def _weights(receivers: Receivers, shot: Shot, domain: Domain) -> tuple[list[dict[Channel, float]], Mask]:
    """For each trace, by quantity and then by receiver."""
    medium, traces = domain.medium, []
    points, inside = receiver_points(receivers, shot, medium.grid)
    names = receivers.record or ["pressure"]
    for name in names:
        axis = None if name == "pressure" else medium.grid.dims.index(name.removeprefix("velocity_"))
        for point, exists in zip(points.tolist(), inside.tolist(), strict=True):
            traces.append(_of_point(point, axis, domain) if exists else {})
    return traces, np.tile(inside, len(names))


def _of_point(point: list[float], axis: int | None, domain: Domain) -> dict[Channel, float]:
    part = multilinear(point, domain.medium, face_axis=axis)
    ranges = (
        range(cells.start + low, cells.stop + low) for cells, (low, _) in zip(part.window, domain.padding, strict=True)
    )
    weights: list[float] = part.values.ravel().tolist()
    return {(axis, place): weight for place, weight in zip(itertools.product(*ranges), weights, strict=True)}
