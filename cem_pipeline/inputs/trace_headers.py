"""What the headers of SEG-Y and SU traces say about their samples: their kind, times and scale."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.trace_files import Headers, TraceFile
from cem_pipeline.support.arrays import Floats, Ints, Mask
from cem_pipeline.support.errors import InputError

# These are kinds of trace, by their codes in bytes 29–30.
UNSPECIFIED = (-1, 0, 1)
DEAD = (2, 3)  # dead and dummy
AUXILIARY = (4, 5, 6, 7, 8, 9, 10, 18, 19, 20, 21)
SIGNATURE = (9, 10)
PRESSURE = (11,)
VERTICAL = (12, 15)
CROSS_LINE = (13,)
IN_LINE = (14,)
_KIND_NAMES = {
    UNSPECIFIED: "unspecified",
    DEAD: "dead",
    AUXILIARY: "auxiliary",
    PRESSURE: "pressure",
    VERTICAL: "vertical component",
    CROSS_LINE: "cross-line component",
    IN_LINE: "in-line component",
    (16,): "transverse component",
    (17,): "radial component",
    (25, 130): "in depth",
    (201, 202): "packed",
}
# These are the units that tell one quantity from another, by their codes in bytes 203–204 and 211–212.
UNITS = {1: "Pa", 5: "m", 6: "m/s", 7: "m/s²", 8: "N"}

_POWERS_OF_TEN = (10, 100, 1000, 10000)
_NEGATIVE_POLARITY = 1  # a rise in pressure and an upward motion are stored as negative numbers
_POSITIVE_POLARITY = 2
_STACKED = 4  # a sorting code
_NOT_RECOVERED = 2
_AMPLITUDE_RECOVERIES = {2: "a correction for spherical divergence", 3: "automatic gain control", 4: "a gain"}
_LARGEST_EXPONENT = 100  # more is no scale of a recording, and might overflow
_SHORTEST_TIME = 1e-10  # in seconds. A SEG-Y coordinate that is left in SU's d1 or f1 reads as a smaller float
_LONGEST_TIME = 1e6


def scaled(values: NDArray[np.integer], scalars: NDArray[np.integer]) -> Floats:
    """Apply the standard's scalars: a positive one multiplies, and a negative one divides."""
    factors = scalars.astype(float)
    return np.asarray(values * factors.clip(min=1) / (-factors).clip(min=1))


def is_odd_scalar(scalars: NDArray[np.integer]) -> Mask:
    return ~np.isin(np.abs(scalars), (0, 1, *_POWERS_OF_TEN))


def describe_kinds(kinds: Ints, units: Ints) -> str:
    """Name the different kinds and units among some traces, as in "12 (vertical component, in m/s)"."""
    parts = []
    for kind, unit in np.unique(np.column_stack([kinds, units]), axis=0).tolist():
        name = next((name for codes, name in _KIND_NAMES.items() if kind in codes), "not a recording in time")
        parts.append(f"{kind} ({name}, in {UNITS[unit]})" if unit else f"{kind} ({name})")
    return ", ".join(parts)


def stated_units(file: TraceFile, headers: Headers) -> Ints:
    """Return each trace's code among `UNITS`, or 0."""
    units = np.where(headers["transduction"] != 0, headers["transduced_unit"], headers["unit"])
    return np.where(np.isin(units, list(UNITS)) & (file.revision > 0), units, 0)


def sample_interval(file: TraceFile, headers: Headers) -> float:
    """Return the one interval that the headers state, in microseconds."""
    exact = file.file_header["exact_interval"]
    if 0 < exact < np.inf:  # the standard lets it override the others
        return exact
    stated = {float(interval): "trace headers" for interval in np.unique(headers["interval"])}
    stated[file.file_header["interval"]] = "the binary header"
    for seconds in np.unique(_su_times(file, headers["d1"]).clip(min=0)):
        precise = float(f"{seconds * 1e6:.7g}")
        if precise:  # SU's dt is this, cut to whole microseconds
            stated = {interval: place for interval, place in stated.items() if abs(interval - precise) >= 1}
            stated[precise] = "d1"
    stated.pop(0.0, None)
    if not stated:
        raise InputError(f"{file.path} states no sample interval; set interval, in seconds")
    if len(stated) > 1:
        listed = ", ".join(f"{interval:g} µs in {place}" for interval, place in sorted(stated.items())[:4])
        raise InputError(
            f"{file.path} states different sample intervals: {listed}; "
            f"set interval to the true one in seconds, such as interval = {max(stated) / 1e6:g}"
        )
    return next(iter(stated))


