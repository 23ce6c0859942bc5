"""Refusing what is far too large from its counts alone, before minutes go into making its cells or listing its shots.

These needs are floors. Planning judges whatever passes here.
"""

import math
from collections.abc import Collection

from cem_pipeline.model.grid import Grid
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.plans.leapfrog_plans import FACE_BYTES
from cem_pipeline.online.plans.plan import CELL_BYTES
from cem_pipeline.online.plans.workload import STATE_COPIES
from cem_pipeline.online.survey.simulation import Simulation
from cem_pipeline.results.files import draft_location
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.support.limits import require_disk, require_memory
from cem_pipeline.support.location import Location


def admit_cells(cells: Collection[int], scheme: str, pool: Pool) -> None:
    """Only the fine scheme is sure to hold every cell."""
    if scheme != "fine":
        return
    cell_bytes = CELL_BYTES
    advice = "use fewer cells"
    if pool.is_embedded:  # so this machine steps them, with leapfrog at the least
        cell_bytes += 8 * STATE_COPIES + FACE_BYTES * len(cells)
        advice += ", or a basis"
    what = f"solving on {' × '.join(map(str, cells))} cells with the fine scheme"
    require_memory(what, math.prod(cells) * cell_bytes, advice=advice)


def admit_shots(grid: Grid, location: Location | None, count: int, survey: Survey) -> None:
    """`survey` has one of the `count` shots."""
    one_shot = Simulation(grid, survey)
    if location is None:
        need = count * one_shot.bytes_in_memory(dimension=0)
        require_memory(f"the result of {count:,} shots", need, advice="give a path to stream it to")
    elif location.is_vacant() and draft_location(location).is_vacant():  # else it may be done, or nearly
        require_disk(f"the result of {count:,} shots at {location}", count * one_shot.nbytes, location.free_space())
