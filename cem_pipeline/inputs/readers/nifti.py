"""NIfTI, through nibabel, which applies the header's slope and intercept."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.common import FileField, ReadOptions, require_room, volume_in_file
from cem_pipeline.inputs.readers.scanner import in_scanner, is_oblique, with_oblique_caution
from cem_pipeline.model.volume import Volume
from cem_pipeline.support.arrays import Floats, Index, Window
from cem_pipeline.support.errors import InputError


def read_nifti(path: Path, options: ReadOptions) -> FileField:
    """The axes and coordinates are the scanner's if the voxels line up with them, and else the voxels' own."""
    import nibabel

    try:
        image: Any = nibabel.load(path, mmap=False)
    except (nibabel.filebasedimages.ImageFileError, nibabel.spatialimages.HeaderDataError) as error:
        raise ValueError(error) from error
    shape = image.shape[:3]
    if any(count > 1 for count in image.shape[3:]):
        raise InputError(f"{path} holds a series of volumes, of shape {list(image.shape)}; save one of them")
    field = FileField(_values(path, image, shape), is_image=True)
    affine = image.affine
    is_stated = image.header["sform_code"] or image.header["qform_code"]
    if is_stated and is_oblique(affine[:3, :3].T):
        field = with_oblique_caution(field, affine[:3, :3].T)
        is_stated = False
    if not is_stated:
        affine = np.diag([*image.header["pixdim"][1:4], 1.0])
    affine = _from_single_precision(affine)
    return in_scanner(field, affine[:3, : len(shape)].T, affine[:3, 3], image.header.get_xyzt_units()[0], "xyz")


def _values(path: Path, image: Any, shape: Index) -> NDArray[Any] | Volume:
    """A large file stays where it is, unless it is compressed."""
    if path.suffix.lower() != ".nii":
        is_scaled = (image.dataobj.slope, image.dataobj.inter) != (1, 0)
        require_room(path, shape, image.get_data_dtype().itemsize + (8 if is_scaled else 1))
        return np.asarray(image.dataobj).reshape(shape)

    def read(window: Window) -> NDArray[Any]:
        return np.array(image.dataobj[*window, *(0,) * (image.ndim - len(shape))])

    return volume_in_file(path, shape, 8, read, (shape[0], *(1,) * (len(shape) - 1)))


def _from_single_precision(numbers: Floats) -> Floats:
    """Keep only the seven digits that single precision stores."""
    return np.array([float(f"{number:.7g}") for number in numbers.flat]).reshape(numbers.shape)
