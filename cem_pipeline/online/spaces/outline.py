"""What is known of a space before it is opened, or even built. Planning and diagnostics need nothing else."""

import json
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.basis.face_box import FaceBox, face_box
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.resolution import (
    CUTOFF,
    CUTOFF_EIGENVALUE,
    cells_by_element,
    mean_by_element,
    measure_elements,
    modes_per_cell,
)
from cem_pipeline.online.spaces import local_basis
from cem_pipeline.physics.acoustic.face_modes import face_modes
from cem_pipeline.releases import Model
from cem_pipeline.store import contents
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.store.manifest import Manifest
from cem_pipeline.store.record_sizes import memory_bytes
from cem_pipeline.support.arrays import Floats, Window
from cem_pipeline.support.rates import BYTE, CALL, ENTRY, FILE, INDEXED, NO_WORK, Work

PROBE_BYTES = 16  # of a basis's probe for each receiver and unknown, with one copy

_STIFF = 3.0  # as a multiple of the median of the highest frequencies
_TOP_SQUARES = {"lumped": 1.0, "blended": 1.5, "consistent": 3.0}  # of ωh/2c, along one axis
_TOP_OVER_WEYL = 1.1  # an element's highest frequency, over that which Weyl's law gives its modes
_CHANNEL_SPEEDUP = 0.65  # the share of a fast cell's contrast in speed that an element's stiffest mode has
_ELEMENTS_ON_A_LINE = 1.5  # times those along the longest axis
_SAMPLED_FACES = 6
_CORRECTED_ELEMENTS = {1: 80, 2: 200, 3: 200}  # on whose faces a receiver in a line is corrected, by the axes
_CORRECTION_COPIES = 5  # of a receiver's field within its own element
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
    def element_values(self) -> float:
        """The values of a field on one element. On the fine grid that is a cell."""
        return 1.0

    @property
    def correction_bytes(self) -> float:
        """The memory of the near-source correction for each receiver."""
        return 0.0

    @property
    def row_bytes(self) -> float:
        """The memory of a receiver's row of the probe, where that is dense."""
        return 0.0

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
        return float(self._top_per_speed * self.domain.medium._coefficients.summary.speed[1])

    @cached_property
    def _local_tops(self) -> Floats:
        sample = self.domain.sample
        return np.asarray(self._top_per_speed * np.sqrt(sample.kappa / sample.rho))

    @property
    def _top_per_speed(self) -> float:
        domain = self.domain
        return math.sqrt(_TOP_SQUARES[domain.medium.mass] * sum(step**-2 for step in domain.spacing)) / math.pi

    @property
    def point_unknowns(self) -> float:
        return 0.0

    def cost_of_points(self, shots: int, readings: int) -> tuple[Work, float]:
        return NO_WORK, 0.0


@dataclass(frozen=True)
class BasisOutline(Outline):
    manifest: Manifest
    coarse: CoarseGrid
    spectral_gaps: Floats | None = None  # the first eigenvalue that each element leaves out, once the build knows it
    cached: set[str] = field(default_factory=set)  # the names in the store's cache

    field_work = 10 * INDEXED
    reach: ClassVar[float] = 1.0  # the entries in a row of its factor, over those of a fluid with as many modes

    @classmethod
    def of(cls, scheme: str, domain: Domain, store: BasisStore, cached: set[str]) -> "BasisOutline":
        coarse = store.coarse
        eigenvalues = store.read_eigenvalues() if store.manifest.has_spectral_modes else None
        gaps = None if eigenvalues is None else np.take_along_axis(eigenvalues, coarse.modes[..., None], -1)[..., 0]
        return cls(scheme, domain, store.manifest, coarse, gaps, cached)

    @property
    def gap_frequencies(self) -> Floats | None:
        """The frequency of the first mode that each element leaves out, if its spectrum chose the modes."""
        if not self.manifest.has_spectral_modes:
            return None
        gaps = np.full(self.coarse.shape, CUTOFF_EIGENVALUE) if self.spectral_gaps is None else self.spectral_gaps
        return np.asarray(CUTOFF * self.manifest.frequencies * np.sqrt(gaps / CUTOFF_EIGENVALUE))

    def needed_face_modes(self, frequency: float) -> list[int]:
        """The modes that a build would choose for a few of the faces. They depend on the detail around each."""
        coarse = self.coarse
        faces = [face for element in coarse.everything for face in coarse.own_faces(element)]
        needs = []
        for number in np.random.default_rng(0).permutation(len(faces))[:_SAMPLED_FACES]:
            needs.append(self._face_mode_count(*face_box(coarse, faces[number]), frequency))
        return needs

    def _face_mode_count(self, window: Window, box: FaceBox, frequency: float) -> int:
        return len(face_modes(*self.domain.cells(window), self.domain.spacing, box, frequency, None).T)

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
        speed_ups = measure_elements(self.domain, self.coarse.edges, _speed_up)
        return float((self._local_tops * np.maximum(_CHANNEL_SPEEDUP * speed_ups, 1.0)).max())

    @cached_property
    def _local_tops(self) -> Floats:
        edges = self.coarse.edges
        below_one = mean_by_element(self.domain, modes_per_cell(self.domain, 1.0), edges) * cells_by_element(edges)
        tops = _TOP_OVER_WEYL * (self.coarse.modes / below_one) ** (1 / self.axes)
        # Weyl's law counts modes in a gas pore that its few cells do not have, and so would set the top too low.
        return np.asarray(np.maximum(tops, CUTOFF * self.manifest.frequencies))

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
    def element_values(self) -> float:
        return self.coarse.values_per_cell * self.cells / self.element_count

    @property
    def correction_bytes(self) -> float:
        if self.scheme == "standard":
            return 0.0
        faces = min(self.element_count, _CORRECTED_ELEMENTS[self.axes]) * self.boundary_unknowns / 2
        return 8 * (_CORRECTION_COPIES * self.element_values + faces)

    @property
    def row_bytes(self) -> float:
        return PROBE_BYTES * self.dimension

    @property
    def element_count(self) -> int:
        return int(self.coarse.modes.size)

    @property
    def mean_modes(self) -> float:
        return float(self.coarse.modes.mean())

    @property
    def boundary_unknowns(self) -> int:
        return self.coarse.boundary_unknowns

    @property
    def patch_elements(self) -> float:
        return self.coarse.patch_elements

    @property
    def reading_work(self) -> Work:
        """To read one element and its patch."""
        return FILE + self._record_bytes * BYTE

    @property
    def kept_bytes(self) -> float:
        """The most memory that the records take in one process."""
        return min(self.element_count * self._record_bytes, contents.KEPT_BYTES)

    @property
    def _record_bytes(self) -> float:
        return memory_bytes(self.coarse, self.manifest.format_version) / self.element_count


def _speed_up(kappa: Floats, rho: Floats) -> float:
    """The highest speed of an element, over its harmonic mean."""
    slowness = np.sqrt(rho / kappa)
    return float(slowness.mean() / slowness.min())
