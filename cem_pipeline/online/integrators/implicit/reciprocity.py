"""The system is symmetric, so a reading's wave, read with a shot's load, is that shot's trace there."""

from collections.abc import Iterable, Sequence

import numpy as np

from cem_pipeline.linalg.row_panels import RowPanels
from cem_pipeline.online.integrators.excitation import Signal, columns_by_signal
from cem_pipeline.online.integrators.implicit.implicit_integrator import ImplicitIntegrator, ImplicitProbe
from cem_pipeline.online.integrators.implicit.stepping import Stepping
from cem_pipeline.online.integrators.integrator import StepErrors
from cem_pipeline.support.arrays import Floats, Ints


class ReciprocalResponse:
    """It steps some of a probe's readings, for shots with one load and one signal each.

    `sources` gives those loads as columns, a few shots at a time.
    """

    def __init__(
        self,
        integrator: ImplicitIntegrator,
        probe: ImplicitProbe,
        readings: slice | Ints,
        sources: Iterable[Floats],
        signals: Sequence[Signal],
    ) -> None:
        stepper = integrator.stepper
        self._probe = probe
        self._signals = signals
        self._sources = RowPanels(map(stepper.inward, sources), stepper.dtype)
        stepping = Stepping(stepper, integrator.laguerre.steps, probe.loads(readings))
        stepping.take_out_resting_mode(signals)
        heard = stepping.read_with(self._sources)
        stepping.run()
        self._steps = stepping.whole(heard, self._sources)
        self._sizes = stepping.sizes
        self.errors = StepErrors(dropping=stepper.error)

    def traces(self, shots: slice) -> Floats:
        """Those of some shots, as (shot, reading, time)."""
        signals = self._signals[shots]
        traces = np.empty((len(signals), len(self._sizes), len(self._probe.readout.times)))
        for signal, numbers in columns_by_signal(signals).items():
            rows = shots.start + np.array(numbers)
            sizes = np.outer(self._sources.sizes[rows], self._sizes)
            heard = np.tensordot(self._steps[:, rows] * sizes, self._probe.weights(signal), (0, 0))
            traces[numbers] = heard
            self.errors |= self._probe.noise(heard, sizes, signal)
        return traces
