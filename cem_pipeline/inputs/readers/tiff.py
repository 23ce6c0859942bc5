"""TIFF, through tifffile: which pages make the image, and what their pixels are."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.common import FileField, ReadOptions, require_room, volume_in_file
from cem_pipeline.inputs.readers.data_files import require_beside
from cem_pipeline.inputs.readers.pixels import (
    ORIENTATION_TAG,
    from_channels,
    packed,
    upright,
    with_few_bits,
    with_palette,
    with_white_as_zero,
)
from cem_pipeline.inputs.readers.stacks import stacked
from cem_pipeline.inputs.readers.tiff_metadata import with_metadata
from cem_pipeline.model.volume import Volume, is_large
from cem_pipeline.support.arrays import Index, Window
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.extras import require_extra

# The values of PhotometricInterpretation, and the compressions that are decoded from YCbCr to RGB.
_WHITE_IS_ZERO = 0
_RGB = 2
_PALETTE = 3
_CMYK = 5
_YCBCR = 6
_JPEG = (6, 7, 33007, 34892)
_PHOTOMETRIC_TAG = 262


def read_tiff(path: Path, options: ReadOptions) -> FileField:
    """The pages of a stack lie along the first axis. Thumbnails and the smaller levels of a pyramid are left out."""
    with _opened(path) as file:
        # Finding the series may strip later pages of their tags, so those come first.
        pictures = {page.index: page.keyframe for page in file.pages if _is_picture(page)}
        looks = {number: _look_of(page) for number, page in pictures.items()}
        orientations = set(map(_orientation, pictures.values()))
        series = [each for each in file.series if _is_picture(each.keyframe)] or file.series
        page = series[0].keyframe
        _require_whole(path, file, series)
        if len(orientations) > 1:
            raise InputError(f"the pages of {path} differ in their Orientation; give all of them the same tag, or none")
        if len(set(looks.values())) > 1:
            numbers = list(looks)
            names = [f"page {number + 1}" for number in numbers]
            field = stacked(path, names, lambda i: _read_page(path, numbers[i]))
        else:
            _require_decodable(path, page)
            field = _interpreted(path, page, _values(path, file, series), series[0].axes)
        field = _with_mask(path, file, with_metadata(field, file, series))
        return upright(field, _orientation(page))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import tifffile

    try:
        with tifffile.TiffFile(path) as file:
            yield file
    except (tifffile.TiffFileError, ZeroDivisionError) as error:
        raise ValueError(error) from error


def _is_picture(page: Any) -> bool:
    return not (page.keyframe.is_reduced or page.keyframe.is_mask)


def _orientation(page: Any) -> int:
    return int(page.tags.valueof(ORIENTATION_TAG, 1))


def _look_of(page: Any) -> tuple[object, ...]:
    """Return what the pages of a stack must share if they are to be read as one array."""
    palette = page.colormap.tobytes() if page.photometric == _PALETTE and page.colormap is not None else None
    return page.photometric, palette, page.bitspersample == 1


def _read_page(path: Path, number: int) -> FileField:
    with _opened(path) as file:
        page = file.pages[number]
        _require_decodable(path, page)
        require_room(path, page.shape, page.dtype.itemsize)
        return _interpreted(path, page, page.asarray(), page.axes)


def _require_decodable(path: Path, page: Any) -> None:
    import tifffile

    has_packed_bits = page.bitspersample not in (1, 8, 16, 32, 64, 128)
    if has_packed_bits or page.compression not in tifffile.TIFF.DECOMPRESSORS:
        require_extra("imagecodecs", "images", f"the compression of {path}")
    becomes_rgb = page.photometric == _YCBCR and page.compression in _JPEG and page.planarconfig == 1
    if page.photometric > _PALETTE and not becomes_rgb:
        name = "CMYK" if page.photometric == _CMYK else getattr(page.photometric, "name", page.photometric)
        raise InputError(f"{path} holds {name} pixels (PhotometricInterpretation); save it in grey, or as 8-bit RGB")
    if page.photometric == _RGB and has_packed_bits and page.dtype == np.uint8:
        raise InputError(f"{path} has colours of {page.bitspersample} bits; save it as 8-bit RGB")


def _interpreted(path: Path, page: Any, values: NDArray[Any] | Volume, axes: str) -> FileField:
    field = FileField(values, is_image=True)
    if "S" in axes:
        field = from_channels(path, np.moveaxis(np.asarray(values), axes.index("S") - len(axes), -1))
    if page.photometric == _PALETTE and page.colormap is not None:
        colours = page.colormap.T
        # The entries should have 16 bits, but some programs write 8.
        return with_palette(field, packed((colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)))
    if page.photometric == _WHITE_IS_ZERO and _PHOTOMETRIC_TAG in page.tags:
        inverted = with_white_as_zero(field, page.bitspersample, "PhotometricInterpretation")
        is_saved_mask = page.bitspersample == 1 and page.is_shaped  # tifffile gives that tag to any array of booleans
        return replace(inverted, cautions=field.cautions) if is_saved_mask else inverted
    return with_few_bits(field, page.bitspersample) if page.bitspersample < 8 else field


def _with_mask(path: Path, file: Any, field: FileField) -> FileField:
    """A transparency mask, which GDAL writes as a page of its own, is 0 where data is missing."""
    masks = [each for each in file.series if each.keyframe.is_mask and not each.keyframe.is_reduced]
    if not masks:
        return field
    if masks[0].shape != field.values.shape:
        raise InputError(f"{path} has a transparency mask that does not fit its image; save it without one")
    require_room(path, masks[0].shape, field.values.dtype.itemsize + 2)
    return replace(field, values=np.ma.masked_array(field.volume.whole(), masks[0].asarray() == 0))


def _values(path: Path, file: Any, series: list[Any]) -> NDArray[Any] | Volume:
    """A large stack with one grey slice on each page stays in its file."""
    shape = (len(series), *series[0].shape) if len(series) > 1 else series[0].shape
    item_bytes = series[0].dtype.itemsize
    if is_large(shape) and _is_plain_stack(file, series, shape):
        return volume_in_file(path, shape, item_bytes, partial(_read_window, path), (1, *shape[1:]))
    require_room(path, shape, item_bytes)
    return np.stack([each.asarray() for each in series]) if len(series) > 1 else np.asarray(series[0].asarray())


def _is_plain_stack(file: Any, series: list[Any], shape: Index) -> bool:
    """Whether the file's pages are its slices, in their order."""
    if "S" in series[0].axes or len(shape) != 3 or shape != (len(file.pages), *file.pages.first.shape):
        return False
    if any(each.dtype != series[0].dtype for each in series):
        return False
    numbers = [page.index for each in series for page in each if page is not None and page.parent is file]
    return numbers == list(range(shape[0]))


