"""Implicit steps on a basis, at a cost in proportion to its unknowns.

    (a²M + K) pⁿ = 4a²M xⁿ⁻¹ + gⁿ F,    xⁿ = pⁿ − 2xⁿ⁻¹ − xⁿ⁻².

The stepper's unknowns are each element's own modes, scaled so that a²M is near the identity. An entry of a²M + K
then matters by its plain size, whatever the contrast. The few modes that are stiff carry the pressure along
cracks and channels, and they alone couple distant elements. They are eliminated last, so the rest of the factor
stays local.

Attenuation adds s² q(s) N p, with N the mass weighted by 1/Q. It goes through the same recursion as the mass.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from cem_pipeline.linalg.thresholded import ThresholdedCholesky, ThresholdedMatrix
from cem_pipeline.model.attenuation import Losses
from cem_pipeline.online.algebra.sums import Parts, SparseSum, lower_triangle
from cem_pipeline.online.integrators.implicit.memory import Memories
from cem_pipeline.online.integrators.implicit.stepper import HISS, Stepper
from cem_pipeline.online.integrators.relaxing import Relaxing, instant_loss
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.support.arrays import Floats, Ints, Mask, Sparse
from cem_pipeline.support.errors import CemError
from cem_pipeline.support.progress import log

_STIFF = 8.0  # a squared frequency, over a²
_GROUP = 24  # the fewest unknowns that are worth a matrix product
_REGION = 256  # unknowns over which the probe takes an average
_LOOSEST = 1e-4
_DRIFT = 0.005  # the most that a step's error times the steps may be. Traces err by a third of that or less
_ROUGH = 2.0  # times less for rough shots, which lie mostly far below the band, where an error shifts a frequency more
_OPEN = 8.0  # times more with absorbing sides, through which most of a wave leaves long before the run ends
_TIGHTEST = 2e-7  # below it, what the tiles have dropped is all that tells
_ATTEMPTS = 3
_NOISE = 3.0  # times a step's error is what leaks to where a wave hardly comes
_ENTRIES_IN_CACHE = 2**15
_LAYER_SLACK = 20.0  # times the tolerance. What is dropped from a layer errs only where waves are fading
_BRIEF_STEPS = 350  # in longer runs waves can graze a layer for so long that it adds up, with about the cube
_MOST_SINGLE_STEPS = 1500  # the mean pressure wanders by their power 1.5, and by 3e-4 of the waves in this many


class BasisStepper(Stepper):
    def __init__(
        self, scheme: Scheme, parts: Parts, rate: float, steps: int, is_rough: bool, losses: Losses | None
    ) -> None:
        """Single precision is used if it passes the probe, except where its rounding errors would add up."""
        super().__init__(scheme, rate)
        own, self._losses = parts.own_modes, losses
        self._instant = instant_loss(losses.relaxations, 2 / rate) if losses else 0.0
        self._parts, self._used, self._axes = parts, own.used, own.shapes / rate
        self._elements = np.nonzero(own.used)[0]
        self.places, self._edges = _elimination_order(parts.shape, self._elements, own.squares[own.used] / rate**2)
        self._scales = {"stiffness": rate**-2, "mass": 1.0, "loss": 1.0}
        slack = _OPEN if scheme.domain.is_damped else 1.0
        drift = slack * _DRIFT / (_ROUGH if is_rough else 1)
        layer_slack = np.clip(_LAYER_SLACK * (_BRIEF_STEPS / steps) ** 3, 1.0, _LAYER_SLACK)
        tolerance = min(_LOOSEST, drift / 6 / steps)
        for attempt in range(_ATTEMPTS):
            self.dtype = np.float64 if is_rough or attempt or steps > _MOST_SINGLE_STEPS else np.float32
            try:
                self._prepare(tolerance, layer_slack * tolerance)
                error = self._probe()
            except np.linalg.LinAlgError:
                error = np.inf
            log.debug("Dropping below %.1g errs by %.1g a step", tolerance, error)
            if error * steps <= drift or tolerance <= _TIGHTEST:
                break
            tolerance = max(tolerance * min(drift / (2 * error * steps), 0.5), _TIGHTEST)
        if not np.isfinite(error):
            raise CemError('the implicit integrator cannot factor this basis; use integrator = "modal" or "leapfrog"')
        self.error, self.noise = error / slack * steps / 3, _NOISE * error / slack

    def steps(self, sources: Iterator[Floats]) -> Iterator[Floats]:
        total = (loads := next(sources)).astype(self.dtype, order="C")
        older, old = np.zeros_like(total), np.full_like(total, HISS)  # each holds 4x
        rows, states = max(1, _ENTRIES_IN_CACHE // total.shape[1]), self._memories.at_rest(total)
        lossy = _Lossy(Relaxing(self._losses.relaxations, 2 / self.rate, total), total) if self._losses else None
        for last, following in itertools.pairwise(itertools.chain([loads], sources, itertools.repeat(None))):
            self._inertia.add_product(old, total)
            if lossy:
                self._loss.add_product(lossy.past(), total)
            pressure = self._factor.solve_in_place(total)
            yield pressure
            self._memories.take_in(pressure, states, lossy is not None)
            if lossy:
                lossy.take_in(pressure)
            for part in (slice(start, start + rows) for start in range(0, len(total), rows)):
                np.subtract(2 * (2 * pressure[part] - old[part]), older[part], out=older[part])
                total[part] = (0 if following is None else following[part]) - (0 if last is None else last[part])
            self._memories.add_loads(states, total, lossy.history if lossy else None)
            older, old = old, older

    def inward(self, loads: Floats) -> Floats:
        own, reached = np.zeros(loads.shape), np.zeros(len(self._used), bool)
        reached[self._elements[loads.any(axis=1)]] = True
        rows = np.flatnonzero(reached[self._elements])
        own[self.places[rows]] = _by_element(self._axes[reached].mT, self._used[reached], loads[rows])
        return own

    def outward(self, coefficients: Floats) -> Floats:
        return _by_element(self._axes, self._used, coefficients[self.places])

    def flux(self, integral: Floats) -> Floats:
        """M_v⁻¹R is the identity but for the patches' cut, which tells only in the stiff modes of a crack."""
        return integral + self._stiff_inverse(self._parts.exact_product("mismatch", integral))

    def outflow(self, velocity_loads: Floats) -> Floats:
        return velocity_loads

    def energy(self, pressure: Floats, velocity: Floats) -> Floats:
        fields = {"pressure_mass": pressure, "velocity_mass": velocity}
        doubled = [np.sum(field * self._parts.exact_product(name, field), axis=0) for name, field in fields.items()]
        return np.asarray(np.mean(doubled, axis=0))

    def resting(self) -> tuple[Floats, Floats] | None:
        domain = self.scheme.domain
        return None if domain.is_damped or np.any(domain.free) or self._losses else self._uniform()

    def _uniform(self) -> tuple[Floats, Floats]:
        level, inertia = np.zeros((2, len(self.places), 1))
        level[self.places, 0] = self._parts.uniform.coefficients
        self._inertia.add_product(level, inertia)
        return level[:, 0], inertia[:, 0]

    def _stiff_inverse(self, loads: Floats) -> Floats:
        loads = self.inward(loads)
        size = np.abs(loads).max() or 1.0
        return size * self.outward(self._factor.solve_in_place((loads / size).astype(self.dtype)))

    def _prepare(self, tolerance: float, in_layer: float) -> None:
        halves: dict[str, SparseSum] = defaultdict(SparseSum)
        for part in self._parts:
            places = self.places[part.unknowns]
            for name, half in part.halves.items():
                halves[name].add(lower_triangle(self._scales[name] * half, places, len(self.places), tolerance / 10))
        loss_by_unknown = self._parts.mean_losses()[self._elements]
        self._memories = Memories(
            self._parts.memories(), self.places, self.rate, in_layer, loss_by_unknown, self._instant
        )
        self._memories.add_instant(halves["stiffness"], len(self.places), tolerance / 10)
        inertia = halves["mass"].total()
        self._inertia = ThresholdedMatrix(inertia, self._edges, tolerance)
        inertia = inertia + halves["stiffness"].total()
        if self._losses:
            self._loss = ThresholdedMatrix(loss := halves["loss"].total(), self._edges, tolerance / 3)
            inertia = inertia + self._instant * loss
        self._factor = ThresholdedCholesky(inertia, self._edges, tolerance)
        self._inertia.add(self._compensation())
        if self._losses:
            self._loss.round_to(self.dtype)
        for operator in (self._inertia, self._factor, self._memories):
            operator.round_to(self.dtype)

    def _compensation(self) -> Sparse:
        """A small change within each element to a²M, after which the steps are exact for a uniform pressure.

        In effect the stiffness is the factored matrix less a²M. So whatever is dropped from either would act as a
        spring under every point, which the slowest waves feel with the square of the run's length.
        """
        uniform, places, elements = self._parts.uniform, self.places, self._elements
        level, inertia = self._uniform()
        inertia += self._memories.instant_product(level[:, None])[:, 0]
        if self._losses:
            self._loss.add_product(self._instant * level[:, None], inertia[:, None])
        spring = (self._factor.product(level) - inertia)[places] - uniform.pull / self.rate**2
        sizes = np.zeros(self._used.shape)
        sizes[self._used] = np.abs(uniform.coefficients)
        anchors = np.searchsorted(elements, np.arange(len(sizes))) + sizes.argmax(axis=1)
        anchored = uniform.coefficients[anchors]
        spring[anchors] -= np.bincount(elements, spring * uniform.coefficients) / (2 * anchored)
        entries = spring / anchored[elements], (np.arange(len(places)), anchors[elements])
        return lower_triangle(sparse.coo_array(entries), places, len(places), 0.0)

    def _probe(self) -> float:
        """The relative error of one step from random waves in the band, in the region where it is largest."""
        after = np.random.default_rng(0).standard_normal((self.scheme.dimension, 2)).astype(self.dtype)
        for _ in range(3):
            before, total = after, np.zeros_like(after)
            self._inertia.add_product(before, total)
            after = self._factor.solve_in_place(total)
        vectors = {"mass": before - after.astype(float), "stiffness": -after}
        whole = self._products(**vectors, **({"loss": -self._instant * after} if self._losses else {}))
        residual = sum(whole.values()) - self._memories.instant_product(after.astype(float))
        error = self._factor.solve_in_place(residual.astype(self.dtype))
        squares = np.add.reduceat(np.mean(error**2, axis=1), np.arange(0, len(error), _REGION))
        return float(np.sqrt(squares.max() / min(len(error), _REGION) / np.mean(after**2)))

    def _products(self, **vectors: Floats) -> dict[str, Floats]:
        """With the named matrices as they were assembled, before this stepper dropped anything."""
        totals: dict[str, Floats] = {name: np.zeros(values.shape) for name, values in vectors.items()}
        for part in self._parts:
            places = self.places[part.unknowns]
            for name, values in vectors.items():
                half, local = part.halves[name], self._scales[name] * values[places].astype(float)
                totals[name][places] += half @ local + half.T @ local
        return totals


