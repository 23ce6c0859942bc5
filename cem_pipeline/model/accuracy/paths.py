"""How far the waves of a survey travel, and through what: straight rays, with mirror images at reflecting sides."""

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

_KINDS, _SHOTS, _RECEIVERS = 4, 3, 8  # the most that are sampled
_STRATA = 3  # of the images on each side of a closed axis
_ALONG_A_RAY = np.linspace(0, 1, 200)[:, None]


@dataclass(frozen=True)
class Paths:
    """Those of an emission to one receiver, or to the last snapshot."""

    emission: Emission
    receiver: Floats | None
    directions: Floats  # (path, axis)
    times: Floats
    shares: Floats  # of the energy
    slowness: float  # a mean that favours the slow parts, where a grid errs most
    reach: float  # how far a wave gets within the run


def sample_paths(medium: Medium, survey: Survey) -> list[Paths]:
    recording, grid, slowness = survey.recording, medium.grid, 1 / medium.speed
    absorbing = np.array(sides_of_kind(medium.boundary, grid.dims, "absorbing"))
    # Waves that ring through the medium spend their time where it has the most modes.
    ringing = float(np.average(slowness**4, weights=slowness**slowness.ndim) ** 0.25)
    typical, found = float(slowness.mean()), []
    for shot in _sample_shots(survey.shots):
        receivers: Floats = np.zeros((0, len(grid.dims)))
        if recording.receivers is not None:
            receivers, inside = receiver_points(recording.receivers, shot, grid)
            receivers = receivers[inside]
        for emission in emissions(shot, medium, recording.end):
            left = max(recording.end - emission.time, 0.0)
            by_distance = np.argsort(np.linalg.norm(receivers - emission.centre, axis=1))
            for receiver in receivers[by_distance[_spread(len(receivers), _RECEIVERS)]]:
                cells = (emission.centre + _ALONG_A_RAY * (receiver - emission.centre) - grid.origin) / grid.spacing
                met = slowness[*np.clip(cells, 0, np.array(grid.shape) - 1).astype(int).T]
                slow = float(np.average(met**4, weights=met) ** 0.25)
                slow = slow if absorbing.any(axis=1).all() else max(slow, ringing)
                rays = _rays(medium, absorbing, emission.centre, receiver, left / met.mean())
                found.append(Paths(emission, receiver, rays[0], rays[1] * met.mean(), rays[2], slow, left / met.mean()))
            if recording.snapshots.size:
                left = max(recording.snapshots[-1] - emission.time, 0.0)
                time = min(left, typical * np.linalg.norm(grid.extent)) if absorbing.any() else left
                directions = np.vstack([np.eye(slowness.ndim), np.full(slowness.ndim, slowness.ndim**-0.5)])
                shares = np.array([*[0.5 / slowness.ndim] * slowness.ndim, 0.5])
                found.append(Paths(emission, None, directions, np.full(len(shares), time), shares, ringing, 0.0))
    return found


def _sample_shots(shots: list[Shot]) -> Iterator[Shot]:
    kinds: dict[object, list[Shot]] = {}
    for shot in shots:
        data = shot.initial_pressure is None, shot.initial_velocity is None
        kinds.setdefault((shot.wavelet, *map(type, shot.shape), *data), []).append(shot)
    tops = {kind: (group[0].wavelet and group[0].wavelet._top_frequency()) or 0.0 for kind, group in kinds.items()}
    for has_top in (True, False):
        ranked = sorted((kind for kind in kinds if bool(tops[kind]) == has_top), key=tops.__getitem__)
        for group in (kinds[ranked[number]] for number in _spread(len(ranked), _KINDS)):
            yield from (group[number] for number in _spread(len(group), _SHOTS))


def _spread(count: int, most: int) -> list[int]:
    return sorted(set(np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()))


def _rays(medium: Medium, absorbing: Mask, source: Floats, receiver: Floats, reach: float) -> tuple[Floats, ...]:
    """Directions, lengths and shares. The direct ray counts even if it is too long, for a faster way may exist."""
    grid = medium.grid
    along = map(_images, absorbing, source - grid.origin, receiver - grid.origin, grid.extent, itertools.repeat(reach))
    combined = np.array(list(itertools.product(*along)))
    offsets, counts = combined[..., 0], combined[..., 1].prod(axis=1)
    lengths = np.maximum(np.linalg.norm(offsets, axis=1), min(grid.spacing))
    kept = (lengths <= reach) | (np.arange(len(lengths)) == 0)
    shares = (counts * lengths ** (1.0 - len(source)))[kept]
    return (offsets / lengths[:, None])[kept], np.minimum(lengths[kept], reach), shares / shares.sum()


def _images(absorbing: Mask, source: float, receiver: float, length: float, reach: float) -> list[tuple[float, float]]:
    """Along one axis: the offsets of the source and of its images, each with how many it stands for."""
    if absorbing.any():
        mirrored = [(receiver + source - 2 * end * length, 1.0) for end in np.flatnonzero(~absorbing)]
        return [(receiver - source, 1.0), *mirrored]
    stride = max(reach / (2 * length) / _STRATA, 1.0)
    turns = [(0.0, 1.0)] + [(sign * (0.5 + stride * (k + 0.5)), stride) for k in range(_STRATA) for sign in (1, -1)]
    return [(receiver - sign * source + 2 * turn * length, count) for turn, count in turns for sign in (1, -1)]
