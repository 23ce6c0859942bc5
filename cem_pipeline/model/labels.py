"""From the labels of a segmented image to the values of a field."""

from collections.abc import Callable, Mapping
from typing import Any, overload

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from cem_pipeline.model import checks
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError

_MOST_LISTED = 12


@overload
def map_labels(image: xr.DataArray, labels: Mapping[int, float]) -> xr.DataArray: ...
@overload
def map_labels(image: ArrayLike, labels: Mapping[int, float]) -> Floats: ...
def map_labels(image: ArrayLike, labels: Mapping[int, float]) -> Floats | xr.DataArray:
    """A field with `labels[n]` wherever the image holds n. Every label in the image needs a value, 0 included.

    A DataArray keeps its coordinates.
    """
    if not isinstance(labels, Mapping):
        raise InputError(f"labels must give each label a value, such as {{0: 1.0, 1: 100.0}}, not {labels!r}")
    found = checks.real_array("the image", image)
    values = look_up(found, labels)
    if (unlisted := np.isnan(values)).any():
        raise InputError(f"labels gives no value for {list_labels(found[unlisted])}")
    return xr.DataArray(values, image.coords, image.dims) if isinstance(image, xr.DataArray) else values


def look_up(image: NDArray[Any], labels: Mapping[int, float]) -> Floats:
    """NaN stands where a label has no value."""
    pairs = [(checks.finite("a label", key), checks.finite(f"label {key}", value)) for key, value in labels.items()]
    keys, values = np.array([*sorted(pairs), (np.nan, np.nan)]).T
    places = np.searchsorted(keys, image)
    return np.where(keys[places] == image, values[places], np.nan)


def list_labels(image: NDArray[Any], spell: Callable[[Any], str] = "{:.10g}".format) -> str:
    found = np.unique(image).tolist()
    more = f" and {len(found) - _MOST_LISTED:,} more" if len(found) > _MOST_LISTED else ""
    return ", ".join(map(spell, found[:_MOST_LISTED])) + more
