"""Implicit steps on the fine grid, through one sparse factor. Their cost does not grow with the contrast.

They take the first-order system, with a part of the pressure for each axis, which a perfectly matched layer damps:

    (s + σᵢ) A vᵢ = Bᵢᵀ p,    (s + σᵢ) M pᵢ + Bᵢ vᵢ = Fᵢ,    p = Σ pᵢ.

With attenuation the parts add up to the strain (1 + q(s)/Q) p instead.
In the trapezoidal rule s y is a y − 2a h, with the history hⁿ = yⁿ⁻¹ − hⁿ⁻¹.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cem_pipeline.model.attenuation import Losses
from cem_pipeline.online.integrators.implicit.stepper import HISS, Stepper
from cem_pipeline.online.integrators.relaxing import Relaxing, instant_loss
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.support.arrays import Floats, Sparse


class GridStepper(Stepper):
    def __init__(self, scheme: Scheme, rate: float, losses: Losses | None) -> None:
        super().__init__(scheme, rate)
        self._losses = losses
        matrices, layer = scheme.matrices, scheme.layer
        assert layer is not None
        self._gradient, self._momentum = matrices.coupling, 2 * rate * matrices.velocity_mass
        self._mass = matrices.pressure_mass.diagonal()[:, None]
        # Without damping the parts act as one, so only those in the pads are kept.
        self._parts = [
            (cells, 1 / (rate + rates[:, None]), sparse.diags_array(1 / self._mass[cells, 0]) @ outflow)
            for cells, rates, outflow in layer.parts
        ]
        self._drop = sparse.diags_array(1 / (rate * self._mass[:, 0])) @ self._gradient.T
        for cells, gains, outflow in self._parts:
            places = cells, np.arange(len(cells))
            self._drop += sparse.csr_array((gains[:, 0] - 1 / rate, places), (scheme.dimension, len(cells))) @ outflow
        if losses:
            self._inverse_quality = losses.on(scheme.domain).reshape(-1, 1)
            self._gain = 1 / (1 + self._inverse_quality * instant_loss(losses.relaxations, 2 / rate))
            self._drop = sparse.diags_array(self._gain[:, 0]) @ self._drop
        inertia = rate * matrices.velocity_mass + layer.velocity_damping
        self._velocity = _inverse(inertia, self._gradient, self._drop.tocsr())

    def steps(self, sources: Iterator[Floats]) -> Iterator[Floats]:
        rate, loads = self.rate, next(sources)
        relaxing = Relaxing(self._losses.relaxations, 2 / rate, loads) if self._losses else None
        past, past_velocity = (
            np.full(loads.shape, HISS) * np.abs(loads / self._mass).max() / rate**2,
            0.0 * (self._gradient @ loads),
        )
        past_parts = [np.zeros((len(cells), loads.shape[1])) for cells, _, _ in self._parts]
        for pair in itertools.pairwise(itertools.chain([None, loads], sources, itertools.repeat(None))):
            pressure = 2 * past + sum(each / (rate**2 * self._mass) for each in pair if each is not None)
            for (cells, gains, _), part in zip(self._parts, past_parts, strict=True):
                pressure[cells] += (2 * rate * gains - 2) * part
            if relaxing:  # so far it was the strain
                relaxed = self._inverse_quality * relaxing.history()
                pressure = self._gain * (pressure - relaxed)
            velocity = self._velocity(self._gradient @ pressure + self._momentum @ past_velocity)
            pressure -= self._drop @ velocity
            yield pressure
            for (_, gains, outflow), part in zip(self._parts, past_parts, strict=True):
                part[...] = gains * (2 * rate * part - outflow @ velocity) - part
            if relaxing:
                relaxing.take_in(pressure)
                pressure = pressure / self._gain + relaxed
            past, past_velocity = pressure - past, velocity - past_velocity


def _inverse(inertia: Sparse, gradient: Sparse, drop: Sparse) -> Callable[[Floats], Floats]:
    """Of inertia + gradient · drop, on the faces."""
    if inertia.diagonal(1).any():
        return _factor(inertia + gradient @ drop)
    # With the lumped mass the same system is sparse in the cells, which are fewer.
    diagonal = inertia.diagonal()[:, None]
    push = sparse.diags_array(1 / diagonal[:, 0]) @ gradient
    on_cells = _factor(sparse.eye_array(drop.shape[0]) + drop @ push)
    return lambda loads: loads / diagonal - push @ on_cells(drop @ (loads / diagonal))


def _factor(matrix: Sparse) -> Callable[[Floats], Floats]:
    """It is symmetric and positive definite but for a scaling, so it needs no pivoting."""
    solve: Callable[[Floats], Floats] = splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
    ).solve
    return solve
