"""The ways to step in time, and the one table of what each supports."""

from dataclasses import dataclass
from enum import Enum

from cem_pipeline.model import checks
from cem_pipeline.support.fingerprint import fingerprinted

SCHEMES = ("enriched", "standard", "fine")
INTEGRATORS = ("auto", "leapfrog", "modal", "implicit")


class Absorber(Enum):
    """What damps the waves in the pad outside an absorbing boundary."""

    PML = "PML"
    SPONGE = "sponge"
    LAYER = "damping layer"  # of a solid


@dataclass(frozen=True)
class Method:
    """An integrator on a basis, or on the fine grid."""

    integrator: str
    schemes: tuple[str, ...]
    absorber: Absorber | None  # None if it cannot have absorbing boundaries
    has_attenuation: bool = False
    has_gradients: bool = False
    needs_gap_penalty: bool = False
    usual_layers: int = 1  # with fewer, a measure of the patches' truncation may well refuse it

    def objection(self, scheme: str, penalty: str | None) -> str | None:
        """Why it does not apply to this scheme on a basis with this penalty, if it does not."""
        if scheme not in self.schemes:
            return (
                f"the {self.integrator} integrator does not apply to the {scheme} scheme; "
                f'use scheme = "{self.schemes[0]}"'
            )
        if self.needs_gap_penalty and penalty != "gap":
            return (
                f'the {self.integrator} integrator needs a basis with penalty = "gap", and this one has "{penalty}"; '
                "set that in [basis] and rebuild"
            )
        return None


_BASES = ("enriched", "standard")
BASIS_MODAL = Method("modal", _BASES, absorber=None)
BASIS_LEAPFROG = Method("leapfrog", _BASES, Absorber.SPONGE)
BASIS_IMPLICIT = Method(
    "implicit",
    ("enriched",),
    Absorber.PML,
    has_attenuation=True,
    has_gradients=True,
    needs_gap_penalty=True,
    usual_layers=2,
)
GRID_LEAPFROG = Method("leapfrog", ("fine",), Absorber.PML, has_attenuation=True)
GRID_IMPLICIT = Method("implicit", ("fine",), Absorber.PML, has_attenuation=True, has_gradients=True)
SOLID_GRID_IMPLICIT = Method("implicit", ("fine",), Absorber.LAYER, has_attenuation=True, has_gradients=True)
METHODS = (BASIS_MODAL, BASIS_LEAPFROG, BASIS_IMPLICIT, GRID_LEAPFROG, GRID_IMPLICIT, SOLID_GRID_IMPLICIT)
# These take no steps, and may go beside any of the others.
BASIS_STEADY = Method("steady", ("enriched",), Absorber.PML, has_attenuation=True, needs_gap_penalty=True)
GRID_STEADY = Method("steady", ("fine",), Absorber.PML, has_attenuation=True)


@fingerprinted("Options", integrator="integrator", step="step", near_source="near_source", regions=None)
@dataclass(frozen=True)
class Options:
    """How the user asks for a survey to be solved."""

    integrator: str = "auto"
    step: float | None = None
    near_source: bool = True
    regions: int | None = None  # by default, only if no worker can hold the system

    def __post_init__(self) -> None:
        checks.one_of("integrator", self.integrator, INTEGRATORS)
        if self.step is not None:
            checks.positive("step", self.step)
        if self.regions is not None:
            object.__setattr__(self, "regions", checks.whole("regions", self.regions))

    @property
    def means_leapfrog(self) -> bool:
        return self.integrator == "leapfrog" or (self.integrator == "auto" and self.step is not None)


def expected_absorber(scheme: str, penalty: str | None, layers: int | None, options: Options) -> Absorber:
    """The absorber for which to size the pads: a PML if a method that has one will surely serve.

    A run takes the `absorber` of its own method. None for `layers` means that there are enough.
    """
    for method in METHODS:
        is_allowed = method.integrator == "leapfrog" or not options.means_leapfrog
        has_layers = layers is None or layers >= method.usual_layers
        if method.absorber is Absorber.PML and is_allowed and has_layers and not method.objection(scheme, penalty):
            return Absorber.PML
    return Absorber.SPONGE
