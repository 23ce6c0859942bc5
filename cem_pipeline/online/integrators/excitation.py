"""What sets a block of shots in motion."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from cem_pipeline.model.wavelets import Constant, Wavelet
from cem_pipeline.online.integrators.equation import FluxLaw
from cem_pipeline.support.arrays import Complexes, Floats, Ints, Sparse

Signal: TypeAlias = Wavelet | None  # None is an impulse at time 0


class Sharing(NamedTuple):
    """For each term. The beams of a transducer share the loads of its elements."""

    columns: Ints
    weights: Floats


@dataclass(frozen=True)
class Loads:
    """A sum of terms. Each belongs to a shot, and is a column of `values` times a weight and a function of time."""

    values: Floats
    shots: list[int]
    signals: list[Signal]
    sharing: Sharing | None = None  # by default each term has its own column, with a weight of 1

    def __len__(self) -> int:
        return len(self.shots)

    @property
    def columns(self) -> Ints:
        return np.arange(len(self)) if self.sharing is None else self.sharing.columns

    @property
    def weights(self) -> Floats:
        return np.ones(len(self)) if self.sharing is None else self.sharing.weights

    def separate(self) -> "Loads":
        """The same, with a column for each term."""
        if self.sharing is None:
            return self
        return Loads(self.values[:, self.columns] * self.weights, self.shots, self.signals)

    def mix(self, factors: Floats | Complexes | float, shot_count: int) -> Sparse:
        """From the columns to the shots, if each term's function of time is only a factor."""
        shape = self.values.shape[1], shot_count
        return sparse.csr_array((self.weights * factors, (self.columns, np.array(self.shots, int))), shape)

    def by_shot(self, shot_count: int) -> Floats:
        """The loads with a column for each shot."""
        if not self:
            return np.zeros((len(self.values), shot_count))
        return np.ascontiguousarray(self.values @ self.mix(1.0, shot_count))


@dataclass(frozen=True)
class Excitation:
    shot_count: int
    sources: Loads  # F
    initial_states: Loads  # M x⁰, for the shots that have one
    initial_fluxes: Loads  # the loads of y⁰ on the flux's own unknowns, likewise

    def as_loads(self, law: FluxLaw) -> Loads:
        """All of it as sources: an initial state acts in an instant, and an initial flux for ever."""
        if not (self.initial_states or self.initial_fluxes):
            return self.sources
        values = [self.sources.separate().values, self.initial_states.values]
        if self.initial_fluxes:
            values.append(-law.outflow(self.initial_fluxes.values))
        shots = self.sources.shots + self.initial_states.shots + self.initial_fluxes.shots
        signals = self.sources.signals + self.initial_states.signals + self.initial_fluxes.signals
        return Loads(np.hstack(values), shots, signals)

    def initial_flux(self, law: FluxLaw) -> Floats | None:
        """y⁰ with a column for each shot, or None if all start at rest."""
        given = self.initial_fluxes
        if not given:
            return None
        return Loads(law.initial_flux(given.values), given.shots, given.signals).by_shot(self.shot_count)


def impulses(values: Floats, shots: list[int]) -> Loads:
    return Loads(values, shots, [None] * len(shots))


def constants(values: Floats, shots: list[int]) -> Loads:
    return Loads(values, shots, [Constant()] * len(shots))


def columns_by_signal(signals: Iterable[Signal]) -> dict[Signal, list[int]]:
    groups = defaultdict(list)
    for column, signal in enumerate(signals):
        groups[signal].append(column)
    return dict(groups)
