"""PNG and BMP, through Pillow."""

import io
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.common import GREY_TO_COLOUR, FileField, ReadOptions, Shades, require_room
from cem_pipeline.inputs.readers.pixels import (
    NO_COLOUR,
    ORIENTATION_TAG,
    from_channels,
    masked,
    packed,
    upright,
    with_few_bits,
    with_palette,
)
from cem_pipeline.support.errors import InputError

_PNG_SIGNATURE_BYTES = 8
_PNG_CHUNKS = (b"IHDR", b"pCAL", b"sBIT", b"sCAL")  # those that matter here, and that Pillow does not hand over
_METRE = b"\x01"  # the other unit of an sCAL chunk is the radian
_STRIP_PIXELS = 2**22
_BMP_FILE_HEADER_BYTES = 14


def read_png(path: Path, options: ReadOptions) -> FileField:
    from PIL.PngImagePlugin import PngImageFile

    with PngImageFile(path) as image:  # Image.open would refuse a large image, whatever memory there is
        chunks = _png_chunks(path)
        bits = chunks[b"IHDR"][8]
        if image.n_frames > 1:
            raise InputError(f"{path} is animated; save its frames as files of their own, or as a TIFF")
        if bits == 16 and len(image.getbands()) > 1:  # Pillow would drop the low bytes
            raise InputError(f"{path} has several channels of 16 bits; save it in grey, or in 8-bit colour")
        field = _pixels(path, image)
        transparency = image.info.get("transparency")
        if image.mode == "P":
            field = _with_png_palette(field, _palette(image), transparency)
        else:
            field = _with_png_greys(field, bits, transparency)
        orientation = image.getexif().get(ORIENTATION_TAG, 1)
    return upright(_with_png_chunks(field, chunks, 8 if image.mode == "P" else bits), orientation)


def read_bmp(path: Path, options: ReadOptions) -> FileField:
    from PIL.BmpImagePlugin import BmpImageFile

    with BmpImageFile(path) as image:
        if image.mode not in ("1", "L"):
            field = _pixels(path, image)
            return with_palette(field, _palette(image)) if image.mode == "P" else field
        is_black_and_white = image.mode == "1"
    # Pillow drops a plain grey palette, and then misreads pixels that have other than 1 bit (or 8, for greys).
    # With one colour changed it keeps the palette, and gives the indices.
    content = bytearray(path.read_bytes())
    (header_bytes,) = struct.unpack_from("<I", content, _BMP_FILE_HEADER_BYTES)
    content[_BMP_FILE_HEADER_BYTES + header_bytes] = 1
    with BmpImageFile(io.BytesIO(content)) as image:
        field = _pixels(path, image)
    return with_few_bits(field, 1) if is_black_and_white else field


def _pixels(path: Path, image: Any) -> FileField:
    """Decode the image, and copy it in strips, since Pillow would make two more copies of the whole."""
    width, height = image.size
    channels = len(image.getbands())
    dtype = np.dtype(np.uint16 if image.mode.startswith("I") else np.uint8)
    require_room(path, (height, width), 6 if channels > 1 else 2)  # Pillow holds any colour in 4 bytes
    pixels = np.empty((height, width, channels), dtype)
    rows = max(1, _STRIP_PIXELS // width)
    for top in range(0, height, rows):
        strip = image.crop((0, top, width, min(top + rows, height)))
        pixels[top : top + rows] = np.asarray(strip).reshape(-1, width, channels)
    return from_channels(path, pixels)


def _palette(image: Any) -> NDArray[np.int32]:
    return packed(np.array(image.getpalette("RGB") or [], np.uint8).reshape(-1, 3))


def _with_png_palette(field: FileField, colours: NDArray[np.int32], transparency: bytes | int | None) -> FileField:
    """The pixels of a fully transparent entry are missing, and have no colour."""
    if transparency is None:
        return with_palette(field, colours)
    clear = [transparency] if isinstance(transparency, int) else [i for i, a in enumerate(transparency) if not a]
    colours[np.isin(np.arange(len(colours)), clear)] = NO_COLOUR
    indices = field.volume.whole()
    is_clear = np.isin(np.arange(256), clear)
    return with_palette(replace(field, values=np.ma.masked_array(indices, is_clear[indices])), colours)


def _with_png_greys(field: FileField, bits: int, transparency: tuple[int, ...] | int | None) -> FileField:
    """Pillow gives 1 bit as 0 and 1, but spreads 2 and 4 bits over 0 to 255."""
    step = 255 // (2**bits - 1) if bits in (2, 4) else 1
    if bits == 1:
        field = with_few_bits(field, bits)
    elif step > 1:
        greys = tuple((GREY_TO_COLOUR * np.arange(256)).tolist())
        field = replace(field, shades=Shades(greys, {number: step * number for number in range(2**bits)}))
    if transparency is None:
        return field
    if isinstance(transparency, int):
        return masked(field, min(transparency, 1) if bits == 1 else step * transparency)
    colour = int(packed(np.array([transparency]))[0])
    return masked(field, colour if field.is_colour else colour / GREY_TO_COLOUR)


def _with_png_chunks(field: FileField, chunks: dict[bytes, bytes], bits: int) -> FileField:
    if b"pCAL" in chunks:
        message = "has a calibration (pCAL) that is not applied; the numbers are read as they are stored"
        field = field.cautioned(message, unless=("labels",))
    significant = min(chunks.get(b"sBIT") or [bits])
    if significant < bits:
        message = (
            f"was scaled up from {significant} bits to {bits} (sBIT), and the scaled numbers are read; "
            "set scale to undo that, or scale = 1 to keep them"
        )
        field = field.cautioned(message, unless=("labels", "scale"))
    if chunks.get(b"sCAL", b"").startswith(_METRE):
        width, height = map(float, chunks[b"sCAL"][1:].split(b"\0")[:2])
        return replace(field, spacing={0: height, 1: width}, length_units={0: "m", 1: "m"})
    return field


def _png_chunks(path: Path) -> dict[bytes, bytes]:
    """Return the wanted chunks, which all come before the pixels."""
    chunks: dict[bytes, bytes] = {}
    with path.open("rb") as file:
        file.seek(_PNG_SIGNATURE_BYTES)
        while True:
            length, kind = struct.unpack(">I4s", file.read(8))
            if kind == b"IDAT":
                return chunks
            following = file.tell() + length + 4  # each chunk ends with a checksum
            if kind in _PNG_CHUNKS:
                chunks[kind] = file.read(length)
            file.seek(following)
