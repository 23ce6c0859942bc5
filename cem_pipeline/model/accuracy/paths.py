"""How far the waves of a survey travel, and through what: straight rays, mirrored at reflecting boundaries."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cem_pipeline.model.accuracy.spectrum import Emission, emissions
from cem_pipeline.model.medium import Medium, sides_of_kind
from cem_pipeline.model.receivers import receiver_points
from cem_pipeline.model.shot import Shot
from cem_pipeline.model.survey import Survey
from cem_pipeline.support.arrays import Floats, Mask

# A sample of this size keeps the estimates cheap in any survey.
_MOST_KINDS = 4
_MOST_SHOTS = 3  # of each kind
_MOST_RECEIVERS = 8  # of each shot
_STRATA = 3  # between two reflecting boundaries, this many groups stand for the images in each direction
_ALONG_A_RAY = np.linspace(0, 1, 200)[:, None]  # where the medium is sampled


@dataclass(frozen=True)
class Paths:
    """The rays from one emission to one receiver, or to the last snapshot if `receiver` is None."""

    emission: Emission
    receiver: Floats | None
    directions: Floats  # (path, axis)
    times: Floats  # the travel time of each path
    shares: Floats  # each path's share of the energy
    slowness: float  # a mean that favours the slow parts, where a grid errs most
    reach: float  # how far a wave gets within the run


def sample_paths(medium: Medium, survey: Survey) -> list[Paths]:
    """The paths of a few shots and receivers that stand for the whole survey."""
    recording = survey.recording
    grid = medium.grid
    tracer = _RayTracer(medium)
    found = []
    for shot in _sample_shots(survey.shots):
        receivers: Floats = np.zeros((0, len(grid.dims)))
        if recording.receivers is not None:
            receivers, inside = receiver_points(recording.receivers, shot, grid)
            receivers = receivers[inside]
        for emission in emissions(shot, medium, recording.end):
            by_distance = np.argsort(np.linalg.norm(receivers - emission.centre, axis=1))
            chosen = by_distance[_spread(len(receivers), _MOST_RECEIVERS)]
            for receiver in receivers[chosen]:
                found.append(tracer.to_receiver(emission, receiver, recording.end))
            if recording.snapshots.size:
                found.append(tracer.to_snapshot(emission, recording.snapshots[-1]))
    return found


class _RayTracer:
    """Straight rays through one medium."""

    def __init__(self, medium: Medium) -> None:
        self._lattice = medium._coefficients.lattice
        slowness = 1 / np.sqrt(self._lattice.kappa / self._lattice.rho)
        self._grid = medium.grid
        self._slowness = slowness
        self._mean_slowness = float(slowness.mean())
        self._absorbing = np.array(sides_of_kind(medium.boundary, medium.grid.dims, "absorbing"))
        # Waves that reverberate through the medium spend their time where it has the most modes.
        self._reverberant_slowness = _fourth_power_mean(slowness, weights=slowness**slowness.ndim)

    def to_receiver(self, emission: Emission, receiver: Floats, end: float) -> Paths:
        """The direct and the reflected rays that reach a receiver by the time `end`."""
        along_ray = self._slowness_between(emission.centre, receiver)
        slowness = _fourth_power_mean(along_ray, weights=along_ray)
        every_axis_absorbs = self._absorbing.any(axis=1).all()
        if not every_axis_absorbs:
            slowness = max(slowness, self._reverberant_slowness)
        reach = max(end - emission.time, 0.0) / along_ray.mean()
        directions, lengths, shares = self._rays(emission.centre, receiver, reach)
        return Paths(emission, receiver, directions, lengths * along_ray.mean(), shares, slowness, reach)

    def to_snapshot(self, emission: Emission, time: float) -> Paths:
        """Rays that travel until `time`, with half the energy along the axes and half along the diagonal."""
        axes = self._slowness.ndim
        travel_time = max(time - emission.time, 0.0)
        if self._absorbing.any():
            crossing_time = self._mean_slowness * float(np.linalg.norm(self._grid.extent))
            travel_time = min(travel_time, crossing_time)
        directions = np.vstack([np.eye(axes), np.full(axes, axes**-0.5)])
        shares = np.append(np.full(axes, 0.5 / axes), 0.5)
        times = np.full(len(shares), travel_time)
        return Paths(emission, None, directions, times, shares, self._reverberant_slowness, reach=0.0)

    def _slowness_between(self, source: Floats, receiver: Floats) -> Floats:
        grid = self._grid
        points = source + _ALONG_A_RAY * (receiver - source)
        in_cells = (points - grid.origin) / grid.spacing
        cells = np.clip(in_cells, 0, np.array(grid.shape) - 1).astype(int)
        return np.asarray(self._slowness[self._lattice.locate(tuple(cells.T))])

    def _rays(self, source: Floats, receiver: Floats, reach: float) -> tuple[Floats, Floats, Floats]:
        """The direction, length and share of the energy of each ray that is no longer than `reach`."""
        grid = self._grid
        axes = zip(self._absorbing, source - grid.origin, receiver - grid.origin, grid.extent, strict=True)
        images_by_axis = [_images(absorbing, start, stop, length, reach) for absorbing, start, stop, length in axes]
        images = np.array(list(itertools.product(*images_by_axis)))
        offsets = images[..., 0]
        counts = images[..., 1].prod(axis=1)
        lengths = np.maximum(np.linalg.norm(offsets, axis=1), min(grid.spacing))
        directions = offsets / lengths[:, None]
        energies = counts * lengths ** (1.0 - len(source))  # geometric spreading
        kept = lengths <= reach
        kept[0] = True  # the direct ray counts even if it is too long, because a faster way may exist
        return directions[kept], np.minimum(lengths[kept], reach), energies[kept] / energies[kept].sum()


def _fourth_power_mean(values: Floats, weights: Floats) -> float:
    return float(np.average(values**4, weights=weights) ** 0.25)


def _sample_shots(shots: list[Shot]) -> Iterator[Shot]:
    """A few shots of each of a few kinds, which are spread over the top frequencies of the wavelets."""
    kinds: dict[object, list[Shot]] = {}
    for shot in shots:
        shape_types = tuple(map(type, shot.shape))
        kind = (shot.wavelet, shape_types, shot.initial_pressure is None, shot.initial_velocity is None)
        kinds.setdefault(kind, []).append(shot)
    band_limited = [group for group in kinds.values() if _top_frequency(group[0])]
    band_limited.sort(key=lambda group: _top_frequency(group[0]))
    broadband = [group for group in kinds.values() if not _top_frequency(group[0])]
    for groups in (band_limited, broadband):
        for rank in _spread(len(groups), _MOST_KINDS):
            group = groups[rank]
            for number in _spread(len(group), _MOST_SHOTS):
                yield group[number]


def _top_frequency(shot: Shot) -> float:
    """The top frequency of a shot's wavelet, or zero if it has none."""
    if shot.wavelet is None:
        return 0.0
    return shot.wavelet._top_frequency() or 0.0


def _spread(count: int, most: int) -> list[int]:
    """At most `most` evenly spaced indices below `count`."""
    indices = np.linspace(0, count - 1, min(count, most)).round().astype(int)
    return sorted(set(indices.tolist()))


def _images(absorbing: Mask, source: float, receiver: float, length: float, reach: float) -> list[tuple[float, float]]:
    """Along one axis: the offsets of the source and of its images, each with how many it stands for."""
    if absorbing.any():
        mirrored = [(receiver + source - 2 * end * length, 1.0) for end in np.flatnonzero(~absorbing)]
        return [(receiver - source, 1.0), *mirrored]
    # Between two reflecting boundaries the images repeat with each round trip, so they are sampled in strata.
    stride = max(reach / (2 * length) / _STRATA, 1.0)
    round_trips = [(0.0, 1.0)]
    for stratum in range(_STRATA):
        middle = 0.5 + stride * (stratum + 0.5)
        round_trips += [(middle, stride), (-middle, stride)]
    images = []
    for trips, count in round_trips:
        shift = 2 * trips * length
        images += [(receiver - source + shift, count), (receiver + source + shift, count)]
    return images
