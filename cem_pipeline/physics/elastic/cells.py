"""The stiffness and the mass of a solid's cells.

A cell's four corners give its mean ū, its gradient ∇u at the centre, and its hourglass ∂₀∂₁u. In those terms,

    K:  ∇u : C : ∇u + ∂₀∂₁u · H ∂₀∂₁u,
    M:  ρ [ |ū|² + Σ hᵢ² |∂ᵢu|²/6 + h₀²h₁² |∂₀∂₁u|²/36 + (m + n) ∂₀u₀ ∂₁u₁ + (m − n) ∂₁u₀ ∂₀u₁ ].

H and m cancel the error of second order in the speeds of P and S waves, in every direction. They do so exactly in an
isotropic solid, and nearly in an anisotropic one. n acts only on surfaces, where it takes most of that error from the
Rayleigh wave. A void has neither stiffness nor mass.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from cem_pipeline.model.elasticity import Material, stiffness_tensor
from cem_pipeline.model.grid import Grid
from cem_pipeline.support.arrays import Floats, Index, Mask, Sides, Sparse

CORNERS = ((0, 0), (0, 1), (1, 0), (1, 1))
_DEFINITE = 0.9  # the share of its limit that a mixed term of the mass may reach
_LEAST_HOURGLASS = 0.02  # the least eigenvalue of H, over that which it has without the part from m


@dataclass(frozen=True)
class Cells:
    """A box of cells. Each matrix is (*cell, unknown, unknown), by corner in C order and then by component."""

    tensor: Floats  # (*cell, axis, component, axis, component)
    density: Floats
    spacing: tuple[float, ...]

    @classmethod
    def of(cls, material: Material, grid: Grid) -> "Cells":
        return cls(stiffness_tensor(material, grid.dims), material["density"], grid.spacing)

    @property
    def shape(self) -> Index:
        return self.density.shape

    @property
    def components(self) -> int:
        return int(self.tensor.shape[-1])

    def stiffness(self, tensor: Floats | None = None, hourglass_weight: Floats | None = None) -> Floats:
        """K. A part of it has another `tensor`, and a weight on the hourglass term."""
        count = self.components
        form = np.zeros((*self.shape, 4, count, 4, count))
        form[..., 1:3, :, 1:3, :] = self.tensor if tensor is None else tensor
        form[..., 3, :, 3, :] = self._hourglass()
        if hourglass_weight is not None:
            form[..., 3, :, 3, :] *= hourglass_weight[..., None, None]
        return self._on_corners(form)

    def mass(self) -> Floats:
        count = self.components
        first, second = np.square(self.spacing)
        plain = np.kron(np.diag([1, first / 6, second / 6, first * second / 36]), np.eye(count))
        form = np.tile(plain.reshape(4, count, 4, count), (*self.shape, 1, 1, 1, 1))
        if count == 2:
            limit = _DEFINITE * np.prod(self.spacing) / 3
            mixed = self._mixed_mass().clip(-limit, limit)
            surface = limit - np.abs(mixed)
            form[..., 1, 0, 2, 1] = form[..., 2, 1, 1, 0] = (mixed + surface) / 2
            form[..., 2, 0, 1, 1] = form[..., 1, 1, 2, 0] = (mixed - surface) / 2
        return self._on_corners(form) * self.density[..., None, None]

    def _mixed_mass(self) -> Floats:
        """m, which is −(λ + μ) h²/6(λ + 3μ) in an isotropic solid."""
        tensor = self.tensor
        coupling = tensor[..., 0, 0, 1, 1] + tensor[..., 0, 1, 1, 0]
        total = np.einsum("...iaia->...", tensor)
        return np.asarray(-coupling / np.where(total, total, 1.0) * np.sum(np.square(self.spacing)) / 6)

    def _hourglass(self) -> Floats:
        tensor = self.tensor
        first, second = np.square(self.spacing)
        plain = (second * tensor[..., 0, :, 0, :] + first * tensor[..., 1, :, 1, :]) / 6
        if self.components == 1:
            return np.asarray(plain)
        mixed = self._mixed_mass()[..., None, None]
        weights = mixed * np.array([[0, 1], [1, 0]]) + (first - second) / 12 * np.array([[0, 1], [-1, 0]])
        change = weights @ (tensor[..., 0, :, 1, :] + tensor[..., 1, :, 0, :])
        hourglass = plain + (change + change.mT) / 2
        lacking = np.maximum(_LEAST_HOURGLASS * _least_eigenvalue(plain) - _least_eigenvalue(hourglass), 0.0)
        return np.asarray(hourglass + lacking[..., None, None] * np.eye(2))

    def _on_corners(self, form: Floats) -> Floats:
        size = len(CORNERS) * self.components
        matrices = form.reshape(-1, size**2) @ _to_corners(self.spacing, self.components)
        return matrices.reshape(*self.shape, size, size)


def corner_weights(spacing: tuple[float, ...]) -> Floats:
    """From a cell's corners to its mean, its two derivatives and its hourglass."""
    mean = np.array([0.5, 0.5])
    first, second = (np.array([-1.0, 1.0]) / step for step in spacing)
    return np.array([np.kron(mean, mean), np.kron(first, mean), np.kron(mean, second), np.kron(first, second)])