class _Lossy:
    """The past of r = q(s) p, as the steps need it."""

    def __init__(self, relaxing: Relaxing, like: Floats) -> None:
        self._relaxing = relaxing
        self.history, self._older, self._old = np.zeros((3, *like.shape), like.dtype)

    def past(self) -> Floats:
        return np.asarray(self._old - self.history)

    def take_in(self, pressure: Floats) -> None:
        lost = self._relaxing.instant * pressure + self.history
        self._older, self._old = self._old, 2 * (2 * lost - self._old) - self._older
        self._relaxing.take_in(pressure)
        self.history = self._relaxing.history()


def _by_element(matrices: Floats, used: Mask, vectors: Floats) -> Floats:
    """The product with a block diagonal matrix, whose blocks are padded."""
    padded = np.zeros((*used.shape, vectors.shape[1]))
    padded[used] = vectors
    product: Floats = (matrices @ padded)[used]
    return product


def _elimination_order(shape: tuple[int, ...], elements: Ints, squares: Floats) -> tuple[Ints, Ints]:
    """The place of each own mode, and the edges of the groups that are eliminated together."""
    stiff = squares > _STIFF
    dissected = np.argsort(np.concatenate(list(_dissection(np.arange(math.prod(shape)).reshape(shape)))))
    order = np.lexsort((np.where(stiff, dissected[elements], elements), stiff))
    edges, soft = [0], np.sum(~stiff)
    for edge in np.flatnonzero(np.diff(elements[order]) | np.diff(stiff[order])) + 1:
        if edge - edges[-1] >= _GROUP or edge == soft:
            edges.append(int(edge))
    return np.argsort(order).astype(np.int32), np.array([*edges, len(order)])


def _dissection(box: Ints) -> Iterator[Ints]:
    """The elements of a box by nested dissection: each half, and then the slab between them."""
    axis = int(np.argmax(box.shape))
    if box.shape[axis] <= 3:
        yield box.ravel()
        return
    low, slab, high = np.split(box, [(box.shape[axis] - 1) // 2, (box.shape[axis] + 3) // 2], axis)
    yield from _dissection(low)
    yield from _dissection(high)
    yield np.moveaxis(slab, axis, -1).ravel()
