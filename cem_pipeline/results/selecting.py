"""Choosing one shot of a result."""

import xarray as xr

from cem_pipeline.support.errors import InputError


def chosen_shot(result: xr.Dataset, shot: int) -> xr.Dataset:
    """Select the shot to draw or to export. The default of 0 also stands for the first shot of a selection."""
    if "shot" not in result.dims:
        return result
    result = result.assign_coords(shot=result.shot)  # which numbers them, if the coordinate was dropped
    if shot == 0 and 0 not in result.shot.values:
        return result.isel(shot=0)
    return one_shot(result, shot)


def one_shot(result: xr.Dataset, shot: int) -> xr.Dataset:
    """Select a shot by its number, which it keeps in a selection of shots."""
    numbers = result.shot.values.tolist()
    if shot not in numbers:
        raise InputError(f"there is no shot {shot}; the result has {len(numbers)}, from {numbers[0]} to {numbers[-1]}")
    return result.isel(shot=numbers.index(shot))
