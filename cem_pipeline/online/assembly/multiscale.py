"""The multiscale schemes. Both take the velocity in the span of Ψ, and differ in the pressure space X."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce

import numpy as np
from scipy import sparse

from cem_pipeline.basis.element import ElementInterior, complete_velocity
from cem_pipeline.fem.banded import band_order
from cem_pipeline.fem.faces import FaceSpace, element_faces
from cem_pipeline.model.positions import Footprint
from cem_pipeline.online.assembly.assembler import element_coordinates, require_online_memory, sum_over_elements
from cem_pipeline.online.assembly.element_loads import add_columns, loads_by_element
from cem_pipeline.online.panels import PanelCholesky, PanelMatrix
from cem_pipeline.online.scheme import Damped, Matrices, Scheme
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.store.cache import Cache
from cem_pipeline.store.contents import read_contents
from cem_pipeline.store.manifest import Manifest
from cem_pipeline.support.arrays import Floats, Index, Ints, Sparse
from cem_pipeline.support.caching import ArrayCache
from cem_pipeline.support.errors import ClusterError
from cem_pipeline.support.location import Location

_CACHE_BYTES = 600 * 10**6


class MultiscaleScheme(Scheme):
    manifest: Manifest

    def __init__(self, store: BasisStore) -> None:
        require_online_memory(store.coarse)
        contents = read_contents(store)
        self.coarse = store.coarse
        self.domain = contents.domain
        self.dimension = self.coarse.dimension
        self.manifest = store.manifest
        self.elements = contents.elements
        self._cache = Cache(store.location, contents.revision)
        self._derived: dict[str, dict[str, Floats]] = {}
        self._location = store.location
        self._patches = contents.patches
        self._arrays = ArrayCache(_CACHE_BYTES)

    @abstractmethod
    def _assemble(self) -> Matrices: ...

    @abstractmethod
    def _pressure_map(self, element: Index) -> tuple[Ints, list[Floats]]:
        """The unknowns that set X on an element, and the factors whose product is that part of X."""

    @cached_property
    def matrices(self) -> Matrices:
        return self._assemble()

    @cached_property
    def velocity_mass(self) -> PanelCholesky:
        return self._factor_velocity(self.matrices.velocity_mass)

    @cached_property
    def pressure_mass(self) -> PanelCholesky:
        return self._factor_pressure(self.matrices.pressure_mass)

    @cached_property
    def damping_matrices(self) -> list[Sparse]:
        """M_v and M_p weighted with σ. Only the pads' elements have a share, and it is made from their fields."""

        def shares(element: Index) -> list[Floats] | None:
            window, domain = self.coarse.window(element), self.domain
            if not (damping := domain.damping[window]).any():
                return None
            z, velocity = self.coordinates(element), self.interior(element).velocity(self.extension(element))
            mass = self._faces_of(element).mass(damping / domain.kappa[window][..., None], domain.medium.mass)
            unknowns, (first, *others) = self._pressure_map(element)
            gram = first.T @ (self.faces.cell_volume * (damping.sum(-1) * domain.rho[window]).reshape(-1, 1) * first)
            on_pressure, places = np.zeros((z.shape[1],) * 2), np.searchsorted(self._covering(element), unknowns)
            on_pressure[np.ix_(places, places)] = reduce(lambda gram, factor: factor.T @ gram @ factor, others, gram)
            return [z.T @ (velocity.T @ (mass @ velocity)) @ z, on_pressure]

        matrices = sum_over_elements(self.coarse, 2, shares)
        for matrix in matrices:
            matrix.eliminate_zeros()
        return matrices

    def damped(self, step: float) -> tuple[Damped, Damped]:
        on_velocity, on_pressure = self.damping_matrices
        velocity = self._factor_velocity(self.matrices.velocity_mass + step / 2 * on_velocity)
        pressure = self._factor_pressure(self.matrices.pressure_mass + step / 2 * on_pressure)
        return Damped(PanelMatrix(on_velocity).__matmul__, velocity.solve), Damped(
            PanelMatrix(on_pressure).__matmul__, pressure.solve
        )

    def derived(self, name: str, compute: Callable[[], dict[str, Floats]]) -> dict[str, Floats]:
        """Arrays that follow from the basis: from memory, from the store's cache, or computed and cached."""
        if name not in self._derived:
            if (arrays := self._cache.load(f"{self.name}-{name}")) is None:
                self._cache.save(f"{self.name}-{name}", arrays := compute())
            self._derived[name] = arrays
        return self._derived[name]

    def has_derived(self, name: str) -> bool:
        return name in self._derived or self._cache.holds(f"{self.name}-{name}")

    def gradient(self, pressure: Floats) -> Floats:
        return self._coupling @ pressure

    def divergence(self, velocity: Floats) -> Floats:
        return self._coupling.transposed_times(velocity)

    def loads(self, sources: Sequence[Sequence[Footprint]]) -> Floats:
        total = np.zeros((len(sources), self.dimension))
        for element, rows, loads in loads_by_element(self.coarse, sources):
            unknowns, factors = self._pressure_map(element)
            for factor in factors:
                loads = loads @ factor
            add_columns(total, rows, unknowns, loads)
        return total.T

    def probe(self, receivers: Sequence[Footprint]) -> Floats:
        return self.loads([[receiver] for receiver in receivers]).T

    def velocity_loads(self, velocity: Floats) -> Floats:
        total = np.zeros((self.dimension, velocity.shape[1]))
        for element in self.coarse.everything:
            interior = self.interior(element)
            weighted = interior.mass @ velocity[self._face_numbers(element)]
            local = interior.velocity(self.extension(element)).T @ weighted
            total[self._covering(element)] += self.coordinates(element).T @ local
        return total

    def pressure_field(self, coefficients: Floats) -> Floats:
        field = np.empty((coefficients.shape[1], *self.domain.shape))
        for element in self.coarse.everything:
            unknowns, factors = self._pressure_map(element)
            values = coefficients[unknowns]
            for factor in reversed(factors):
                values = factor @ values
            self._place(values, element, field)
        return field

    def velocity_field(self, coefficients: Floats) -> Floats:
        multipliers = np.empty((coefficients.shape[1], *self.domain.shape))
        velocity = np.zeros((self.faces.size, coefficients.shape[1]))
        inside = []
        for element in self.coarse.everything:
            z = self.coordinates(element) @ coefficients[self._covering(element)]
            self._place(self.extension(element) @ z, element, multipliers)
            own, numbers = self._faces_of(element), self._face_numbers(element)
            velocity[numbers[own.boundary]] = z[: own.boundary.size]
            inside.append(numbers[own.interior])
        mass = self.faces.mass(1 / self.domain.kappa, self.domain.medium.mass)
        columns = multipliers.reshape(len(multipliers), -1).T
        return complete_velocity(self.faces, mass, np.sort(np.concatenate(inside)), velocity, columns)

    def recipe(self) -> Callable[[], Scheme]:
        return partial(_reopen, type(self), self._location, self.manifest.fingerprint)

    def coordinates(self, element: Index) -> Floats:
        """Z: from the coefficients of the covering basis functions to z."""
        return self._arrays.get(("Z", element), lambda: element_coordinates(self.coarse, self._patches, element))

    def extension(self, element: Index) -> Floats:
        """From z to q. It is the largest part of an element, so it is recomputed and not stored."""
        return self._arrays.get(("q", element), lambda: self.interior(element).pressure())

    def interior(self, element: Index) -> ElementInterior:
        kappa = self.domain.kappa[self.coarse.window(element)]
        return ElementInterior(
            self._faces_of(element), kappa, self.domain.medium.mass, self.elements[element].penalised
        )

    def _velocity_shares(self, element: Index) -> tuple[Floats, Floats, Floats]:
        """Z, an element's share of M_v, and the modes' amplitudes in B Ψ = C (e − Cᵀq)."""
        stored, z = self.elements[element], element_coordinates(self.coarse, self._patches, element)
        return z, z.T @ (stored.velocity_gram @ z), z[stored.boundary_size :] - stored.moments @ z

    def _factor_velocity(self, matrix: Sparse) -> PanelCholesky:
        # With rigid sides the constant pressure drives no flow, so the first modes of the elements are nearly
        # dependent, and a lone one is zero. M_v has no units and is at most about 1/4.
        scale = matrix.diagonal()
        scale[[self.coarse.own_unknowns(element).start for element in self.coarse.everything]] = 0.25
        return PanelCholesky(matrix, self._band_order, scale)

    def _factor_pressure(self, matrix: Sparse) -> PanelCholesky:
        return PanelCholesky(matrix, self._band_order, matrix.diagonal())

    def _covering(self, element: Index) -> Ints:
        return self.coarse.unknowns(self.coarse.patch(element))

    def _faces_of(self, element: Index) -> FaceSpace:
        return element_faces(self.coarse.element_shape(element), self.domain.spacing)

    def _face_numbers(self, element: Index) -> Ints:
        """The numbers on the whole grid of an element's faces."""
        own, window = self._faces_of(element), self.coarse.window(element)
        numbers = np.empty(own.size, int)
        for axis, local in enumerate(own.numbers):
            faces = tuple(slice(cells.start, cells.stop + (i == axis)) for i, cells in enumerate(window))
            numbers[local] = self.faces.numbers[axis][faces]
        return numbers

    def _place(self, values: Floats, element: Index, field: Floats) -> None:
        field[:, *self.coarse.window(element)] = values.T.reshape(-1, *self.coarse.element_shape(element))

    @cached_property
    def _coupling(self) -> PanelMatrix:
        return PanelMatrix(self.matrices.coupling)

    @cached_property
    def _band_order(self) -> Ints:
        places = np.indices(self.coarse.shape).reshape(len(self.coarse.shape), -1)
        return band_order(np.repeat(places, self.coarse.modes.ravel(), axis=1))


