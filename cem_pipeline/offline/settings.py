"""From the settings a user gives to those of a store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.basis.penalty import PENALTIES
from cem_pipeline.model import checks
from cem_pipeline.model.accuracy.arrivals import expected_arrivals
from cem_pipeline.model.accuracy.automatic import (
    band_top,
    choose_elements,
    choose_layers,
    elements_for_modes,
    needed_frequency,
    projected_modes,
    resolves,
)
from cem_pipeline.model.domain import Domain, pad_medium
from cem_pipeline.model.medium import Medium, medium_fingerprint
from cem_pipeline.model.methods import Options, expected_absorber
from cem_pipeline.model.resolution import cells_by_element, element_edges
from cem_pipeline.model.shot import has_initial_data
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.survey import Band, Survey
from cem_pipeline.model.wavelets import TOP_OVER_PEAK
from cem_pipeline.physics.acoustic.weight import WEIGHTS
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.store.manifest import ALL, CHOSEN, Manifest
from cem_pipeline.support.arrays import Index, Ints
from cem_pipeline.support.errors import InputError


@dataclass(frozen=True)
class Request:
    """The settings that were given. None leaves one to be chosen."""

    elements: Mapping[str, int] | int | None = None
    modes: ArrayLike | None = None
    layers: int | None = None
    max_frequency: float | None = None
    weight: str | None = None
    penalty: str | None = None
    face_modes: int | str | None = None
    band: Band | None = None  # of the shots at hand: it guides a new store, and no stored one must match it
    survey: Survey | None = None  # likewise
    scheme: str = "enriched"  # with the options, it decides between a PML and a sponge, which needs wider pads
    options: Options = field(default_factory=Options)

    def checked(self, dims: tuple[str, ...]) -> dict[str, Any]:
        """The given settings as JSON values."""
        given: dict[str, Any] = {}
        if self.elements is not None:
            given["elements"] = [
                checks.whole("elements", n) for n in checks.for_each_axis("elements", self.elements, dims)
            ]
        if self.modes is not None:
            modes = np.asarray(self.modes)
            if modes.dtype.kind not in "iu" or not modes.size or modes.min() < 1:
                raise InputError(f"modes must be a whole number of at least 1, or one per element, not {self.modes!r}")
            given["modes"] = modes.tolist()
        if self.layers is not None:
            given["layers"] = checks.whole("layers", self.layers)
        if self.max_frequency is not None:
            given["max_frequency"] = checks.positive("max_frequency", self.max_frequency)
        if self.weight is not None:
            given["weight"] = checks.one_of("weight", self.weight, WEIGHTS)
        if self.penalty is not None:
            given["penalty"] = checks.one_of("penalty", self.penalty, PENALTIES)
        if self.face_modes is not None:
            given["face_modes"] = _checked_face_modes(self.face_modes)
        return given

    @property
    def lowest_peak(self) -> float | None:
        """The frequency that absorbing pads are made for."""
        peaks = [self.band.lowest_peak if self.band else 0.0, (self.max_frequency or 0.0) / TOP_OVER_PEAK]
        return min(filter(None, peaks), default=None)


def _checked_face_modes(face_modes: int | str) -> int | str:
    if isinstance(face_modes, str):
        if face_modes != ALL:
            raise InputError(f'face_modes must be a whole number of at least 1, or "all", not {face_modes!r}')
        return face_modes
    return checks.whole("face_modes", face_modes)


def make_manifest(medium: Medium, request: Request, like: Manifest | None = None) -> Manifest:
    """`like` gives the pads and the frequency of automatic modes, and the elements unless they are given."""
    given = request.checked(medium.grid.dims)
    is_automatic = "modes" not in given
    solid = solid_fields(medium)
    weight = given.get("weight", "wave" if is_automatic or solid else "partition")
    penalty = given.get("penalty", "gap" if is_automatic or solid else "unit")
    if solid and (weight, penalty) != ("wave", "gap"):
        raise InputError("the paper's weight and penalty are not built for solids; leave out weight and penalty")
    face_modes = given.get("face_modes", CHOSEN if is_automatic else ALL)
    if len(medium.grid.dims) == 1:  # where a coarse face is one fine face
        face_modes = ALL
    absorber = expected_absorber(request.scheme, penalty, given.get("layers"), request.options)
    domain = pad_medium(medium, request.lowest_peak, absorber)
    frequency = request.max_frequency or (request.band.top if request.band else 0.0)
    counts = given.get("elements")
    if like:
        domain = Domain(medium, like.padding, domain.peak_frequency)
        counts = counts or like.elements
        frequency = frequency or like.frequency or like.request.get("max_frequency", 0.0)
    settings = {"elements": counts, "modes": given.get("modes")}
    missing = [name for name, value in settings.items() if value is None]
    if missing and not frequency:
        raise InputError(f"the basis needs {' and '.join(missing)}, or a max_frequency from which to choose")

    if is_automatic:
        frequency = _frequency_for_survey(domain, request, frequency, counts)
        elements = _checked_elements(counts or choose_elements(domain, frequency, face_modes != ALL), domain)
        frequency = like.frequency if like and like.frequency else band_top(domain, frequency)
        modes = projected_modes(domain, elements, frequency)
    else:
        modes = np.array(given["modes"])
        if modes.ndim:
            counts = given.get("elements", modes.shape)
        counts = counts or elements_for_modes(domain, frequency, int(modes), face_modes != ALL)
        elements = _checked_elements(counts, domain)
        modes = _modes_of_each(modes, domain.shape, elements)
        frequency = 0.0  # face modes then follow the elements' size
    is_spectral = is_automatic and weight == "wave"
    return Manifest(
        grid=medium.grid,
        boundary=dict(medium.boundary),
        mass=medium.mass,
        medium=medium_fingerprint(medium),
        padding=domain.padding,
        elements=elements,
        modes=modes.ravel().tolist() if np.ptp(modes) else [int(modes.max())],
        layers=given.get("layers") or choose_layers(domain, elements, frequency if is_spectral else None),
        weight=weight,
        penalty=penalty,
        request=given,
        frequency=float(frequency),
        face_modes=face_modes,
        solid=solid,
    )


def solid_fields(medium: Medium) -> list[str]:
    """The names of a solid's fields. A fluid has none."""
    return list(medium.fields) if isinstance(medium, Solid) else []


