"""Which elements and patches are equal, so that one computation serves them all."""

import hashlib

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.model.domain import Domain
from cem_pipeline.support.arrays import Floats, Ints

_MOST_COMPARED = 500_000


def element_key(kappa: Floats, rho: Floats, modes: int) -> bytes:
    """Within one build, elements with the same key have the same record."""
    return hashlib.sha256(f"{kappa.shape} {modes}".encode() + kappa.tobytes() + rho.tobytes()).digest()


def kinds_of_work(domain: Domain, coarse: CoarseGrid) -> tuple[Ints, Ints]:
    """A number for each element and for each patch, which is the same for equal ones."""
    if coarse.modes.size * coarse.layers > _MOST_COMPARED:  # then a projection counts them all
        return (np.arange(coarse.modes.size).reshape(coarse.shape),) * 2
    numbers: dict[bytes, int] = {}
    elements = np.empty(coarse.shape, int)
    for index in coarse.everything:
        window = coarse.window(index)
        key = element_key(domain.kappa[window], domain.rho[window], int(coarse.modes[index]))
        elements[index] = numbers.setdefault(key, len(numbers))
    patches = elements
    for axis, count in enumerate(coarse.shape):
        reach = min(coarse.layers, count)
        padded = np.pad(patches, [(reach * (other == axis),) * 2 for other in range(patches.ndim)], constant_values=-1)
        rows = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis).reshape(patches.size, -1)
        patches = np.unique(rows, axis=0, return_inverse=True)[1].reshape(coarse.shape)
    return elements, patches
