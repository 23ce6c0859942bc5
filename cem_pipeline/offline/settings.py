"""From the settings a user gives to those of a store."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.basis.penalty import PENALTIES
from cem_pipeline.model import checks
from cem_pipeline.model.accuracy.automatic import (
    choose_elements,
    choose_layers,
    choose_modes,
    needed_frequency,
    resolves,
)
from cem_pipeline.model.accuracy.paths import sample_paths
from cem_pipeline.model.domain import Domain, pad_medium
from cem_pipeline.model.medium import Medium, medium_fingerprint
from cem_pipeline.model.methods import Options, expected_absorber
from cem_pipeline.model.resolution import element_edges
from cem_pipeline.model.shot import has_initial_data
from cem_pipeline.model.survey import Band, Survey
from cem_pipeline.model.wavelets import TOP_OVER_PEAK
from cem_pipeline.physics.acoustic.weight import WEIGHTS
from cem_pipeline.store.manifest import Manifest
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
        return given

    @property
    def lowest_peak(self) -> float | None:
        """The frequency that absorbing pads are made for."""
        peaks = [self.band.lowest_peak if self.band else 0.0, (self.max_frequency or 0.0) / TOP_OVER_PEAK]
        return min(filter(None, peaks), default=None)


def make_manifest(medium: Medium, request: Request, like: Manifest | None = None) -> Manifest:
    """`like` gives the pads, and the elements unless they are given."""
    given = request.checked(medium.grid.dims)
    penalty = given.get("penalty", "unit" if "modes" in given else "gap")
    absorber = expected_absorber(request.scheme, penalty, given.get("layers"), request.options)
    domain = pad_medium(medium, request.lowest_peak, absorber)
    frequency = request.max_frequency or (request.band.top if request.band else 0.0)
    counts = given.get("elements")
    if like:
        domain = Domain(medium, like.padding, domain.peak_frequency)
        counts = counts or like.elements
        frequency = frequency or like.request.get("max_frequency", 0.0)
    settings = {"elements": counts, "modes": given.get("modes")}
    missing = [name for name, value in settings.items() if value is None]
    if missing and not frequency:
        raise InputError(f"the basis needs {' and '.join(missing)}, or a max_frequency from which to choose")
    modes = np.array(given["modes"]) if "modes" in given else None
    if modes is None and request.survey and not request.max_frequency:
        # Initial data and jumps have no top, and would ask for every cell.
        shots = [shot for shot in request.survey.shots if not has_initial_data(shot)]
        abrupt = {wavelet for wavelet in {shot.wavelet for shot in shots} if wavelet and wavelet._is_abrupt()}
        smooth = [shot for shot in shots if shot.wavelet not in abrupt]
        paths = sample_paths(medium, replace(request.survey, shots=smooth))
        frequency, _ = needed_frequency(
            domain, paths, frequency, counts and tuple(np.minimum(counts, domain.shape).tolist())
        )
    if modes is not None and modes.ndim:
        elements = tuple(given.get("elements", modes.shape))
    else:
        elements = tuple(counts or choose_elements(domain, frequency, None if modes is None else int(modes)))
    if len(elements) != len(domain.shape):
        raise InputError(f"modes must be one number, or an array with the {len(domain.shape)} axes of the grid")
    for axis, count, cells in zip(medium.grid.dims, elements, domain.shape, strict=True):
        if count > cells:
            raise InputError(f"{count} elements along {axis} are more than its {cells} cells")
    modes = (
        choose_modes(domain, elements, frequency) if modes is None else _modes_of_each(modes, domain.shape, elements)
    )
    return Manifest(
        grid=medium.grid,
        boundary=dict(medium.boundary),
        mass=medium.mass,
        medium=medium_fingerprint(medium),
        padding=domain.padding,
        elements=elements,
        modes=modes.ravel().tolist() if np.ptp(modes) else [int(modes.max())],
        layers=given.get("layers", choose_layers(domain)),
        weight=given.get("weight", "partition" if "modes" in given else "wave"),
        penalty=penalty,
        request=given,
    )


def differences(stored: Manifest, medium: Medium, request: Request) -> list[str]:
    """How a store differs from what is asked for. What is left out agrees with any store."""
    if medium_fingerprint(medium) != stored.medium:
        parts = {
            "another grid": medium.grid.dims != stored.grid.dims or medium.grid.shape != stored.grid.shape,
            "other boundaries": dict(medium.boundary) != stored.boundary,
            f"the {stored.mass} mass": medium.mass != stored.mass,
        }
        return [part for part, differs in parts.items() if differs] or ["another medium"]
    given = request.checked(stored.grid.dims)
    modes = stored.coarse.modes
    found = []
    if tuple(given.get("elements", stored.elements)) != stored.elements:
        found.append(f"{' × '.join(map(str, stored.elements))} elements")
    wanted = np.array(given.get("modes", modes))
    if wanted.shape not in ((), modes.shape) or (wanted != modes).any():
        found.append(f"{describe_modes(modes)} modes")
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
    domain = Domain(medium, stored.padding)
    frequency = request.max_frequency or 0.0
    was_chosen = "modes" not in stored.request and stored.request.get("max_frequency", frequency) == frequency
    if was_chosen and resolves(domain, stored.coarse.modes, frequency):
        return True
    kept = {name: getattr(stored, name) for name in ("layers", "weight", "penalty")}  # if given, they agree already
    return make_manifest(medium, replace(request, **kept)).fingerprint == stored.fingerprint


def describe_modes(modes: Ints) -> str:
    return f"{modes.min()} to {modes.max()}" if np.ptp(modes) else str(modes.max())


def _modes_of_each(modes: Ints, cells: Index, elements: Index) -> Ints:
    if modes.shape not in ((), elements):
        raise InputError(f"modes has shape {modes.shape}, but the coarse grid has {elements} elements")
    widths = [np.diff(element_edges(n, count)) for n, count in zip(cells, elements, strict=True)]
    sizes = np.asarray(math.prod(np.ix_(*widths)))
    modes = np.broadcast_to(modes, elements)
    if (modes > sizes).any():
        worst = np.unravel_index((modes - sizes).argmax(), elements)
        raise InputError(
            f"modes = {modes[worst]} is more than the {sizes[worst]} cells of an element; "
            "use fewer modes or fewer elements"
        )
    return modes
