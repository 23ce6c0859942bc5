"""κ and ρ as the package reads them: by windows, with what it needs of the whole gathered once."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cem_pipeline.model.volume import Volume, extremes_of
from cem_pipeline.support.arrays import Floats, Index, Ints
from cem_pipeline.support.fingerprint import ArrayDigest

MOST_SAMPLED = 2**23  # cells
SPEED_PERCENTILE = 80  # so that a thin fast channel does not set the width of a whole pad


class Summary(NamedTuple):
    """What one pass over all the cells finds. Each field has its least and its greatest value."""

    kappa: Floats
    rho: Floats
    speed: Floats
    digests: tuple[object, object]  # what stands for κ and ρ in a fingerprint


class Lattice(NamedTuple):
    """The cells whose indices are stride // 2 modulo the stride, and those of the boundaries."""

    stride: int
    places: tuple[Ints, ...]
    kappa: Floats
    rho: Floats

    def locate(self, cells: tuple[Ints, ...]) -> tuple[Ints, ...]:
        """For the indices of cells along each axis, those of the lattice's next cells."""
        return tuple(np.searchsorted(own, along) for own, along in zip(self.places, cells, strict=True))


class Coefficients:
    """Those of a small medium are in memory. Threads may share them."""

    def __init__(self, kappa: Volume, rho: Volume) -> None:
        self.kappa = kappa.held_if_small()
        self.rho = rho.held_if_small()
        self.pad_speeds: dict[tuple[int, int], float] = {}  # those that are known, by axis and end
        self._boundaries: dict[tuple[int, int], tuple[Floats, Floats]] = {}

    @property
    def speed(self) -> Volume:
        return self.kappa.map(lambda kappa, rho: np.sqrt(kappa / rho), self.rho)

    @cached_property
    def summary(self) -> Summary:
        kappa_digest = ArrayDigest(self.kappa.shape)
        rho_digest = ArrayDigest(self.rho.shape)
        found = []
        for kappa, rho in zip(self.kappa.parts(), self.rho.parts(), strict=True):
            kappa_digest.update(kappa)
            rho_digest.update(rho)
            with np.errstate(all="ignore"):  # the values have yet to be checked
                speed = np.sqrt(extremes_of(kappa / rho))
            found.append((extremes_of(kappa), extremes_of(rho), speed))
        of_kappa, of_rho, of_speed = map(extremes_of, zip(*found, strict=True))
        return Summary(of_kappa, of_rho, of_speed, (kappa_digest.value(), rho_digest.value()))

    @cached_property
    def lattice(self) -> Lattice:
        """Every cell, or evenly spaced ones if there are many."""
        shape = self.kappa.shape
        stride = sampling_stride(shape)
        places = tuple(np.union1d(np.arange(stride // 2, cells, stride), [0, cells - 1]) for cells in shape)
        if stride == 1:
            return Lattice(stride, places, self.kappa.whole(), self.rho.whole())
        return Lattice(stride, places, self.kappa.pick(places), self.rho.pick(places))

    def boundary(self, axis: int, end: int) -> tuple[Floats, Floats]:
        """κ and ρ in the cells along a boundary. `end` is 0 for the low one."""
        if (axis, end) not in self._boundaries:
            self._boundaries[axis, end] = self.kappa.plane(axis, end), self.rho.plane(axis, end)
        return self._boundaries[axis, end]

    def pad_speed(self, axis: int, end: int) -> float:
        """The speed for which the pad beyond a boundary is made."""
        if (axis, end) not in self.pad_speeds:
            kappa, rho = self.boundary(axis, end)
            self.pad_speeds[axis, end] = float(np.percentile(np.sqrt(kappa / rho), SPEED_PERCENTILE))
        return self.pad_speeds[axis, end]


def sampling_stride(shape: Index) -> int:
    """The least distance between cells that keeps a sample of them small."""
    return math.ceil(math.pow(math.prod(shape) / MOST_SAMPLED, 1 / len(shape)))
