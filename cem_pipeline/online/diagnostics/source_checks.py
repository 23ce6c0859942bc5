"""Wavelets and points that do not mean what they seem to."""

from collections.abc import Iterator

import numpy as np

from cem_pipeline.model.domain import Domain
from cem_pipeline.model.firing import Firing
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.positions import Positions, describe_point
from cem_pipeline.model.receivers import receiver_points
from cem_pipeline.model.shapes import Point
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.survey import Survey
from cem_pipeline.model.wavelets import Delayed, Samples, Wavelet
from cem_pipeline.online.diagnostics.solid_checks import above_the_surface, check_points_in
from cem_pipeline.support.arrays import Floats, Mask

HARMFUL_JUMP = 0.03  # of a wavelet's peak. With a point source, traces are off by about half the jump
_HARMFUL_SAMPLING = 0.02
_AIMED_SAMPLING = 0.003
_EVEN = 0.01  # the spread of a table's intervals within which it counts as evenly sampled
_HARMFUL_LOSS = 0.01
_BARELY_BEGUN = 0.01  # of a wavelet's peak, within the run
_ONSET = 1e-3  # of its peak
_DELAY_MARGIN = 1.2  # so that the advice survives rounding to two digits
_FEWEST_SAMPLES = 8  # a table with fewer is a drawn line, and not a sampled curve
_HARMFUL_CONTRAST = 4.0
_HARMFUL_INTERFACE = 0.2  # the logarithm of a ratio of κ
_ON_A_FACE = 1e-9  # in cells
_SLIGHT_WEIGHT = 0.01
_FOLLOWED = 100  # the most shots whose own receivers are checked


def check_sources(domain: Domain, survey: Survey, lines: list[tuple[Floats, Mask]]) -> Iterator[str | None]:
    end = survey.recording.end
    medium = domain.medium
    delayed = [wavelet for wavelet in survey.wavelets if isinstance(wavelet, Delayed)]
    if delayed and survey.recording.is_transient:
        yield _too_late(max(delayed, key=lambda wavelet: wavelet.delay), end)
        earliest = min(delayed, key=lambda wavelet: wavelet.delay)
        yield _too_early(earliest) if earliest.delay < 0 else None
    for wavelet in dict.fromkeys(shot.wavelet for shot in survey.shots if shot.wavelet is not None):
        yield _too_late(wavelet, end) or _too_early(wavelet)
        if isinstance(wavelet, Samples):
            yield from (_cut_off(wavelet, end), _coarsely_sampled(wavelet, end))
    shapes = [shape for shot in survey.shots for shape in shot.shape]
    points = _as_rows([shape.at for shape in shapes if isinstance(shape, Point) and not shape.moment], medium.grid.dims)
    transducers = {shape.transducer for shape in shapes if isinstance(shape, Firing)}
    points = np.vstack([points, _as_rows([each.positions for each in transducers], medium.grid.dims)])
    if isinstance(medium, Solid):
        heard_at = np.vstack([points[:0], *(line[inside] for line, inside in lines)])
        is_probe = survey.recording.receivers and survey.recording.receivers.transducer  # which touches the solid
        yield from check_points_in(medium, np.vstack([points, heard_at]), heard_at[:0] if is_probe else heard_at)
        yield from (above_the_surface(each, medium) for each in survey.transducers)
        return
    if "traces" in survey.recording.reading_names:
        points = np.vstack([points, *(line[inside] for line, inside in lines)])
    yield from (_on_a_free_boundary(medium, points), _astride_a_contrast(medium, points))
    for axis, name in enumerate(medium.grid.dims):
        if f"traces_velocity_{name}" in survey.recording.reading_names:
            yield _on_an_interface(medium, np.vstack([line[inside] for line, inside in lines]), axis)


