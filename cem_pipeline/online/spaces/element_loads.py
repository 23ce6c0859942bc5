"""Cutting sources into their parts on each element, so that a compact source touches only the elements under it."""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.model.positions import Footprint
from cem_pipeline.support.arrays import Floats, Index, Ints, Window


def loads_by_element(
    coarse: CoarseGrid, sources: Sequence[Sequence[Footprint]]
) -> Iterator[tuple[Index, Ints, Floats]]:
    """For each element that is touched: which sources touch it, and their loads as (source, cell)."""
    parts: dict[Index, list[tuple[int, Window, Floats]]] = defaultdict(list)
    for number, footprints in enumerate(sources):
        for footprint in footprints:
            for cuts in itertools.product(*map(_cuts, coarse.value_edges, footprint.window)):
                element, in_element, in_footprint = zip(*cuts, strict=True)
                parts[element].append((number, in_element, footprint.values[in_footprint]))
    for element, pieces in parts.items():
        numbers = dict.fromkeys(number for number, _, _ in pieces)
        rows = {number: row for row, number in enumerate(numbers)}
        loads = np.zeros((len(rows), *coarse.value_shape(element)))
        for number, window, values in pieces:
            loads[rows[number]][window] += values
        yield element, np.array(list(rows)), loads.reshape(len(rows), -1)


def add_columns(total: Floats, rows: Ints, columns: Ints, values: Floats) -> None:
    """Add to the ascending `columns` run by run, because indexing single entries is several times slower."""
    breaks = [0, *(np.flatnonzero(np.diff(columns) > 1) + 1), len(columns)]
    for first, stop in itertools.pairwise(breaks):
        total[rows, columns[first] : columns[stop - 1] + 1] += values[:, first:stop]


def _cuts(edges: list[int], cells: slice) -> list[tuple[int, slice, slice]]:
    """Along one axis: each element that `cells` overlap, and the overlap within it and within `cells`."""
    cuts = []
    for i in range(bisect.bisect_right(edges, cells.start) - 1, bisect.bisect_left(edges, cells.stop)):
        low = max(edges[i], cells.start)
        high = min(edges[i + 1], cells.stop)
        cuts.append((i, slice(low - edges[i], high - edges[i]), slice(low - cells.start, high - cells.start)))
    return cuts
