"""What the integrators share: shots in, coefficients and traces out."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import or_
from typing import Protocol

import numpy as np

from cem_pipeline.model.domain import Domain
from cem_pipeline.model.positions import Footprint, multilinear, points_inside
from cem_pipeline.model.receivers import Receivers
from cem_pipeline.model.shapes import Shape
from cem_pipeline.model.shot import Shot, initial_pressure, initial_velocity, shapes_by_wavelet
from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.online.scheme import Projection, Scheme
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import CemError


@dataclass(frozen=True, eq=False)
class Listening:
    """What an integrator records."""

    end: float
    snapshots: Floats
    receivers: list[Footprint]  # on the padded grid
    trace_times: Floats

    @property
    def receiver_count(self) -> int:
        return len(self.receivers)


@dataclass(frozen=True)
class Term:
    """The shapes of one shot that share a wavelet and a delay."""

    shot: int
    wavelet: Wavelet
    shapes: Sequence[Shape]


@dataclass(frozen=True)
class Doubts:
    """About how far implicit steps may be off, by cause."""

    beyond_band: float = 0.0  # the largest share of a shot that lay above the frequencies that were kept
    dropping: float = 0.0
    noise: float = math.inf  # in the loudest traces

    def __or__(self, other: "Doubts") -> "Doubts":
        beyond_band, dropping = max(self.beyond_band, other.beyond_band), max(self.dropping, other.dropping)
        return Doubts(beyond_band, dropping, min(self.noise, other.noise))


@dataclass(frozen=True)
class Solution:
    pressure: Floats  # (shot, snapshot, coefficient)
    velocity: Floats  # (shot, snapshot, coefficient)
    energy: Floats  # (shot, snapshot)
    traces: Floats  # (shot, receiver, sample)
    doubts: Doubts = field(default_factory=Doubts)

    @classmethod
    def of_traces(cls, traces: Floats) -> "Solution":
        nothing = np.zeros((len(traces), 0, 0))
        return cls(nothing, nothing, np.zeros((len(traces), 0)), traces)

    @classmethod
    def joined(cls, parts: Sequence["Solution"]) -> "Solution":
        arrays = ((part.pressure, part.velocity, part.energy, part.traces) for part in parts)
        pressure, velocity, energy, traces = map(np.concatenate, zip(*arrays, strict=True))
        return cls(pressure, velocity, energy, traces, reduce(or_, (part.doubts for part in parts)))


class _Dynamics(Protocol):
    def flux(self, integral: Floats) -> Floats: ...

    def energy(self, pressure: Floats, velocity: Floats) -> Floats: ...


class Integrator(ABC):
    def __init__(self, scheme: Scheme, recording: Listening, near_source: bool) -> None:
        self.scheme = scheme
        self.recording = recording
        self._corrects = near_source and bool(recording.receivers)

    def solutions(self, shots: Sequence[Shot], receivers: slice) -> Iterator[Solution]:
        """Those of consecutive runs of the shots. `receivers` is all of them, unless they are what is stepped."""
        terms = terms_of(shots)
        forces, green = self._project(terms)
        yield self._completed(terms, self._integrate(shots, terms, forces), green)

    def _project(self, terms: Sequence[Term]) -> tuple[Floats, Floats | None]:
        sources = [sources_of(term.shapes, self.scheme.domain) for term in terms]
        return self._near_source(sources) if self._near_source else (self.scheme.loads(sources), None)

    def _completed(self, terms: Sequence[Term], solution: Solution, green: Floats | None) -> Solution:
        if green is not None:
            for wavelet, numbers in by_wavelet(terms).items():
                slope = wavelet._slope(self.recording.trace_times)
                for number in numbers:
                    solution.traces[terms[number].shot] += green[number, :, None] * slope
        if not (np.isfinite(solution.energy.sum()) and np.isfinite(solution.traces[..., -1:].sum())):
            raise CemError("the solution overflowed; check the amplitudes and the units")
        return solution

    @abstractmethod
    def _integrate(self, shots: Sequence[Shot], terms: Sequence[Term], forces: Floats) -> Solution:
        """`forces` holds Xᵀ shape, with one column per term."""

    def _solution_from(
        self,
        dynamics: _Dynamics,
        shots: int,
        pressure: Floats,
        integral: Floats,
        velocities: Floats | None,
        traces: Floats,
    ) -> Solution:
        """From p and ∫p dt, with a column for each shot and snapshot: v = v⁰ + M_v⁻¹R ∫p dt."""
        if not (times := len(self.recording.snapshots)):  # so that traces alone never need the matrices
            return Solution.of_traces(traces)
        velocity = dynamics.flux(integral)
        if velocities is not None:
            velocity += np.repeat(velocities, times, axis=1)
        measure = self.scheme.energy_inside if self.scheme.domain.is_damped else dynamics.energy
        energy = measure(pressure, velocity).reshape(shots, times)
        pressure, velocity = (each.T.reshape(shots, times, len(each)) for each in (pressure, velocity))
        return Solution(pressure, velocity, energy, traces)

    @cached_property
    def _near_source(self) -> Projection | None:
        return self.scheme.near_source(self.recording.receivers) if self._corrects else None


def terms_of(shots: Sequence[Shot]) -> list[Term]:
    return [Term(number, *term) for number, shot in enumerate(shots) for term in shapes_by_wavelet(shot).items()]


def by_wavelet(terms: Sequence[Term]) -> dict[Wavelet, list[int]]:
    groups: dict[Wavelet, list[int]] = {}
    for number, term in enumerate(terms):
        groups.setdefault(term.wavelet, []).append(number)
    return groups


def point_footprints(receivers: Receivers, domain: Domain) -> list[Footprint]:
    points = points_inside("a receiver", receivers.at, domain.medium.grid)
    return _padded([multilinear(point, domain.medium) for point in points], domain)


def sources_of(shapes: Sequence[Shape], domain: Domain) -> list[Footprint]:
    return _padded([shape._footprint(domain.medium) for shape in shapes], domain)


def initial_pressure_loads(scheme: Scheme, shots: Sequence[Shot]) -> Floats:
    """Xᵀρ p(0), with one column per shot."""
    medium = scheme.domain.medium
    fields = [initial_pressure(shot, medium.grid) for shot in shots]
    corner, weights = (0,) * medium.rho.ndim, medium.grid.cell_volume * medium.rho
    sources = [[] if field is None else [Footprint(corner, weights * field)] for field in fields]
    return scheme.loads([_padded(footprints, scheme.domain) for footprints in sources])


def initial_velocity_loads(scheme: Scheme, shots: Sequence[Shot]) -> Floats:
    """ΨᵀA v(0), with a column for each of these shots, which all have an initial velocity."""
    domain = scheme.domain
    fields = [initial_velocity(shot, domain.medium.grid) or [] for shot in shots]
    on_faces = [scheme.faces.join([np.pad(part, domain.padding) for part in field]) for field in fields]
    return scheme.velocity_loads(np.hstack(on_faces))


def initial_velocities(scheme: Scheme, shots: Sequence[Shot]) -> Floats | None:
    """The a-projection of v(0), with one column per shot; None if all start at rest."""
    moving = [number for number, shot in enumerate(shots) if shot.initial_velocity is not None]
    if not moving:
        return None
    projected = scheme.velocity_mass.solve(initial_velocity_loads(scheme, [shots[number] for number in moving]))
    velocities = np.zeros((len(projected), len(shots)))
    velocities[:, moving] = projected
    return velocities


def _padded(footprints: list[Footprint], domain: Domain) -> list[Footprint]:
    return [
        Footprint(tuple(i + low for i, (low, _) in zip(part.start, domain.padding, strict=True)), part.values)
        for part in footprints
    ]
