"""Solids, and small tools, for the tests that hold elastic waves to independent answers."""

import numpy as np
import pytest
from scipy import ndimage

import cem_pipeline as cem

SPACES = ["fine", "basis"]
FINE_IS_QUICK = ["fine", pytest.param("basis", marks=pytest.mark.slow)]
RICKER = cem.Ricker(1.0, 1.1)
TOP = 2.5  # the highest frequency of that wavelet

BROKEN_SHAPE = (36, 48)
BROKEN_STEP = 0.05
ON_THE_ISLAND = {"x": 0.52, "z": 1.33}
BEYOND_THE_CORNER = {"x": 2.03, "z": 0.42}


def system_of(solid, space, cluster, folder, max_frequency=TOP):
    """On the fine grid, or on a basis whose settings are all automatic."""
    if space == "fine":
        return cem.assemble(solid)
    return cem.assemble(cem.build_basis(solid, folder / "basis.zarr", max_frequency=max_frequency, client=cluster))


def uniform(material, grid, **options):
    return cem.Solid(vp=material.vp, vs=material.vs, density=material.density, grid=grid, **options)


def traces_of(result, quantity):
    return result["traces" if quantity == "pressure" else f"traces_{quantity}"].values


def velocities(result):
    """As (shot, component, receiver, time), with x first."""
    return np.stack([result.traces_velocity_x, result.traces_velocity_z], axis=1)


def broken_fields(seed=0):
    """A rough solid with cracks and a hole, a loose island, and a piece that hangs on by one corner."""
    rng = np.random.default_rng(seed)
    is_grain = ndimage.gaussian_filter(rng.standard_normal(BROKEN_SHAPE), 2.0) > 0
    vs = np.where(is_grain, 1.5, 1.0) * rng.uniform(1.0, 1.1, BROKEN_SHAPE)
    density = np.where(is_grain, 2.0, 1.0) * rng.uniform(1.0, 1.2, BROKEN_SHAPE)
    density[8, 5:19] = 0
    density[np.arange(20, 30), np.arange(25, 35)] = 0  # the cells on its two sides touch at their corners
    density[22:32, 5:16] = 0
    density[24:30, 7:14] = 1.5  # the island
    density[4:13, 36:45] = 0
    density[6:12, 38:44] = 1.5  # the piece
    density[12, 44] = 1.5  # which touches this cell of the body
    return {"vp": vs * rng.uniform(1.6, 2.0, BROKEN_SHAPE), "vs": vs, "density": density}


def broken_solid(fields=None, **options):
    grid = cem.Grid(dict(zip("zx", BROKEN_SHAPE, strict=True)), spacing=BROKEN_STEP)
    return cem.Solid(**fields or broken_fields(), grid=grid, **options)
