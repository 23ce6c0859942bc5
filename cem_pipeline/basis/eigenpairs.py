"""The lowest eigenpairs of one element, in full precision or rounded to a quarter of the size."""

from dataclasses import dataclass

import numpy as np

from cem_pipeline.support.arrays import Floats


@dataclass(frozen=True)
class Spectrum:
    weight: Floats  # the diagonal of S
    vectors: Floats  # the modes, as they are stored
    eigenvalues: Floats  # one more than there are modes; the last is infinite if no mode is left out

    @property
    def modes(self) -> Floats:
        """P, as (cell, mode), with PᵀS P = 1. The first mode is constant."""
        return self.vectors

    def with_weight_times(self, factor: float) -> "Spectrum":
        return Spectrum(self.weight * factor, self.modes / np.sqrt(factor), self.eigenvalues / factor)


class RoundedSpectrum(Spectrum):
    """Its vectors are S^½ P in half precision, without the constant mode.

    The method holds for any P, so rounding costs nothing if the element is condensed with the rounded modes.
    """

    @classmethod
    def of(cls, spectrum: Spectrum) -> "RoundedSpectrum":
        vectors = np.sqrt(spectrum.weight)[:, None] * spectrum.modes[:, 1:]
        scaled = vectors / np.abs(vectors).max(axis=0)
        return cls(spectrum.weight, scaled.astype(np.float16), spectrum.eigenvalues)

    @property
    def modes(self) -> Floats:
        root = np.sqrt(self.weight)[:, None]
        columns = np.hstack([root / root.max(), self.vectors])
        factor = np.linalg.cholesky(columns.T @ columns)
        return np.asarray(columns @ np.linalg.inv(factor).T / root)
