"""Points in a solid that move nothing or hear nothing, and cracks that do not open."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from cem_pipeline.model.accuracy.spectrum import spread
from cem_pipeline.model.positions import describe_point
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.solid_sources import mean_gap, solid_cell
from cem_pipeline.model.transducers import Transducer
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.limits import format_count

_ON_IT = 1e-6  # in cells
_CRACK_PIECES = 4  # so many voids in a row are taken for a crack, and not for pores that happen to touch
_MOST_POINTS = 10**4
_MOST_ELEMENTS = 128
_GAP_OF_AN_ELEMENT = 0.55  # in cells
_GAP_OF_AN_ARRAY = 0.3


def check_points_in(solid: Solid, points: Floats, receivers: Floats) -> Iterator[str | None]:
    """`points` are all those of forces and receivers. Both are given as (point, axis)."""
    yield _in_a_void(solid, receivers[:: len(receivers) // _MOST_POINTS + 1])
    yield _on_a_clamped_boundary(solid, points)


def _in_a_void(solid: Solid, receivers: Floats) -> str | None:
    silent = [point for point in receivers.tolist() if solid_cell(point, solid) is None]
    if not silent:
        return None
    others = f", as do {len(silent) - 1} more" * (len(silent) > 1)
    return (
        f"the receiver at {describe_point(silent[0], solid.grid)} lies in a void{others}, and such traces are zero. "
        "Move it into the solid, or onto its surface"
    )


def _on_a_clamped_boundary(solid: Solid, points: Floats) -> str | None:
    grid = solid.grid
    for axis, step, coordinates in zip(grid.dims, grid.spacing, points.T, strict=True):
        for end, boundary in zip(("min", "max"), grid.faces(axis)[[0, -1]], strict=True):
            if solid.boundary[f"{axis}_{end}"] == "rigid" and (np.abs(coordinates - boundary) < _ON_IT * step).any():
                return (
                    f"a point force or a receiver lies on the rigid boundary at {axis} = {boundary:.10g}, which does "
                    "not move, so its traces of the motion are zero. Move it into the solid"
                )
    return None


def above_the_surface(transducer: Transducer, solid: Solid) -> str | None:
    """The steps of a slanted surface leave gaps too, but only of half a cell, and only under a part of an array."""
    gaps = {element: mean_gap(transducer, element, solid) for element in spread(len(transducer), _MOST_ELEMENTS)}
    element = max(gaps, key=gaps.__getitem__)
    if gaps[element] <= _GAP_OF_AN_ELEMENT and np.mean(list(gaps.values())) <= _GAP_OF_AN_ARRAY:
        return None
    place = describe_point([transducer.positions[axis][element] for axis in solid.grid.dims], solid.grid)
    return (
        f"element {element} of the transducer, at {place}, lies above the solid, with a mean gap of "
        f"{gaps[element]:.1f} cells. The solid's motion is extrapolated across that gap, which can put the traces "
        "tens of percent off. Move the transducer onto the surface, or draw a slanted surface in smaller pixels"
    )


def closed_crack(solid: Solid) -> str | None:
    """A line of single voids that runs at a slant is a row of holes, and not an open crack."""
    is_void = solid.fields["density"] == 0
    chains, _ = ndimage.label(is_void, np.ones((3, 3)))
    pieces, count = ndimage.label(is_void)
    chain_of_piece = np.zeros(count + 1, int)
    chain_of_piece[pieces] = chains
    lengths = np.bincount(chain_of_piece)
    if lengths.max() < _CRACK_PIECES:
        return None
    cells = np.argwhere(chains == lengths.argmax())
    place = describe_point(solid.grid.origin + (cells[len(cells) // 2] + 0.5) * solid.grid.spacing, solid.grid)
    return (
        f"{lengths.max():,} voids around {place} share only their corners, where the solid stays pinned together. "
        "If they are a crack, it scatters far too little; draw it at least two cells wide"
    )


def hinges(solid: Solid) -> str | None:
    is_solid = solid.fields["density"] > 0
    is_falling = (is_solid[:-1, :-1] == is_solid[1:, 1:]) & (is_solid[:-1, 1:] == is_solid[1:, :-1])
    corners = np.argwhere(is_falling & (is_solid[:-1, :-1] != is_solid[:-1, 1:]))
    if not len(corners):
        return None
    place = describe_point(solid.grid.origin + (corners[0] + 1) * solid.grid.spacing, solid.grid)
    return (
        f"Cells of the solid touch only at a corner in {format_count(len(corners), 'place')}, as at "
        f"{place}, and are pinned together there. A crack opens only where its voids share whole sides"
    )
