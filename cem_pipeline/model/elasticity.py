"""The stiffness of a solid's cells, from the fields that describe it.

A material maps names to arrays of one shape. It has "density", and "vs" alone for SH waves, "vp" and "vs" for an
isotropic solid, or the entries of a tensor and its "angle". All of its fields are zero in a void.
"""

from collections.abc import Container, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from cem_pipeline.model.grid import survey_axes
from cem_pipeline.support.arrays import Floats

Material: TypeAlias = Mapping[str, Floats]

VOIGT = {"c11": (0, 0), "c12": (0, 1), "c22": (1, 1), "c66": (2, 2), "c16": (0, 2), "c26": (1, 2)}
SOLID_FIELDS = ("vp", "vs", "density", *VOIGT, "angle")
_DIRECTIONS = 24  # over half a turn, among which the slowest and the fastest wave are sought


def is_shear_horizontal(names: Container[str]) -> bool:
    """Whether a material with fields of these names carries SH waves."""
    return "vp" not in names and "c11" not in names


def tensor_axes(dims: Sequence[str]) -> tuple[int, int]:
    """The places among `dims` of the tensor's axes 1 and 2. Axis 1 is x, or else the horizontal one."""
    first = dims.index("x" if "x" in dims else str(survey_axes(dims)[0]))
    return first, 1 - first


def normal_axis(dims: Sequence[str]) -> str:
    """The name of the axis that a 2D grid lacks."""
    names = ["z" if name == "depth" else name for name in dims]
    return next(name for name in "yzx" if name not in names)


def voigt_matrix(material: Material) -> Floats:
    """The tensor of an in-plane material before it is turned, as (*cells, 3, 3)."""
    entries = material
    if "vp" in material:
        shear = material["density"] * material["vs"] ** 2
        axial = material["density"] * material["vp"] ** 2
        entries = {"c11": axial, "c22": axial, "c12": axial - 2 * shear, "c66": shear}
    matrix = np.zeros((*material["density"].shape, 3, 3))
    for name in entries.keys() & VOIGT.keys():
        row, column = VOIGT[name]
        matrix[..., row, column] = matrix[..., column, row] = entries[name]
    return matrix


def stiffness_tensor(material: Material, dims: Sequence[str]) -> Floats:
    """C as (*cells, axis, component, axis, component), so that the energy is ½ ∂ᵢuₐ Cᵢₐⱼᵦ ∂ⱼuᵦ.

    Axes and components are in the order of `dims`. SH waves have one component.
    """
    cells = material["density"].shape
    if is_shear_horizontal(material):
        shear = material["density"] * material["vs"] ** 2
        return np.asarray(np.multiply.outer(shear, np.eye(2)).reshape(*cells, 2, 1, 2, 1))
    turn = np.radians(material.get("angle", 0.0))
    order = list(tensor_axes(dims))
    first = np.stack([np.cos(turn), np.sin(turn)], axis=-1)[..., order]
    second = np.stack([-np.sin(turn), np.cos(turn)], axis=-1)[..., order]

    def outer(left: Floats, right: Floats) -> Floats:
        return (left[..., :, None] * right[..., None, :]).reshape(*left.shape[:-1], 4)

    # From the gradient to the strains along the material's own axes.
    strains = np.stack([outer(first, first), outer(second, second), outer(first, second) + outer(second, first)], -2)
    return np.asarray(strains.mT @ voigt_matrix(material) @ strains).reshape(*cells, 2, 2, 2, 2)


def mean_moduli(tensor: Floats) -> tuple[Floats, Floats]:
    """λ + μ and μ of an in-plane tensor's average over all angles."""
    bulk = np.einsum("...iijj->...", tensor) / 4
    return bulk, np.einsum("...iaia->...", tensor) / 4 - bulk / 2


def extreme_moduli(material: Material) -> tuple[Floats, Floats]:
    """The density times the squared speed, of each cell's slowest wave and of its fastest."""
    if "vs" in material:
        fastest = material.get("vp", material["vs"])
        return material["density"] * material["vs"] ** 2, material["density"] * fastest**2
    c11, c12, c22, c66, c16, c26 = (material.get(name, 0.0) for name in VOIGT)
    least = np.full(material["density"].shape, np.inf)
    most = np.zeros(least.shape)
    for turn in np.linspace(0, np.pi, _DIRECTIONS, endpoint=False):
        along = np.cos(turn) ** 2
        across = np.sin(turn) ** 2
        mixed = np.cos(turn) * np.sin(turn)
        # The entries of Christoffel's matrix.
        first = c11 * along + c66 * across + 2 * c16 * mixed
        second = c66 * along + c22 * across + 2 * c26 * mixed
        coupling = c16 * along + c26 * across + (c12 + c66) * mixed
        half_gap = np.hypot((first - second) / 2, coupling)
        least = np.minimum(least, (first + second) / 2 - half_gap)
        most = np.maximum(most, (first + second) / 2 + half_gap)
    return least, most
