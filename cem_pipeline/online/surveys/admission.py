"""Refusing what is far too large from its counts alone, before minutes go into making its cells or listing its shots.

These needs are floors. Planning judges whatever passes here.
"""

import math
from collections.abc import Collection

from cem_pipeline.model.grid import Grid
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.surveys.surveying import result_bytes
from cem_pipeline.results.files import draft_location
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.support.limits import require_disk, require_memory
from cem_pipeline.support.location import Location


def admit_cells(cells: Collection[int], scheme: str, pool: Pool) -> None:
    """The bytes for each cell are the least that `costs` gives any integrator."""
    steps_here = scheme == "fine" and pool.is_embedded
    require_memory(
        f"solving on {' × '.join(map(str, cells))} cells with the {scheme} scheme",
        math.prod(cells) * (196 + 150 * len(cells) if steps_here else 100),
        advice="use fewer cells" + ", or a basis" * steps_here,
    )


def admit_shots(grid: Grid, location: Location | None, count: int, survey: Survey) -> None:
    """`survey` has one of the `count` shots."""
    recording = survey.recording
    if location is None:
        need = 16 * count * recording.trace_count * len(recording.trace_times)
        require_memory(f"the result of {count:,} shots", need, advice="give a path to stream it to")
    elif location.is_vacant() and draft_location(location).is_vacant():  # else it may be done, or nearly
        need = count * result_bytes(grid.shape, survey)
        require_disk(f"the result of {count:,} shots at {location}", need, location.free_space())