@lru_cache(maxsize=8)
def _to_corners(spacing: tuple[float, ...], components: int) -> Floats:
    weights = np.kron(corner_weights(spacing), np.eye(components))
    return np.asarray(np.prod(spacing) * np.kron(weights, weights))


def _least_eigenvalue(matrices: Floats) -> Floats:
    first = matrices[..., 0, 0]
    second = matrices[..., 1, 1]
    return np.asarray((first + second) / 2 - np.hypot((first - second) / 2, matrices[..., 0, 1]))


def clamp(matrices: Floats, clamped: Sides) -> Floats:
    """Take the nodes on some sides out of the cells' matrices, in place."""
    by_corner = matrices.reshape(*matrices.shape[:2], 2, 2, matrices.shape[2] // 4, 2, 2, -1)
    for axis, end in np.argwhere(clamped).tolist():
        along_side = np.moveaxis(by_corner, axis, 0)[-end]
        np.moveaxis(along_side, 1 + axis, 0)[end] = 0.0
        np.moveaxis(along_side, 4 + axis, 0)[end] = 0.0
    return matrices


def assembled(matrices: Floats) -> Sparse:
    """The sum of the cells' matrices, with the unknowns by node in C order and then by component."""
    rows, columns, size, _ = matrices.shape
    count = size // len(CORNERS)
    blocks = matrices.reshape(rows, columns, 2, 2, count, 2, 2, count)
    stencil = np.zeros((rows + 1, columns + 1, count, 3, 3, count))
    for i, j in CORNERS:
        stencil[i : rows + i, j : columns + j, :, 1 - i : 3 - i, 1 - j : 3 - j] += blocks[:, :, i, j]
    unknowns = count * (rows + 1) * (columns + 1)
    steps = count * ((columns + 1) * np.arange(-1, 2)[:, None, None] + np.arange(-1, 2)[:, None]) + np.arange(count)
    # A neighbour beyond the box has a zero, so any column will do for it.
    neighbours = (count * (np.arange(unknowns) // count)[:, None] + steps.ravel()).clip(0, unknowns - 1)
    starts = np.arange(0, neighbours.size + 1, steps.size)
    matrix = sparse.csr_array((stencil.ravel(), neighbours.ravel(), starts), shape=(unknowns, unknowns))
    matrix.eliminate_zeros()
    return matrix


def on_corners(values: Floats) -> Floats:
    """From (*node, component, column) to (*cell, unknown of the cell, column)."""
    rows, columns = values.shape[:2]
    return np.concatenate([values[i : rows - 1 + i, j : columns - 1 + j] for i, j in CORNERS], axis=2)


def rigid_motions(coordinates: Floats, components: int) -> Floats:
    """The translations, and then the rotation about the origin, at points as (*point, axis).

    They are given as (*point, component, motion).
    """
    translations = np.broadcast_to(np.eye(components), (*coordinates.shape[:-1], components, components))
    if components == 1:
        return translations.copy()
    rotation = coordinates[..., ::-1] * [-1.0, 1.0]
    return np.concatenate([translations, rotation[..., None]], axis=-1)


def node_coordinates(shape: Index, spacing: tuple[float, ...]) -> Floats:
    """Those of a box of cells, from its centre, as (*node, axis)."""
    along = [(np.arange(cells + 1) - cells / 2) * step for cells, step in zip(shape, spacing, strict=True)]
    return np.stack(np.meshgrid(*along, indexing="ij"), axis=-1)


def on_nodes(values: Floats) -> Floats:
    """The transpose of `on_corners`: each node gets the sum over its cells."""
    rows, columns, size, *others = values.shape
    by_corner = values.reshape(rows, columns, 2, 2, size // len(CORNERS), *others)
    total = np.zeros((rows + 1, columns + 1, *by_corner.shape[4:]))
    for i, j in CORNERS:
        total[i : rows + i, j : columns + j] += by_corner[:, :, i, j]
    return total


def along_sides(shape: Index, sides: Sides) -> Mask:
    """Which nodes of a box of cells lie on those sides."""
    found = np.zeros(np.add(shape, 1), bool)
    for axis, end in np.argwhere(sides).tolist():
        np.moveaxis(found, axis, 0)[-end] = True
    return found