def _read_window(path: Path, window: Window) -> NDArray[Any]:
    pages, *within = window
    with _opened(path) as file:
        return np.stack([file.pages[number].asarray()[*within] for number in range(pages.start, pages.stop)])


def _require_whole(path: Path, file: Any, series: list[Any]) -> None:
    """Refuse a file with lost pages. Tifffile returns those that it finds, or zeros, and only logs the loss."""
    if len({(each.shape, each.axes) for each in series}) > 1:
        raise InputError(f"{path} holds images of different sizes: {series[0].shape} and {series[-1].shape}")
    if file.is_ome:
        planes = [page for each in series for page in each]
        if any(page is None for page in planes):
            raise InputError(f"{path} lacks some of the planes that its OME header lists, or a file that holds them")
        for other in {page.parent.filehandle.path for page in planes if page.parent is not file}:
            require_beside(Path(file.filehandle.path), Path(other))
    page_size = series[0].keyframe.size
    count = sum(each.size for each in series) // page_size
    stated_counts = [math.prod(each["shape"]) // page_size for each in file.shaped_metadata or ()]
    imagej_count = (file.imagej_metadata or {}).get("images", 0)
    file.filehandle.seek(file.pages.next_page_offset)
    is_last = file.filehandle.read(4) == bytes(4)  # the last page points to no other
    if count < max(*stated_counts, imagej_count, 1) or not is_last:
        raise InputError(f"{path} is cut short: only {count} of its images are there")
