"""Waves that a basis cannot carry."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import singledispatch

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.model.accuracy.arrivals import Arrivals
from cem_pipeline.model.accuracy.automatic import needed_frequency
from cem_pipeline.model.accuracy.basis_estimate import BasisEstimate
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.resolution import cells_by_element, modes_by_element
from cem_pipeline.model.shapes import Gaussian, Point
from cem_pipeline.model.survey import Survey, frequency_band
from cem_pipeline.online.diagnostics.source_checks import HARMFUL_JUMP
from cem_pipeline.online.spaces.outline import BasisOutline, Outline
from cem_pipeline.support.arrays import Floats, Ints

# Bases that fall 2% short of these gave errors of 2%, and those that fall 11% short gave 10%.
_FEWEST_UNKNOWNS_PER_MODE = 2.0
_FEWEST_SPARE_MODES = 2
_TOLERATED_SHORTFALL = 0.04
_FEWEST_FOR_STANDARD = 20.0  # unknowns per mode. In Example 2, 10 gave errors of 13% and 40 gave 3%
_FEWEST_FACE_MODES = 0.8  # of those that a build would choose. With 0.6 errors were 2%, and with 0.4 they were 18%
_NARROW = 1.5  # in distances between unknowns. A wider Gaussian has under 5% beyond what they resolve
_MOST_CONTRAST = 5e7  # a basis was 2% off at 1e8 in ρ, and 12% at 1e12 in κ


@dataclass(frozen=True)
class SpaceFindings:
    domain: Domain
    warnings: Sequence[str | None] = ()
    estimate: BasisEstimate | None = None  # of what the space adds
    is_explained: bool = False  # whether the warnings already say why that is large
    contrast_limits: Sequence[tuple[str, Floats, float]] = ()  # fields by name, and the contrast that rounding harms

    def too_small(self, arrivals: list[Arrivals], amount: str) -> str:
        """The warning of a large estimate, which is empty if others explain it."""
        estimate = self.estimate
        if estimate is None or self.is_explained:
            return ""
        emission = max(arrivals, key=lambda each: estimate.error([each])).emission
        cause = "the basis is too small for a run this long:"
        if emission.kind != "source":
            cause = f"the basis loses about {estimate.lost_share(emission):.1%} of the {emission.kind}, and"
        frequency, is_enough = needed_frequency(self.domain, arrivals, 0.0)
        remedy = f"Rebuild with max_frequency = {frequency:.3g} and without modes, or use" if is_enough else "Use"
        return f'{cause} its error against the fine grid is estimated at {amount}. {remedy} scheme = "fine"'


@singledispatch
def check_space(outline: Outline, survey: Survey) -> SpaceFindings:
    """What a space adds to the grid's own error. The fine grid adds nothing."""
    return SpaceFindings(outline.domain)


@check_space.register
def _check_basis(outline: BasisOutline, survey: Survey) -> SpaceFindings:
    domain = outline.domain
    coarse = outline.coarse
    band = frequency_band(survey.shots)
    is_standard = outline.scheme == "standard"
    shortages = [
        _few_modes(outline, band.top) if band else None,
        _few_for_standard(outline, band.top) if band and is_standard else None,
        _abrupt_and_narrow(domain, outline.dimension, survey),
        _few_face_modes(outline, band.top if band else 0.0),
    ]
    estimate = BasisEstimate(domain, coarse.edges, coarse.modes, outline.gap_frequencies)
    has_its_channels = outline.manifest.has_spectral_modes or domain.is_solid
    merged = None if has_its_channels else _merged_channels(estimate.channels, coarse)
    extremes = domain.medium._coefficients.summary
    limits = [("κ", extremes.kappa, _MOST_CONTRAST), ("ρ", extremes.rho, _MOST_CONTRAST)]
    return SpaceFindings(domain, [*shortages, merged], estimate, any(shortages) or is_standard, limits)


def _few_modes(outline: BasisOutline, top: float) -> str | None:
    coarse = outline.coarse
    if outline.manifest.has_spectral_modes and top <= outline.manifest.frequency:
        return None
    waves = modes_by_element(outline.domain, coarse.edges, top, _FEWEST_UNKNOWNS_PER_MODE)
    need = np.minimum(waves + _FEWEST_SPARE_MODES, cells_by_element(coarse.edges))
    if np.maximum(need - coarse.modes, 0).sum() <= _TOLERATED_SHORTFALL * need.sum():
        return None
    return (
        f"the basis cannot resolve a wavelet that reaches frequency {top:.3g}: {np.mean(need > coarse.modes):.0%} "
        "of its elements have too few modes. "
        f"Lower the frequency, or rebuild with max_frequency = {top:.3g} and without modes"
    )


def _few_face_modes(outline: BasisOutline, top: float) -> str | None:
    given = outline.manifest.face_modes
    if not isinstance(given, int):
        return None
    needs = outline.needed_face_modes(top)
    if not needs or given >= _FEWEST_FACE_MODES * np.mean(needs):
        return None
    return (
        f"the basis has too few face modes: it keeps {given} on each coarse face, and these waves need about "
        f"{max(needs)}. Rebuild with that many, or without face_modes"
    )


def _few_for_standard(outline: BasisOutline, top: float) -> str | None:
    unknowns = outline.dimension
    need = float(modes_by_element(outline.domain, outline.coarse.edges, top, _FEWEST_FOR_STANDARD).sum())
    if unknowns >= need:
        return None
    return (
        f"the standard scheme needs about {need:,.0f} unknowns to carry frequency {top:.3g} over many periods, and "
        f'the basis has {unknowns:,}. scheme = "enriched" needs about a tenth as many'
    )


def _abrupt_and_narrow(domain: Domain, unknowns: int, survey: Survey) -> str | None:
    """A jump excites every mode that the source's shape holds, so then only the shape limits the band."""
    wavelets = {shot.wavelet for shot in survey.shots}
    abrupt = {wavelet for wavelet in wavelets if wavelet is not None and wavelet._is_abrupt(HARMFUL_JUMP)}
    shapes = [shape for shot in survey.shots if shot.wavelet in abrupt for shape in shot.shape]
    least = _NARROW * (math.prod(domain.shape) * math.prod(domain.spacing) / unknowns) ** (1 / len(domain.shape))
    if not any(isinstance(shape, Point) or (isinstance(shape, Gaussian) and shape.width < least) for shape in shapes):
        return None
    return (
        "a wavelet starts or stops with a jump, so its narrow source sends out waves too short for the basis. Give "
        f"the wavelet a longer delay or a taper, or use a Gaussian of width {least:.2g} or more"
    )


def _merged_channels(channels: Ints, coarse: CoarseGrid) -> str | None:
    short = np.sum(channels > coarse.modes)
    if not short:
        return None
    return (
        f"{short} elements hold more separate high-contrast channels than they have modes, so the error may "
        f"grow with the contrast. Rebuild with modes = {channels.max() + 1}, or with max_frequency and without modes"
    )
