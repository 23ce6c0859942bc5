"""Face modes: the few patterns of flux that waves drive through a coarse face.

Plane waves of random direction, frequency and phase are imposed on a box around the face, and the screened equation

    (L + a²ρ) u = (a² + ω²) ρ w,    with u = w where the box is cut out of the domain,

bends each wave w to the fine detail. Unlike the wave equation it cannot resonate. The face modes are the leading
singular vectors of the fluxes through the face, in the norm of their kinetic energy.
"""

import math

import numpy as np

from cem_pipeline.basis.face_box import FaceBox
from cem_pipeline.model.resolution import CUTOFF, PORE_CONTRAST
from cem_pipeline.physics.acoustic.faces import element_faces, side_conductance
from cem_pipeline.physics.acoustic.pressure_solver import PressureSolver, rough_precision
from cem_pipeline.support.arrays import Floats, Mask

_SCREENING = 1 / 3  # a, over the highest angular frequency
_BAND = (0.1, 1.1)  # the frequencies of the samples, over the highest
_SLOW_QUANTILE = 0.25  # of the speeds in the box, which sets the wavelengths; a few slow pores do not
_FEWEST_WAVELENGTHS = 0.8  # along a face, because the basis functions vary on that scale at any frequency
FIRST_SAMPLES = {2: 24, 3: 48}  # by dimension
SAMPLES_PER_MODE = 2  # with fewer, the singular values left out look smaller than they are
_TAIL = 0.03  # the flux that is left out, over that of the same waves in the box's typical material
_TAIL_AT_FREE_BOUNDARY = 0.001  # waves are weak there, yet sources and receivers often lie there


def face_modes(
    kappa: Floats, rho: Floats, spacing: tuple[float, ...], box: FaceBox, frequency: float, count: int | None
) -> Floats:
    """The velocities of a face's modes, as (fine face, mode), from κ and ρ in its box.

    Without a `count`, there are as many as waves up to `frequency` need. The samples are seeded.
    """
    sampler = _Sampler(kappa, rho, spacing, box, frequency)
    area = len(sampler.weights)
    # A pattern that mixed a pore's flux with that around it would couple the pore's sharp resonances to the waves.
    is_own = sampler.is_at_pore & (count is None)
    patterns = _patterns(sampler, ~is_own, count, kappa.ndim)
    modes = np.zeros((area, patterns.shape[1]))
    modes[~is_own] = patterns
    return np.asarray(np.hstack([modes, np.eye(area)[:, is_own]]) / sampler.weights[:, None], np.float32)


