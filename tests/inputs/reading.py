"""A small velocity model, and the medium that a workflow makes of a file."""

import numpy as np
import xarray as xr
from support import write_workflow

import cem_pipeline as cem

VELOCITY = np.random.default_rng(0).integers(6000, 18000, (5, 7)) / 4  # (z, x); exact in every format
GRID = {"dims": ["z", "x"], "spacing": {"z": 10.0, "x": 20.0}}


def medium_of(folder, field, grid=GRID, name="velocity", **tables):
    return cem.load_workflow(write_workflow(folder / "w.toml", grid=grid, medium={name: field}, **tables)).medium


def labelled(units="m", **changes):
    scale = 1e-3 if units == "km" else 1.0
    coordinates = {"Z": scale * (5 + 10.0 * np.arange(5)), "X": scale * (1010 + 20.0 * np.arange(7))} | changes
    return xr.Dataset({"vp": (("X", "Z"), VELOCITY.T)}, {k: (k, v, {"units": units}) for k, v in coordinates.items()})
