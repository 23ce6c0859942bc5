"""The estimated errors of a survey, and the warnings that follow from them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cem_pipeline.model.accuracy.arrivals import Arrivals, expected_arrivals, measured_arrivals
from cem_pipeline.model.accuracy.spectrum import spread
from cem_pipeline.model.receivers import receiver_points
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.diagnostics.basis_checks import SpaceFindings, check_space
from cem_pipeline.online.diagnostics.grid_estimate import GridEstimate
from cem_pipeline.online.diagnostics.medium_sample import Impedances, MediumSample, cells_of
from cem_pipeline.online.diagnostics.solid_grid_estimate import SolidGridEstimate
from cem_pipeline.online.diagnostics.solid_sample import SolidSample
from cem_pipeline.online.spaces.outline import Outline
from cem_pipeline.support.arrays import Floats, Mask

Gathers = Mapping[int, Mapping[str, Floats]]  # by shot and by variable, as (receiver, sample)
_OnGrid = GridEstimate | SolidGridEstimate

PROMISED = 0.03
_TYPICAL_TRACE = 0.1  # the most that the median trace may err, however loud the others are
_AIMED = 0.02  # by a remedy
_REFINEMENTS = (2, 3, 4, 6, 8)  # whole numbers, since any other moves the edges in the medium
_MOST_RECEIVERS = 128  # of each shot
_MOST_SAMPLES = 2**22  # likewise
NEAR_FIELD = 3.0  # cells from a point source, within which its singular wave depends on the cells


@dataclass(frozen=True)
class Estimates:
    """Relative errors of the worst gather."""

    grid: float
    basis: float | None  # None for the standard scheme, which has no estimate
    basis_by_shot: Mapping[int, float]
    warnings: list[str]

    @property
    def attributes(self) -> dict[str, object]:
        found = {"grid_error": self.grid, "basis_error": self.basis}
        return {name: float(f"{error:.5g}") for name, error in found.items() if error is not None}


class Estimator:
    def __init__(self, outline: Outline, survey: Survey) -> None:
        self.outline = outline
        self.survey = survey
        self._medium = outline.domain.medium
        self._expected = expected_arrivals(self._medium, survey)
        self.expected = [arrivals for of_shot in self._expected.values() for arrivals in of_shot]

    @property
    def shots(self) -> list[int]:
        """The numbers of those whose traces it needs."""
        return list(self._expected) if self.survey.recording.trace_names else []

    @cached_property
    def findings(self) -> SpaceFindings:
        return check_space(self.outline, self.survey)

    @cached_property
    def impedances(self) -> Impedances:
        return Impedances.at(self._points, self._medium)

    @property
    def has_near_receivers(self) -> bool:
        return any(self._are_near(each.receivers, each).any() for each in self.expected if each.receivers is not None)

    def estimates(self, gathers: Gathers | None) -> Estimates:
        """Without `gathers` they follow from the length of the run, and are cautious."""
        by_shot = {number: list(self._arrivals(number, gathers)) for number in self._expected}
        every = [arrivals for of_shot in by_shot.values() for arrivals in of_shot]
        on_grid = [(arrivals, self._on_grid(arrivals)) for arrivals in every]
        of_grid, typical_of_grid = _errors([(each, grid.squared_errors(self._medium.mass)) for each, grid in on_grid])
        space = self.findings.estimate
        of_space, typical_of_space = _errors([(each, space.squared_errors(each)) for each in every] if space else [])
        warnings = []
        if _is_to_blame(of_space, of_grid) or _is_to_blame(typical_of_space, typical_of_grid, _TYPICAL_TRACE):
            warnings.append(self.findings.too_small(every, _amount(of_space, typical_of_space)))
        if _is_to_blame(of_grid, of_space) or _is_to_blame(typical_of_grid, typical_of_space, _TYPICAL_TRACE):
            warnings.append(self._coarse_grid(on_grid, _amount(of_grid, typical_of_grid)))
        if gathers is None and self.shots:
            warnings = [each and f"if waves are heard all through the run, {each}" for each in warnings]
        basis_by_shot = {number: space.error(of_shot) if space else 0.0 for number, of_shot in by_shot.items()}
        basis = None if self.outline.scheme == "standard" else of_space
        return Estimates(of_grid, basis, basis_by_shot, list(filter(None, warnings)))

    def _arrivals(self, number: int, gathers: Gathers | None) -> Iterator[Arrivals]:
        expected = self._expected[number]
        recording = self.survey.recording
        in_traces = [each for each in expected if each.receivers is not None]
        if gathers is None or recording.receivers is None or not in_traces:
            yield from expected
            return
        yield from (each for each in expected if each.receivers is None)
        shot = self.survey.shots[number]
        grid = self._medium.grid
        broadest = max(in_traces, key=lambda each: each.emission.frequencies[-1])
        points, inside = receiver_points(recording.receivers, shot, grid)
        most = min(_MOST_RECEIVERS, 1 + _MOST_SAMPLES // len(recording.trace_times))
        kept = np.flatnonzero(inside)[spread(int(inside.sum()), most)]
        is_far = ~self._are_near(points[kept], broadest)
        kept = kept[is_far] if is_far.any() else kept
        for name, traces in gathers[number].items():
            found = measured_arrivals(broadest, shot, points[kept], traces[kept], recording.trace_times)
            axis = name.removeprefix("traces_velocity_")
            if found:
                yield replace(found, face_axis=grid.dims.index(axis) if axis in grid.dims else None)

    def _are_near(self, points: Floats, arrivals: Arrivals) -> Mask:
        """With one axis, a point source has no peak."""
        spacing = self._medium.grid.spacing
        distances = np.linalg.norm((points[:, None] - arrivals.emission.points) / spacing, axis=2)
        return np.asarray((distances < NEAR_FIELD).any(axis=1) & (len(spacing) > 1))

    @cached_property
    def _points(self) -> Floats:
        points = [np.atleast_2d(each.emission.centre) for each in self.expected]
        points += [each.emission.points for each in self.expected]
        points += [each.receivers for each in self.expected if each.receivers is not None]
        return np.vstack(points or [np.array(self._medium.grid.origin)])

    @cached_property
    def _on_grid(self) -> Callable[[Arrivals], _OnGrid]:
        if isinstance(self._medium, Solid):
            return partial(SolidGridEstimate, self._medium, SolidSample(self._medium))
        coefficients = self._medium._coefficients
        cells = cells_of(self._points, self._medium)
        speed = np.median(np.sqrt(coefficients.kappa.at(cells) / coefficients.rho.at(cells)))
        frequency = max(1 / self.survey.recording.end, *(each.emission.mean_frequency for each in self.expected))
        return partial(GridEstimate, self._medium, MediumSample(self._medium, self.impedances, speed / frequency))

    def _coarse_grid(self, on_grid: list[tuple[Arrivals, _OnGrid]], amount: str) -> str:
        cause = f"the grid's own error is estimated at {amount}. To measure it, use --check with --finer."
        is_blended = self._medium.mass == "blended"
        for refinement in _REFINEMENTS if is_blended else (1, *_REFINEMENTS):
            remaining, typical = _errors([(each, grid.squared_errors("blended", refinement)) for each, grid in on_grid])
            if remaining > _AIMED or typical > _AIMED / PROMISED * _TYPICAL_TRACE:
                continue
            changes = [] if is_blended else ['mass = "blended"']
            if refinement > 1:
                cells = " × ".join(str(refinement * count) for count in self._medium.grid.shape)
                changes.append(f"{cells} cells at the same extent")
            how = f". {how_to_refine(refinement)}" if refinement > 1 else ""
            return f"{cause} With {' and '.join(changes)} it would be {remaining:.1%}{how}"
        if isinstance(self._medium, Solid):
            return f"{cause} Tips of cracks and corners need finer cells, and it falls only in proportion to their size"
        return f"{cause} Shorten the run, or smooth the source or the initial data, whose finest scales no grid carries"


def how_to_refine(parts: int) -> str:
    return f"In a workflow, multiply refine in [grid] by {parts}; it is 1 if left out"


def _errors(squares: list[tuple[Arrivals, Floats]]) -> tuple[float, float]:
    """The largest error of a gather, and of a gather's median trace."""
    of_gathers = [arrivals.error(each) for arrivals, each in squares]
    of_traces = [float(np.median(arrivals.errors_by_trace(each))) for arrivals, each in squares]
    return max(of_gathers, default=0.0), max(of_traces, default=0.0)


def _is_to_blame(error: float, other: float, limit: float = PROMISED) -> bool:
    """Whether an error passes the limit alone, or is the larger of two whose sum does."""
    return error > limit or (error >= other and error + other > limit)


def _amount(of_gather: float, of_trace: float) -> str:
    if of_trace > 2 * of_gather:
        return f"{of_gather:.1%}, and {of_trace:.0%} in a typical trace"
    if of_gather <= PROMISED:
        return f"{of_gather:.1%}, so the errors of the grid and the basis add up to over {PROMISED:.0%}"
    return f"{of_gather:.1%}"
