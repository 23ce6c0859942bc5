"""The multiscale schemes. Both take the velocity in the span of Ψ, and differ in the pressure space X."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from cem_pipeline.linalg.panels import PanelCholesky, PanelMatrix
from cem_pipeline.model.positions import Footprint
from cem_pipeline.online.assembly import bases, exact, reconstruction
from cem_pipeline.online.assembly.loads import add_columns, loads_by_element
from cem_pipeline.online.assembly.local import LocalBasis
from cem_pipeline.online.assembly.near_source import NearSource
from cem_pipeline.online.scheme import Damped, Matrices, Projection, Scheme
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.store.cache import Cache
from cem_pipeline.store.contents import Contents
from cem_pipeline.support.arrays import Floats, Index, Ints, Sparse
from cem_pipeline.support.errors import ClusterError
from cem_pipeline.support.location import Location


class MultiscaleScheme(Scheme):
    """It reads from the store only what it is asked for. The exact matrices need all of it."""

    def __init__(self, store: BasisStore) -> None:
        self.basis = LocalBasis(Contents(store))
        self.coarse = store.coarse
        self.domain = self.basis.domain
        self.dimension = self.coarse.dimension
        self.manifest = store.manifest
        self.cache = Cache(store.location)
        self._derived: dict[str, dict[str, Floats]] = {}

    @abstractmethod
    def _pressure(self, element: Index, z: Floats) -> Floats:
        """X on an element's cells, for columns of z."""

    @abstractmethod
    def _project(self, element: Index, loads: Floats) -> tuple[Ints, Floats]:
        """The unknowns that loads on an element's cells drive, and those loads as (source, unknown)."""

    @cached_property
    def velocity_mass(self) -> PanelCholesky:
        return exact.factor_velocity(self.coarse, self.matrices.velocity_mass)

    @cached_property
    def pressure_mass(self) -> PanelCholesky:
        return exact.factor_pressure(self.coarse, self.matrices.pressure_mass)

    @cached_property
    def damping_matrices(self) -> list[Sparse]:
        return exact.damping_matrices(self.basis, self._pressure)

    def damped(self, step: float) -> tuple[Damped, Damped]:
        on_velocity, on_pressure = self.damping_matrices
        velocity = exact.factor_velocity(self.coarse, self.matrices.velocity_mass + step / 2 * on_velocity)
        pressure = exact.factor_pressure(self.coarse, self.matrices.pressure_mass + step / 2 * on_pressure)
        return (
            Damped(PanelMatrix(on_velocity).__matmul__, velocity.solve),
            Damped(PanelMatrix(on_pressure).__matmul__, pressure.solve),
        )

    def derived(self, name: str, compute: Callable[[], dict[str, Floats]]) -> dict[str, Floats]:
        if name not in self._derived:
            entry, revision = f"{self.name}-{name}", self.basis.contents.revision
            if (arrays := self.cache.load(entry, revision)) is None:
                self.cache.save(entry, revision, arrays := compute())
            self._derived[name] = arrays
        return self._derived[name]

    def derived_names(self) -> set[str]:
        return self.cache.names() | {f"{self.name}-{name}" for name in self._derived}

    def gradient(self, pressure: Floats) -> Floats:
        return self._coupling @ pressure

    def divergence(self, velocity: Floats) -> Floats:
        return self._coupling.transposed_times(velocity)

    def loads(self, sources: Sequence[Sequence[Footprint]]) -> Floats:
        total = np.zeros((len(sources), self.dimension))
        for element, rows, loads in loads_by_element(self.coarse, sources):
            add_columns(total, rows, *self._project(element, loads))
        return total.T

    def probe(self, receivers: Sequence[Footprint]) -> Floats:
        return self.loads([[receiver] for receiver in receivers]).T

    def velocity_loads(self, velocity: Floats) -> Floats:
        return reconstruction.velocity_loads(self.basis, self.faces, velocity)

    def pressure_field(self, coefficients: Floats) -> Floats:
        return reconstruction.pressure_field(self.basis, self._pressure, coefficients)

    def velocity_field(self, coefficients: Floats) -> Floats:
        return reconstruction.velocity_field(self.basis, self.faces, coefficients)

    def pressure_basis(self) -> Sparse:
        return bases.pressure_basis(self.basis, self._pressure)

    def velocity_basis(self) -> Sparse:
        return bases.velocity_basis(self.basis, self.faces)

    def recipe(self) -> Callable[[], "MultiscaleScheme"]:
        return partial(_reopen, type(self), self.basis.contents.store.location, self.manifest.fingerprint)

    @cached_property
    def _coupling(self) -> PanelMatrix:
        return PanelMatrix(self.matrices.coupling)


class StandardScheme(MultiscaleScheme):
    """X = P, the modes of the elements: the paper's scheme."""

    name = "standard"

    @cached_property
    def matrices(self) -> Matrices:
        return exact.standard_matrices(self.basis)

    def _pressure(self, element: Index, z: Floats) -> Floats:
        stored = self.basis.contents.element(element)
        return stored.spectrum.modes @ z[stored.boundary_size :]

    def _project(self, element: Index, loads: Floats) -> tuple[Ints, Floats]:
        own = self.coarse.unknowns(self.coarse.patch(element, 0))
        return own, loads @ self.basis.contents.element(element).spectrum.modes


class EnrichedScheme(MultiscaleScheme):
    """X = Q, the multipliers of the patch problems."""

    name = "enriched"

    @cached_property
    def matrices(self) -> Matrices:
        return exact.enriched_matrices(self.basis)

    def near_source(self, receivers: Sequence[Footprint]) -> Projection:
        return NearSource(self.basis, receivers).project

    def _pressure(self, element: Index, z: Floats) -> Floats:
        return self.basis.pressure(element, z)

    def _project(self, element: Index, loads: Floats) -> tuple[Ints, Floats]:
        return self.basis.covering(element), self.basis.work(element, loads) @ self.basis.coordinates(element)


def _reopen(kind: type[MultiscaleScheme], location: Location, fingerprint: str) -> MultiscaleScheme:
    store = None if location.is_vacant() else BasisStore(location)
    if store is None or store.manifest.fingerprint != fingerprint:
        raise ClusterError(f"a worker does not see the same store at {location} as this process does")
    return kind(store)
