"""When a gradient may be far less accurate than its traces."""

import math
from collections.abc import Sequence

import numpy as np

from cem_pipeline.model.medium import Medium, sides_of_kind
from cem_pipeline.model.receivers import receiver_points
from cem_pipeline.model.shot import source_position
from cem_pipeline.model.survey import Survey, frequency_band
from cem_pipeline.online.diagnostics.diagnose import warn_of
from cem_pipeline.online.diagnostics.estimates import Estimates, Gathers
from cem_pipeline.online.gradients.misfit import Misfit
from cem_pipeline.online.outputs.correlations import Fit
from cem_pipeline.support.progress import log

_HARMFUL_IN_RESIDUAL = 0.05
_SHALLOW = 0.5  # of the shortest wavelength
_MOST_RATIO = 5.0  # of amplitudes, which a wrong medium alone seldom passes
_REVERSED = -0.9  # a correlation
_LEAST_EXPLAINED = 0.25  # of a shot's energy, as for a wavelet that is 60° out of phase


def other_units(misfit: Misfit, gathers: Gathers) -> str | None:
    """Against data of another size, least squares sends back only the larger of the two."""
    if misfit.observed is None or misfit.fits_scale or misfit.function is not None or not gathers:
        return None
    sums = [misfit.products(shot, np.vstack(list(traces.values()))) for shot, traces in gathers.items()]
    simulated, common, observed = np.sum(sums, axis=0).tolist()
    if not (simulated and observed):
        return None
    ratio = math.sqrt(observed / simulated)
    remedy = "set fit_scale = true, which gives each source the factor that fits its data"
    if not 1 / _MOST_RATIO <= ratio <= _MOST_RATIO:
        shown = f"{float(f'{ratio:.3g}'):,g}"
        return (
            f"the observed data has {shown} times the amplitude of the simulated traces, so the misfit and the "
            f"gradient show little but the larger of the two. If the data is in other units, {remedy}"
        )
    if common < _REVERSED * ratio * simulated:
        return (
            f"the observed data is nearly the negative of the simulated traces. If its polarity is reversed, {remedy}"
        )
    return None


def report_scales(fits: Sequence[Fit]) -> None:
    shares = [fit.explained for fit in fits if not math.isnan(fit.explained)]
    if shares:
        explained = f"{np.median(shares):.0%} of the energy in the median shot, and {min(shares):.0%} in the worst"
        log.info("The scaled traces explain %s", explained)
    warn_of([_poor_scales(fits)])


def _poor_scales(fits: Sequence[Fit]) -> str | None:
    """A scale weights its shot in the gradient, and one that fits almost nothing has a chance size and sign."""
    poor = {shot: fit.explained for shot, fit in enumerate(fits) if fit.explained < _LEAST_EXPLAINED}
    if not poor:
        return None
    worst = min(poor, key=poor.__getitem__)
    return (
        f"with fit_scale, the simulated traces explain less than {_LEAST_EXPLAINED:.0%} of the data's energy in "
        f"{len(poor)} of the {len(fits)} shots, and only {poor[worst]:.1%} in shot {worst}. So the fitted scales may "
        "give those shots the wrong weight or sign in the gradient. Check the wavelet's phase and delay, and the "
        "velocity. The pressure follows the time derivative of the wavelet, so give the time integral of a wavelet "
        "that drove the second-order wave equation. If the direct wave is muted, leave out fit_scale, and for an "
        "image give the source so small an amplitude that the data is much the larger"
    )


def weak_residual(misfit: Misfit, estimates: Estimates, gathers: Gathers) -> str | None:
    """The basis's error is part of the residual, and is sent back with it."""
    if misfit.observed is None or misfit.reference:
        return None
    sizes = {shot: misfit.sizes(shot, np.vstack(list(traces.values()))) for shot, traces in gathers.items()}
    wrong = math.hypot(*(estimates.basis_by_shot.get(shot, 0.0) * size for shot, (size, _) in sizes.items()))
    whole = math.hypot(*(size for size, _ in sizes.values()))
    residual = math.hypot(*(size for _, size in sizes.values()))
    if wrong <= _HARMFUL_IN_RESIDUAL * residual:
        return None
    return (
        f"the residual is only {residual / whole:.1%} of the traces, and the basis's own error is about "
        f"{wrong / whole:.1%}, so that error spoils the misfit and the gradient. Give as reference the fine "
        "scheme's result for this medium, or rebuild with a higher max_frequency"
    )


def shallow_points(medium: Medium, survey: Survey, shots: list[int]) -> str | None:
    """A fluid's waves vanish at a free boundary, so there the points' peaks, which a basis lacks, dominate."""
    grid = medium.grid
    band = frequency_band(survey.shots)
    receivers = survey.recording.receivers
    if band is None or receivers is None or not shots or survey.recording.components:
        return None
    points = []
    for number in shots:
        line, inside = receiver_points(receivers, survey.shots[number], grid)
        points += [line[inside], np.array([source_position(survey.shots[number], grid)])]
    places = np.vstack(points) - grid.origin
    for axis, end in np.argwhere(sides_of_kind(medium.boundary, grid.dims, "free")).tolist():
        wavelength = medium._coefficients.pad_speed(axis, end) / band.top
        if np.any(np.abs(places[:, axis] - end * grid.extent[axis]) < _SHALLOW * wavelength):
            return (
                f"the gradient may be 20% off or more within {wavelength:.3g} of the free boundary "
                f"{grid.dims[axis]}_{('min', 'max')[end]}, because a basis lacks the peaks around the sources and "
                'receivers there. Mask those cells, or use scheme = "fine"'
            )
    return None
