"""The modal integrator of the fine grid, whose cost does not grow with the contrast.

The fine grid is too large to diagonalise. But a shot excites it through one vector, and shift-invert Lanczos
from that vector gives a few hundred Ritz modes that answer for all the others. They are added until the
outputs settle, and each is an oscillator that is integrated exactly.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from cem_pipeline.model.shot import Shot, is_rough
from cem_pipeline.model.survey import Recording
from cem_pipeline.online.integrators.integrator import Integrator, Solution, initial_pressure_loads, initial_velocities
from cem_pipeline.online.integrators.oscillators import above_zero, pushed, released, response
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.support.arrays import Complexes, Floats, Sparse
from cem_pipeline.support.errors import CemError
from cem_pipeline.support.limits import memory_limit
from cem_pipeline.support.progress import progress

_SMOOTH_TOLERANCE = 1e-5
_ROUGH_TOLERANCE = 1e-3  # what is rough reaches the top of the spectrum, and settles slowly
_MOST_VECTORS = 4000
_BATCH = 32

Motion = Callable[[Floats, Floats], Complexes]  # see oscillators.py


class RitzModal(Integrator):
    def __init__(self, scheme: Scheme, recording: Recording) -> None:
        super().__init__(scheme, recording, near_source=False)
        self._mass = scheme.matrices.pressure_mass.diagonal()
        self._inverse: tuple[float, Callable[[Floats], Floats]] | None = None

    def _integrate(self, shots: Sequence[Shot], forces: Floats) -> Solution:
        scheme, recording = self.scheme, self.recording
        starts, velocities = initial_pressure_loads(scheme, shots), initial_velocities(scheme, shots)
        outflows = np.zeros_like(starts) if velocities is None else scheme.divergence(velocities)
        pressure, integral = np.zeros((2, scheme.dimension, len(shots), len(recording.snapshots)))
        traces = np.zeros((len(shots), recording.receiver_count, len(recording.trace_times)))
        for number, shot in enumerate(shots):
            band = band_of(scheme, shot, recording.end)
            tolerance = _ROUGH_TOLERANCE if is_rough(shot) else _SMOOTH_TOLERANCE
            parts: list[tuple[Floats, Motion]] = [(starts[:, number], released), (-outflows[:, number], pushed)]
            if wavelet := shot.wavelet:
                parts.append((forces[:, number], partial(response, wavelet)))
            for load, motion in parts:
                if load.any():
                    outputs = self._respond(load, motion, band, tolerance)
                    for total, part in zip(
                        (pressure[:, number], integral[:, number], traces[number]), outputs, strict=True
                    ):
                        total += part
        pressure, integral = (field.reshape(scheme.dimension, -1) for field in (pressure, integral))
        return self._solution_from(len(shots), pressure, integral, velocities, traces)

    def _respond(self, load: Floats, motion: Motion, band: float, tolerance: float) -> tuple[Floats, Floats, Floats]:
        """The pressure and its time integral at the snapshots, and the traces."""
        recording, earlier = self.recording, None
        times = np.union1d(recording.snapshots, recording.trace_times)
        snapshots, samples = (np.searchsorted(times, own) for own in (recording.snapshots, recording.trace_times))
        size = math.sqrt(load @ (load / self._mass))
        readings: list[Floats] = []
        for batches, diagonal, beside in self._lanczos(load / self._mass / size, band):
            readings += [self._probe @ batch.T for batch in batches[len(readings) :]]
            values, vectors = linalg.eigh_tridiagonal(diagonal, beside[:-1])
            values = np.maximum(values, 1e-30)
            frequencies = above_zero(band * np.sqrt(np.maximum(1 / values - 1, 0.0)), recording.end)
            modal = size * vectors[0, :, None] * motion(frequencies, times)
            # One more application of the inverse, for free: it removes the stiff part that the load has.
            shapes = np.vstack([vectors, beside[-1] * vectors[-1] / values])
            pressure = shapes @ modal.real
            traces = np.hstack(readings)[:, : len(shapes)] @ pressure[:, samples]
            latest = pressure[:, snapshots], traces
            if not beside[-1] or (
                earlier and all(_settled(*pair, tolerance) for pair in zip(earlier, latest, strict=True))
            ):
                integral = shapes @ (modal.imag[:, snapshots] / frequencies[:, None])
                return _combine(batches, pressure[:, snapshots]), _combine(batches, integral), traces
            earlier = latest
        raise CemError('the modal integrator did not settle on the fine grid; use integrator = "leapfrog"')

    def _lanczos(self, start: Floats, band: float) -> Iterator[tuple[list[Floats], list[float], list[float]]]:
        """Ever longer runs of μ (K + μM)⁻¹M with μ = band²: the vectors as batches of rows, and its tridiagonal.

        The vectors are not reorthogonalised, which delays a function of a matrix but does not spoil it.
        """
        if self._inverse is None or self._inverse[0] != band:
            self._inverse = band, _shifted_inverse(self.scheme, self._mass, band**2)
        batches: list[Floats] = [np.zeros((_BATCH, len(start)))]
        batches[0][0] = vector = start
        previous, next_check = np.zeros_like(start), max(_BATCH, 0.7 * band * self.recording.end)
        diagonal: list[float] = []
        beside: list[float] = []
        with progress("Ritz modes", 2.5 * next_check) as advance:
            for count in range(1, min(_MOST_VECTORS, int(0.3 * memory_limit() / start.nbytes))):
                image = self._inverse[1](vector) - (beside[-1] * previous if beside else 0.0)
                diagonal.append(float(image @ (self._mass * vector)))
                image -= diagonal[-1] * vector
                norm = math.sqrt(image @ (self._mass * image))
                beside.append(norm if norm > 1e-12 else 0.0)
                if count % _BATCH == 0:
                    batches.append(np.zeros_like(batches[0]))
                previous, vector = vector, image / (beside[-1] or math.inf)
                batches[-1][count % _BATCH] = vector
                advance(1)
                if not beside[-1] or (count >= next_check and (count + 1) % _BATCH == 0):
                    yield batches, diagonal, beside
                    next_check = 1.2 * count

    @cached_property
    def _probe(self) -> Sparse:
        return self.scheme.probe(self._receivers) if self._receivers else sparse.csr_array((0, self.scheme.dimension))


def band_of(scheme: Scheme, shot: Shot, end: float) -> float:
    """The angular frequency up to which the shot has to be resolved."""
    top = None if is_rough(shot) or shot.wavelet is None else shot.wavelet._top_frequency()
    on_the_grid = 2 * float(np.median(scheme.domain.medium.speed)) / min(scheme.domain.spacing)
    return max(2 * np.pi * top if top else on_the_grid, 1 / end)


def _shifted_inverse(scheme: Scheme, mass: Floats, shift: float) -> Callable[[Floats], Floats]:
    def factor(matrix: Sparse) -> Callable[[Floats], Floats]:
        options = {"SymmetricMode": True}
        solve: Callable[[Floats], Floats] = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options=options).solve
        return solve

    velocity_mass, coupling = scheme.matrices.velocity_mass, scheme.matrices.coupling
    if scheme.domain.medium.mass == "lumped":
        stiffness = coupling.T @ sparse.diags_array(1 / velocity_mass.diagonal()) @ coupling
        on_cells = factor(stiffness / shift + sparse.diags_array(mass))
        return lambda pressure: on_cells(mass * pressure)
    # K is dense along grid lines, but the same system is sparse in the velocities.
    back = sparse.diags_array(1 / (shift * mass)) @ coupling.T
    on_faces = factor(velocity_mass + coupling @ back)
    return lambda pressure: pressure - back @ on_faces(coupling @ pressure)


def _settled(earlier: Floats, latest: Floats, tolerance: float) -> bool:
    change = latest.copy()
    change[: len(earlier)] -= earlier
    return bool(np.linalg.norm(change) <= tolerance * np.linalg.norm(latest))


def _combine(batches: list[Floats], weights: Floats) -> Floats:
    total = np.zeros((batches[0].shape[1], weights.shape[1]))
    for start, batch in zip(range(0, len(weights), _BATCH), batches, strict=True):
        total += batch[: len(weights) - start].T @ weights[start : start + _BATCH]
    return total