def sampled_lines(survey: Survey, grid: Grid) -> list[tuple[Floats, Mask]]:
    """Where the receivers are, and which are in the domain. If they follow, for shots from the first to the last."""
    receivers = survey.recording.receivers
    if receivers is None:
        return []
    shots = survey.shots
    some = [*shots[: -1 : len(shots) // _FOLLOWED + 1], shots[-1]] if receivers.follow else shots[:1]
    return [receiver_points(receivers, shot, grid) for shot in some]


def _as_rows(located: list[Positions], dims: tuple[str, ...]) -> Floats:
    return np.transpose([[value for at in located for value in at[axis]] for axis in dims])


def _too_late(wavelet: Wavelet, end: float) -> str | None:
    times = np.union1d(wavelet._knots(), [0.0, end])
    sizes = np.abs(wavelet(times))
    if not sizes.any() or sizes[(times >= 0) & (times <= end)].max() > _BARELY_BEGUN * sizes.max():
        return None
    peak = times[sizes.argmax()]
    when = f"ends at {end:g}, before its wavelet starts" if peak > 0 else "starts at 0, after its wavelet has ended"
    return f"the run {when}: that peaks at {peak:.3g}. Correct end, or the wavelet's delay or its unit of time"


def _too_early(wavelet: Wavelet) -> str | None:
    knots = wavelet._knots()
    times = np.union1d(knots, [0.0])
    energies = np.diff(times) * wavelet((times[:-1] + times[1:]) / 2) ** 2
    lost = energies[times[:-1] < 0].sum()
    if lost <= _HARMFUL_LOSS * energies.sum():
        return None
    sizes = np.abs(wavelet(knots))
    start = knots[(sizes > _ONSET * sizes.max()).argmax()]
    return (
        f"{lost / energies.sum():.0%} of a wavelet's energy lies before time 0, where every run starts, and is left "
        f"out. Add {-_DELAY_MARGIN * start:.2g} or more to its delay"
    )


def _cut_off(wavelet: Samples, end: float) -> str | None:
    if not 0 < wavelet.time[-1] < end or abs(wavelet.value[-1]) <= HARMFUL_JUMP * np.abs(wavelet.value).max():
        return None
    return (
        f"a sampled wavelet ends mid-cycle at {wavelet.time[-1]:.3g}, at "
        f"{abs(wavelet.value[-1]) / np.abs(wavelet.value).max():.0%} of its peak. The jump to zero sends out "
        "frequencies that no grid carries; taper its end"
    )


def _coarsely_sampled(wavelet: Samples, end: float) -> str | None:
    intervals = np.diff(wavelet.time)
    if len(wavelet.time) < _FEWEST_SAMPLES or np.ptp(intervals) > _EVEN * intervals.mean():
        return None
    from scipy.interpolate import CubicSpline  # which is slow to import

    times = (wavelet.time[:-1, None] + intervals[:, None] * np.array([1, 3, 5]) / 6).ravel()
    times = times[(times >= 0) & (times <= end)]
    smooth = CubicSpline(wavelet.time, wavelet.value)(times)
    error = np.linalg.norm(wavelet(times) - smooth) / (np.linalg.norm(smooth) or 1.0)
    if error <= _HARMFUL_SAMPLING:
        return None
    return (
        f"a wavelet is coarsely sampled: straight lines between its samples are about {error:.1%} off a smooth curve "
        f"through them. Resample it at an interval of {intervals.mean() * np.sqrt(_AIMED_SAMPLING / error):.1g} or less"
    )


def _on_a_free_boundary(medium: Medium, points: Floats) -> str | None:
    for axis, step, coordinates in zip(medium.grid.dims, medium.grid.spacing, points.T, strict=True):
        for end, boundary in zip(("min", "max"), medium.grid.faces(axis)[[0, -1]], strict=True):
            if medium.boundary[f"{axis}_{end}"] == "free" and (np.abs(coordinates - boundary) < 1e-6 * step).any():
                return (
                    f"a point source or a receiver lies on the free boundary at {axis} = {boundary:.10g}, where the "
                    "pressure is zero, so its traces are zero. Move it into the medium"
                )
    return None


def _on_an_interface(medium: Medium, points: Floats, component: int) -> str | None:
    """The velocity along a face jumps across it by the ratio of κ."""
    grid = medium.grid
    places = (points - grid.origin) / grid.spacing
    cells = np.clip(places + _ON_A_FACE, 0, np.array(grid.shape) - 1).astype(int)
    before = np.where(np.arange(len(grid.dims)) == component, cells, (places - _ON_A_FACE).clip(0, cells).astype(int))
    jumps = np.abs(np.log(medium._coefficients.kappa.at(cells) / medium._coefficients.kappa.at(before)))
    if not np.any(jumps > _HARMFUL_INTERFACE):
        return None
    return (
        f"the receiver at {describe_point(points[jumps.argmax()], grid)} lies on an interface, where "
        f"velocity_{grid.dims[component]} has two values. It reads the side of the higher coordinates. "
        "Move it a little into the side that you mean"
    )


def _astride_a_contrast(medium: Medium, points: Floats) -> str | None:
    """The pressure has a kink where κ jumps, which a point's linear weights miss."""
    grid = medium.grid
    places = np.clip((points - grid.origin) / grid.spacing - 0.5, 0, np.array(grid.shape) - 1)
    sides = np.array([np.floor(places + _SLIGHT_WEIGHT), np.ceil(places - _SLIGHT_WEIGHT)], int)
    axes = np.arange(len(grid.dims))
    cells = np.array([sides[list(corner), :, axes].T for corner in np.ndindex((2,) * len(axes))])
    corners = medium._coefficients.kappa.at(cells.reshape(-1, len(axes))).reshape(cells.shape[:2])
    contrasts = corners.max(axis=0) / corners.min(axis=0)
    count = np.sum(contrasts >= _HARMFUL_CONTRAST)
    if not count:
        return None
    where = describe_point(points[contrasts.argmax()], grid)
    return (
        f"the point at {where} straddles a contrast of {contrasts.max():.3g} between the cells that stand for it"
        f"{f', and {count - 1} more straddle one' if count > 1 else ''}, so those traces may be far off. Move such "
        "points to a cell's centre, or refine the grid"
    )
