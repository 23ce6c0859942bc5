"""Measuring a propagator's error on a random wave within the band, which starts in one tile."""

from typing import NamedTuple

import numpy as np

from cem_pipeline.linalg.local_matrix import LocalMatrix
from cem_pipeline.linalg.local_vectors import Local, summed
from cem_pipeline.online.integrators.implicit.propagator.propagator_tiles import PropagatorTiles, stage_of

_COLUMNS = 2
_SMOOTHINGS = 3  # products that leave only the band's share of a random vector
_SKIPPED_SHARE = 0.03  # of the tolerance, may be left out of each product


class Probed(NamedTuple):
    tile: int
    error: float  # for each single step, as a share of the wave
    nbytes: int  # of the tile's rows of all that a step multiplies by


def probe_tile(tiles: PropagatorTiles, stride: int, tile: int) -> Probed:
    """A single step is measured against the system's matrices, and a longer one against single steps."""
    step = tiles.matrix(stage_of(1), "step")
    skipped = _SKIPPED_SHARE * tiles.tolerances.step
    wave = _in_band(tiles, step, tile)
    if stride == 1:
        state = tiles.matrix(stage_of(1), "inverse").transposed_times(wave, skipped)
        wave = tiles.matrix("system", "shifted").transposed_times(state, skipped)
        pull = tiles.matrix("system", "stiffness").transposed_times(state, skipped)
        expected = summed(wave.times(2), pull.times(-4))
    else:
        *_, last = chebyshev_images(step, wave, stride + 1, skipped)
        expected = last.times(2)
    found = tiles.matrix(stage_of(stride), "step").transposed_times(wave, skipped)
    error = np.linalg.norm(summed(found, expected.times(-1)).values) / np.linalg.norm(wave.values)
    names = ["step", *tiles.terms]
    return Probed(tile, float(error) / stride, sum(tiles.rows(stage_of(stride), name, tile).nbytes for name in names))


def chebyshev_images(step: LocalMatrix, vectors: Local, count: int, tolerance: float) -> list[Local]:
    """Tⱼ(Q/2)ᵀ times the vectors, for j from 0 to below `count`."""
    images = [vectors]
    while len(images) < count:
        product = step.transposed_times(images[-1], tolerance)
        images.append(product.times(0.5) if len(images) == 1 else summed(product, images[-2].times(-1)))
    return images


def _in_band(tiles: PropagatorTiles, step: LocalMatrix, tile: int) -> Local:
    """Its columns have a norm of about 1."""
    places = tiles.layout.places([tile])
    random = np.random.default_rng(tile).standard_normal((places.stop - places.start, _COLUMNS))
    wave = Local(np.arange(places.start, places.stop), random.astype(tiles.tolerances.dtype))
    for _ in range(_SMOOTHINGS):
        wave = summed(step.transposed_times(wave, tiles.tolerances.step), wave.times(2))
        wave = wave.times(float(np.sqrt(_COLUMNS) / np.linalg.norm(wave.values)))
    return wave
