"""The error of a solid's fine grid against the true wave.

Each frequency runs at a slightly wrong speed, so the error grows with the time travelled. It takes all of a trace for
the slowest wave that the solid has: the S wave, the Rayleigh wave along a free boundary, or a plate's bending wave.
"""

import numpy as np

from cem_pipeline.model.accuracy.arrivals import Arrivals, squared_error
from cem_pipeline.model.medium import sides_of_kind
from cem_pipeline.model.solid import Solid
from cem_pipeline.online.diagnostics.solid_sample import SolidSample
from cem_pipeline.support.arrays import Floats

_RAYLEIGH_SLOWNESS = 1.09  # over that of the S wave
_RAYLEIGH = 0.008  # times (kh)², is the error of its speed. That lies between 0.006 and 0.01 for vp/vs from 1.5 to 4
_BENDING = 0.3  # over the squared cells across a thin plate, is the error of the speed of its bending wave
_THIN = 2.0  # a plate is thin below this product of its thickness and the S wave's wavenumber
_SCATTERING = 6.0  # radians of travel, whose error cracks and corners add by scattering a little wrongly


class SolidGridEstimate:
    def __init__(self, solid: Solid, sample: SolidSample, arrivals: Arrivals) -> None:
        self._solid = solid
        self._sample = sample
        self._arrivals = arrivals
        self._omega = 2 * np.pi * arrivals.frequencies

    def squared_errors(self, mass: str, refinement: float = 1.0) -> Floats:
        """As (trace, frequency), on a grid that is `refinement` times as fine. A solid has only one kind of mass."""
        sample = self._sample
        phases = self._omega * sample.slowness * max(self._solid.grid.spacing) / refinement  # kh
        stiffening = sample.stiffening / refinement
        dispersion = sample.dispersion(self._arrivals.frequencies / refinement)
        speed_errors = np.minimum(dispersion + self._of_surfaces(phases, refinement) + stiffening, 1.0)
        lags = speed_errors * self._omega * self._arrivals.times + _SCATTERING * stiffening
        return squared_error(lags, -np.expm1(-self._variances()[:, None] * phases**2 / 2))

    def _of_surfaces(self, phases: Floats, refinement: float) -> Floats:
        solid = self._solid
        free = np.array(sides_of_kind(solid.boundary, solid.grid.dims, "free"))
        if solid.waves == "sh" or not (free.any() or not solid.fields["density"].all()):
            return np.zeros(len(phases))
        errors = _RAYLEIGH * (_RAYLEIGH_SLOWNESS * phases) ** 2
        for axis in np.flatnonzero(free.all(axis=1)):
            across = self._omega * self._sample.slowness * solid.grid.extent[axis]
            errors += _BENDING / (refinement * solid.grid.shape[axis]) ** 2 / (1 + (across / _THIN) ** 2)
        return np.asarray(errors)

    def _variances(self) -> Floats:
        """For each trace, those of the linear weights of its two points, in cells. They smooth the wave."""
        arrivals = self._arrivals
        grid = self._solid.grid

        def of(points: Floats) -> Floats:
            past = (points - grid.origin) / grid.spacing % 1
            return np.asarray(np.mean(past * (1 - past), axis=1))

        variances = np.zeros(len(arrivals.times))
        if len(arrivals.emission.points):
            variances += of(arrivals.emission.points).mean()
        return variances if arrivals.receivers is None else variances + of(arrivals.receivers)
