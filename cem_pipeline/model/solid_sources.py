"""Forces and moment tensors, and where they can act in a solid."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from cem_pipeline.model.firing import Firing
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.positions import describe_point
from cem_pipeline.model.shapes import Point, Shape
from cem_pipeline.model.shot import Shot
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.transducers import Transducer
from cem_pipeline.support.arrays import Floats, Index, Ints, Mask
from cem_pipeline.support.errors import InputError, unknown_name

_ON_A_FACE = 1e-6  # in cells
_NEAREST_POINT = 1 / 8  # in cells. A face has a point this near to its centre
_REACHES = np.array([_ON_A_FACE, -_ON_A_FACE, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5])  # in cells
_GAPS = np.append(_REACHES[:2], np.linspace(0, _REACHES[-1], 61)[1:])  # the same, in steps that measure a gap
_LEAST_SHARE = 1e-6  # of a source on the solid, below which only a Gaussian's tail reaches it


def check_shot_in(medium: Medium, shot: Shot) -> None:
    """Refuse a shot of one position that does not suit the kind of medium."""
    if not isinstance(medium, Solid):
        if any(shape.force or shape.moment for shape in shot.shape):
            raise InputError("force and moment act in solids, and this medium is a fluid; a solid has vs or stiffness")
        return
    if shot.initial_pressure is not None:
        raise InputError("a solid cannot start from initial_pressure; give initial_velocity, or a source with a moment")
    for shape in shot.shape:
        if isinstance(shape, Firing):  # whose transducer is checked once
            continue
        strengths(shape, medium)
        centre = shape._centre(medium.grid)
        if isinstance(shape, Point) and centre and solid_cell(centre, medium) is None:
            place = describe_point(centre, medium.grid)
            raise InputError(f"the source at {place} lies in a void; move it into the solid, or onto its surface")
        if not isinstance(shape, Point) and _misses_solid(shape, medium):
            raise InputError(f"the source {shape!r} lies wholly in a void; move it into the solid")


def require_contact(transducer: Transducer, solid: Solid) -> None:
    for element in np.flatnonzero(~_surely_touch(transducer, solid)).tolist():
        if not len(contact(transducer, element, solid)[0]):
            place = describe_point([transducer.positions[axis][element] for axis in solid.grid.dims], solid.grid)
            raise InputError(f"element {element} of the transducer, at {place}, does not touch the solid")


def mean_gap(transducer: Transducer, element: int, solid: Solid) -> float:
    """How far an element's face lies from the solid along `facing`, in cells. No point counts beyond the reach."""
    grid = solid.grid
    points, shares = transducer._face(element, grid)
    _, is_solid = _reached(transducer, (points - grid.origin) / grid.spacing, solid, _GAPS)
    gaps = np.where(is_solid.any(axis=0), _GAPS[is_solid.argmax(axis=0)], _GAPS[-1])
    return float(np.average(gaps, weights=shares))


def _surely_touch(transducer: Transducer, solid: Solid) -> Mask:
    """Which elements have solid all around their centres, within reach. It spares `contact` for nearly all."""
    grid = solid.grid
    centres = (np.transpose([transducer.positions[axis] for axis in grid.dims]) - grid.origin) / grid.spacing
    corners = centres + _NEAREST_POINT * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])[:, None]
    _, is_solid = _reached(transducer, corners.reshape(-1, 2), solid)
    return np.asarray(is_solid.reshape(len(_REACHES), *corners.shape[:2]).all(axis=1).any(axis=0))


def _reached(transducer: Transducer, places: Floats, solid: Solid, reaches: Floats = _REACHES) -> tuple[Ints, Mask]:
    """The cells at each reach from some places, as (reach, place, axis), and which of them are solid."""
    grid = solid.grid
    facing = np.array([transducer.facing[axis] for axis in grid.dims]) / grid.spacing
    tried = places + reaches[:, None, None] * facing / np.abs(facing).max()
    cells = tried.clip(0, np.subtract(grid.shape, 1)).astype(int)
    return cells, solid.fields["density"][cells[..., 0], cells[..., 1]] > 0


def contact(transducer: Transducer, element: int, solid: Solid) -> tuple[Floats, Floats, Ints]:
    """The points of an element's face that touch the solid, in cells; the share of each; and the cell that it moves.

    A slanted surface is a staircase of cells, so a point in a void reaches a little along `facing`.
    """
    grid = solid.grid
    points, shares = transducer._face(element, grid)
    places = (points - grid.origin) / grid.spacing
    cells, is_solid = _reached(transducer, places, solid)
    touching = np.flatnonzero(is_solid.any(axis=0))
    return (
        places[touching],
        shares[touching] / (shares[touching].sum() or 1.0),
        cells[is_solid.argmax(axis=0)[touching], touching],
    )


def _misses_solid(shape: Shape, solid: Solid) -> bool:
    footprint = shape._footprint(solid)
    amounts = np.abs(footprint.values)
    return bool(amounts[solid.fields["density"][footprint.window] > 0].sum() < _LEAST_SHARE * amounts.sum())


def strengths(shape: Shape, solid: Solid) -> tuple[Floats, Floats]:
    """A shape's force by component, and its moment as (axis, component)."""
    components = solid.components
    force = np.zeros(len(components))
    moment = np.zeros((2, len(components)))
    if not (shape.force or shape.moment):
        if solid.waves != "sh":
            raise InputError(
                f"a source in a solid needs a force, such as {{ {components[0]} = 1.0 }}, or a moment, such as "
                f"{{ {' = 1.0, '.join(2 * axis for axis in components)} = 1.0 }} for an explosion"
            )
        force[0] = 1.0
    for name, value in (shape.force or {}).items():
        if name not in components:
            raise InputError(f"force: {unknown_name('component', name, components)}")
        force[components.index(name)] = value
    entries: dict[str, list[Index]] = {}
    for (i, axis), (j, component) in itertools.product(enumerate(solid.grid.dims), enumerate(components)):
        for name in {axis + component, component + axis}:
            entries.setdefault(name, []).append((i, j))
    given: dict[Index, float] = {}
    for name, value in (shape.moment or {}).items():
        if name not in entries:
            raise InputError(f"moment: {unknown_name('entry', name, sorted(entries))}")
        for place in entries[name]:
            if given.setdefault(place, value) != value:
                raise InputError(f"a moment tensor is symmetric, so give {name} and its mirror image only once")
            moment[place] = value
    return force, moment


def place_in_cells(point: Sequence[float], medium: Medium) -> list[float]:
    """A point's distance from the grid's lowest corner, along each axis."""
    grid = medium.grid
    axes = zip(point, grid.origin, grid.spacing, grid.shape, strict=True)
    return [min(max((value - low) / step, 0.0), cells) for value, low, step, cells in axes]


def solid_cell(point: Sequence[float], solid: Solid) -> Index | None:
    """A cell of the solid that holds a point, or has it on its surface. There is none in a void."""
    nearby = [
        [min(max(math.floor(place + shift), 0), cells - 1) for shift in (_ON_A_FACE, -_ON_A_FACE)]
        for place, cells in zip(place_in_cells(point, solid), solid.grid.shape, strict=True)
    ]
    density = solid.fields["density"]
    return next((cell for cell in itertools.product(*nearby) if density[cell]), None)
