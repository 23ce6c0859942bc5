"""The receivers of a solid. The state gives the velocity, and its integral the displacement and the pressure.

The pressure is minus the mean of the two normal stresses in the plane. With attenuation, each term adds its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from cem_pipeline.model.firing import one_element
from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.model.positions import Footprint, points_inside
from cem_pipeline.model.receivers import Receivers
from cem_pipeline.model.shot import Shot
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.solid_sources import solid_cell
from cem_pipeline.physics.channels import Channels, integral
from cem_pipeline.physics.elastic.cells import Cells
from cem_pipeline.physics.elastic.losses import lossy_tensor
from cem_pipeline.physics.elastic.solid_footprints import point_force, point_moment, shape_footprint
from cem_pipeline.support.arrays import Floats

_DIGITS = 9  # of a cell, to which the receivers of different shots must agree to share a channel


class Channel(NamedTuple):
    quantity: str
    point: tuple[float, ...]
    term: int | None = None  # of the attenuation, for that part of a pressure


@dataclass(frozen=True)
class SolidChannels(Channels[Channel]):
    losses: Losses | None = None

    def fixed(self, receivers: Receivers) -> list[Footprint]:
        if receivers.transducer:
            return [shape_footprint(one_element(receivers.transducer, i), self.domain) for i in range(len(receivers))]
        points = points_inside("a receiver", receivers.at, self.domain.medium.grid)
        return [self.footprint(Channel(quantity, point)) for quantity in receivers.record or () for point in points]

    def footprint(self, channel: Channel) -> Footprint:
        solid = cast(Solid, self.domain.medium)
        if channel.quantity != "pressure":
            along = np.equal(solid.components, channel.quantity.partition("_")[2])
            return point_force(channel.point, along.astype(float), self.domain)
        own = solid_cell(channel.point, solid) or (0, 0)
        window = tuple(slice(i + low, i + low + 1) for i, (low, _) in zip(own, self.domain.padding, strict=True))
        cell = Cells.of(self.domain.fields(window), solid.grid)
        tensor = cell.tensor
        if self.losses and channel.term is not None:
            tensor = lossy_tensor(cell, self.losses.on(self.domain, window)[channel.term])
        return point_moment(channel.point, -np.einsum("jjia->ia", tensor[0, 0]) / 2, self.domain)

    def _weights(self, point: list[float], quantity: str) -> dict[Channel, float]:
        grid = self.domain.medium.grid
        cells = np.round(np.subtract(point, grid.origin) / grid.spacing, _DIGITS)
        place = tuple((grid.origin + cells * grid.spacing).tolist())
        terms = range(len(self.losses.relaxations)) if self.losses and quantity == "pressure" else ()
        return {Channel(quantity, place, term): 1.0 for term in (None, *terms)}

    def _steady_factor(self, channel: Channel, s: complex) -> complex:
        relaxed = 1.0
        if self.losses and channel.term is not None:
            relaxed = self.losses.relaxations(np.array([s]))[channel.term, 0]
        return 1.0 if channel.quantity.startswith("velocity") else relaxed / s

    def _complete(self, shot: Shot, channels: Sequence[Channel], readings: Floats, times: Floats) -> None:
        integrated = [number for number, channel in enumerate(channels) if not channel.quantity.startswith("velocity")]
        if integrated:
            readings[integrated] = integral(readings[integrated], times)
        for term in range(len(self.losses.relaxations)) if self.losses else ():
            assert self.losses
            own = [number for number, channel in enumerate(channels) if channel.term == term]
            if own:
                readings[own] = self.losses.relaxations.filtered(term, readings[own], times[1])
