"""What leapfrog and the modal integrator share: shots in, coefficients and traces out."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cem_pipeline.model.domain import Domain
from cem_pipeline.model.positions import Footprint
from cem_pipeline.model.shot import Shot, initial_pressure, initial_velocity, receiver_footprints, source_footprints
from cem_pipeline.model.survey import Recording
from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.online.assembly.multiscale import EnrichedScheme
from cem_pipeline.online.assembly.near_source import NearSource
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import CemError


@dataclass(frozen=True)
class Solution:
    pressure: Floats  # (shot, snapshot, coefficient)
    velocity: Floats  # (shot, snapshot, coefficient)
    energy: Floats  # (shot, snapshot)
    traces: Floats  # (shot, receiver, sample)


class Integrator(ABC):
    def __init__(self, scheme: Scheme, recording: Recording, near_source: bool) -> None:
        self.scheme = scheme
        self.recording = recording
        self._corrects = near_source and recording.receivers is not None

    def run(self, shots: Sequence[Shot]) -> Solution:
        sources = [sources_of(shot, self.scheme.domain) for shot in shots]
        forces, green = self._near_source.project(sources) if self._near_source else (self.scheme.loads(sources), None)
        solution = self._integrate(shots, forces)
        if green is not None:
            for wavelet, numbers in by_wavelet(shots).items():
                slope = wavelet._slope(self.recording.trace_times)
                for number in numbers:
                    solution.traces[number] += green[number, :, None] * slope
        if not (np.isfinite(solution.energy.sum()) and np.isfinite(solution.traces[..., -1:].sum())):
            raise CemError("the solution overflowed; check the amplitudes and the units")
        return solution

    @abstractmethod
    def _integrate(self, shots: Sequence[Shot], forces: Floats) -> Solution:
        """`forces` holds Xᵀ shape, with one column per shot."""

    def _solution_from(
        self, shots: int, pressure: Floats, integral: Floats, velocities: Floats | None, traces: Floats
    ) -> Solution:
        """From p and ∫p dt, with a column for each shot and snapshot: v = v⁰ + M_v⁻¹R ∫p dt."""
        scheme, times = self.scheme, len(self.recording.snapshots)
        if not times:  # so that traces alone never need the matrices
            nothing = np.zeros((shots, 0, 0))
            return Solution(nothing, nothing, np.zeros((shots, 0)), traces)
        velocity = scheme.velocity_mass.solve(scheme.gradient(integral))
        if velocities is not None:
            velocity += np.repeat(velocities, times, axis=1)
        kinetic = np.sum(velocity * (scheme.velocity_mass @ velocity), axis=0)
        potential = np.sum(pressure * (scheme.pressure_mass @ pressure), axis=0)
        pressure, velocity = (field.T.reshape(shots, times, len(field)) for field in (pressure, velocity))
        return Solution(pressure, velocity, (kinetic + potential).reshape(shots, times) / 2, traces)

    @cached_property
    def _receivers(self) -> list[Footprint]:
        receivers, domain = self.recording.receivers, self.scheme.domain
        return [] if receivers is None else _padded(receiver_footprints(receivers, domain.medium), domain)

    @cached_property
    def _near_source(self) -> NearSource | None:
        if self._corrects and isinstance(self.scheme, EnrichedScheme):
            return NearSource(self.scheme, self._receivers)
        return None


def by_wavelet(shots: Sequence[Shot]) -> dict[Wavelet, list[int]]:
    groups: dict[Wavelet, list[int]] = {}
    for number, shot in enumerate(shots):
        if shot.wavelet is not None:
            groups.setdefault(shot.wavelet, []).append(number)
    return groups


def sources_of(shot: Shot, domain: Domain) -> list[Footprint]:
    return _padded(source_footprints(shot, domain.medium), domain)


def initial_pressure_loads(scheme: Scheme, shots: Sequence[Shot]) -> Floats:
    """Xᵀρ p(0), with one column per shot."""
    medium = scheme.domain.medium
    fields = [initial_pressure(shot, medium.grid) for shot in shots]
    corner, weights = (0,) * medium.rho.ndim, medium.grid.cell_volume * medium.rho
    sources = [[] if field is None else [Footprint(corner, weights * field)] for field in fields]
    return scheme.loads([_padded(footprints, scheme.domain) for footprints in sources])


def initial_velocities(scheme: Scheme, shots: Sequence[Shot]) -> Floats | None:
    """The a-projection of v(0), with one column per shot; None if all start at rest."""
    domain = scheme.domain
    moving = [number for number, shot in enumerate(shots) if shot.initial_velocity is not None]
    if not moving:
        return None
    fields = [initial_velocity(shots[number], domain.medium.grid) or [] for number in moving]
    on_faces = np.hstack([scheme.faces.join([np.pad(part, domain.padding) for part in field]) for field in fields])
    projected = scheme.velocity_mass.solve(scheme.velocity_loads(on_faces))
    velocities = np.zeros((len(projected), len(shots)))
    velocities[:, moving] = projected
    return velocities


def _padded(footprints: list[Footprint], domain: Domain) -> list[Footprint]:
    return [
        Footprint(tuple(i + low for i, (low, _) in zip(part.start, domain.padding, strict=True)), part.values)
        for part in footprints
    ]
