"""Terms f(s) N of the system, as recursive filters of the steps.

The trapezoidal rule splits each into f(a) N times the new step, which goes into the factor, and a load from the past.
"""

from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from cem_pipeline.linalg.thresholded import ThresholdedMatrix
from cem_pipeline.model.attenuation import Relaxations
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


class RelaxationTerm:
    """s² q(s) N. It goes through the same recursion as the mass, with q(s) x in place of x."""

    def __init__(self, matrix: ThresholdedMatrix, q: Relaxations, rate: float) -> None:
        self._matrix = matrix
        self._q = q
        self._rate = rate

    def add_instant_product(self, vectors: Floats, total: Floats) -> None:
        self._matrix.add_product(instant_response(self._q, 2 / self._rate) * vectors, total)

    def round_to(self, dtype: DTypeLike) -> None:
        self._matrix.round_to(dtype)

    def at_rest(self, like: Floats) -> TermState:
        return _RelaxationState(self._matrix, RelaxationFilter(self._q, self._rate, like))


class RelaxationFilter:
    """The past of s² q(s) x over a², which N turns into the next step's loads."""

    def __init__(self, q: Relaxations, rate: float, like: Floats) -> None:
        self._relaxing = Relaxing(q, 2 / rate, like)
        self._history = np.zeros_like(like)
        self._old = np.zeros_like(like)
        self._older = np.zeros_like(like)

    def output(self) -> Floats:
        return self._old - self._history

    def take_in(self, state: Floats) -> None:
        filtered = self._relaxing.instant * state + self._history
        newest = 2 * (2 * filtered - self._old) - self._older
        self._older = self._old
        self._old = newest
        self._relaxing.take_in(state)
        self._history = self._relaxing.history()


class _RelaxationState:
    def __init__(self, matrix: ThresholdedMatrix, past: RelaxationFilter) -> None:
        self._matrix = matrix
        self._past = past

    def add_loads(self, total: Floats) -> None:
        self._matrix.add_product(self._past.output(), total)

    def take_in(self, state: Floats) -> None:
        self._past.take_in(state)
