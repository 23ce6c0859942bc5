"""Absorbing sides that send too much back."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from cem_pipeline.model.accuracy.paths import Paths
from cem_pipeline.model.domain import Domain, pad_medium
from cem_pipeline.model.survey import Band

_HARMFUL_ECHO = 0.03
_HARMFUL_ALONG_A_CHANNEL = 0.1  # only a part of a wave goes that way
_THIN = 0.55  # of the width that a wavelet would get
_FOR_A_LAYER = (
    'A perfectly matched layer needs scheme = "fine", or "enriched" with penalty = "gap" and no step or leapfrog'
)


def judge_sides(domain: Domain, paths: list[Paths], band: Band | None, has_sponge: bool) -> Iterator[str | None]:
    if not domain.is_damped:
        return
    sides = [(axis, end) for axis, pads in enumerate(domain.padding) for end in (0, 1) if pads[end]]
    yield _thin_pads(domain, band.lowest_peak, has_sponge) if band else None
    echo, side = max(
        (max((_echo(domain, *side, each, has_sponge) for each in paths), default=0), side) for side in sides
    )
    if echo > _HARMFUL_ECHO:
        remedy = _FOR_A_LAYER if has_sponge else "Extend the medium on that side"
        yield (
            f"waves graze the absorbing side {_name(domain, *side)}, whose {'sponge' if has_sponge else 'layer'} "
            f"sends about {echo:.0%} of them back into the traces. {remedy}"
        )
    if not has_sponge:  # whose damping follows the speed of each cell
        yield next(filter(None, (_fast_channel(domain, *side, band) for side in sides)), None)


def _thin_pads(domain: Domain, lowest_peak: float, has_sponge: bool) -> str | None:
    wanted = pad_medium(domain.medium, lowest_peak, has_sponge).padding
    if not (np.array(domain.padding) < (0.8 if has_sponge else _THIN) * np.array(wanted)).any():
        return None
    return (
        f"the absorbing sides are too thin for a wavelet that peaks at frequency {lowest_peak:.3g}, and will reflect "
        "some of it. Rebuild with that shot in the workflow, or with a lower max_frequency"
        + (f'. In Python, a sponge gets its full width only with penalty = "unit". {_FOR_A_LAYER}' * has_sponge)
    )


def _echo(domain: Domain, axis: int, end: int, paths: Paths, has_sponge: bool) -> float:
    """What a side adds to a trace, over the direct wave."""
    if paths.receiver is None:
        return 0.0
    grid, offset = domain.medium.grid, paths.receiver - paths.emission.centre
    wall, width = grid.origin[axis] + end * grid.extent[axis], domain.padding[axis][end] * grid.spacing[axis]
    across = (
        abs(paths.receiver[axis] - wall) + abs(paths.emission.centre[axis] - wall) + width * (1 if has_sponge else 2)
    )
    length = np.hypot(across, np.linalg.norm(np.delete(offset, axis)))
    if length > paths.reach:
        return 0.0
    cosine, spreading = across / length, (np.linalg.norm(offset) / length) ** ((len(offset) - 1) / 2)
    if has_sponge:  # a fit to shallow lines out to ten wavelengths
        return float(((1 - cosine) / (1 + cosine)) ** 2)
    speed = np.median(domain.medium.speed.take(-end, axis))
    return float(spreading * np.exp(-2 * cosine * _damping_across(domain, axis, end) / speed))


def _fast_channel(domain: Domain, axis: int, end: int, band: Band | None) -> str | None:
    """A wave sees κ and ρ averaged over about half a wavelength of the side."""
    medium, grid = domain.medium, domain.medium.grid
    kappa, rho = (np.atleast_1d(field.take(-end, axis)) for field in (medium.kappa, medium.rho))
    speed = float(np.median(np.sqrt(kappa / rho)))
    window = np.ceil((speed / (2 * band.lowest_peak) if band else 0.0) / np.delete(grid.spacing, axis)).clip(1, 1e4)
    kappa, rho = (ndimage.uniform_filter(field, window.astype(int).tolist() or 1) for field in (kappa, rho))
    fastest = float(np.sqrt(np.max(kappa / rho)))
    if np.exp(-2 * _damping_across(domain, axis, end) / fastest) <= _HARMFUL_ALONG_A_CHANNEL:
        return None
    return (
        f"a channel that carries waves {fastest / speed:.2g} times as fast as its surroundings runs into the "
        f"absorbing side {_name(domain, axis, end)}, which cannot absorb what it carries. It acts as if it ended in "
        "the pad. End it within the medium, or extend the medium"
    )


def _damping_across(domain: Domain, axis: int, end: int) -> float:
    """∫σ dx."""
    rates, cells = domain.rates[axis], domain.padding[axis][end]
    return float(np.sum(rates[-cells:] if end else rates[:cells]) * domain.spacing[axis])


def _name(domain: Domain, axis: int, end: int) -> str:
    return f"{domain.medium.grid.dims[axis]}_{('min', 'max')[end]}"
