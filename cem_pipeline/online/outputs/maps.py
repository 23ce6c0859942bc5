"""The peak and the root mean square of a wave over the run, in each cell."""

import math
from collections.abc import Mapping

import numpy as np

from cem_pipeline.model.solid import Solid
from cem_pipeline.model.survey import MAP_SAMPLES_PER_PERIOD
from cem_pipeline.online.integrators.integrator import Pending
from cem_pipeline.online.outputs.output import Observation, WholeShots, require_finite
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.support.arrays import Floats, neighbour_means, slabs

_FEWEST_SAMPLES = 32


class Maps(WholeShots):
    @property
    def variables(self) -> Mapping[str, tuple[str, ...]]:
        field = "velocity" if self.recording.components else "pressure"
        return {f"{field}_{kind}": ("shot", *self.grid.dims) for kind in self.recording.maps or ()}

    @property
    def values_per_shot(self) -> int:
        return len(self.variables) * math.prod(self.grid.shape)

    def observe(self, observation: Observation) -> Pending[dict[str, Floats]]:
        space = observation.space
        intervals = max(math.ceil(MAP_SAMPLES_PER_PERIOD * self.top_frequency * self.recording.end), _FEWEST_SAMPLES)
        trackers = [_Tracker() for _ in observation.shots]

        def watch(shots: slice, states: Floats) -> None:
            owners = [tracker for tracker in trackers[shots] for _ in range(states.shape[2])]
            columns = states.reshape(len(states), -1)
            for some in slabs(len(owners), math.prod(self.grid.shape), space.fewest_columns):
                for tracker, sizes in zip(owners[some], _sizes(space, columns[:, some]), strict=True):
                    tracker.add(sizes)

        pending = observation.response.stream(np.linspace(0, self.recording.end, intervals + 1), watch)

        def finish() -> dict[str, Floats]:
            pending()
            peaks = np.array([tracker.peak for tracker in trackers])
            require_finite(peaks)
            rms = np.sqrt([tracker.integral / intervals for tracker in trackers])
            return {name: peaks if name.endswith("peak") else rms for name in self.variables}

        return finish


class _Tracker:
    """It takes one shot's sizes at evenly spaced times."""

    def __init__(self) -> None:
        self.peak: Floats = np.zeros(())
        self.integral: Floats = np.zeros(())  # of the square, in units of the interval
        self._recent: list[Floats] = []

    def add(self, sizes: Floats) -> None:
        self.peak = np.maximum(self.peak, sizes)
        if self._recent:
            self.integral = self.integral + (self._recent[-1] ** 2 + sizes**2) / 2
        if len(self._recent) == 2:
            before, middle = self._recent
            crests = np.flatnonzero((middle > before) & (middle >= sizes))
            rise, fall = (middle.take(crests) - each.take(crests) for each in (before, sizes))
            top = middle.take(crests) + (rise - fall) ** 2 / (8 * (rise + fall))
            self.peak.put(crests, np.maximum(self.peak.take(crests), top))
        self._recent = [*self._recent[-1:], sizes.copy()]


def _sizes(space: Space, states: Floats) -> Floats:
    """The size of the pressure, or that of a solid's velocity at the centres of its cells, as (column, *cells)."""
    fields = list(space.state_fields(states).values())
    medium = space.domain.medium
    if not isinstance(medium, Solid):
        return np.abs(fields[0])
    centres = [neighbour_means(neighbour_means(each, 1), 2) for each in fields]
    return np.asarray(np.linalg.norm(centres, axis=0) * (medium.fields["density"] > 0))
