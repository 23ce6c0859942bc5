"""The error of the fine grid against the true wave.

Each frequency runs at a slightly wrong speed, so most of it grows with the time travelled.
Jumps of the medium, and points between cell centres, add errors of second order that do not.
"""

from typing import NamedTuple

import numpy as np

from cem_pipeline.model.accuracy.arrivals import Arrivals, squared_error
from cem_pipeline.model.medium import Medium
from cem_pipeline.online.diagnostics.corners import CORNER_ORDER
from cem_pipeline.online.diagnostics.medium_sample import MediumSample, cells_of
from cem_pipeline.physics.acoustic.faces import CELL_MASS
from cem_pipeline.support.arrays import Floats

_FRESNEL = 0.25  # the detour, in periods, within which the medium acts on a wave
_CORNERS_SCATTER = 6.0  # radians of travel, whose error they add by scattering a little wrongly
_AT_A_JUMP = 1 / 12  # times the change of (kh)², is the error of an echo


class _Surroundings(NamedTuple):
    """What the wave of each trace has passed through, as columns. `MediumSample` describes them."""

    slowness: Floats
    imbalance: Floats
    corner_error: Floats
    jump: Floats


class GridEstimate:
    def __init__(self, medium: Medium, sample: MediumSample, arrivals: Arrivals) -> None:
        self._medium = medium
        self._arrivals = arrivals
        self._omega = 2 * np.pi * arrivals.frequencies
        self._travel = np.sqrt(np.average(arrivals.times**2, axis=1, weights=arrivals.shares))
        self._around = self._surroundings(sample)
        self._directions, self._direction_shares = self._find_directions()

    def squared_errors(self, mass: str, refinement: float = 1.0) -> Floats:
        """As (trace, frequency), with this mass on a grid that is `refinement` times as fine."""
        around = self._around
        steps = np.array(self._medium.grid.spacing) / refinement
        turns = self._omega**2 * np.mean(steps**2)
        corner_error = around.corner_error / refinement**CORNER_ORDER
        of_medium = turns * around.imbalance / 24 - corner_error
        speed_errors = self._dispersion(mass, steps) + of_medium[..., None]
        phases = np.minimum(np.abs(speed_errors), 1.0) * (self._omega * self._arrivals.times)[..., None]
        lags = phases + _CORNERS_SCATTER * corner_error[..., None]
        smoothing = -np.expm1(-self._smoothing(steps))
        travelling = np.einsum("tfd,td->tf", squared_error(lags, smoothing), self._direction_shares)
        local = (_AT_A_JUMP * turns * around.jump) ** 2 + (self._omega * self._kinks[:, None] / refinement) ** 2
        return np.asarray(travelling + np.minimum(local, 1.0))

    def _phases(self, steps: Floats) -> Floats:
        """kh as (trace, frequency, direction, axis)."""
        return np.asarray((self._around.slowness * self._omega)[..., None, None] * self._directions[:, None] * steps)

    def _dispersion(self, mass: str, steps: Floats) -> Floats:
        """The relative error of the speed in a uniform medium, as (trace, frequency, direction)."""
        phases = self._phases(steps) + 1e-9
        sines = np.sin(np.minimum(phases, np.pi) / 2) ** 2
        on_grid = 4 * sines / (1 - 4 * CELL_MASS[mass][0, 1] * sines) / steps**2
        return np.asarray(np.sqrt(on_grid.sum(axis=-1) / np.sum((phases / steps) ** 2, axis=-1)) - 1)

    def _smoothing(self, steps: Floats) -> Floats:
        """Linear weights with the variance v take v (kh)²/2 off the amplitude."""
        arrivals = self._arrivals
        variances = np.zeros((len(self._travel), len(steps)))
        if len(arrivals.emission.points):
            variances += self._variances(arrivals.emission.points, None).mean(axis=0)
        if arrivals.receivers is not None:
            variances += self._variances(arrivals.receivers, arrivals.face_axis)
        return np.asarray(np.einsum("tfda,ta->tfd", self._phases(steps) ** 2, variances) / 2)

    def _variances(self, points: Floats, face_axis: int | None) -> Floats:
        grid = self._medium.grid
        past = ((points - grid.origin) / grid.spacing - 0.5 * (np.arange(len(grid.shape)) != face_axis)) % 1
        return np.asarray(past * (1 - past))

    @property
    def _kinks(self) -> Floats:
        """For each trace, the error over ω of points whose weights reach across a jump of κ, where p has a kink."""
        arrivals = self._arrivals
        squares = np.zeros(len(self._travel))
        if len(arrivals.emission.points):
            squares += np.mean(self._kink(arrivals.emission.points)) ** 2
        if arrivals.receivers is not None and arrivals.face_axis is None:
            squares += self._kink(arrivals.receivers) ** 2 + self._at_the_source(arrivals.receivers) ** 2
        return np.sqrt(squares)

    def _at_the_source(self, receivers: Floats) -> Floats | float:
        """With one axis, the pressure has a kink at a point source too. It tells within about a cell."""
        grid = self._medium.grid
        sources = self._arrivals.emission.points
        if len(grid.shape) > 1 or not len(sources):
            return 0.0
        nearness = np.maximum(1 - np.abs(receivers - sources.T) / (2 * grid.spacing[0]), 0.0).mean(axis=1)
        spread = self._variances(receivers, None)[:, 0] + self._variances(sources, None).mean()
        in_cells = nearness * (spread + 2 * CELL_MASS[self._medium.mass][0, 1])
        return np.asarray(in_cells * grid.spacing[0] * self._around.slowness[:, 0])

    def _kink(self, points: Floats) -> Floats:
        medium = self._medium
        grid = medium.grid
        own = cells_of(points, medium)
        offsets = (points - grid.origin) / grid.spacing - own - 0.5
        kappa = medium._coefficients.kappa.at(own)
        impedance = (kappa * medium._coefficients.rho.at(own)) ** -0.5
        squares = np.zeros(len(points))
        for axis, step in enumerate(grid.spacing):
            other = own.copy()
            other[:, axis] = np.clip(own[:, axis] + np.sign(offsets[:, axis]), 0, grid.shape[axis] - 1)
            beyond = medium._coefficients.kappa.at(other)
            mean_impedance = (impedance + (beyond * medium._coefficients.rho.at(other)) ** -0.5) / 2
            squares += (offsets[:, axis] * step / 2 * (1 / beyond - 1 / kappa) / mean_impedance) ** 2
        return np.sqrt(squares / len(grid.shape))

    def _surroundings(self, sample: MediumSample) -> _Surroundings:
        """A wave has been within the ellipse that its travel time allows, and longest where it is slow."""
        arrivals = self._arrivals
        weights = (
            (sample.entered + 1e-12) * sample.slowness ** len(self._medium.grid.shape) * np.ones((len(self._travel), 1))
        )
        if arrivals.receivers is not None:
            legs = [np.atleast_2d(ends) for ends in (arrivals.emission.centre, arrivals.receivers)]
            times = sum(self._times_to(sample, ends) for ends in legs)
            period = 1 / max(float(arrivals.shares.sum(axis=0) @ arrivals.frequencies), 1e-300)
            weights *= times <= np.maximum(self._travel, np.min(times, axis=1))[:, None] + _FRESNEL * period
        weights /= weights.sum(axis=1, keepdims=True)
        return _Surroundings(
            slowness=(weights @ sample.slowness**4)[:, None] ** 0.25,
            imbalance=(weights @ sample.imbalance)[:, None],
            corner_error=(weights @ sample.corner_error)[:, None],
            jump=np.max((weights > 0) * sample.jumps, axis=1, keepdims=True),
        )

    @staticmethod
    def _times_to(sample: MediumSample, points: Floats) -> Floats:
        """Roughly, as (point, window)."""
        distances = np.linalg.norm(points[:, None] - sample.centres, axis=2)
        at_points = sample.slowness[distances.argmin(axis=1), None]
        return np.asarray(distances * (at_points + sample.slowness) / 2)

    def _find_directions(self) -> tuple[Floats, Floats]:
        """As (trace, direction, axis), and their shares. Early waves come straight, and late ones across that line."""
        arrivals = self._arrivals
        axes = len(self._medium.grid.shape)
        if arrivals.receivers is None or axes == 1:
            straight = np.full((len(self._travel), axes), axes**-0.5)
            early = np.full((len(self._travel), 1), 0.5 if axes > 1 else 1.0)
        else:
            offsets = np.abs(arrivals.receivers - arrivals.emission.centre) + 1e-6 * min(self._medium.grid.spacing)
            distances = np.linalg.norm(offsets, axis=1, keepdims=True)
            straight = offsets / distances
            direct_times = distances * self._around.slowness
            early = (direct_times / np.maximum(self._travel[:, None], direct_times)) ** 2
        along_axes = np.broadcast_to(np.eye(axes), (len(straight), axes, axes))
        late = (1 - early) * (1 - straight**2) / max(axes - 1, 1)
        return np.concatenate([straight[:, None], along_axes], axis=1), np.hstack([early, late])
