"""An element's spectral problem, for a given number of modes or for waves up to a frequency."""

from cem_pipeline.basis.eigenpairs import Spectrum
from cem_pipeline.basis.spectral import SpectralProblem
from cem_pipeline.model.resolution import CUTOFF_EIGENVALUE
from cem_pipeline.physics.acoustic.faces import element_faces, side_conductance
from cem_pipeline.physics.acoustic.pressure_solver import PressureSolver
from cem_pipeline.physics.acoustic.weight import element_weight, weight_for_frequency
from cem_pipeline.support.arrays import Floats, Sides


def counted_spectrum(
    kappa: Floats, rho: Floats, spacing: tuple[float, ...], mass: str, weight: str, count: int, roughly: bool = False
) -> Spectrum:
    """The `count` lowest modes. With `roughly`, the highest of them are only approximate eigenvectors."""
    diagonal = element_weight(kappa, rho, spacing, weight)
    shifted = PressureSolver(element_faces(kappa.shape, spacing), kappa, mass, reaction=diagonal)
    return SpectralProblem(shifted.solve, diagonal, kappa.shape, spacing).lowest(count, roughly)


def spectrum_for_frequency(
    kappa: Floats, rho: Floats, spacing: tuple[float, ...], mass: str, free: Sides, frequency: float, guess: int
) -> Spectrum:
    """The modes that waves up to a frequency need, of which there are about `guess`.

    Like those waves, they vanish on the element's `free` sides.
    """
    diagonal = weight_for_frequency(kappa, rho, spacing, frequency)
    pinning = side_conductance(kappa, spacing, free)
    shifted = PressureSolver(element_faces(kappa.shape, spacing), kappa, mass, reaction=diagonal + pinning)
    problem = SpectralProblem(shifted.solve, diagonal, kappa.shape, spacing, is_floating=not pinning.any())
    return problem.below(CUTOFF_EIGENVALUE, guess, fewest=kappa.ndim + 1)
