"""Images and volumes: PNG, TIFF and NIfTI. They give the numbers that they store, and never a palette's colours."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.common import FileField, ReadOptions, require_room, volume_in_file
from cem_pipeline.inputs.readers.coordinates import axis_of, placed
from cem_pipeline.model.volume import Volume, is_large
from cem_pipeline.support.arrays import Index, Window
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.extras import require_extra

_PNG_BIT_DEPTH_OFFSET = 24
_OBLIQUE_TOLERANCE = 1e-4  # smaller entries of a NIfTI affine, relative to the voxel's size, count as zero


def read_png(path: Path, options: ReadOptions) -> FileField:
    from PIL.PngImagePlugin import PngImageFile

    with path.open("rb") as file:
        is_16_bit = file.read(_PNG_BIT_DEPTH_OFFSET + 1).endswith(b"\x10")
    with PngImageFile(path) as image:
        channels = len(image.getbands())
        if image.n_frames > 1 or (is_16_bit and channels > 1):  # Pillow would blend the frames, or drop the low bytes
            raise InputError(f"{path} is animated, or has several channels of 16 bits; save it in grey, or as TIFF")
        require_room(path, image.size, max(channels, 2))
        values = np.asarray(image)
    return _from_channels(path, values) if channels > 1 else FileField(values, is_image=True)


def read_tiff(path: Path, options: ReadOptions) -> FileField:
    """The pages of a stack lie along the first axis."""
    import tifffile

    try:
        with tifffile.TiffFile(path) as file:
            page = file.pages.first
            series = file.series
            if page.compression not in tifffile.TIFF.DECOMPRESSORS:
                require_extra("imagecodecs", "images", f"the compression of {path}")
            if len({(each.shape, each.axes) for each in series}) > 1:
                raise InputError(f"{path} holds images of different sizes: {series[0].shape} and {series[-1].shape}")
            values = _tiff_values(path, file)
            axes = series[0].axes
            page_count = values.size // page.size
            if _is_cut_short(file, page_count):
                raise InputError(f"{path} is cut short: only {page_count} of its images are there")
    except tifffile.TiffFileError as error:
        raise ValueError(error) from error
    if "S" in axes:
        return _from_channels(path, np.moveaxis(np.asarray(values), axes.index("S") - len(axes), -1))
    return FileField(values, is_image=True)


def _tiff_values(path: Path, file: Any) -> NDArray[Any] | Volume:
    """A large stack with one grey slice on each page stays in its file."""
    series = file.series
    shape = (len(series), *series[0].shape) if len(series) > 1 else series[0].shape
    item_bytes = series[0].dtype.itemsize
    if is_large(shape) and _is_plain_stack(file, shape):
        return volume_in_file(path, shape, item_bytes, partial(_tiff_window, path), (1, *shape[1:]))
    require_room(path, shape, item_bytes)
    return np.stack([each.asarray() for each in series]) if len(series) > 1 else np.asarray(series[0].asarray())


def _is_plain_stack(file: Any, shape: Index) -> bool:
    """Whether the file's pages are its slices, in their order."""
    series = file.series
    if "S" in series[0].axes or len(shape) != 3 or shape != (len(file.pages), *file.pages.first.shape):
        return False
    if any(each.dtype != series[0].dtype for each in series):
        return False
    numbers = [page.index for each in series for page in each if page is not None and page.parent is file]
    return numbers == list(range(shape[0]))


def _tiff_window(path: Path, window: Window) -> NDArray[Any]:
    import tifffile

    pages, *within = window
    with tifffile.TiffFile(path) as file:
        return np.stack([file.pages[number].asarray()[*within] for number in range(pages.start, pages.stop)])


def _is_cut_short(file: Any, page_count: int) -> bool:
    """Detect lost pages. Tifffile returns the pages that it finds, and only logs that others are lost."""
    stated_counts = [math.prod(each["shape"]) // file.pages.first.size for each in file.shaped_metadata or ()]
    imagej_count = (file.imagej_metadata or {}).get("images", 0)
    if page_count < max(*stated_counts, imagej_count, 1):
        return True
    file.filehandle.seek(file.pages.next_page_offset)
    return bool(file.filehandle.read(4) != bytes(4))  # the last page points to no other


def _from_channels(path: Path, pixels: NDArray[Any]) -> FileField:
    """Reduce the channels of each pixel to one number: a grey level, or a colour as 0xRRGGBB."""
    has_alpha = pixels.shape[-1] in (2, 4)
    if has_alpha:
        alpha = pixels[..., -1]
        if (alpha != alpha.flat[0]).any():
            raise InputError(f"{path} is transparent in parts, which have no clear value; save it without transparency")
        pixels = pixels[..., :-1]
    if (pixels == pixels[..., :1]).all():
        return FileField(pixels[..., 0], is_image=True)
    if pixels.dtype != np.uint8 or pixels.shape[-1] != 3:
        raise InputError(f"{path} has {pixels.shape[-1]} channels of {pixels.dtype}; save one, or 8-bit colour")
    return FileField(pixels @ np.array([1 << 16, 1 << 8, 1], np.int32), is_image=True, is_colour=True)


def read_nifti(path: Path, options: ReadOptions) -> FileField:
    """The axes and coordinates are the scanner's if the voxels line up with them, and else the voxels' own."""
    import nibabel

    try:
        image: Any = nibabel.load(path, mmap=False)
    except (nibabel.filebasedimages.ImageFileError, nibabel.spatialimages.HeaderDataError) as error:
        raise ValueError(error) from error
    require_room(path, image.shape, 8)
    values = np.asarray(image.dataobj)
    shape = values.shape[:3]
    if values.size != np.prod(shape):
        raise InputError(f"{path} holds a series of volumes, of shape {list(values.shape)}; save one of them")
    affine = _aligned_affine(image)
    unit = image.header.get_xyzt_units()[0]
    axes = {}
    dims = []
    for i, count in enumerate(shape):
        along = int(np.abs(affine[:3, i]).argmax())
        dims.append("xyz"[along])
        step = _from_single_precision(affine[along, i])
        first = _from_single_precision(affine[along, 3])
        axis = axis_of(np.round(first + step * np.arange(count), 12), unit)
        if axis is not None:
            axes[i] = axis
    return placed(FileField(values.reshape(shape), tuple(dims), is_image=True), axes)


def _aligned_affine(image: Any) -> Any:
    """Return the map to the scanner's coordinates if there is one and it is not oblique, or else a plain scaling."""
    voxel_sizes = image.header["pixdim"][1:4]
    is_oblique = np.count_nonzero(np.abs(image.affine[:3, :3]) > _OBLIQUE_TOLERANCE * voxel_sizes) != 3
    is_stated = image.header["sform_code"] or image.header["qform_code"]
    if is_oblique or not is_stated:
        return np.diag([*voxel_sizes, 1.0])
    return image.affine


def _from_single_precision(number: float) -> float:
    """Keep only the seven digits that single precision stores."""
    return float(f"{number:.7g}")
