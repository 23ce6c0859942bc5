"""Tiny scans that are treated as large, and their files."""

from contextlib import contextmanager

import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

from cem_pipeline.model import block_reader, volume

DIMS = ("z", "y", "x")
GRID = {"dims": list(DIMS), "extent": {"z": 90.0, "y": 100.0, "x": 110.0}}
LABELS = np.random.default_rng(0).integers(3, size=(9, 10, 11), dtype=np.uint8)
VELOCITY = np.random.default_rng(1).uniform(1500, 4500, LABELS.shape).astype(np.float32)
VALUES = {"0": 1500.0, "1": 3200.0, "2": 4500.0}


@contextmanager
def all_is_large(block_cells=24, kept_bytes=0):
    """Tiny media stay in their files, and span many slabs and blocks of which few are kept."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(volume, "MOST_HELD", 200)
        patch.setattr(volume, "_SLAB_CELLS", 10 * block_cells)
        patch.setattr(volume, "_NEARBY", 4)
        patch.setattr(block_reader, "_BLOCK_CELLS", block_cells)
        patch.setattr(block_reader, "_KEPT_BYTES", kept_bytes)
        patch.setattr(block_reader, "_KEPT_BLOCKS", 0)
        yield


def write(path, values):
    """Returns what a field's table calls the file."""
    dataset = xr.Dataset({"field": (DIMS, values)})
    match path.name:
        case "a.zarr":
            zarr.create_array(path, data=values, chunks=(4, 3, 5), overwrite=True)
        case "a.nc":
            dataset.to_netcdf(path, engine="h5netcdf", encoding={"field": {"chunksizes": (2, 5, 4), "zlib": True}})
        case "classic.nc":
            dataset.to_netcdf(path, engine="scipy")
        case "a.h5":
            with h5py.File(path, "w") as file:
                file["field"] = values
        case "a.npy":
            np.save(path, values)
        case "fortran.npy":
            np.save(path, np.asfortranarray(values))
        case "a.tif":
            tifffile.imwrite(path, values, photometric="minisblack", compression="zlib")
        case "slice*.tif":
            for number, image in enumerate(values):
                tifffile.imwrite(path.with_name(f"slice{number}.tif"), image)
    return path.name
