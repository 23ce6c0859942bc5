"""A PML on a basis, element by element.

With eᵢ = 1 + σᵢ/s in the Laplace variable s, the PML multiplies the mass by Π eⱼ, and the stiffness along axis i
by Π eⱼ/eᵢ². Each term that this adds is a weight in space times a function of s, but for 1/(s + σᵢ), which mixes the
two. That is a memory variable. It is projected onto the local basis, and in the eigenvectors of σᵢ there it falls
apart into single poles. So every term is a sum of f(s) u uᵀ, which stays passive however much of u is dropped.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from cem_pipeline.physics.acoustic.faces import FaceSpace
from cem_pipeline.support.arrays import Floats

# The coefficients of a numerator and of a denominator, in rising powers of s.
_Filter: TypeAlias = tuple[tuple[float, float, float], tuple[float, float, float]]

_FAINT_FIELD = 1e-3  # a squared norm, over that of an own mode at the unit of frequency
_MASS_FILTERS: dict[int, _Filter] = {  # s² times 1/s, 1/s² and 1/s³
    1: ((0, 1, 0), (1, 0, 0)),
    2: ((1, 0, 0), (1, 0, 0)),
    3: ((1, 0, 0), (0, 1, 0)),
}


@dataclass(frozen=True)
class LocalFields:
    """An element's medium, and the fields of some functions on it as columns."""

    faces: FaceSpace
    kappa: Floats
    rho: Floats
    mass: str
    pressure: Floats
    velocity: Floats  # over the unit of frequency

    def pressure_gram(self, weight: Floats) -> Floats:
        masses = self.faces.cell_volume * self.rho.ravel() * weight
        return self.pressure.T @ (masses[:, None] * self.pressure)

    def velocity_gram(self, axis: int, weight: Floats) -> Floats:
        own = np.sort(self.faces.numbers[axis], axis=None)
        mass = self.faces.mass(weight / self.kappa.ravel(), self.mass).restrict(own)
        return self.velocity[own].T @ (mass @ self.velocity[own])


def pml_terms(local: LocalFields, sigmas: Floats) -> tuple[Floats, Floats]:
    """Each u as (term, function), and each f as (term, numerator or denominator, power).

    `sigmas` is (axis, cell). It and s are in the unit of frequency.
    """
    rows: list[Floats] = []
    filters: list[_Filter] = []
    for power, weight in _products(sigmas):
        gram = local.pressure_gram(weight)
        rows.append(_fields(gram, weight).T @ gram)
        filters += [_MASS_FILTERS[power]] * len(rows[-1])
    for axis, sigma in enumerate(sigmas):
        weights = [(0, np.sign(sigma))] if sigma.any() else []
        weights += _products(np.delete(sigmas, axis, 0))
        for power, weight in weights:
            gram = local.velocity_gram(axis, weight)
            fields = _fields(gram, weight)
            poles, rotation = np.linalg.eigh(fields.T @ local.velocity_gram(axis, weight * sigma) @ fields)
            rows.append((fields @ rotation).T @ gram)
            filters += [_stiffness_filter(power, pole) for pole in poles.clip(min=0.0)]
    return np.vstack(rows), np.array(filters)


def _stiffness_filter(power: int, pole: float) -> _Filter:
    """s/(s + σ) over s to a power. At the power 0, less the 1 that the stiffness has already."""
    numerator = (-pole if power == 0 else 1.0, 0, 0)
    denominator = (0, pole, 1) if power == 2 else (pole, 1, 0)
    return numerator, denominator


def _products(sigmas: Floats) -> Iterator[tuple[int, Floats]]:
    """The powers of 1/s in Π (1 + σⱼ/s), with their coefficients, unless those are zero."""
    for power in range(1, len(sigmas) + 1):
        total = np.sum([np.prod(some, axis=0) for some in itertools.combinations(sigmas, power)], axis=0)
        if total.any():
            yield power, total


def _fields(gram: Floats, weight: Floats) -> Floats:
    """The combinations of the functions that matter, orthonormal in `gram`."""
    sizes, fields = np.linalg.eigh(gram)
    kept = sizes > _FAINT_FIELD * max(weight.max(), 1.0)
    return np.asarray(fields[:, kept] / np.sqrt(sizes[kept]))