def _frequency_for_survey(domain: Domain, request: Request, frequency: float, counts: Sequence[int] | None) -> float:
    """The frequency, raised if the run is so long that small errors of speed add up."""
    if not request.survey or request.max_frequency:
        return frequency
    # Initial data and jumps have no top, and would ask for every cell.
    shots = [shot for shot in request.survey.shots if not has_initial_data(shot)]
    abrupt = {wavelet for wavelet in {shot.wavelet for shot in shots} if wavelet and wavelet._is_abrupt()}
    smooth = [shot for shot in shots if shot.wavelet not in abrupt]
    by_shot = expected_arrivals(domain.medium, replace(request.survey, shots=smooth))
    arrivals = [each for of_shot in by_shot.values() for each in of_shot]
    elements = tuple(np.minimum(counts, domain.shape).tolist()) if counts else None
    frequency, _ = needed_frequency(domain, arrivals, frequency, elements)
    return frequency


def _checked_elements(counts: Sequence[int], domain: Domain) -> Index:
    if len(counts) != len(domain.shape):
        raise InputError(f"modes must be one number, or an array with the {len(domain.shape)} axes of the grid")
    for axis, count, cells in zip(domain.medium.grid.dims, counts, domain.shape, strict=True):
        if count > cells:
            raise InputError(f"{count} elements along {axis} are more than its {cells} cells")
    return tuple(counts)


def differences(store: BasisStore, medium: Medium, request: Request) -> list[str]:
    """How a store differs from what is asked for. What is left out agrees with any store."""
    stored = store.manifest
    if medium_fingerprint(medium) != stored.medium:
        parts = {
            "another grid": medium.grid.dims != stored.grid.dims or medium.grid.shape != stored.grid.shape,
            "other boundaries": dict(medium.boundary) != stored.boundary,
            f"the {stored.mass} mass": medium.mass != stored.mass,
        }
        return [part for part, differs in parts.items() if differs] or ["another medium"]
    given = request.checked(stored.grid.dims)
    modes = store.coarse.modes
    found = []
    if tuple(given.get("elements", stored.elements)) != stored.elements:
        found.append(f"{' × '.join(map(str, stored.elements))} elements")
    wanted = np.array(given.get("modes", modes))
    if wanted.shape not in ((), modes.shape) or (wanted != modes).any():
        found.append(f"{describe_modes(modes)} modes")
    if given.get("face_modes", stored.face_modes) != stored.face_modes and modes.ndim > 1:
        found.append(f"{stored.face_modes} face modes")
    if given.get("layers", stored.layers) != stored.layers:
        found.append(f"{stored.layers} layers")
    if given.get("weight", stored.weight) != stored.weight:
        found.append(f"the {stored.weight} weight")
    if given.get("penalty", stored.penalty) != stored.penalty:
        found.append(f"the {stored.penalty} penalty")
    # The frequency matters only where it chooses something. What it once chose stands, even if the rule changes.
    chooses = "max_frequency" in given and (not {"elements", "modes"} <= set(given) or any(map(any, stored.padding)))
    if chooses and not found and given != stored.request:
        same_frequency = given["max_frequency"] == stored.request.get("max_frequency")
        if not (same_frequency and set(stored.request) <= set(given)) and not _same_choice(stored, medium, request):
            earlier = stored.request.get("max_frequency")
            found.append(f"max_frequency = {earlier:g}" if earlier and not same_frequency else "other settings")
    return found


def _same_choice(stored: Manifest, medium: Medium, request: Request) -> bool:
    """Whether the request chooses this store, or an earlier rule chose it for waves of this frequency."""
    frequency = request.max_frequency or 0.0
    was_chosen = stored.chose_modes and stored.request.get("max_frequency", frequency) == frequency
    if was_chosen and stored.frequency:
        return frequency <= stored.frequency
    if was_chosen and resolves(Domain(medium, stored.padding), stored.coarse.modes, frequency):
        return True
    kept = {name: getattr(stored, name) for name in ("layers", "weight", "penalty")}  # if given, they agree already
    if stored.face_modes != CHOSEN:
        kept["face_modes"] = stored.face_modes
    return make_manifest(medium, replace(request, **kept)).fingerprint == stored.fingerprint


def describe_modes(modes: Ints) -> str:
    return f"{modes.min()} to {modes.max()}" if np.ptp(modes) else str(modes.max())


def _modes_of_each(modes: Ints, cells: Index, elements: Index) -> Ints:
    if modes.shape not in ((), elements):
        raise InputError(f"modes has shape {modes.shape}, but the coarse grid has {elements} elements")
    sizes = cells_by_element(tuple(map(element_edges, cells, elements)))
    modes = np.broadcast_to(modes, elements)
    if (modes > sizes).any():
        worst = np.unravel_index((modes - sizes).argmax(), elements)
        raise InputError(
            f"modes = {modes[worst]} is more than the {sizes[worst]} cells of an element; "
            "use fewer modes or fewer elements"
        )
    return modes