def _patterns(sampler: "_Sampler", is_shared: Mask, count: int | None, axes: int) -> Floats:
    """The leading singular vectors of the fluxes through some of the fine faces."""
    area = int(is_shared.sum())
    fluxes = sampler.fluxes(max(FIRST_SAMPLES[axes], SAMPLES_PER_MODE * min(count or 0, area)))[is_shared]
    while True:
        vectors, values, _ = np.linalg.svd(fluxes, full_matrices=False)
        tails = np.cumsum(values[::-1] ** 2)[::-1] / max(fluxes.size, 1)
        needed = min(count or max(int(np.sum(tails > sampler.tolerance**2)), sampler.fewest), area)
        if fluxes.shape[1] >= SAMPLES_PER_MODE * needed:
            return np.asarray(vectors[:, :needed])
        fluxes = np.hstack([fluxes, sampler.fluxes(fluxes.shape[1] // 2)[is_shared]])


class _Sampler:
    """The screened problem of one box. It has the lumped mass, which is the cheapest and shapes the flux as well."""

    def __init__(self, kappa: Floats, rho: Floats, spacing: tuple[float, ...], box: FaceBox, frequency: float) -> None:
        self._box = box
        self._spacing = spacing
        self._shape = kappa.shape
        self._random = np.random.default_rng(0)
        self._speeds = np.sqrt(kappa / rho).reshape(-1, 1)
        self._typical_speed = float(np.quantile(self._speeds, _SLOW_QUANTILE))
        # Cells far slower than the rest hold much of a wave's energy, and little flux drives them.
        tail = _TAIL_AT_FREE_BOUNDARY if np.any(box.free) else _TAIL
        self.tolerance = tail * float(self._speeds.min()) / self._typical_speed
        length = max((last - first) * step for (first, last), step in zip(box.spans, spacing, strict=True))
        self._top = 2 * np.pi * max(frequency, _FEWEST_WAVELENGTHS * self._typical_speed / length)
        # With fewer than its elements' modes have along it, a wave that runs along the face is read 10% off beside it.
        half_waves = 2 * CUTOFF * frequency * length / self._typical_speed
        self.fewest = max(math.floor(half_waves) + 1, 2) if kappa.ndim == 2 else kappa.ndim
        self._masses = math.prod(spacing) * rho.reshape(-1, 1)
        self._imposed = side_conductance(kappa, spacing, box.cut)
        # A cell that is far more compressible than the rest, as a gas is, hardly follows a wave's pressure.
        self._following = np.minimum(np.median(rho) / rho.ravel(), 1.0)
        screening = (_SCREENING * self._top) ** 2 * self._masses[:, 0]
        reaction = screening + self._imposed + side_conductance(kappa, spacing, box.free)
        faces = element_faces(kappa.shape, spacing)
        self._solver = PressureSolver(faces, kappa, "lumped", reaction, rough_precision(kappa))

        resistances = np.median(rho) * self._typical_speed**2 / kappa  # 1 in the typical material
        below, above = self._beside_face(resistances[..., None])
        self.weights: Floats = np.sqrt((below + above)[:, 0] / 2)  # that take a velocity to the root of its energy
        slower_side = 1 / np.maximum(*self._beside_face(1 / self._speeds.reshape(*kappa.shape, 1)))[:, 0]
        self.is_at_pore: Mask = PORE_CONTRAST * slower_side < self._typical_speed
        materials = np.vstack(self._beside_face(np.stack([self._speeds.reshape(kappa.shape), resistances], axis=-1)))
        # The speeds and resistances beside the face. The flux at a pore is kept whole, and needs no samples.
        is_sampled = PORE_CONTRAST * materials[:, 0] >= self._typical_speed
        self._materials = materials[is_sampled] if is_sampled.any() else np.array([[self._typical_speed, 1.0]])

    def fluxes(self, count: int) -> Floats:
        """The weighted velocities of further samples, as (fine face, sample). A plane wave's are of order 1."""
        frequencies = self._top * self._random.uniform(*_BAND, count)
        # Each sample is a wave of the typical material, or of a slower one that the face touches.
        slownesses = 1 / np.minimum(self._materials[:, 0], self._typical_speed)
        speeds, resistances = self._random.choice(self._materials, count, p=slownesses / slownesses.sum()).T
        amplitudes = np.where(speeds < self._typical_speed, np.sqrt(resistances), 1.0)
        wavenumbers = np.minimum(frequencies / np.minimum(speeds, self._typical_speed), np.pi / min(self._spacing))
        waves = self._plane_waves(wavenumbers, amplitudes)
        waves[:, ::2] *= self._following[:, None]
        squares = np.minimum(self._speeds * wavenumbers, frequencies) ** 2 + (_SCREENING * self._top) ** 2
        waves *= self._masses * squares + self._imposed[:, None]
        below, above = self._beside_face(self._solver.solve(waves).reshape(*self._shape, count))
        return np.asarray((below - above) / (self._spacing[self._box.axis] * self.weights[:, None]))

    def _plane_waves(self, wavenumbers: Floats, amplitudes: Floats) -> Floats:
        """Waves whose gradients have these root mean squares along each axis, as (cell, wave)."""
        axes = len(self._shape)
        directions = self._random.standard_normal((axes, len(wavenumbers)))
        vectors = directions * wavenumbers / np.linalg.norm(directions, axis=0)
        phases = self._random.uniform(0, 2 * np.pi, len(wavenumbers))
        waves = np.exp(1j * phases) * math.sqrt(2 * axes) * amplitudes / wavenumbers
        for cells, step, components in zip(self._shape, self._spacing, vectors, strict=True):
            waves = waves[..., None, :] * np.exp(1j * np.outer(step * np.arange(cells), components))
        return np.ascontiguousarray(waves.real.reshape(-1, len(wavenumbers)))

    def _beside_face(self, values: Floats) -> list[Floats]:
        """From (*cells, column) to (fine face, column), below the face and above it. Beyond the box all is zero."""
        axis = self._box.axis
        plane, _ = self._box.spans[axis]
        window = [slice(*span) for span in self._box.spans]
        layers = []
        for cell in (plane - 1, plane):
            nearest = min(max(cell, 0), self._shape[axis] - 1)
            window[axis] = slice(nearest, nearest + 1)
            layers.append((cell == nearest) * values[*window].reshape(-1, values.shape[-1]))
        return layers
