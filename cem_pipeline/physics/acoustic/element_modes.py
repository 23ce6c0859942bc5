"""An element's spectral problem, for a given number of modes or for waves up to a frequency."""

import numpy as np
from scipy import linalg

from cem_pipeline.basis.eigenpairs import Spectrum
from cem_pipeline.basis.spectral import SpectralProblem
from cem_pipeline.model.resolution import CUTOFF_EIGENVALUE
from cem_pipeline.physics.acoustic.faces import element_faces
from cem_pipeline.physics.acoustic.pressure_solver import PressureSolver, rough_precision
from cem_pipeline.physics.acoustic.weight import element_weight, weights_for_frequency
from cem_pipeline.support.arrays import Floats

_LACKING = 0.1  # the share of a wave's load that the modes may miss


def counted_spectrum(
    kappa: Floats, rho: Floats, spacing: tuple[float, ...], mass: str, weight: str, count: int, roughly: bool = False
) -> Spectrum:
    """The `count` lowest modes. With `roughly`, the highest of them are only approximate eigenvectors."""
    diagonal = element_weight(kappa, rho, spacing, weight)
    shifted = PressureSolver(element_faces(kappa.shape, spacing), kappa, mass, reaction=diagonal)
    return SpectralProblem(shifted.solve, diagonal, kappa.shape, spacing).lowest(count, roughly)


def spectrum_for_frequency(
    kappa: Floats, rho: Floats, spacing: tuple[float, ...], mass: str, frequency: float, guess: int
) -> Spectrum:
    """The modes that waves up to a frequency need, of which there are about `guess`."""
    inertia, of_fast_cells = weights_for_frequency(kappa, rho, spacing, frequency)
    diagonal = inertia + of_fast_cells
    faces = element_faces(kappa.shape, spacing)
    shifted = PressureSolver(faces, kappa, mass, diagonal, rough_precision(kappa))
    problem = SpectralProblem(shifted.solve, diagonal, kappa.shape, spacing)
    spectrum = problem.below(CUTOFF_EIGENVALUE, guess, fewest=kappa.ndim + 1)
    return _with_inertial_loads(spectrum, inertia) if of_fast_cells.any() else spectrum


def _with_inertial_loads(spectrum: Spectrum, inertia: Floats) -> Spectrum:
    """Add what S P lacks of the loads ρ p of the element's waves, where fast cells keep S from following ρ.

    A fast channel at one pressure lifts the slow cells around it, but its mode's load lies nearly all in the channel.
    The added modes are not eigenvectors, and are listed with the first eigenvalue that was left out.
    """
    modes = spectrum.modes
    root = np.sqrt(spectrum.weight)[:, None]
    gap = spectrum.eigenvalues[-1:]
    # The waves are the combinations whose eigenvalue is below the cutoff even if only the inertia weighs them.
    mass = modes.T @ (inertia[:, None] * modes)
    stiffness = np.diag(spectrum.eigenvalues[:-1])
    shares, combinations = linalg.eigh(mass, mass + stiffness / CUTOFF_EIGENVALUE)
    loads = inertia[:, None] * (modes @ combinations[:, shares > 1 / 2]) / root
    kept = root * modes
    lacking, sizes, _ = np.linalg.svd(loads - kept @ (kept.T @ loads), full_matrices=False)
    added = lacking[:, sizes > _LACKING] / root
    eigenvalues = np.append(spectrum.eigenvalues, gap.repeat(added.shape[1]))
    return Spectrum(spectrum.weight, np.hstack([modes, added]), eigenvalues)
