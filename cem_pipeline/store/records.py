"""How an element and a patch are packed into one chunk each.

A record is a vector of doubles: a seal, a version and the arrays, then zeros up to the chunk's length. One
chunk is written in one step, so a record is either whole or absent, whatever the element's size and modes.

The seal ties a record to its store and its place. An element's version is a digest of its numbers, and a
patch's version is a digest of the versions of the elements it was computed from. Eigenvectors are not unique,
so this is what tells that a patch no longer belongs with a rebuilt element.
"""

import hashlib
import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid, boundary_size
from cem_pipeline.basis.element import Element
from cem_pipeline.basis.penalty import element_penalty
from cem_pipeline.basis.spectral import Spectrum
from cem_pipeline.support.arrays import Floats, Index, Ints

HEADER = 2  # the seal and the version


def digest(content: bytes) -> int:
    """A digest of 48 bits, which a double holds exactly."""
    return int.from_bytes(hashlib.sha256(content).digest()[:6], "big")


def element_version(packed: Floats) -> int:
    return digest(packed.astype("<f8", copy=False).tobytes())


def seal(store_fingerprint: str, kind: str, element: Index) -> int:
    position = " ".join(map(str, element))
    return digest(f"{store_fingerprint} {kind} {position}".encode())


def combined_version(versions: Iterable[int]) -> int:
    return digest(np.fromiter(versions, "<i8").tobytes())


def revision(store_fingerprint: str, element_versions: Iterable[int]) -> int:
    """A digest of everything that a basis's functions depend on."""
    return combined_version([digest(store_fingerprint.encode()), *element_versions])


def element_length(shape: Index, modes: int) -> int:
    return sum(_element_lengths(shape, modes))


def longest_element(coarse: CoarseGrid) -> int:
    return element_length(coarse.largest_element, int(coarse.modes.max()))


def longest_patch(coarse: CoarseGrid) -> int:
    """An upper bound on a patch's length: the most elements, all of the largest size, at every free boundary."""
    spans = [min(2 * coarse.layers + 1, count) for count in coarse.shape]
    cells = [span * width for span, width in zip(spans, coarse.largest_element, strict=True)]
    planes = [span - 1 + sum(free) for span, free in zip(spans, coarse.free, strict=True)]
    faces = sum(count * math.prod(cells) // across for count, across in zip(planes, cells, strict=True))
    return faces * int(coarse.modes.max())


def memory_bytes(coarse: CoarseGrid) -> float:
    """About how much memory all the records take once unpacked."""
    typical = math.ceil(coarse.modes.mean())
    patch: float = longest_patch(coarse) * typical / int(coarse.modes.max())
    element = 2 * element_length(coarse.largest_element, typical)  # unpacking fills in the upper triangles
    return 8 * int(coarse.modes.size) * (element + patch)


def pack_element(element: Element) -> Floats:
    spectrum = element.spectrum
    rows, columns = _lower_triangle(element.moments.shape[1])
    parts = [
        spectrum.eigenvalues,
        spectrum.weight,
        spectrum.modes.ravel(),
        element.moments.ravel(),
        element.velocity_gram[rows, columns],
        element.pressure_gram[rows, columns],
    ]
    return np.concatenate(parts)


def eigenvalues(packed: Floats, modes: int) -> list[float]:
    """The eigenvalues of a packed element."""
    return list(packed[: modes + 1].tolist())


def unpack_element(packed: Floats, shape: Index, modes: int, penalty: str) -> Element:
    ends = np.cumsum(_element_lengths(shape, modes))
    eigenvalues, weight, vectors, moments, *triangles = np.split(packed[: ends[-1]], ends[:-1])
    size = boundary_size(shape) + modes
    rows, columns = _lower_triangle(size)
    grams = np.empty((2, size, size))
    for gram, triangle in zip(grams, triangles, strict=True):
        gram[rows, columns] = gram[columns, rows] = triangle
    spectrum = Spectrum(weight.copy(), vectors.reshape(-1, modes).copy(), eigenvalues.copy())
    return Element(
        spectrum=spectrum,
        penalty=element_penalty(spectrum, penalty),
        moments=moments.reshape(modes, size).copy(),
        velocity_gram=grams[0],
        pressure_gram=grams[1],
    )


def _element_lengths(shape: Index, modes: int) -> list[int]:
    """The length of each part, in the order of `pack_element`."""
    cells = math.prod(shape)
    size = boundary_size(shape) + modes
    triangle = size * (size + 1) // 2
    return [modes + 1, cells, cells * modes, modes * size, triangle, triangle]


@lru_cache(maxsize=16)
def _lower_triangle(size: int) -> tuple[Ints, Ints]:
    return np.tril_indices(size)
