"""What the keys of a field's `labels` stand for in its file, and warnings of keys that miss."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.common import GREY_TO_COLOUR, FileField
from cem_pipeline.model.labels import Label, LabelTable, list_labels, list_names
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.workflow.field_schema import range_of

_TO_16_BITS = 257  # an 8-bit grey level times this is the same grey in 16 bits
_MOST_DISTINCT = 2**16  # of the numbers that are gathered for a message


def label_table(name: str, labels: Mapping[str, float], samples: FileField) -> LabelTable:
    """Return the labels in terms of the numbers that the samples hold."""
    found = []
    for key, value in labels.items():
        ends = range_of(key)
        if ends is None:
            found += [Label(_quoted(key), number, number, value) for number in _numbers(key, labels, samples)]
        elif samples.is_colour:
            raise InputError(f'{name}.labels has the range "{key}", but the image is in colour; save it in grey')
        else:
            found.append(Label(_quoted(key), *ends, value))
    try:
        return LabelTable(found)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _numbers(key: str, labels: Mapping[str, float], samples: FileField) -> list[int]:
    """Return the numbers that a label or a colour stands for."""
    shades = samples.shades
    if not key.startswith("#"):
        number = shades.synonyms.get(int(key), int(key)) if shades else int(key)
        return [int(key) if str(number) in labels else number]
    colour = int(key[1:], 16)
    if samples.is_colour or not samples.is_image:
        return [colour]
    if shades is not None:
        return [number for number, own in enumerate(shades.colours) if own == colour]
    grey, rest = divmod(colour, int(GREY_TO_COLOUR))
    if rest:
        return []
    is_deep = samples.values.dtype == np.uint16 and samples.volume.extremes[1] > np.iinfo(np.uint8).max
    return [_TO_16_BITS * grey if is_deep else grey]


def absent_keys(labels: Mapping[str, float], table: LabelTable, parts: Iterable[NDArray[Any]]) -> list[str]:
    """Return the keys that match no sample in the parts. A colour that is not in the palette is one of them."""
    present = {label.name for label in table.labels} - set(table.absent(parts))
    return [key for key in labels if _quoted(key) not in present]


def warn_of_absent_keys(name: str, keys: list[str], samples: FileField, place: str) -> None:
    if not keys:
        return
    held = listed(distinct(samples.volume.parts()), samples)
    what = "the palette indices " if samples.shades and not samples.shades.synonyms else ""
    warnings.warn(
        f"{name}.labels lists {list_names(keys, _quoted)}, which {place} does not hold; it holds {what}{held}",
        AccuracyWarning,
        stacklevel=3,
    )


def warn_of_filled_ends(name: str, table: LabelTable, samples: FileField) -> None:
    """Warn if `fill` takes the high end of a range that looks as if it was meant to include it, as "128:255" does."""
    lows = {label.low for label in table.labels}
    for label in table.labels:
        if not label.is_range or label.high in lows or label.high == np.inf:
            continue
        is_suspect = label.high + 1 in lows or label.high == samples.volume.extremes[1]
        if is_suspect and any((part == label.high).any() for part in samples.volume.parts()):
            warnings.warn(
                f"{name}.labels: the range {label.name} stops just below {label.high:.10g}, so the samples that hold "
                "that number get the value of fill; raise the end of the range, or list the number itself",
                AccuracyWarning,
                stacklevel=3,
            )


def distinct(parts: Iterable[NDArray[Any]]) -> NDArray[Any]:
    """Return the distinct numbers in the parts, or in the first few of a grey scan that has very many."""
    found = None
    for part in parts:
        own = np.unique(np.ma.getdata(part))
        found = own if found is None else np.union1d(found, own)
        if found.size > _MOST_DISTINCT:
            break
    assert found is not None
    return found


def listed(labels: NDArray[Any], samples: FileField) -> str:
    return list_labels(labels, '"#{:06x}"'.format) if samples.is_colour else list_labels(labels)


def _quoted(key: str) -> str:
    return key if key.lstrip("-").isdecimal() else f'"{key}"'
