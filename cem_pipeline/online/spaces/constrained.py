"""A condensed element with the constraint Cᵀq = 0 in place of the penalty, which leaves only its boundary unknowns."""

import numpy as np

from cem_pipeline.basis.element import Element
from cem_pipeline.support.arrays import Floats


def face_loads(element: Element, on_z: Floats) -> Floats:
    """From loads as (source, entry of z) to loads as (source, entry of u)."""
    return on_z[:, : element.boundary_size] + on_z[:, element.boundary_size :] @ _reaction(element)


def face_stiffness(element: Element) -> Floats:
    return element.stiffness() - element.loads() @ _reaction(element)


def _reaction(element: Element) -> Floats:
    """From u to the e that keeps Cᵀq = 0."""
    return np.asarray(np.linalg.solve(element.moments[:, element.boundary_size :], element.loads().T))
