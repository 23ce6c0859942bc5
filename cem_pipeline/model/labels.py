"""From the labels of a segmented image to the values of a field."""

from collections.abc import Callable, Mapping
from typing import Any, overload

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from cem_pipeline.model import checks
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError

_MOST_LISTED = 12  # labels in one message


@overload
def map_labels(image: xr.DataArray, labels: Mapping[int, float]) -> xr.DataArray: ...
@overload
def map_labels(image: ArrayLike, labels: Mapping[int, float]) -> Floats: ...
def map_labels(image: ArrayLike, labels: Mapping[int, float]) -> Floats | xr.DataArray:
    """Turn a segmented image into a field, by giving each of its labels a value.

    Parameters
    ----------
    image : array_like or xarray.DataArray
        The label of each cell, in any shape.
    labels : mapping of int to float
        The value of each label, in the unit of the field. Every label in the image needs a value, 0 included.

    Returns
    -------
    numpy.ndarray or xarray.DataArray
        A field of the image's shape, with `labels[n]` wherever the image holds n. A DataArray keeps its coordinates.

    Raises
    ------
    InputError
        If a label in the image has no value, or a value is neither a finite number nor infinity, which is a lossless Q.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> cem.map_labels([[0, 1], [1, 0]], {0: 1500.0, 1: 3200.0})
    array([[1500., 3200.],
           [3200., 1500.]])
    """
    if not isinstance(labels, Mapping):
        raise InputError(f"labels must give each label a value, such as {{0: 1.0, 1: 100.0}}, not {labels!r}")
    found = checks.real_array("the image", image)
    values = look_up(found, labels)
    unlisted = np.isnan(values)
    if unlisted.any():
        raise InputError(f"labels gives no value for {list_labels(found[unlisted])}")
    return xr.DataArray(values, image.coords, image.dims) if isinstance(image, xr.DataArray) else values


def look_up(image: NDArray[Any], labels: Mapping[int, float]) -> Floats:
    """Return the value of each label in the image, or NaN where a label has none."""
    pairs = [(checks.finite("a label", key), _checked_value(key, value)) for key, value in labels.items()]
    # NaN sorts last, so the final row catches the labels that are above every key.
    table = np.array([*sorted(pairs), (np.nan, np.nan)])
    keys, values = table.T

    def values_of(found: NDArray[Any]) -> Floats:
        places = np.searchsorted(keys, found)
        return np.where(keys[places] == found, values[places], np.nan)

    if image.dtype.kind == "u" and image.itemsize <= 2:  # a table of every possible label is several times as fast
        return values_of(np.arange(int(image.max(initial=0)) + 1)).take(image)
    return values_of(image)


def _checked_value(label: int, value: float) -> float:
    """Infinity is a lossless quality. Every other field refuses it later."""
    return value if isinstance(value, float) and value == np.inf else checks.finite(f"label {label}", value)


def list_labels(image: NDArray[Any], spell: Callable[[Any], str] = "{:.10g}".format) -> str:
    """List the image's distinct labels for a message."""
    found = np.unique(image).tolist()
    more = f" and {len(found) - _MOST_LISTED:,} more" if len(found) > _MOST_LISTED else ""
    return ", ".join(map(spell, found[:_MOST_LISTED])) + more
