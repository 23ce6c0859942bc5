"""A perfectly matched layer on a basis, element by element.

With eᵢ = 1 + σᵢ/s in the Laplace variable s, the layer multiplies the mass by Π eⱼ, and the stiffness along axis i
by Π eⱼ/eᵢ². Each term that this adds is a weight in space times a function of s, but for 1/(s + σᵢ), which mixes the
two. That is a memory variable. It is sought among the few fields that the basis shows in the element, and in the
eigenvectors of σᵢ among those it falls apart into single poles. So every term is a sum of f(s) u uᵀ, which
stays passive however much of u is dropped.
"""

import itertools
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from cem_pipeline.linalg.tridiagonal import Tridiagonal
from cem_pipeline.online.algebra.sums import Memory
from cem_pipeline.online.assembly.local import LocalBasis
from cem_pipeline.support.arrays import Floats, Index

_FAINT_FIELD = 1e-3  # a squared norm, over that of an own mode at the tile's rate
_FLOOR = 2e-5
_MASS_FILTERS = {1: ((0, 1, 0), (1, 0, 0)), 2: ((1, 0, 0), (1, 0, 0)), 3: ((1, 0, 0), (0, 1, 0))}  # s, 1 and 1/s

_Filter: TypeAlias = tuple[tuple[float, float, float], tuple[float, float, float]]


def element_memory(basis: LocalBasis, element: Index, parts: dict[range, Floats], rate: float) -> Memory | None:
    """`parts` map ranges of own modes to the element's z. It serves angular frequencies of `rate` and above."""
    domain, window, faces = basis.domain, basis.coarse.window(element), basis.faces(element)
    along = np.broadcast_arrays(*np.ix_(*(rates[cells] for rates, cells in zip(domain.rates, window, strict=True))))
    if not np.any(sigmas := np.reshape(along, (len(window), -1)) / rate):
        return None
    coordinates, z = _visible(basis, element, np.hstack(list(parts.values())), rate)
    interior = basis.interior(element)
    pressure = interior.pressure(coordinates)
    velocity = interior.velocity(coordinates, pressure) / rate

    def on_cells(weight: Floats) -> Floats:
        return pressure.T @ ((faces.cell_volume * domain.rho[window].ravel() * weight)[:, None] * pressure)

    def on_faces(axis: int, weight: Floats) -> Floats:
        own = np.sort(faces.numbers[axis], axis=None)
        mass: Tridiagonal = faces.mass(weight / domain.kappa[window].ravel(), domain.medium.mass).restrict(own)
        return velocity[own].T @ (mass @ velocity[own])

    # The filters are in s/rate, as the coefficients of a numerator and a denominator.
    rows: list[Floats] = []
    filters: list[_Filter] = []
    for count, weight in _products(sigmas):
        gram = on_cells(weight)
        rows.append(_fields(gram, weight).T @ gram)
        filters += [_MASS_FILTERS[count]] * len(rows[-1])
    for axis, sigma in enumerate(sigmas):
        others = _products(np.delete(sigmas, axis, 0))
        for count, weight in [(0, np.sign(sigma))] * bool(sigma.any()) + list(others):
            fields = _fields(gram := on_faces(axis, weight), weight)
            poles, turn = np.linalg.eigh(fields.T @ on_faces(axis, weight * sigma) @ fields)
            rows.append((fields @ turn).T @ gram)
            filters += [_stiffness_filter(count, pole) for pole in poles.clip(min=0.0)]
    if not filters:
        return None
    panel = np.vstack(rows) @ z
    kept = np.abs(panel).max(axis=0) > _FLOOR
    return Memory(np.concatenate(list(parts))[kept], panel[:, kept], np.array(filters), rate)


def _stiffness_filter(count: int, pole: float) -> _Filter:
    """s/(s + σ) less the 1 that the stiffness has already, or s/(s + σ) over s to the power `count`."""
    return (-pole if count == 0 else 1.0, 0, 0), (0, pole, 1) if count == 2 else (pole, 1, 0)


def _products(sigmas: Floats) -> Iterator[tuple[int, Floats]]:
    """The coefficients of 1/s, 1/s², … in Π (1 + σⱼ/s) that are not zero."""
    for count in range(1, len(sigmas) + 1):
        if (total := np.sum([np.prod(some, axis=0) for some in itertools.combinations(sigmas, count)], axis=0)).any():
            yield count, total


def _visible(basis: LocalBasis, element: Index, z: Floats, rate: float) -> tuple[Floats, Floats]:
    """Two factors of Z, without the directions in which no function has a field to speak of."""
    stored, (rows, root) = basis.contents.element(element), np.linalg.qr(z.T)
    sizes, directions = np.linalg.eigh(root @ (stored.velocity_gram / rate**2 + stored.pressure_gram) @ root.T)
    directions = directions[:, sizes > _FLOOR**2]
    return root.T @ directions, (rows @ directions).T


def _fields(gram: Floats, weight: Floats) -> Floats:
    """Those that matter, orthonormal in `gram`."""
    sizes, fields = np.linalg.eigh(gram)
    kept = sizes > _FAINT_FIELD * max(weight.max(), 1.0)
    return np.asarray(fields[:, kept] / np.sqrt(sizes[kept]))
