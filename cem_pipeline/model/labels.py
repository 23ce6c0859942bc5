"""From the labels of a segmented image, or ranges of a scan's grey levels, to the values of a field."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from cem_pipeline.model import checks
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import AccuracyWarning, InputError

_MOST_LISTED = 12  # labels in one message


@dataclass(frozen=True)
class Label:
    """One number if `low` equals `high`, and else the numbers from `low` up to but not including `high`."""

    name: str = field(compare=False)  # as the user wrote it
    low: float
    high: float
    value: float

    @property
    def is_range(self) -> bool:
        return self.low != self.high


class LabelTable:
    """Labels in ascending order. They do not overlap, but one may have two names, such as a number and its colour."""

    def __init__(self, labels: Iterable[Label]) -> None:
        self.labels = sorted(labels, key=lambda label: (label.low, label.high))
        for first, second in itertools.pairwise(self.labels):
            if first != second and (second.low < first.high or second.low == first.low):
                raise InputError(f"the labels {first.name} and {second.name} overlap; give each number one value")
        # The last entry, which the place -1 picks, is for the numbers that have no label.
        self._lows = np.array([label.low for label in self.labels] + [np.nan])
        self._highs = np.array([label.high for label in self.labels] + [np.nan])
        self._values = np.array([label.value for label in self.labels] + [np.nan])
        self._is_range = np.array([label.is_range for label in self.labels] + [False])

    def values(self, image: NDArray[Any]) -> Floats:
        """Return the value of each sample, or NaN where it has no label."""
        return np.asarray(self._values.take(self._places(image)))

    def absent(self, parts: Iterable[NDArray[Any]]) -> list[str]:
        """Return the names of the labels that occur in none of the parts, which are read only until all are found."""
        found: set[Label] = set()
        absent = list(dict.fromkeys(label.name for label in self.labels))
        for part in parts:
            counts = np.bincount(np.ravel(self._places(part)) + 1)
            found.update(self.labels[place] for place in np.flatnonzero(counts[1:]))
            present = {label.name for label in self.labels if label in found}
            absent = [name for name in absent if name not in present]
            if not absent:
                break
        return absent

    def _places(self, image: NDArray[Any]) -> NDArray[np.intp]:
        """Return each sample's place among the labels, or -1. A masked sample lies in no range."""
        numbers = np.ma.getdata(image)
        if numbers.dtype.kind in "bu" and numbers.itemsize <= 2:  # a table of every number is several times as fast
            places = self._search(np.arange(int(numbers.max(initial=0)) + 1)).take(numbers)
        else:
            places = self._search(numbers)
        if np.ma.is_masked(image):
            return np.where(np.ma.getmaskarray(image) & self._is_range[places], -1, places)
        return places

    def _search(self, numbers: NDArray[Any]) -> NDArray[np.intp]:
        lows = self._lows
        highs = self._highs
        if numbers.dtype.type is np.float32:  # so that a stored 0.7, which is a little less, is in the range from 0.7
            with np.errstate(over="ignore"):
                lows = np.where(self._is_range, lows.astype(np.float32), lows)
                highs = np.where(self._is_range, highs.astype(np.float32), highs)
        places = np.searchsorted(lows[:-1], numbers, side="right") - 1
        is_within = (numbers < highs[places]) | (numbers == lows[places])
        return np.where(is_within & np.isfinite(numbers), places, -1)


@overload
def map_labels(image: xr.DataArray, labels: Mapping[Any, float]) -> xr.DataArray: ...
@overload
def map_labels(image: ArrayLike, labels: Mapping[Any, float]) -> Floats: ...
def map_labels(image: ArrayLike, labels: Mapping[Any, float]) -> Floats | xr.DataArray:
    """Turn a segmented image or a grey scan into a field, by giving a value to each label or range of grey levels.

    Parameters
    ----------
    image : array_like or xarray.DataArray
        The label or the grey level of each cell, in any shape.
    labels : mapping
        The value of each label, in the unit of the field. A key is a number, or a pair `(low, high)` for the numbers
        from `low` up to but not including `high`. An end that is None is open. Every number in the image needs a
        value, 0 included.

    Returns
    -------
    numpy.ndarray or xarray.DataArray
        A field of the image's shape, with `labels[n]` wherever the image holds n. A DataArray keeps its coordinates.

    Raises
    ------
    InputError
        If a number in the image has no value, two keys overlap, or a value is neither a finite number nor infinity,
        which is a lossless Q.

    Warns
    -----
    AccuracyWarning
        If a key matches no cell.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> cem.map_labels([[0, 1], [1, 0]], {0: 1500.0, 1: 3200.0})
    array([[1500., 3200.],
           [3200., 1500.]])
    >>> cem.map_labels([-80.0, 40.0, 300.0], {(None, 300): 1500.0, (300, None): 3200.0})
    array([1500., 1500., 3200.])
    """
    if not isinstance(labels, Mapping):
        raise InputError(f"labels must give each label a value, such as {{0: 1.0, 1: 100.0}}, not {labels!r}")
    found = checks.real_array("the image", image)
    if getattr(image, "dtype", None) in ("<f4", ">f4"):
        found = found.astype(np.float32)
    table = LabelTable(_label(key, value) for key, value in labels.items())
    values = table.values(found)
    unlisted = np.isnan(values)
    if unlisted.any():
        raise InputError(f"labels gives no value for {list_labels(found[unlisted])}")
    absent = table.absent([found])
    if absent:
        message = f"labels lists {list_names(absent)}, which the image does not hold"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return xr.DataArray(values, image.coords, image.dims) if isinstance(image, xr.DataArray) else values


def _label(key: Any, value: float) -> Label:
    is_lossless = isinstance(value, float) and value == np.inf  # any field but a quality refuses that later
    value = value if is_lossless else checks.finite(f"label {key}", value)
    if not isinstance(key, tuple):
        number = checks.finite("a label that is no pair (low, high)", key)
        return Label(str(key), number, number, value)
    if len(key) != 2:
        raise InputError(f"a range of labels is a pair (low, high), not {key!r}")
    low = -math.inf if key[0] in (None, -math.inf) else checks.finite("the low end of a range", key[0])
    high = math.inf if key[1] in (None, math.inf) else checks.finite("the high end of a range", key[1])
    if low >= high:
        raise InputError(f"the range {key} is empty, since it runs from its first number up to just below its second")
    return Label(str(key), low, high, value)


def list_labels(image: NDArray[Any], spell: Callable[[Any], str] = "{:.10g}".format) -> str:
    """List the image's distinct labels for a message."""
    return list_names(np.unique(image), spell)


def list_names(names: Sequence[Any] | NDArray[Any], spell: Callable[[Any], str] = str) -> str:
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(spell, names[:_MOST_LISTED])) + more
