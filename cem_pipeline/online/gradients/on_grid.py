"""Correlations cell by cell."""

import numpy as np

from cem_pipeline.online.integrators.implicit.adjoint import Waves
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.physics.acoustic.faces import CELL_MASS, FaceSpace
from cem_pipeline.support.arrays import Floats

_ENTRIES_AT_ONCE = 2**22


def correlate_cells(scheme: Scheme, waves: Waves) -> Floats:
    """The fine grid's sums, as (kind, cell): the flows' product under the cell's mass, and then the pressures'."""
    total, adjoint = np.zeros((len(waves.scales), scheme.dimension)), waves.adjoint.reshape(scheme.dimension, -1)
    pressure = np.empty_like(adjoint)
    for start in range(0, scheme.dimension, step := max(1, _ENTRIES_AT_ONCE // adjoint.shape[1])):
        rows = slice(start, start + step)
        forward = waves.forward(rows).reshape(-1, len(total), adjoint.shape[1])
        total[1:, rows] = np.einsum("cks,cs->kc", forward[:, 1:], adjoint[rows], dtype=float)
        pressure[rows] = forward[:, 0]
    for start in range(0, adjoint.shape[1], step := max(1, _ENTRIES_AT_ONCE // scheme.dimension)):
        flows = (
            scheme.velocity_field(scheme.flux(p[:, start : start + step].astype(float))) for p in (pressure, adjoint)
        )
        total[0] += flow_products(scheme.faces, scheme.domain.medium.mass, *flows)
    return total * waves.scales[:, None]


def flow_products(faces: FaceSpace, mass: str, first: Floats, second: Floats) -> Floats:
    """uᵀ m v for each cell, summed over the columns, where m is the cell's mass for unit volume and κ."""
    (own, shared), low = CELL_MASS[mass][0], faces.cell_faces[..., 0]
    same = np.einsum("fs,fs->f", first, second)
    across = np.einsum("fs,fs->f", first[:-1], second[1:]) + np.einsum("fs,fs->f", first[1:], second[:-1])
    return np.asarray(np.sum(own * (same[low] + same[low + 1]) + shared * across[low], axis=1))
