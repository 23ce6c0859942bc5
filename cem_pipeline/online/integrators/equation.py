"""The second-order system, as integrators see it.

    (s²M + K + Σ f(s) N) x = s F w(s)

The state x has one unknown in each row, and many columns are stepped at once.
Its flux y = y⁰ + G ∫x dt holds the rest of the energy, and K x is the outflow of G x.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

from cem_pipeline.model.fitted_losses import Relaxations
from cem_pipeline.support.arrays import Floats, Ints, Mask, Sparse, Window


class FluxLaw(Protocol):
    """How the flux goes with the state. Arguments have a column for each wave."""

    keeps_null_mode: ClassVar[bool]  # whether the integral of a null mode is a flux, as a rigid displacement is

    def flux(self, integral: Floats) -> Floats:
        """G ∫x dt."""

    def initial_flux(self, flux_loads: Floats) -> Floats:
        """y⁰, from the loads that an initial field puts on the flux's unknowns."""

    def outflow(self, flux_loads: Floats) -> Floats:
        """The load that this y⁰ takes out of the state's equation."""

    def energy(self, state: Floats, flux: Floats) -> Floats: ...


@dataclass(frozen=True)
class OwnModes:
    """Each element's functions, recombined to have unit mass in it and to be orthogonal in energy there.

    Elements differ in their numbers of functions, so the arrays are padded as if by an identity.
    """

    used: Mask  # (element, mode)
    squares: Floats  # (element, mode): the squared angular frequencies, ascending
    shapes: Floats  # (element, function, mode)


@dataclass(frozen=True)
class NullMode:
    """The states that K would leave at rest if the basis held them exactly. Both are as (own mode, state)."""

    coefficients: Floats  # c
    pull: Floats  # K c, without any entry dropped


@dataclass(frozen=True)
class Part:
    """The matrices "mass", "stiffness" and those of a relaxation each gain H + Hᵀ, among these own modes."""

    unknowns: Ints
    halves: dict[str, Sparse]


@dataclass(frozen=True)
class Relaxation:
    """The terms s² qᵣ(s) Nᵣ, where each Nᵣ is the mass with a weight, or qᵣ(s) Nᵣ with a part of the stiffness."""

    q: Relaxations
    weights: Floats | None  # of the mass: the mean in each element, as (term, element)

    @property
    def of_mass(self) -> bool:
        return self.weights is not None

    @property
    def names(self) -> list[str]:
        """Those of the Nᵣ among the parts."""
        return [f"loss{term}" for term in range(len(self.q))]


@dataclass(frozen=True)
class Memory:
    """The terms rate² f(s/rate) u uᵀ, with a u and an f for each row of the panel."""

    unknowns: Ints
    panel: Floats
    filters: Floats  # (row, numerator or denominator, power)
    rate: float


class TiledSystem(Protocol):
    """A sparse system that is too large to hold twice, and so is read part by part. Its unknowns are own modes."""

    modes: Ints  # the number of unknowns in each element, in the shape of their grid
    boxes: Sequence[Window]  # the elements of each tile
    is_open: bool  # whether waves leave it, and take their errors with them
    is_floating: bool  # whether nothing holds or damps the null mode

    @property
    def own_modes(self) -> OwnModes: ...

    @property
    def null_mode(self) -> NullMode: ...

    @property
    def relaxation(self) -> Relaxation | None: ...

    def part(self, tile: int) -> Part: ...

    def memories(self, tile: int) -> Iterator[Memory]: ...

    def neighbours(self, tile: int) -> list[int]:
        """The tiles whose unknowns are in this one's part and memories, itself included. The relation is mutual."""

    def __iter__(self) -> Iterator[Part]:
        return map(self.part, range(len(self.boxes)))


def step_halves(system: TiledSystem, part: Part, rate: float) -> dict[str, Sparse]:
    """A part's matrices in the units of the steps, in which those of the stiffness are over the squared rate."""
    relaxation = system.relaxation
    names = ["stiffness", *(relaxation.names if relaxation and not relaxation.of_mass else [])]
    return {name: rate**-2 * half if name in names else half for name, half in part.halves.items()}


def mass_relaxations(system: TiledSystem) -> Relaxations | None:
    """Those that act on the memories of the mass too."""
    return system.relaxation.q if system.relaxation and system.relaxation.of_mass else None
