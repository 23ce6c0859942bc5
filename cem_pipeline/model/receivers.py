"""Receivers: where they lie for each shot, and what they record."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.positions import Positions, describe, points_inside, positions
from cem_pipeline.model.shot import Shot, source_position
from cem_pipeline.support.arrays import Floats, Mask
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.fingerprint import fingerprinted


@fingerprinted("Receivers", at="at", follow="follow", record="record")
@dataclass(init=False, repr=False)
class Receivers:
    """Points that record. Each coordinate in `at` is a number or a list.

    With `follow`, `at` is relative to each shot's position, and a receiver that leaves the domain reads NaN.
    `record` lists "pressure", which is the default, and velocities such as "velocity_x".
    """

    at: Positions
    follow: bool | None  # None for the default, like the next
    record: tuple[str, ...] | None

    def __init__(
        self, at: Mapping[str, ArrayLike], *, follow: bool = False, record: str | Sequence[str] = "pressure"
    ) -> None:
        self.at = positions("the receivers' position", at)
        self.follow = bool(follow) or None
        names = tuple(dict.fromkeys([record] if isinstance(record, str) else record or ()))
        if not names:
            raise InputError('record must list at least one of "pressure" and the velocities')
        self.record = None if names == ("pressure",) else names

    def __len__(self) -> int:
        return len(next(iter(self.at.values())))

    def __repr__(self) -> str:
        where = "from each shot" if self.follow else "at"
        return f"<{len(self)} Receivers of {', '.join(self.record or ['pressure'])} {where} {describe(self.at)}>"


def check_receivers(receivers: Receivers, grid: Grid) -> None:
    for name in receivers.record or ():
        checks.one_of("quantity to record", name, ["pressure", *(f"velocity_{axis}" for axis in grid.dims)])
    if receivers.follow:
        checks.by_axis("the position of a receiver", receivers.at, grid.dims)
    else:
        points_inside("a receiver", receivers.at, grid)


def receiver_points(receivers: Receivers, shot: Shot, grid: Grid) -> tuple[Floats, Mask]:
    """Their positions for one shot as (receiver, axis), and which of them are in the domain."""
    points = np.transpose([receivers.at[axis] for axis in grid.dims])
    if receivers.follow:
        points = points + source_position(shot, grid)
    shares = (points - grid.origin) / grid.extent
    return points, np.asarray(((shares >= -1e-9) & (shares <= 1 + 1e-9)).all(axis=1))