def start_times(file: TraceFile, headers: Headers) -> Floats:
    """Return the time of each trace's first sample, in seconds."""
    delays = scaled(headers["delay"], headers["time_scalar"] * (file.revision > 0)) / 1e3
    precise = _su_times(file, headers["f1"])
    agrees = (delays == 0) | (np.abs(precise - delays) < 1e-3)  # SU's delrt is f1, cut to whole milliseconds
    return np.where((precise != 0) & agrees, precise, delays)


def _su_times(file: TraceFile, values: Floats) -> Floats:
    """Return SU's d1 or f1 where it holds a time, and otherwise 0."""
    with np.errstate(invalid="ignore"):  # the bytes may hold anything
        is_time = (np.abs(values) > _SHORTEST_TIME) & (np.abs(values) < _LONGEST_TIME) & (not file.is_segy)
    return np.where(is_time, values, 0).astype(float)


def sample_factors(file: TraceFile, headers: Headers) -> Floats:
    """Return what each trace's samples must be multiplied by: its weighting times its transduction constant."""
    has_constant = (headers["transduction"] != 0) & (file.revision > 0)
    weighting = headers["weighting"].astype(float)
    exponents = np.where(has_constant, headers["transduction_exponent"], 0.0)
    if max(np.abs(weighting).max(initial=0), np.abs(exponents).max(initial=0)) > _LARGEST_EXPONENT:
        raise InputError(
            f"{file.path} has an absurd trace weighting (bytes 169–170) or transduction constant (205–210); clear them"
        )
    return np.asarray(2.0**-weighting * np.where(has_constant, headers["transduction"], 1.0) * 10.0**exponents)


def polarity(file: TraceFile, kinds: tuple[int, ...]) -> float:
    """Return the sign that makes a rise in pressure positive, and likewise a downward motion."""
    reversed_by = {PRESSURE: _NEGATIVE_POLARITY, VERTICAL: _POSITIVE_POLARITY}
    return -1.0 if file.file_header["polarity"] == reversed_by.get(kinds) else 1.0


def unapplied(file: TraceFile, headers: Headers) -> Iterator[str]:
    """Yield what the headers say about the samples that cannot be undone, or may have been undone already."""
    recovery = _AMPLITUDE_RECOVERIES.get(int(file.file_header["amplitude_recovery"]))
    if recovery:
        yield f"its amplitudes were changed by {recovery} (bytes 3253–3254), which the simulation does not apply"
    if file.file_header["gain_recovered"] == _NOT_RECOVERED:
        yield "its binary gain was not recovered (bytes 3251–3252), and is not removed"
    if headers["gain"].any():
        yield "its traces state an instrument gain (bytes 121–122), which is not removed"
    if headers["static"].any():
        yield "its traces were shifted in time by static corrections (bytes 103–104), which are not undone"
    if file.file_header["sorting"] == _STACKED or (headers["horizontal_sum"] > 1).any():
        yield "its traces are stacks (bytes 33–34 or 3229–3230), but each is taken as one source's at one receiver"
    if len(np.unique(headers["vertical_sum"].clip(min=1))) > 1:
        yield "its traces are sums of different numbers of recordings (bytes 31–32), and are not divided by them"
    has_time_scalar = np.isin(np.abs(headers["time_scalar"]), _POWERS_OF_TEN) & (headers["delay"] != 0)
    if file.is_segy and not file.revision and has_time_scalar.any():
        yield "bytes 215–216 look like a time scalar, which is not applied, since the file states revision 0"
    precise = _su_times(file, headers["f1"])
    if ((precise != 0) & (precise != start_times(file, headers))).any():
        yield "its f1 and its delrt give different times for the first sample, and delrt is used"
