"""The system is symmetric, so a reading's wave, read with a shot's load, is that shot's trace there."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from cem_pipeline.linalg.row_panels import RowPanels
from cem_pipeline.online.integrators.excitation import Loads, columns_by_signal
from cem_pipeline.online.integrators.implicit.implicit_integrator import ImplicitIntegrator, ImplicitProbe
from cem_pipeline.online.integrators.implicit.stepping import Stepping
from cem_pipeline.online.integrators.implicit.superposition import superposed
from cem_pipeline.online.integrators.integrator import StepErrors
from cem_pipeline.support.arrays import Floats, Ints


class ReciprocalResponse:
    """It steps some of a probe's readings. `sources` gives the loads of a few shots at a time, which are a group."""

    def __init__(
        self, integrator: ImplicitIntegrator, probe: ImplicitProbe, readings: slice | Ints, sources: Iterable[Loads]
    ) -> None:
        stepper = integrator.stepper
        self._integrator = integrator
        self._probe = probe
        self.groups: list[Loads] = []  # without their values

        def inward(loads: Loads) -> Floats:
            self.groups.append(replace(loads, values=np.empty((0, loads.values.shape[1]))))
            return stepper.inward(loads.values)

        self._sources = RowPanels(map(inward, sources), stepper.dtype)
        self._starts = np.cumsum([0, *(group.values.shape[1] for group in self.groups)])
        stepping = Stepping(stepper, integrator.laguerre.steps, probe.loads(readings))
        stepping.take_out_resting_mode(signal for group in self.groups for signal in group.signals)
        heard = stepping.read_with(self._sources)
        stepping.run()
        self._steps = stepping.whole(heard, self._sources)
        self._sizes = stepping.sizes
        self.errors = StepErrors(dropping=stepper.error)

    def traces(self, group: int) -> Floats:
        """Those of a group's shots, as (shot, reading, time)."""
        loads = self.groups[group]
        times = self._probe.readout.times
        rows = slice(*self._starts[group : group + 2])
        sizes = np.outer(self._sources.sizes[rows], self._sizes)
        steps = self._steps[:, rows] * sizes
        if loads.sharing or len(loads) > loads.shots[-1] + 1:
            traces = superposed(self._integrator.laguerre, self._integrator.series, loads, steps.mT, times)
            self.errors |= self._probe.noise_of_sums(traces, self._sizes, self._sources.sizes[rows], loads)
            return traces
        traces = np.empty((len(loads), len(self._sizes), len(times)))
        for signal, numbers in columns_by_signal(loads.signals).items():
            traces[numbers] = heard = np.tensordot(steps[:, numbers], self._probe.weights(signal), (0, 0))
            self.errors |= self._probe.noise(heard, sizes[numbers], signal)
        return traces
