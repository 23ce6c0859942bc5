"""Implicit steps through a thresholded Cholesky factor, at a cost in proportion to the unknowns.

(a²M + K + Σ f(a) N) xⁿ = 4a²M uⁿ⁻¹ + gⁿ F + the terms' past,    uⁿ = xⁿ − 2uⁿ⁻¹ − uⁿ⁻².
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cem_pipeline.linalg.sums import SparseSum, lower_triangle
from cem_pipeline.linalg.thresholded import ThresholdedCholesky, ThresholdedMatrix
from cem_pipeline.online.integrators.equation import TiledSystem, step_halves
from cem_pipeline.online.integrators.implicit.memories import MemoryTerm
from cem_pipeline.online.integrators.implicit.null_space import compensation
from cem_pipeline.online.integrators.implicit.step_coordinates import StepCoordinates
from cem_pipeline.online.integrators.implicit.stepper import DENORMAL_GUARD, RestingMode, Stepper
from cem_pipeline.online.integrators.implicit.terms import RelaxationTerm, Term, instant_losses
from cem_pipeline.support.arrays import Floats

_SUMMAND_SHARE = 0.1  # of the tolerance, is dropped from each part, since several add to one entry
_LOSS_SHARE = 1 / 3  # of the tolerance, is dropped from N, which q(s) multiplies by up to about 3
_ENTRIES_IN_CACHE = 2**15
_PROBE_COLUMNS = 2
_PROBE_SMOOTHINGS = 3  # steps that leave only the band's share of a random vector
_PROBE_REGION = 256  # unknowns over which the residual is averaged


class Dropping(NamedTuple):
    """What a stepper may leave out."""

    tolerance: float  # the largest entry that is dropped from the matrices and the factor
    memory_tolerance: float  # likewise from the memories
    dtype: type[np.floating]


class FactoredStepper(Stepper):
    def __init__(self, system: TiledSystem, coordinates: StepCoordinates, rate: float, dropping: Dropping) -> None:
        """Raises LinAlgError if so much is dropped that the matrix is no longer positive definite."""
        self._system = system
        self._coordinates = coordinates
        self._rate = rate
        self.dtype = dropping.dtype
        self._memories = MemoryTerm(system, coordinates, rate, dropping.memory_tolerance)
        self._terms: list[Term] = [self._memories]
        self._factorise(dropping.tolerance)
        self._compensate()
        self.mass.round_to(self.dtype)
        self.factor.round_to(self.dtype)
        for term in self._terms:
            term.round_to(self.dtype)

    def resting_mode(self) -> RestingMode | None:
        if not self._system.is_floating:
            return None
        return RestingMode(*self._null_mode_and_inertia())

    def inward(self, loads: Floats) -> Floats:
        return self._coordinates.inward(loads)

    def outward(self, state: Floats) -> Floats:
        return self._coordinates.outward(state)

    def steps(self, sources: Iterator[Floats]) -> Iterator[Floats]:
        loads = next(sources)
        total = loads.astype(self.dtype, order="C")
        old = np.full_like(total, DENORMAL_GUARD)  # 4u, like the next
        older = np.zeros_like(total)
        terms = [term.at_rest(total) for term in self._terms]
        rows = max(1, _ENTRIES_IN_CACHE // total.shape[1])
        for last, following in itertools.pairwise(itertools.chain([loads], sources, itertools.repeat(None))):
            self.mass.add_product(old, total)
            for term in terms:
                term.add_loads(total)
            state = self.factor.solve_in_place(total)
            yield state
            for term in terms:
                term.take_in(state)
            for start in range(0, len(total), rows):
                part = slice(start, start + rows)
                np.subtract(2 * (2 * state[part] - old[part]), older[part], out=older[part])
                total[part] = (0 if following is None else following[part]) - (0 if last is None else last[part])
            older, old = old, older

    def solve_shifted(self, loads: Floats) -> Floats:
        """(a²M + K)⁻¹ times loads in the system's own unknowns."""
        own = self.inward(loads)
        size = np.abs(own).max() or 1.0
        return size * self.outward(self.factor.solve_in_place((own / size).astype(self.dtype)))

    def step_error(self) -> float:
        """The relative error of one step, in the region where it is largest.

        The residual of a random vector within the band estimates it, against the matrices as they were assembled.
        """
        random = np.random.default_rng(0).standard_normal((len(self._coordinates), _PROBE_COLUMNS))
        after = random.astype(self.dtype)
        for _ in range(_PROBE_SMOOTHINGS):
            before = after
            after = np.zeros_like(before)
            self.mass.add_product(before, after)
            self.factor.solve_in_place(after)
        residual = self._residual(before.astype(float), after.astype(float))
        error = self.factor.solve_in_place(residual.astype(self.dtype))
        squares = np.add.reduceat(np.mean(error**2, axis=1), np.arange(0, len(error), _PROBE_REGION))
        return float(np.sqrt(squares.max() / min(len(error), _PROBE_REGION) / np.mean(after**2)))

    def _residual(self, before: Floats, after: Floats) -> Floats:
        """a²M · before − (a²M + K + Σ f(a) N) · after."""
        vectors = {"mass": before - after, "stiffness": -after}
        vectors |= {name: -instant * after for name, instant in instant_losses(self._system, self._rate).items()}
        residual = np.zeros(after.shape)
        self._memories.add_instant_product(-after, residual)
        for part in self._system:
            places = self._coordinates.places[part.unknowns]
            halves = step_halves(self._system, part, self._rate)
            for name, values in vectors.items():
                residual[places] += halves[name] @ values[places] + halves[name].T @ values[places]
        return residual

    def _factorise(self, tolerance: float) -> None:
        coordinates = self._coordinates
        floor = _SUMMAND_SHARE * tolerance
        halves: dict[str, SparseSum] = defaultdict(SparseSum)
        for part in self._system:
            places = coordinates.places[part.unknowns]
            for name, half in step_halves(self._system, part, self._rate).items():
                halves[name].add(lower_triangle(half, places, len(coordinates), floor))
        self._memories.add_instant_matrix(halves["stiffness"], floor)

        shifted = halves["mass"].total()
        self.mass = ThresholdedMatrix(shifted, coordinates.edges, tolerance)
        shifted = shifted + halves["stiffness"].total()
        losses = []
        for name, instant in instant_losses(self._system, self._rate).items():
            loss = halves[name].total()
            losses.append(ThresholdedMatrix(loss, coordinates.edges, _LOSS_SHARE * tolerance))
            shifted = shifted + instant * loss
        if self._system.relaxation:
            self._terms.append(RelaxationTerm(losses, self._system.relaxation, self._rate))
        self.factor = ThresholdedCholesky(shifted, coordinates.edges, tolerance)

    def _compensate(self) -> None:
        """Change the mass a little, so that the steps are exact for the null mode."""
        null_mode = self._system.null_mode
        shape, expected = self._null_mode_and_inertia()
        for term in self._terms:
            term.add_instant_product(shape, expected)
        excess = self.factor.product(shape) - expected
        spring = excess[self._coordinates.places] - null_mode.pull / self._rate**2
        self.mass.add(compensation(self._coordinates, null_mode.coefficients, spring))

    def _null_mode_and_inertia(self) -> tuple[Floats, Floats]:
        shape = self._system.null_mode.coefficients[np.argsort(self._coordinates.places)]
        inertia = np.zeros_like(shape)
        self.mass.add_product(shape, inertia)
        return shape, inertia
