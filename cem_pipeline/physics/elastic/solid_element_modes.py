"""A solid element's spectral problem: A P = S P (1 + Λ), with S as σ times the lumped mass."""

import math
from collections.abc import Callable

import numpy as np

from cem_pipeline.basis.eigenpairs import Spectrum
from cem_pipeline.basis.spectral import rough_eigenpairs, uniform_modes
from cem_pipeline.linalg.node_dissection import live_inverse
from cem_pipeline.model.elasticity import Material, extreme_moduli
from cem_pipeline.model.resolution import CUTOFF_EIGENVALUE
from cem_pipeline.physics.elastic.cells import along_sides, node_coordinates, rigid_motions
from cem_pipeline.physics.elastic.element_box import ElementBox
from cem_pipeline.support.arrays import Floats

_FEWEST = 3  # modes for each component: the rigid motions and the uniform strains
_ROOM = 1.15  # for modes, over the number that is expected
_SPARE = 4
_PROBE_SHARE = 0.01  # of random vectors in a smooth start, which gives it a part of every mode
_AT_REST = 1e-2  # an eigenvalue below this is that of a rigid motion


def shift_for_cutoff(frequency: float) -> float:
    """The σ that gives a mode at this frequency the cutoff's eigenvalue."""
    return (2 * np.pi * frequency) ** 2 / CUTOFF_EIGENVALUE


def weyl_frequency(material: Material, cell_area: float, count: int) -> float:
    """About the frequency below which an element has that many modes of its slowest wave."""
    slowest, _ = extreme_moduli(material)
    squared_slownesses = material["density"] / np.where(slowest, slowest, 1.0)
    return float(np.sqrt(count / (np.pi * cell_area * (squared_slownesses.sum() or 1.0))))


def solid_spectrum(box: ElementBox, count: int, is_counted: bool) -> Spectrum:
    """The `count` lowest modes if it `is_counted`, and else those below the cutoff, of which there are about so many.

    The vectors are S^½ P in half precision. An element with too little solid for its modes gets columns of zeros.
    """
    is_live = box.weight > 0
    components = box.cells.components
    is_inside = np.repeat(~along_sides(box.cells.shape, box.shared).ravel(), components)
    room = int(np.sum(is_live & is_inside))  # more modes would be those of its neighbours again

    def wanted(values: Floats) -> int:
        below = count if is_counted else max(int(np.sum(values > 1 / (1 + CUTOFF_EIGENVALUE))), _FEWEST * components)
        at_rest = 0 if is_counted else int(np.sum(values > 1 / (1 + _AT_REST)))
        return max(min(below, room), at_rest)

    values, vectors = _leading(box, wanted, count) if is_live.any() else (np.empty(0), np.empty((0, 0)))
    found = wanted(values)
    size = count if is_counted else max(found, 1)
    stored = np.zeros((len(is_live), size), np.float16)
    stored[is_live, :found] = vectors[:, :found] / np.abs(vectors[:, :found]).max(axis=0, initial=0.0)
    eigenvalues = np.full(size + 1, np.inf)
    known = values[: found + 1].clip(np.finfo(np.float32).eps, 1.0)
    eigenvalues[: len(known)] = 1 / known - 1
    return Spectrum(np.empty(0), stored, eigenvalues)


def _leading(box: ElementBox, wanted: Callable[[Floats], int], guess: int) -> tuple[Floats, Floats]:
    """The leading eigenpairs of S^½ A⁻¹ S^½ among the unknowns that move. Single precision is enough for them."""
    live = np.flatnonzero(box.weight)
    root = np.sqrt(box.weight[live])[:, None]
    factor = box.factor.rounded(np.float32)
    on_boundary = live_inverse(box.factor.schur[None])[0].astype(np.float32)

    def apply(vectors: Floats) -> Floats:
        loads = np.zeros((box.weight.size, vectors.shape[1]), np.float32)
        loads[live] = root * vectors
        values = factor.condense(loads)
        values[factor.boundary] = on_boundary @ values[factor.boundary]
        return np.asarray(root * factor.extend(values)[live])

    width = guess
    while True:
        width = math.ceil(_ROOM * width) + _SPARE
        start = root / root.max() * _smooth_start(box, width)[live]
        values, vectors = rough_eigenpairs(apply, start, wanted)
        if wanted(values) < vectors.shape[1] or vectors.shape[1] == len(live):
            return values, vectors
        width = max(width, wanted(values))


def _smooth_start(box: ElementBox, width: int) -> Floats:
    """The rigid motions, and then cosines in each component, with a little of fixed random probes."""
    cells = box.cells
    coordinates = node_coordinates(cells.shape, cells.spacing)
    rigid = rigid_motions(coordinates / coordinates.max(), cells.components).reshape(box.weight.size, -1)
    cosines = uniform_modes(coordinates.shape[:2], cells.spacing, math.ceil(width / cells.components))
    start = np.hstack([rigid, np.kron(cosines, np.eye(cells.components))])[:, :width]
    return np.asarray(start + _PROBE_SHARE * np.random.default_rng(0).standard_normal(start.shape, np.float32))
