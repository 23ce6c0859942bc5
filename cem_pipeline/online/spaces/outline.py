"""What is known of a space before it is opened, or even built. Planning and diagnostics need nothing else."""

import json
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid, boundary_size
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.resolution import modes_per_cell, sum_by_element
from cem_pipeline.online.spaces import local_basis
from cem_pipeline.releases import Model
from cem_pipeline.store import contents, records
from cem_pipeline.store.manifest import Manifest
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.rates import BYTE, CALL, ENTRY, FILE, INDEXED, NO_WORK, Work

_STIFF = 3.0  # as a multiple of the median of the highest frequencies
_TOP_SQUARES = {"lumped": 1.0, "blended": 1.5, "consistent": 3.0}  # of ωh/2c, along one axis
_TOP_OVER_WEYL = 1.1  # an element's highest frequency, over that which Weyl's law gives its modes
_CHANNEL_SPEEDUP = 0.65  # the share of a fast cell's contrast in speed that an element's stiffest mode has
_ELEMENTS_ON_A_LINE = 1.5  # times those along the longest axis
_ELEMENT_SOLVER = 250 * CALL  # to set up the solves within one element, apart from a call for each cell


@dataclass(frozen=True)
class Outline(ABC):
    scheme: str
    domain: Domain

    field_work: ClassVar[Work]  # to rebuild one value of a field

    @property
    @abstractmethod
    def dimension(self) -> int: ...

    @property
    @abstractmethod
    def model(self) -> Model:
        """What a result's fingerprint depends on."""

    @property
    def attributes(self) -> dict[str, object]:
        """What a result records of the space."""
        return {"scheme": self.scheme, "unknowns": self.dimension}

    @property
    @abstractmethod
    def highest_frequency(self) -> float:
        """About the top of the spectrum, in cycles."""

    @cached_property
    def bulk_frequency(self) -> float:
        """About the top of the spectrum in cycles, apart from what is far faster than most of the medium."""
        tops = self._local_tops
        return float(tops[tops <= _STIFF * np.median(tops)].max())

    @property
    @abstractmethod
    def _local_tops(self) -> Floats:
        """The highest frequency of each cell or element."""

    @property
    @abstractmethod
    def point_unknowns(self) -> float:
        """About how many unknowns a point touches, beyond those of its cells."""

    @abstractmethod
    def cost_of_points(self, shots: int, readings: int) -> tuple[Work, float]:
        """The work and the memory, in each process, of preparing the places of sources and receivers."""

    @property
    def cells(self) -> int:
        return math.prod(self.domain.shape)

    @property
    def axes(self) -> int:
        return len(self.domain.shape)

    @property
    def pad_cells(self) -> int:
        return self.cells - math.prod(self.domain.medium.grid.shape)


@dataclass(frozen=True)
class GridOutline(Outline):
    field_work = 10 * ENTRY

    @classmethod
    def of(cls, domain: Domain) -> "GridOutline":
        return cls("fine", domain)

    @property
    def dimension(self) -> int:
        return self.cells

    @property
    def model(self) -> Model:
        return Model(self.scheme, self.domain, None, None)

    @property
    def highest_frequency(self) -> float:
        return float(self._local_tops.max())

    @cached_property
    def _local_tops(self) -> Floats:
        domain = self.domain
        squares = _TOP_SQUARES[domain.medium.mass] * sum(step**-2 for step in domain.spacing)
        return np.asarray(np.sqrt(squares * domain.kappa / domain.rho) / np.pi)

    @property
    def point_unknowns(self) -> float:
        return 0.0

    def cost_of_points(self, shots: int, readings: int) -> tuple[Work, float]:
        return NO_WORK, 0.0


@dataclass(frozen=True)
class BasisOutline(Outline):
    manifest: Manifest
    cached: set[str] = field(default_factory=set)  # the names in the store's cache

    field_work = 10 * INDEXED

    @property
    def coarse(self) -> CoarseGrid:
        return self.manifest.coarse

    @property
    def dimension(self) -> int:
        return self.coarse.dimension

    @property
    def model(self) -> Model:
        return Model(self.scheme, self.domain, self.manifest.fingerprint, self.manifest.penalty)

    @property
    def attributes(self) -> dict[str, object]:
        edges = {axis: coordinates.tolist() for axis, coordinates in self.manifest.edges().items()}
        own = {"basis_fingerprint": self.manifest.fingerprint, "element_edges": json.dumps(edges)}
        return own | super().attributes

    @cached_property
    def highest_frequency(self) -> float:
        edges = self.coarse.edges
        slowness = np.sqrt(self.domain.rho / self.domain.kappa)
        typical = sum_by_element(slowness, edges) / sum_by_element(np.ones(slowness.shape), edges)
        for axis, starts in enumerate(edges):
            slowness = np.minimum.reduceat(slowness, starts[:-1], axis)
        return float((self._local_tops * np.maximum(_CHANNEL_SPEEDUP * typical / slowness, 1.0)).max())

    @cached_property
    def _local_tops(self) -> Floats:
        below_one = sum_by_element(modes_per_cell(self.domain, 1.0), self.coarse.edges)
        return np.asarray(_TOP_OVER_WEYL * (self.coarse.modes / below_one) ** (1 / self.axes))

    @property
    def point_unknowns(self) -> float:
        return self.patch_elements * self.mean_modes

    def cost_of_points(self, shots: int, readings: int) -> tuple[Work, float]:
        """It takes both to lie along lines."""
        along_a_line = _ELEMENTS_ON_A_LINE * max(self.coarse.shape)
        touched = min(min(shots, along_a_line) + min(readings, along_a_line), self.element_count)
        around = min(touched * self.patch_elements ** (1 - 1 / self.axes), self.element_count)
        work = around * self.reading_work + touched * (_ELEMENT_SOLVER + self.cells / self.element_count * CALL)
        coordinates = 2 * touched * 8 * self.boundary_unknowns * self.point_unknowns  # and as much again for fields
        return work, self.kept_bytes / 2 + min(coordinates, local_basis.KEPT_BYTES)

    @property
    def element_count(self) -> int:
        return int(self.coarse.modes.size)

    @property
    def mean_modes(self) -> float:
        return float(self.coarse.modes.mean())

    @property
    def boundary_unknowns(self) -> int:
        """Those of the largest element."""
        return boundary_size(self.coarse.largest_element)

    @property
    def patch_elements(self) -> float:
        """The mean number of elements in a patch."""
        spans = []
        for count in self.coarse.shape:
            layers = min(self.coarse.layers, count - 1)
            spans.append(2 * layers + 1 - layers * (layers + 1) / count)
        return math.prod(spans)

    @property
    def reading_work(self) -> Work:
        """To read one element and its patch."""
        return FILE + records.memory_bytes(self.coarse) / self.element_count * BYTE

    @property
    def kept_bytes(self) -> float:
        """The most memory that the records take in one process."""
        return min(records.memory_bytes(self.coarse), contents.KEPT_BYTES)