class StandardScheme(MultiscaleScheme):
    """X = P, the modes of the elements: the paper's scheme."""

    name = "standard"

    def _assemble(self) -> Matrices:
        couplings = []

        def share(element: Index) -> list[Floats]:
            _, velocity_mass, outflow = self._velocity_shares(element)
            part = sparse.coo_array(np.sqrt(self.elements[element].penalty) * outflow)  # PᵀC = √γ
            places = part.row, self._covering(element)[part.col]
            couplings.append(sparse.csr_array((part.data, places), shape=(len(outflow), self.dimension)))
            return [velocity_mass]

        (velocity_mass,) = sum_over_elements(self.coarse, 1, share)
        masses = []
        for element, stored in self.elements.items():
            weights = self.faces.cell_volume * self.domain.rho[self.coarse.window(element)].reshape(-1, 1)
            masses.append(sparse.coo_array(stored.spectrum.modes.T @ (weights * stored.spectrum.modes)))
        return Matrices(velocity_mass, sparse.vstack(couplings).T.tocsr(), sparse.block_diag(masses, "csr"))

    def _pressure_map(self, element: Index) -> tuple[Ints, list[Floats]]:
        return self.coarse.unknowns(self.coarse.patch(element, 0)), [self.elements[element].spectrum.modes]


class EnrichedScheme(MultiscaleScheme):
    """X = Q, the multipliers of the patch problems."""

    name = "enriched"

    def _assemble(self) -> Matrices:
        def shares(element: Index) -> list[Floats]:
            stored = self.elements[element]
            z, velocity_mass, outflow = self._velocity_shares(element)
            return [velocity_mass, outflow.T @ (stored.moments @ z), z.T @ (stored.pressure_gram @ z)]

        return Matrices(*sum_over_elements(self.coarse, 3, shares))

    def _pressure_map(self, element: Index) -> tuple[Ints, list[Floats]]:
        return self._covering(element), [self.extension(element), self.coordinates(element)]


def _reopen(kind: type[MultiscaleScheme], location: Location, fingerprint: str) -> Scheme:
    store = None if location.is_vacant() else BasisStore(location)
    if store is None or store.manifest.fingerprint != fingerprint:
        raise ClusterError(f"a worker does not see the same store at {location} as this process does")
    return kind(store)
