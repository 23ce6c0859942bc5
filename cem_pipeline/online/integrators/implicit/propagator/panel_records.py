"""Panels as the lists of arrays that a cache keeps."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.linalg.local_matrix import Panel
from cem_pipeline.online.integrators.implicit.memory_filters import Filters, MemoryPanel

Record: TypeAlias = Sequence[NDArray[Any]]  # a vector may come back as one column
_MEMORY_ARRAYS = 2 + len(Filters._fields)


class RecordCache(Protocol):
    """Named entries, each a few records. One that is damaged counts as missing."""

    def save_records(self, name: str, records: Mapping[str, Record]) -> None: ...

    def load_record(self, name: str, key: str) -> Record | None: ...


class Rows(NamedTuple):
    """The panels of some groups. A group that has only zeros may have none."""

    panels: dict[int, Panel]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for panel in self.panels.values() for array in panel)

    def record(self) -> Record:
        return [np.array(list(self.panels), np.int64), *(array for panel in self.panels.values() for array in panel)]

    @classmethod
    def of(cls, record: Record) -> "Rows":
        triples = zip(record[0].ravel().tolist(), record[1::3], record[2::3], record[3::3], strict=True)
        return cls({group: Panel(columns.ravel(), values, tails.ravel()) for group, columns, values, tails in triples})


def memories_record(panels: Iterable[MemoryPanel]) -> Record:
    record = []
    for unknowns, rows, filters in panels:
        record += [unknowns.astype(np.int64), rows, filters.mix, filters.signs, filters.weights, filters.gain]
        record += [filters.feeds[..., 0], filters.decays[..., 0]]
    return record


def memories_of(record: Record) -> list[MemoryPanel]:
    panels = []
    for first in range(0, len(record), _MEMORY_ARRAYS):
        unknowns, rows, mix, signs, weights, gain, feeds, decays = record[first : first + _MEMORY_ARRAYS]
        filters = Filters(mix, signs, feeds[..., None], decays[..., None], weights, gain)
        panels.append(MemoryPanel(unknowns.ravel(), rows, filters))
    return panels
