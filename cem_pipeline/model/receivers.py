"""Receivers: where they lie for each shot, and what they record."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.positions import BOUNDARY_TOLERANCE, Positions, describe, points_inside, positions
from cem_pipeline.model.shot import Shot, source_position
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.solid_sources import require_contact
from cem_pipeline.model.transducers import Transducer
from cem_pipeline.support.arrays import Floats, Mask
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.fingerprint import fingerprinted


class _Unstated(str):
    """The default of `record`, which a solid tells from the same word if that is given."""


_DEFAULT = _Unstated("pressure")


@fingerprinted("Receivers", at="at", follow="follow", record="record", transducer="transducer")
@dataclass(init=False, repr=False)
class Receivers:
    """The points at which traces are recorded.

    Parameters
    ----------
    at : mapping of str to float or array_like, or Transducer
        The coordinates along each of the grid's axes, by axis name, in the grid's unit of length. Each is a list of
        shape (receivers,), or one number that all receivers share. The elements of a transducer are read into
        `traces`, and take neither `follow` nor `record`.
    follow : bool, default False
        Whether `at` is relative to each shot's position, as for a towed streamer. A receiver that leaves the domain
        then reads NaN. Receivers that do not follow must all lie in the domain.
    record : str or sequence of str, default "pressure"
        What to record: "pressure", and components of the particle velocity such as "velocity_x". The result holds the
        pressure as `traces`, and a component under a name such as `traces_velocity_x`. A solid also has
        "displacement_x" and so on, and by default records each component of its velocity.

    Raises
    ------
    InputError
        If a coordinate is not finite, the lists differ in length, or `record` is empty.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> cem.Receivers({"x": [100.0, 200.0, 300.0], "z": 10.0})
    <3 Receivers of pressure at x = 100 to 300, z = 10>
    >>> cem.Receivers({"x": [50.0, 75.0], "z": 0.0}, follow=True, record=["pressure", "velocity_z"])
    <2 Receivers of pressure, velocity_z from each shot x = 50 to 75, z = 0>
    """

    at: Positions
    # These two hold None for their defaults, which leaves them out of the fingerprint.
    follow: bool | None
    record: tuple[str, ...] | None
    transducer: Transducer | None

    def __init__(
        self, at: Mapping[str, ArrayLike] | Transducer, *, follow: bool = False, record: str | Sequence[str] = _DEFAULT
    ) -> None:
        self.transducer = at if isinstance(at, Transducer) else None
        if isinstance(at, Transducer) and (follow or not isinstance(record, _Unstated)):
            raise InputError(
                "a transducer stays in place and reads one quantity, so it takes neither follow nor record"
            )
        self.at = at.positions if isinstance(at, Transducer) else positions("the receivers' position", at)
        self.follow = True if follow else None
        listed = [record] if isinstance(record, str) else record
        names = tuple(dict.fromkeys(listed or ()))  # in order, without repeats
        if not names:
            raise InputError('record must list at least one of "pressure" and the velocities')
        self.record = None if names == ("pressure",) else names
        self._is_stated = not isinstance(record, _Unstated)

    def __len__(self) -> int:
        return len(next(iter(self.at.values())))

    def __repr__(self) -> str:
        if self.transducer:
            return f"<Receivers: {self.transducer!r}>"
        where = "from each shot" if self.follow else "at"
        quantities = ", ".join(self.record or ["pressure"])
        return f"<{len(self)} Receivers of {quantities} {where} {describe(self.at)}>"


def receivers_in(medium: Medium, receivers: Receivers) -> Receivers:
    """Check receivers against a medium. Points in a solid always list what they record."""
    grid = medium.grid
    if receivers.transducer:
        receivers.transducer._check(grid)
        if isinstance(medium, Solid):
            require_contact(receivers.transducer, medium)
        return receivers
    quantities = ["pressure", *(f"velocity_{axis}" for axis in grid.dims)]
    if isinstance(medium, Solid):
        velocities = [f"velocity_{axis}" for axis in sorted(medium.components)]
        displacements = [f"displacement_{axis}" for axis in sorted(medium.components)]
        quantities = [*velocities, *displacements, *["pressure"] * (medium.waves != "sh")]
        receivers = copy.copy(receivers)
        receivers.record = receivers.record or (("pressure",) if receivers._is_stated else tuple(velocities))
    for name in receivers.record or ():
        checks.one_of("quantity to record", name, quantities)
    if receivers.follow:
        checks.by_axis("the position of a receiver", receivers.at, grid.dims)
    else:
        points_inside("a receiver", receivers.at, grid)
    return receivers


def receiver_points(receivers: Receivers, shot: Shot, grid: Grid) -> tuple[Floats, Mask]:
    """Return the receivers' positions for one shot as (receiver, axis), and which of them are in the domain."""
    points = np.transpose([receivers.at[axis] for axis in grid.dims])
    if receivers.follow:
        points = points + source_position(shot, grid)
    shares = (points - grid.origin) / grid.extent
    within_axis = (shares >= -BOUNDARY_TOLERANCE) & (shares <= 1 + BOUNDARY_TOLERANCE)
    return points, np.asarray(within_axis.all(axis=1))
