"""What every integrator offers.

An `Integrator` is made once in each process, is shared by its threads, and never changes.
All that a block of shots changes is in its own `Response`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from cem_pipeline.online.integrators.equation import FluxLaw
from cem_pipeline.online.integrators.excitation import Excitation
from cem_pipeline.support.arrays import Floats, Ints, Sparse

T = TypeVar("T")
Probe = TypeVar("Probe")
Pending: TypeAlias = Callable[[], T]  # call it once the response has run
Watch: TypeAlias = Callable[[slice, Floats], None]  # it takes some shots, and their states as (unknown, shot, time)

STRETCH_VALUES = 2**23  # of the states that are held for a watcher
FEWEST_IN_STRETCH = 32  # times


@dataclass(frozen=True, eq=False)
class Readout:
    """Linear readings of the state, and the times at which they are wanted."""

    count: int
    rows: Callable[[slice | Ints], Floats | Sparse]  # gives some of them, as (reading, unknown)
    times: Floats


@dataclass(frozen=True)
class States:
    values: Floats  # x, as (shot, time, unknown)
    fluxes: Floats  # y, likewise
    energy: Floats  # (shot, time)


@dataclass(frozen=True)
class StepErrors:
    """Estimates of what an integrator's approximations cost, as fractions of the wave."""

    band_limit: float = 0.0  # the highest frequency that was kept, if the shots reach beyond it
    beyond_band: float = 0.0  # the largest share of a shot that lay above it
    dropping: float = 0.0  # from the entries that were dropped from the matrices
    noise: float = math.inf  # the same in the loudest traces, which may be far quieter than the wave
    resonances: frozenset[float] = frozenset()  # the frequencies of steady waves that lie on one
    unsettled: float = 0.0  # how much a steady wave that was stepped still changed at the end

    def __or__(self, other: "StepErrors") -> "StepErrors":
        return StepErrors(
            band_limit=max(self.band_limit, other.band_limit),
            beyond_band=max(self.beyond_band, other.beyond_band),
            dropping=max(self.dropping, other.dropping),
            noise=min(self.noise, other.noise),
            resonances=self.resonances | other.resonances,
            unsettled=max(self.unsettled, other.unsettled),
        )


class Response(ABC, Generic[Probe]):
    """The motion under one excitation. Ask for all that is wanted of it, and then `run` it once."""

    errors = StepErrors()  # complete once all that was asked for has been fetched

    @abstractmethod
    def traces(self, probe: Probe) -> Pending[Floats]:
        """The probe's readings, as (shot, reading, time)."""

    @abstractmethod
    def states(self, times: Floats) -> Pending[States]: ...

    @abstractmethod
    def stream(self, times: Floats, watch: Watch) -> Pending[None]:
        """Show the states at very many times to a watcher, in their order, and keep only a stretch of them."""

    @abstractmethod
    def run(self) -> None: ...


class Integrator(ABC, Generic[Probe]):
    @abstractmethod
    def probe(self, readout: Readout) -> Probe:
        """The readings in the form that this integrator needs. Many responses may share it."""

    @abstractmethod
    def respond(self, excitation: Excitation) -> Response[Probe]: ...


def stretch_length(values_per_time: int) -> int:
    return max(STRETCH_VALUES // values_per_time, FEWEST_IN_STRETCH)


def stretches(times: Floats, values_per_time: int) -> list[Floats]:
    return np.array_split(times, math.ceil(len(times) / stretch_length(values_per_time)))


def states_from_integrals(law: FluxLaw, excitation: Excitation, values: Floats, integrals: Floats) -> States:
    """Complete x and ∫x dt, which have a column for each shot and time, with the flux and the energy."""
    shots = excitation.shot_count
    times = values.shape[1] // shots
    fluxes = law.flux(integrals)
    initial = excitation.initial_flux(law)
    if initial is not None:
        fluxes += np.repeat(initial, times, axis=1)
    energy = law.energy(values, fluxes).reshape(shots, times)
    return States(values.T.reshape(shots, times, -1), fluxes.T.reshape(shots, times, -1), energy)
