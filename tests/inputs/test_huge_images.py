"""A small compressed image that is huge in memory runs within the limit, or is refused before it is unpacked."""

import gzip
import io
import struct
import subprocess
import sys
import zlib

import nibabel
import pytest
import tifffile
from PIL import Image
from reading import medium_of
from support import write_workflow

import cem_pipeline as cem
from cem_pipeline.support import limits

SIDE = 60_000
GRID = {"extent": 1.0, "cells": {"x": 16, "y": 16}}


def png(mode):
    file = io.BytesIO()
    Image.new(mode, (1, 1)).save(file, "png")
    content = file.getvalue()
    header = b"IHDR" + struct.pack(">II", SIDE, SIDE) + content[24:29]
    return content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:]


def bmp():
    file = io.BytesIO()
    Image.new("RGB", (1, 1)).save(file, "bmp")
    return file.getvalue()[:18] + struct.pack("<II", SIDE, SIDE) + file.getvalue()[26:]


def tiff():
    file = io.BytesIO()
    tile = zlib.compress(bytes(4096**2))
    options = {"shape": (SIDE, SIDE), "dtype": "u1", "tile": (4096, 4096), "compression": "zlib"}
    tifffile.imwrite(file, iter([tile] * 15**2), **options)
    return file.getvalue()


def nifti():
    header = nibabel.Nifti1Header()
    header.set_data_shape((2000, 2000, 2000))
    return gzip.compress(header.binaryblock + bytes(100))


HUGE = {
    "bits.png": lambda: png("1"),
    "colour.png": lambda: png("RGBA"),
    "a.bmp": bmp,
    "a.tif": tiff,
    "a.nii.gz": nifti,
    "a.nrrd": lambda: b"NRRD0004\ntype: uchar\ndimension: 2\nsizes: 60000 60000\nencoding: gzip\n\n",
    "a.mha": lambda: (
        b"DimSize = 60000 60000\nCompressedData = True\nElementType = MET_UCHAR\nElementDataFile = LOCAL\n"
    ),
}


@pytest.mark.parametrize("name", HUGE)
def test_a_huge_image_is_refused_by_its_header(tmp_path, monkeypatch, name):
    monkeypatch.setattr(limits, "machine_memory", lambda: 3 * 10**9)
    (tmp_path / name).write_bytes(HUGE[name]())
    with pytest.raises(cem.InputError, match=r"needs about .* of memory"):
        medium_of(tmp_path, {"file": name, "labels": {"0": 1.0}}, GRID, "kappa")


def test_a_stream_is_unpacked_no_further_than_its_header_says(tmp_path):
    header = b"NRRD0004\ntype: uchar\ndimension: 2\nsizes: 4 4\nencoding: gzip\n\n"
    (tmp_path / "a.nrrd").write_bytes(header + gzip.compress(bytes(10**6)) + b"damage that is never reached")
    with pytest.raises(cem.InputError, match="more bytes of voxels"):
        medium_of(tmp_path, {"file": "a.nrrd", "labels": {"0": 1.0}}, GRID, "kappa")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it needs ulimit -v")
@pytest.mark.parametrize(("mode", "slices", "status"), [("1", 1, 0), ("RGB", 1, 2), ("1", 3, 2)])
def test_16000_pixels_square_give_a_plan_or_a_refusal_in_3_gb(tmp_path, mode, slices, status):
    Image.new(mode, (16000, 16000)).save(tmp_path / "0.png", compress_level=1)
    for number in range(1, slices):
        (tmp_path / f"{number}.png").hardlink_to(tmp_path / "0.png")
    grid = GRID if slices == 1 else {"dims": list("zyx"), "extent": 1.0, "cells": dict.fromkeys("zyx", 8)}
    medium = {"kappa": {"file": "0.png" if slices == 1 else "*.png", "labels": {"0": 1.0}}}
    write_workflow(tmp_path / "w.toml", grid=grid, medium=medium, basis={"max_frequency": 1.0}, shots=None, time=None)
    limited = f'ulimit -v 3000000 && exec "{sys.executable}" -m cem_pipeline build w.toml --dry-run'
    run = subprocess.run(["bash", "-c", limited], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == status, run.stderr
    assert ("of memory" in run.stderr) == (status == 2)
