"""Receivers that move, or record what the state does not give, as sums of fixed readings, which are called channels.

Neighbouring receivers and shots share most of their channels.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from cem_pipeline.model.domain import Domain
from cem_pipeline.model.positions import Footprint
from cem_pipeline.model.receivers import Receivers, receiver_points
from cem_pipeline.model.shot import Shot
from cem_pipeline.support.arrays import Complexes, Floats, Ints, Mask, Sparse, slabs

Channel = TypeVar("Channel", bound=Hashable)

CHANNEL_VALUES = 25 * 10**6  # of the channels' traces that are held at once
_SPLINE_COEFFICIENTS = 4  # for each sample


class _Line(NamedTuple):
    """One shot's traces as sparse rows over the channels, which take far less memory than dictionaries."""

    rows: tuple[Floats, Ints, Ints]  # the weights, their channels, and where each trace starts
    exists: Mask


@dataclass(frozen=True)
class ChannelMix:
    """Consecutive shots, and how their traces follow from the channels that they need."""

    shots: slice
    channels: tuple[Any, ...]
    mixes: list[Sparse]  # for each shot, from the channels to its traces, by quantity and then by receiver
    exist: list[Mask]  # likewise, which traces exist, since their receivers are in the domain


@dataclass(frozen=True)
class Channels(ABC, Generic[Channel]):
    """How the receivers of one physics read the state."""

    domain: Domain

    @abstractmethod
    def fixed(self, receivers: Receivers) -> list[Footprint]:
        """The readings of receivers that need no channels, by quantity and then by receiver."""

    @abstractmethod
    def footprint(self, channel: Channel) -> Footprint: ...

    @abstractmethod
    def _weights(self, point: list[float], quantity: str) -> dict[Channel, float]: ...

    @abstractmethod
    def _complete(self, shot: Shot, channels: Sequence[Channel], readings: Floats, times: Floats) -> None:
        """Turn what the channels read of the state into their own quantities, in place."""

    @abstractmethod
    def _steady_factor(self, channel: Channel, s: complex) -> complex:
        """The same for a wave exp(st)."""

    def steady(self, mix: ChannelMix, heard: Complexes, s: complex) -> Complexes:
        """From the channels' phasors as (shot, channel), to those of the traces."""
        factors = np.array([self._steady_factor(channel, s) for channel in mix.channels])
        shots = zip(heard * factors, mix.mixes, mix.exist, strict=True)
        return np.array([np.where(exists, matrix @ readings, np.nan) for readings, matrix, exists in shots])

    def mixes(self, receivers: Receivers, shots: Sequence[Shot], most: float) -> Iterator[ChannelMix]:
        """Each has at most that many shots times channels, unless it is a single shot."""
        numbers: dict[Channel, int] = {}
        lines: list[_Line] = []
        first = 0
        for number, shot in enumerate(shots):
            if receivers.follow or number == 0:
                weights, exists = self._line(receivers, shot)
                needed = dict.fromkeys(channel for trace in weights for channel in trace)
            if lines and (len(lines) + 1) * len(numbers.keys() | needed.keys()) > most:
                yield _mix(first, numbers, lines)
                numbers = {}
                lines = []
                first = number
            for channel in needed:
                numbers.setdefault(channel, len(numbers))
            lines.append(_numbered(weights, exists, numbers))
        yield _mix(first, numbers, lines)

    def traces(self, mix: ChannelMix, shots: Sequence[Shot], heard: Floats, times: Floats, stride: int) -> Floats:
        """From what the channels heard at `times`, which it overwrites, to the traces at every `stride` of those."""
        traces = np.empty((len(shots), len(mix.exist[0]), len(times[::stride])))
        for shot, readings, matrix, exists, gather in zip(shots, heard, mix.mixes, mix.exist, traces, strict=True):
            self._complete(shot, mix.channels, readings, times)
            gather[...] = np.where(exists[:, None], matrix @ readings[:, ::stride], np.nan)
        return traces

    def _line(self, receivers: Receivers, shot: Shot) -> tuple[list[dict[Channel, float]], Mask]:
        points, inside = receiver_points(receivers, shot, self.domain.medium.grid)
        quantities = receivers.record or ["pressure"]
        weights = []
        for quantity in quantities:
            for point, exists in zip(points.tolist(), inside.tolist(), strict=True):
                weights.append(self._weights(point, quantity) if exists else {})
        return weights, np.tile(inside, len(quantities))


def integral(values: Floats, times: Floats) -> Floats:
    """The integral of each row from the first time."""
    from scipy.interpolate import CubicSpline  # which is slow to import

    integrals = np.empty(values.shape)
    for rows in slabs(len(values), _SPLINE_COEFFICIENTS * len(times)):
        integrals[rows] = CubicSpline(times, values[rows], axis=1).antiderivative()(times)
    return integrals


def _numbered(weights: list[dict[Channel, float]], exists: Mask, numbers: dict[Channel, int]) -> _Line:
    values = np.array([weight for trace in weights for weight in trace.values()], float)
    columns = np.array([numbers[channel] for trace in weights for channel in trace], int)
    return _Line((values, columns, np.cumsum([0, *map(len, weights)])), exists)


def _mix(first: int, numbers: dict[Channel, int], lines: list[_Line]) -> ChannelMix:
    mixes = [sparse.csr_array(line.rows, shape=(len(line.exists), len(numbers))) for line in lines]
    return ChannelMix(slice(first, first + len(lines)), tuple(numbers), mixes, [line.exists for line in lines])
