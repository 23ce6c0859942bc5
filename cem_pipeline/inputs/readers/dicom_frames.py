"""One DICOM file, through pydicom: where its frames lie, and their values."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.common import Caution, FileField, require_room
from cem_pipeline.inputs.readers.pixels import from_channels, packed, with_few_bits, with_palette, with_white_as_zero
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.extras import require_extra

_PREAMBLE_BYTES = 128
_MAGIC = b"DICM"
_MOST_FRAMES = 10**5
_DEFLATED = "1.2.840.10008.1.2.1.99"


@dataclass(frozen=True)
class Frame:
    """One slice, without its pixels. Lengths are in millimetres, and what the file does not state is None."""

    path: Path
    index: int  # among the frames of its file
    header: Any
    position: Floats | None  # of the centre of its first pixel
    directions: Floats | None  # in which the row number rises, and in which the column number does
    spacing: Floats | None  # between rows, and between columns
    slice_spacing: float | None
    rescale: tuple[float, float]  # the slope and the intercept

    @property
    def name(self) -> str:
        return f"frame {self.index + 1} of {self.path.name}" if _frame_count(self.header) > 1 else self.path.name


def has_dicom_magic(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(_PREAMBLE_BYTES + len(_MAGIC))[_PREAMBLE_BYTES:] == _MAGIC


@contextmanager
def _pydicom(path: Path) -> Iterator[Any]:
    """Name the file in any error. Pydicom reports damage with errors of many kinds, and warns of harmless lapses."""
    pydicom = require_extra("pydicom", "scans", f"reading {path}")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Invalid value for VR|The value length")
            yield pydicom
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"cannot read {path} as dicom: {error}") from error


def read_frames(path: Path) -> list[Frame]:
    """Return the frames of a file. One that is no image, such as a DICOMDIR or a report, has none."""
    with _pydicom(path) as pydicom:
        header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
        if "Rows" not in header or "Columns" not in header:
            kind = header.file_meta.get("MediaStorageSOPClassUID")
            if not kind or "Image" in kind.name or not len(header):
                raise InputError(f"{path} is cut short, or is not DICOM: it states no Rows and Columns")
            return []
        if "MOSAIC" in header.get("ImageType", ()):
            raise InputError(f"{path} is a mosaic of slices; convert it to NIfTI, for example with dcm2niix")
        if _frame_count(header) > _MOST_FRAMES:
            raise InputError(f"{path} states {_frame_count(header):,} frames, which no scan has")
        return [_frame(path, header, index) for index in range(_frame_count(header))]


def _frame_count(header: Any) -> int:
    return int(header.get("NumberOfFrames") or 1)


def _frame(path: Path, header: Any, index: int) -> Frame:
    groups = [*header.get("PerFrameFunctionalGroupsSequence", ())[index : index + 1]]
    groups += header.get("SharedFunctionalGroupsSequence", ())

    def stated(sequence: str, keyword: str) -> Floats | None:
        """An enhanced file keeps an attribute in a sequence, for this frame or for all of them."""
        holders = [item for group in groups for item in group.get(sequence, ())]
        values = [holder.get(keyword) for holder in (*holders, header)]
        return next((np.array(value, float) for value in values if value not in (None, "")), None)

    position = stated("PlanePositionSequence", "ImagePositionPatient")
    cosines = stated("PlaneOrientationSequence", "ImageOrientationPatient")
    directions = None if cosines is None else cosines.reshape(2, 3)[::-1]
    if _frame_count(header) > 1 and "PerFrameFunctionalGroupsSequence" not in header:
        offsets = stated("", "GridFrameOffsetVector")
        if position is None or directions is None or offsets is None:
            position = None  # it is the first frame's alone
        else:
            position = position + (offsets[index] - offsets[0]) * np.cross(directions[1], directions[0])
    slope = stated("PixelValueTransformationSequence", "RescaleSlope")
    intercept = stated("PixelValueTransformationSequence", "RescaleIntercept")
    dose_scaling = float(header.get("DoseGridScaling") or 1)
    rescale = (dose_scaling if slope is None else float(slope), 0.0 if intercept is None else float(intercept))
    spacing = stated("PixelMeasuresSequence", "PixelSpacing")
    between = stated("PixelMeasuresSequence", "SpacingBetweenSlices")
    return Frame(
        path, index, header, position, directions, spacing, None if between is None else float(between), rescale
    )


def read_frame(frame: Frame) -> FileField:
    """Return a frame's values in the modality's unit, such as Hounsfield's."""
    header = frame.header
    require_room(frame.path, (header.Rows, header.Columns), 16)
    with _pydicom(frame.path) as pydicom:
        stored = _stored_pixels(pydicom, frame)
        if stored.ndim > 2:
            return from_channels(frame.path, stored)
        photometric = header.get("PhotometricInterpretation")
        if photometric == "PALETTE COLOR":
            colours = pydicom.pixels.apply_color_lut(np.arange(2**header.BitsStored).astype(stored.dtype), header)
            colours = colours >> 8 if colours.max() > 255 else colours
            return with_palette(FileField(stored, is_image=True), packed(colours.astype(np.uint8)))
        values = stored
        if header.get("ModalityLUTSequence"):
            values = pydicom.pixels.apply_modality_lut(stored, header)
        elif frame.rescale != (1, 0):
            slope, intercept = frame.rescale
            values = slope * stored.astype(float) + intercept
        field = FileField(_without_padding(header, stored, values), is_image=True, cautions=_cautions(header))
        if photometric == "MONOCHROME1":
            return with_white_as_zero(field, header.BitsStored, photometric)
        return with_few_bits(field, 1) if header.BitsAllocated == 1 else field


def _stored_pixels(pydicom: Any, frame: Frame) -> NDArray[Any]:
    syntax = frame.header.file_meta.get("TransferSyntaxUID")
    if _frame_count(frame.header) > 1 and syntax not in (None, _DEFLATED):  # then one frame can be read alone
        return np.asarray(pydicom.pixels.pixel_array(frame.path, index=frame.index))
    dataset = pydicom.dcmread(frame.path, force=True)
    dataset.file_meta.TransferSyntaxUID = syntax or pydicom.uid.ImplicitVRLittleEndian
    return np.asarray(pydicom.pixels.pixel_array(dataset, index=frame.index))


def _without_padding(header: Any, stored: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
    """Mark the pixels outside the field of view as missing."""
    padding = header.get("PixelPaddingValue")
    if not isinstance(padding, int):
        return values
    # Writers often state a signed value as unsigned, so the bits are taken in the pixels' own type.
    low, high = np.sort(np.array([padding, header.get("PixelPaddingRangeLimit", padding)]).astype(stored.dtype))
    return np.ma.masked_array(values, (low <= stored) & (stored <= high))


def _cautions(header: Any) -> tuple[Caution, ...]:
    holders = [header, *header.get("SharedFunctionalGroupsSequence", ())]
    holders += header.get("PerFrameFunctionalGroupsSequence", ())[:1]
    if any("RealWorldValueMappingSequence" in holder for holder in holders):
        return (Caution("has a RealWorldValueMappingSequence, which is not applied; only the rescale is"),)
    return ()
