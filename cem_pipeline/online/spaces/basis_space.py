"""The multiscale spaces. Both take the velocity in the span of Ψ, and they differ in the pressure space X."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Self

import numpy as np

from cem_pipeline.model.positions import Footprint
from cem_pipeline.online.spaces import basis_matrices, exact_matrices, reconstruction
from cem_pipeline.online.spaces.acoustic_space import AcousticSpace
from cem_pipeline.online.spaces.element_loads import add_columns, loads_by_element
from cem_pipeline.online.spaces.exact_matrices import ExactSystem
from cem_pipeline.online.spaces.grid_space import GridSpace
from cem_pipeline.online.spaces.local_basis import LocalBasis
from cem_pipeline.online.spaces.near_source import BasisNearSource
from cem_pipeline.online.spaces.outline import BasisOutline
from cem_pipeline.online.spaces.space import ElementLoads, Projection
from cem_pipeline.physics.acoustic.mixed_system import Matrices
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.store.cache import Cache
from cem_pipeline.store.contents import Contents
from cem_pipeline.store.stored_medium import Voucher
from cem_pipeline.support.arrays import Floats, Index, Sparse
from cem_pipeline.support.errors import ClusterError
from cem_pipeline.support.limits import require_memory
from cem_pipeline.support.location import Location

_FACTOR_BANDS = 8  # the entries of a sparse factor of the first-order system, over those of one banded matrix
_PROBE_BYTES = 16  # for each receiver and unknown, with one copy


class BasisSpace(AcousticSpace):
    """It reads from the store only what it is asked for. The exact matrices need all of it."""

    least_velocity_mass = 1e-6  # M_v has no units here, and a lone constant has no flow at all

    def __init__(self, store: BasisStore) -> None:
        self.basis = LocalBasis(Contents(store))
        self.coarse = store.coarse
        self.jumps = None if self.coarse.face_modes is None else self.coarse.edges
        self.manifest = store.manifest
        self.cache = Cache(store.location)
        self._derived: dict[str, dict[str, Floats]] = {}
        self._inside = partial(self._element_pressure, self.basis)
        super().__init__(self.basis.domain, self.coarse.dimension)

    @staticmethod
    @abstractmethod
    def _element_pressure(basis: LocalBasis, element: Index, z: Floats) -> Floats:
        """X on an element's cells, for columns of z."""

    @staticmethod
    @abstractmethod
    def _assemble(basis: LocalBasis) -> Matrices: ...

    @cached_property
    def system(self) -> ExactSystem:
        return ExactSystem(self.basis, partial(self._assemble, self.basis), self._inside)

    def outline(self) -> BasisOutline:
        cached = self.cache.names() | set(self._derived)
        return BasisOutline.of(self.scheme, self.domain, self.basis.contents.store, cached)

    def recipe(self) -> Callable[[], Self]:
        store = self.basis.contents.store
        return partial(self._reopen, store.location, self.manifest.fingerprint, store.medium.voucher)

    @classmethod
    def _reopen(cls, location: Location, fingerprint: str, voucher: Voucher | None) -> Self:
        store = None if location.is_vacant() else BasisStore(location)
        if store is None or store.manifest.fingerprint != fingerprint:
            raise ClusterError(f"a worker does not see the same store at {location} as this process does")
        store.medium.voucher = voucher
        return cls(store)

    def on_fine_grid(self) -> GridSpace:
        return GridSpace(self.domain)

    def derived(self, name: str, compute: Callable[[], dict[str, Floats]]) -> dict[str, Floats]:
        """Arrays that follow from the whole basis alone. They are kept here, and in the store's cache."""
        if name not in self._derived:
            revision = self.basis.contents.revision
            arrays = self.cache.load(name, revision)
            if arrays is None:
                arrays = compute()
                self.cache.save(name, revision, arrays)
            self._derived[name] = arrays
        return self._derived[name]

    def probe(self, receivers: Sequence[Footprint]) -> Floats:
        require_memory(f"the probe of {len(receivers):,} receivers", _PROBE_BYTES * len(receivers) * self.dimension)
        return np.asarray(super().probe(receivers))

    def velocity_loads(self, velocity: Floats) -> Floats:
        return reconstruction.velocity_loads(self.basis, self.faces, velocity)

    def pressure_field(self, coefficients: Floats) -> Floats:
        return reconstruction.pressure_field(self.basis, self._inside, coefficients)

    def velocity_field(self, coefficients: Floats) -> Floats:
        return reconstruction.velocity_field(self.basis, self.faces, coefficients)

    def pressure_basis(self) -> Sparse:
        return basis_matrices.pressure_basis(self.basis, self._inside)

    def velocity_basis(self) -> Sparse:
        return basis_matrices.velocity_basis(self.basis, self.faces)

    def factor_entries(self) -> float:
        banded = self.dimension * exact_matrices.band_width(self.coarse)
        return _FACTOR_BANDS * banded + exact_matrices.exact_bytes(self.coarse) / 8


class StandardSpace(BasisSpace):
    """X = P, the modes of the elements: the paper's scheme."""

    scheme = "standard"

    @staticmethod
    def _element_pressure(basis: LocalBasis, element: Index, z: Floats) -> Floats:
        stored = basis.contents.element(element)
        return stored.spectrum.modes @ z[stored.boundary_size :]

    @staticmethod
    def _assemble(basis: LocalBasis) -> Matrices:
        return exact_matrices.standard_matrices(basis)

    def project(self, sources: Sequence[Sequence[Footprint]]) -> Projection:
        total = np.zeros((len(sources), self.dimension))
        for element, rows, loads in loads_by_element(self.coarse, sources):
            total[rows, self.coarse.own_unknowns(element)] = loads @ self.basis.contents.element(element).spectrum.modes
        return Projection(total.T)


class EnrichedSpace(BasisSpace):
    """X = Q, the multipliers of the patch problems."""

    scheme = "enriched"

    @staticmethod
    def _element_pressure(basis: LocalBasis, element: Index, z: Floats) -> Floats:
        return basis.pressure(element, z)

    @staticmethod
    def _assemble(basis: LocalBasis) -> Matrices:
        return exact_matrices.enriched_matrices(basis)

    def project(self, sources: Sequence[Sequence[Footprint]]) -> Projection:
        total = np.zeros((len(sources), self.dimension))
        by_element = []
        for element, rows, loads in loads_by_element(self.coarse, sources):
            on_coordinates = self.basis.work(element, loads)
            add_columns(total, rows, self.basis.covering(element), on_coordinates @ self.basis.coordinates(element))
            by_element.append(ElementLoads(element, rows, loads, on_coordinates))
        return Projection(total.T, by_element)

    def near_source(self, receivers: Sequence[Footprint]) -> BasisNearSource:
        return BasisNearSource(self.basis, receivers)
