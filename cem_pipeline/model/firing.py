"""The shots of a transducer: each element by itself, beams, or a signal for each element."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.apertures import face_footprint
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.positions import Footprint, positions
from cem_pipeline.model.recorded import recorded_signals
from cem_pipeline.model.shapes import Shape
from cem_pipeline.model.transducers import Transducer, apodization_weights, focusing_delays, steering_delays
from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.fingerprint import fingerprinted
from cem_pipeline.support.limits import require_memory

Signals: TypeAlias = xr.DataArray | Sequence[Wavelet]

_FIRING_BYTES = 500
_AUDIBLE = 0.03  # of the loudest signal's peak, from which a signal counts for the band

_footprints: WeakKeyDictionary[Medium, dict[tuple[Transducer, int], Footprint]] = WeakKeyDictionary()


@fingerprinted(
    "Firing",
    transducer="transducer",
    elements="elements",
    delays="delays",
    amplitude="amplitude",
    signal="signal",
    aims=None,
)
@dataclass(eq=False, repr=False)
class Firing(Shape):
    """One element of a transducer. Like a point with several positions, it may differ from shot to shot."""

    transducer: Transducer
    elements: tuple[int, ...]  # in each shot
    delays: tuple[float, ...]  # likewise
    amplitude: float = 1.0
    signal: Wavelet | None = None  # in place of the shot's wavelet
    aims: tuple[dict[str, float], ...] = ()  # what tells each shot from the others, by the name of its coordinate

    def __post_init__(self) -> None:
        self.delay = self.delays[0] or None
        self.force = self.moment = None

    def _check(self, grid: Grid) -> None:
        if self.elements[0] == 0:  # which every shot of a transducer has
            self.transducer._check(grid)

    def _footprint(self, medium: Medium) -> Footprint:
        known = _footprints.setdefault(medium, {})
        key = self.transducer, self.elements[0]
        if key not in known:
            known[key] = face_footprint(*self.transducer._face(self.elements[0], medium.grid), medium)
        return Footprint(known[key].start, self.amplitude * known[key].values)

    def _centre(self, grid: Grid) -> list[float]:
        return [self.transducer.positions[axis][self.elements[0]] for axis in grid.dims]

    def _where(self) -> str:
        return f" element {self.elements[0]} of {self.transducer!r}"

    def _count(self) -> int:
        return len(self.elements)

    def _one_by_one(self) -> list[Self]:
        pairs = enumerate(zip(self.elements, self.delays, strict=True))
        return [
            replace(self, elements=(element,), delays=(delay,), aims=self.aims[i : i + 1])
            for i, (element, delay) in pairs
        ]


def one_element(transducer: Transducer, element: int) -> Firing:
    """It is also what that element reads."""
    return Firing(transducer, (element,), (0.0,))


def firings(
    transducer: Transducer,
    focus: Mapping[str, ArrayLike] | None,
    steer: ArrayLike | None,
    speed: float | None,
    apodization: str | ArrayLike | None,
    signals: Signals | None,
) -> list[Firing]:
    """The shapes of a transducer's shots. Without any of those settings, each element fires by itself."""
    count = len(transducer)
    is_delayed = focus is not None or steer is not None
    if focus is not None and steer is not None:
        raise InputError("give either focus or steer")
    if is_delayed != (speed is not None):
        raise InputError("focus and steer go with speed, the wave speed from which their delays follow")
    if not is_delayed and apodization is None and signals is None:
        return [Firing(transducer, tuple(range(count)), (0.0,) * count, aims=_aims({"element": range(count)}))]
    delays: Floats = np.zeros((1, count))
    aims: dict[str, Sequence[float]] = {}
    if is_delayed:
        beams = np.size(steer) if steer is not None else max(map(np.size, checks.named("focus", focus or {}).values()))
        require_memory(f"{beams:,} beams of {count:,} elements", _FIRING_BYTES * beams * count)
        speed = checks.positive("speed", speed)
        if steer is None:
            delays = focusing_delays(transducer, focus or {}, speed)
            aims = {f"focus_{axis}": column for axis, column in positions("focus", focus or {}).items()}
        else:
            delays = steering_delays(transducer, steer, speed)
            aims = {"steer": np.array(steer, float, ndmin=1).tolist()}
        aims["beam_speed"] = [speed] * len(delays)
    by_shot = _aims(aims)
    own = [None] * count if signals is None else _signals(signals, count)
    columns = zip(delays.T.tolist(), apodization_weights(transducer, apodization).tolist(), own, strict=True)
    return [
        Firing(transducer, (element,) * len(delays), tuple(column), amplitude, signal, by_shot)
        for element, (column, amplitude, signal) in enumerate(columns)
    ]


def broadest_signal(shapes: Sequence[Firing]) -> Wavelet:
    """The one that stands for them all when the band is chosen."""
    peaks = {shape.signal: np.abs(shape.signal(shape.signal._knots())).max() for shape in shapes if shape.signal}
    audible = [signal for signal, peak in peaks.items() if peak >= _AUDIBLE * max(peaks.values())]
    return max(audible, key=lambda signal: signal._top_frequency() or np.inf)


def _aims(columns: Mapping[str, Sequence[float]]) -> tuple[dict[str, float], ...]:
    return tuple(dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def _signals(given: Signals, count: int) -> Sequence[Wavelet]:
    signals = recorded_signals(given) if isinstance(given, xr.DataArray) else given
    if not isinstance(signals, Sequence) or not all(isinstance(signal, Wavelet) for signal in signals):
        raise InputError("signals must be a DataArray of (element, time), or a list of wavelets")
    if len(signals) != count:
        raise InputError(f"there are {len(signals)} signals, but the transducer has {count} elements")
    return signals
