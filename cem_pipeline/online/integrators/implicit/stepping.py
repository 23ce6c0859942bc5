"""One run of a stepper, for one set of loads."""

from collections.abc import Iterable, Iterator

import numpy as np

from cem_pipeline.linalg.row_panels import RowPanels, normalised
from cem_pipeline.model.wavelets import undelayed
from cem_pipeline.online.integrators.excitation import Signal
from cem_pipeline.online.integrators.implicit.stepper import RestingMode, Stepper
from cem_pipeline.online.integrators.observers import Observer, Readings, observe_steps
from cem_pipeline.support.arrays import Floats

_BALANCED = 0.01  # of the peak of ∫∫w dt, is the most that a balanced wavelet leaves behind
_BALANCE_SAMPLES = 2**14
_SILENT = 1e-10  # of a drive's peak


class Stepping:
    """The loads are divided by their `sizes`, so that any units fit single precision.

    Once it has run, step n of a column is what the observers saw, plus `resting_shape` times `resting_amounts[n]`.
    With a `drive` as (step, load, column), each column is a sum of the loads that changes from step to step.
    """

    def __init__(self, stepper: Stepper, steps: int, loads: Floats, drive: Floats | None = None) -> None:
        self._stepper = stepper
        self._steps = steps
        self.loads, self.sizes = normalised(stepper.inward(loads))
        self.load_sizes = self.sizes
        self._drive = None
        if drive is not None:
            drive = drive[:steps] * self.sizes[:, None]
            self.sizes = np.abs(drive).max(axis=(0, 1))
            self._drive = drive / np.where(self.sizes, self.sizes, 1.0)
        self._readings: list[Readings] = []
        self.observers: list[Observer[Floats]] = []
        self.resting_shape: Floats = np.zeros((len(loads), 0))
        self.resting_amounts: Floats = np.zeros((steps, 0, len(self.sizes)), stepper.dtype)

    def take_out_resting_mode(self, signals: Iterable[Signal]) -> None:
        """Follow the resting mode in closed form, if any of these signals leaves some of it behind.

        It never decays and its integral grows without bound, so the least error in it would grow with the run.
        For balanced wavelets it stays in, because taking it out would spread errors to where no wave has come.
        """
        sent = {signal and undelayed(signal) for signal in signals}
        mode = None if all(map(_is_balanced, sent)) else self._stepper.resting_mode()
        if mode is None:
            return
        sizes = np.linalg.norm(mode.shape, axis=0)  # so that any units fit single precision
        mode = RestingMode(mode.shape / sizes, mode.inertia / sizes)
        amounts = np.linalg.solve(mode.shape.T @ mode.inertia, mode.shape.T @ self.loads)
        self.loads -= mode.inertia @ amounts
        self.resting_shape = mode.shape
        if self._drive is None:
            free_steps = np.minimum(2 * np.arange(self._steps) + 1, 4)  # the steps where K = 0
            by_step = np.multiply.outer(free_steps, amounts)
        else:
            driven = amounts @ self._drive
            by_step = 4 * driven.cumsum(axis=0) - 3 * driven  # its convolution with the free steps 1, 3, 4, 4, …
            by_step[1:] -= driven[:-1]
        self.resting_amounts = by_step.astype(self._stepper.dtype)

    def read_with(self, rows: RowPanels) -> Readings:
        readings = Readings(rows, self._steps, len(self.sizes), self._stepper.dtype)
        self._readings.append(readings)
        return readings

    def run(self) -> None:
        if len(self._readings) == 1 and not self.observers and self._drive is None:
            self._stepper.read(self.loads, self._readings[0])
        else:
            observe_steps(self._stepper.steps(self._sources()), self._steps, [*self._readings, *self.observers])

    def _sources(self) -> Iterator[Floats]:
        if self._drive is None:
            yield self.loads
            return
        touched = np.flatnonzero(self.loads.any(axis=1))
        rows = self.loads[touched]
        loud = np.flatnonzero(np.abs(self._drive).max(axis=(1, 2)) > _SILENT)
        for mix in self._drive[: loud.max(initial=0) + 1]:
            loads = np.zeros((len(self.loads), len(self.sizes)))
            loads[touched] = rows @ np.where(np.abs(mix) > _SILENT, mix, 0.0)
            yield loads

    def whole(self, readings: Readings, rows: RowPanels) -> Floats:
        """The readings with the resting mode put back, in place."""
        if self.resting_amounts.any():
            heard = rows.times(self.resting_shape)
            for values, amounts in zip(readings.values, self.resting_amounts, strict=True):
                values += heard @ amounts
        return readings.values


def _is_balanced(signal: Signal) -> bool:
    """Whether ∫∫w dt comes back to zero."""
    if signal is None or signal._is_abrupt():
        return False
    knots = signal._knots()
    twice = signal(np.linspace(max(knots[0], 0.0), knots[-1], _BALANCE_SAMPLES)).cumsum().cumsum()
    return bool(abs(twice[-1]) <= _BALANCED * np.abs(twice).max())
