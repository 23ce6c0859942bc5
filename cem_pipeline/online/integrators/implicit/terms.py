"""Terms f(s) N of the system, as recursive filters of the steps.

The trapezoidal rule splits each into f(a) N times the new step, which goes into the factor, and a load from the past.
"""

from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from cem_pipeline.linalg.thresholded import ThresholdedMatrix
from cem_pipeline.model.fitted_losses import Relaxations
from cem_pipeline.online.integrators.equation import Relaxation, TiledSystem
from cem_pipeline.online.integrators.relaxing import Relaxing, instant_response
from cem_pipeline.support.arrays import Floats


class TermState(Protocol):
    """A term's memory of one run's steps."""

    def add_loads(self, total: Floats) -> None:
        """Add the loads that the past leaves for the next step."""

    def take_in(self, state: Floats) -> None: ...


class Term(Protocol):
    """A term over a², in the stepper's unknowns."""

    def add_instant_product(self, vectors: Floats, total: Floats) -> None:
        """Add f(a) N times the vectors."""

    def round_to(self, dtype: DTypeLike) -> None: ...

    def at_rest(self, like: Floats) -> TermState: ...


def instant_losses(system: TiledSystem, rate: float) -> dict[str, float]:
    """qᵣ(a), by the name of each Nᵣ."""
    relaxation = system.relaxation
    if relaxation is None:
        return {}
    return dict(zip(relaxation.names, instant_response(relaxation.q, 2 / rate).tolist(), strict=True))


class RelaxationTerm:
    """Σ s² qᵣ(s) Nᵣ. Each goes through the same recursion as the mass, with qᵣ(s) x in place of x.

    A term of the stiffness has no s², and so no recursion.
    """

    def __init__(self, matrices: list[ThresholdedMatrix], relaxation: Relaxation, rate: float) -> None:
        self._matrices = matrices
        self._q = relaxation.q
        self._of_mass = relaxation.of_mass
        self._rate = rate

    def add_instant_product(self, vectors: Floats, total: Floats) -> None:
        for matrix, instant in zip(self._matrices, instant_response(self._q, 2 / self._rate).tolist(), strict=True):
            matrix.add_product(instant * vectors, total)

    def round_to(self, dtype: DTypeLike) -> None:
        for matrix in self._matrices:
            matrix.round_to(dtype)

    def at_rest(self, like: Floats) -> TermState:
        return (_RelaxationState if self._of_mass else _CreepState)(self._matrices, self._q, self._rate, like)


class _CreepState:
    """The past of each qᵣ(s) x."""

    def __init__(self, matrices: list[ThresholdedMatrix], q: Relaxations, rate: float, like: Floats) -> None:
        self._matrices = matrices
        self._relaxing = Relaxing(q, 2 / rate, like)

    def add_loads(self, total: Floats) -> None:
        for matrix, past in zip(self._matrices, -self._relaxing.history(), strict=True):
            matrix.add_product(past, total)

    def take_in(self, state: Floats) -> None:
        self._relaxing.take_in(state)


class _RelaxationState:
    """The past of each s² qᵣ(s) x over a², which Nᵣ turns into the next step's loads."""

    def __init__(self, matrices: list[ThresholdedMatrix], q: Relaxations, rate: float, like: Floats) -> None:
        self._matrices = matrices
        self._relaxing = Relaxing(q, 2 / rate, like)
        self._instant = instant_response(q, 2 / rate).astype(like.dtype)[:, None, None]
        self._history = self._relaxing.history()
        self._old = np.zeros_like(self._history)
        self._older = np.zeros_like(self._history)

    def add_loads(self, total: Floats) -> None:
        for matrix, past in zip(self._matrices, self._old - self._history, strict=True):
            matrix.add_product(past, total)

    def take_in(self, state: Floats) -> None:
        filtered = self._instant * state + self._history
        self._older, self._old = self._old, 2 * (2 * filtered - self._old) - self._older
        self._relaxing.take_in(state)
        self._history = self._relaxing.history()
