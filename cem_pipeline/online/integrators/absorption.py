"""Absorbing sides for the modal integrator.

Damping couples the modes. It is split from their exact motion, and applied as a kick about once per radian
of the top frequency, so the splitting errs only inside the pad. What is stepped is the difference that the
damping makes to the undamped motion, and only for the modes that ring: the stiff ones follow the source
and never reach the pad.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg

from cem_pipeline.online.algebra.panels import PanelMatrix
from cem_pipeline.online.integrators.normal_modes import NormalModes
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.support.arrays import Complexes, Floats
from cem_pipeline.support.fingerprint import fingerprint
from cem_pipeline.support.progress import progress

_RINGING = 1.5  # as a multiple of the top frequency; the modes above it change the answer by under 5e-4
_STENCIL = 8  # samples from which an output time is interpolated


def ringing_modes(frequencies: Floats, top: float | None) -> int:
    """All of them, for a shot without a top frequency."""
    if top is None:
        return len(frequencies)
    return min(len(frequencies), int(np.searchsorted(frequencies, _RINGING * 2 * np.pi * top)) + 32)


class Absorption:
    def __init__(self, scheme: Scheme, modes: NormalModes, top: float | None, end: float) -> None:
        self.count = ringing_modes(modes.frequencies, top)
        self._frequencies = modes.frequencies[: self.count]
        fastest = 2 * self._frequencies[-1] if top is None else max(2 * np.pi * top, self._frequencies[-1] / 2)
        self._interval = min(1 / fastest, end / 50)
        self._samples = math.ceil(end / self._interval) + _STENCIL // 2 + 1
        self.kick_times = self._interval * (np.arange(self._samples - 1) + 0.5)
        # The rates hold only for these very eigenvectors, whose signs another process may choose otherwise.
        name = f"damping-{self.count}-{fingerprint(modes.shapes[:: len(modes.shapes) // 64 or 1])[:12]}"
        rates = scheme.derived(name, lambda: _damping_rates(scheme, modes, self.count))
        self._kicks = [_loss(self._interval * rates[part]) for part in ("pressure", "velocity")]

    def differences(self, undamped: Callable[[int], Complexes]) -> Iterator[Complexes]:
        """The change to a + iωb at each multiple of the interval, given the undamped motion at each kick."""
        half_turn = np.exp(0.5j * self._interval * self._frequencies)[:, None]
        difference = np.zeros_like(undamped(0))
        yield difference
        with progress("Absorbing", len(self.kick_times)) as advance:
            for kick in range(len(self.kick_times)):
                difference = half_turn * difference
                motion = difference + undamped(kick)
                # Single precision is ample for an artificial layer, once the units are out of the way.
                scale = float(np.abs(motion.real).max() + np.abs(motion.imag).max()) or 1.0
                for part, own, loss in zip(
                    (difference.real, difference.imag), (motion.real, motion.imag), self._kicks, strict=True
                ):
                    part -= np.float64(scale) * (loss @ (own / scale).astype(np.float32))
                difference *= half_turn
                yield difference
                advance(1)

    def weights(self, times: Floats) -> Floats:
        """Lagrange interpolation from the samples of `differences` to `times`, as (sample, time)."""
        place = times / self._interval
        first = np.clip(np.floor(place).astype(int) - _STENCIL // 2 + 1, 0, self._samples - _STENCIL)
        weights, nodes = np.zeros((self._samples, len(times))), np.arange(_STENCIL)
        for node in nodes:
            others = nodes[nodes != node]
            weights[first + node, np.arange(len(times))] = np.prod(
                ((place - first)[:, None] - others) / (node - others), axis=1
            )
        return weights


def inverse_frequencies(frequencies: Floats) -> Floats:
    """1/ω, and 0 for the constant pressure, which has no velocity."""
    moving = frequencies > 1e-7 * frequencies[-1]
    return np.divide(1, frequencies, out=np.zeros_like(frequencies), where=moving)


def _damping_rates(scheme: Scheme, modes: NormalModes, count: int) -> dict[str, Floats]:
    """The damping matrices in the orthonormal pressures Φ and velocities M_v⁻¹R Φ/ω of the first modes."""
    pressures = np.ascontiguousarray(modes.shapes[:, :count])
    velocities = scheme.velocity_mass.solve(scheme.gradient(pressures)) * inverse_frequencies(modes.frequencies)[:count]
    on_velocity, on_pressure = scheme.damping_matrices
    rates: dict[str, Floats] = {}
    for name, matrix, shapes in (("pressure", on_pressure, pressures), ("velocity", on_velocity, velocities)):
        reached = np.flatnonzero(matrix.diagonal() > 0)
        rates[name] = shapes[reached].T @ (PanelMatrix(matrix[reached]) @ shapes)
    return rates


def _loss(exponent: Floats) -> Floats:
    """1 − exp(−X), by a rational function that also tends to 1 where the damping is stiff."""
    exponent = exponent.astype(np.float32)
    growth = exponent + exponent @ exponent / 2
    loss: Floats = linalg.solve(
        growth + np.eye(len(growth), dtype=np.float32), growth, assume_a="gen", overwrite_a=True
    )
    return loss
