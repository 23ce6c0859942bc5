"""What the pixels of an image mean, in any format: channels, grey levels, palettes and orientation."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.common import (
    COLOUR_LABELS,
    GREY_TO_COLOUR,
    SINGLE_LABELS,
    FileField,
    Shades,
    require_room,
)
from cem_pipeline.support.errors import InputError

ORIENTATION_TAG = 274  # in TIFF and in EXIF
NO_COLOUR = -1
_WHITE = 255
_MOST_BITS = 16  # deeper images get no table of their shades
# For each orientation: whether the stored rows are the picture's columns, and the picture's axes to reverse then.
_ORIENTATIONS = {
    2: (False, (-1,)),
    3: (False, (-2, -1)),
    4: (False, (-2,)),
    5: (True, ()),
    6: (True, (-1,)),
    7: (True, (-2, -1)),
    8: (True, (-2,)),
}


def from_channels(path: Path, pixels: NDArray[Any]) -> FileField:
    """Reduce the channels along the last axis to one number: a grey level, or a colour as 0xRRGGBB."""
    has_alpha = pixels.shape[-1] in (2, 4)
    if has_alpha:
        alpha = pixels[..., -1]
        if alpha.min() != alpha.max():
            raise InputError(f"{path} is transparent in parts, which have no clear value; save it without transparency")
        pixels = pixels[..., :-1]
    first, *others = np.moveaxis(pixels, -1, 0)
    if all(np.array_equal(first, other) for other in others):
        return FileField(first, is_image=True)
    if pixels.dtype != np.uint8 or pixels.shape[-1] != 3:
        raise InputError(f"{path} has {pixels.shape[-1]} channels of {pixels.dtype}; save one, or 8-bit colour")
    require_room(path, first.shape, 5)
    return FileField(packed(pixels), is_image=True, is_colour=True)


def packed(pixels: NDArray[Any]) -> NDArray[np.int32]:
    """Return 0xRRGGBB for the red, green and blue along the last axis."""
    colours = pixels[..., 0].astype(np.int32)
    for channel in (1, 2):
        colours <<= 8
        colours |= pixels[..., channel]
    return colours


def with_palette(field: FileField, colours: NDArray[Any]) -> FileField:
    """The values stay the palette's indices. `colours` has the 0xRRGGBB of each."""
    if np.array_equal(colours, GREY_TO_COLOUR * np.arange(len(colours))):
        return field
    field = field.cautioned(
        "has a palette, and the numbers that are read are its indices, not its colours or grey levels; "
        "give each index or colour a value with labels, or save the image without a palette",
        unless=(SINGLE_LABELS,),
    )
    return replace(field, shades=Shades(tuple(colours.tolist())))


def with_few_bits(field: FileField, bits: int) -> FileField:
    """The values are grey levels of 1, 2 or 4 bits. A label may also name the 8-bit level that each one shows."""
    levels = _grey_levels(bits).tolist()
    colours = tuple(int(GREY_TO_COLOUR) * level for level in levels)
    return replace(field, shades=Shades(colours, {level: number for number, level in enumerate(levels)}))


def with_white_as_zero(field: FileField, bits: int, tag: str) -> FileField:
    """The values stay as they are stored, which is how ImageJ and DICOM's viewers report them."""
    field = field.cautioned(
        f"says that white is zero ({tag}), and its numbers are read as they are stored, so the lowest is white; "
        'to go by the picture, write the labels as colours, such as "#ffffff"',
        unless=(COLOUR_LABELS,),
    )
    has_levels = field.values.dtype.kind in "bu" and bits <= _MOST_BITS
    return replace(field, shades=_inverted(bits) if has_levels else Shades(()))


@cache
def _inverted(bits: int) -> Shades:
    return Shades(tuple((GREY_TO_COLOUR * _grey_levels(bits)[::-1]).tolist()))


def _grey_levels(bits: int) -> NDArray[np.int32]:
    """Return the 8-bit level that each number of so many bits shows."""
    return np.linspace(0, _WHITE, 2**bits).round().astype(np.int32)


def colours_of(field: FileField, numbers: NDArray[Any]) -> NDArray[Any]:
    """Return the 0xRRGGBB that some of an image's numbers show."""
    if field.is_colour:
        return numbers
    colours: NDArray[Any]
    if field.shades is None:
        colours = numbers * GREY_TO_COLOUR
    else:
        table = np.array([*field.shades.colours, NO_COLOUR], np.int32)
        colours = table.take(np.ma.getdata(numbers).astype(np.intp), mode="clip")
        colours = np.ma.masked_array(colours, np.ma.getmask(numbers))
    return colours


def upright(field: FileField, orientation: int) -> FileField:
    """Turn the last two axes as the Orientation tag says, so that the first row is the top of the picture."""
    if orientation not in _ORIENTATIONS:
        return field
    is_transposed, reversed_axes = _ORIENTATIONS[orientation]
    volume = field.volume
    order = list(range(volume.ndim))
    if is_transposed:
        order[-2:] = order[-1], order[-2]
    volume = volume.transposed(order)
    whole = tuple(slice(0, count) for count in volume.shape)
    volume = volume.cropped(whole, [volume.ndim + axis for axis in reversed_axes])
    spacing = {new: field.spacing[old] for new, old in enumerate(order) if old in field.spacing}
    field = field.cautioned(
        f"has Orientation = {orientation}, so it is first turned upright, and dims and flip apply to the upright "
        "picture; leave them out if they were meant to turn it upright",
        only_with=("dims", "flip"),
    )
    return replace(field, values=volume, spacing=spacing)


def masked(field: FileField, number: float) -> FileField:
    """Mark the pixels that hold this number as missing."""
    return replace(field, values=field.volume.map(lambda part: np.ma.masked_array(part, _equals(part, number))))


def _equals(part: NDArray[Any], number: float) -> NDArray[np.bool_]:
    if np.isnan(number):
        return np.asarray(np.isnan(np.ma.getdata(part)))
    with np.errstate(over="ignore"):  # the number may lie beyond single precision
        return np.asarray(np.ma.getdata(part) == number)
