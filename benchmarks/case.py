"""What a case is: a measurement that gives rows of figures, the limits on them, and the tables that show them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.bench import Bench

Row: TypeAlias = dict[str, Any]  # times are in seconds, sizes in bytes, and errors are fractions

ABSURD_ERROR = 0.05  # of an automatic basis, which aims for 2%


@dataclass(frozen=True)
class Table:
    """It shows the rows that can fill its first column.

    Each column has a heading and a template such as "{solve:time}". `cells.py` has the formats.
    """

    columns: Mapping[str, str]
    derive: Callable[[Row], Row] = lambda row: {}  # further figures, which follow from the saved ones
    is_transposed: bool = False


@dataclass(frozen=True)
class Case:
    name: str
    summary: str
    minutes: int  # expected, on two idle cores
    measure: Callable[[Bench], Iterable[Row]]
    tables: tuple[Table, ...] = ()  # none for a race, since the races share theirs
    limits: Mapping[str, float] = field(default_factory=dict)  # the largest sane value of some figures

    def faults(self, rows: list[Row]) -> list[str]:
        """The figures that are missing, or beyond their limits."""
        faults = []
        for key, limit in self.limits.items():
            values = [row[key] for row in rows if key in row]
            if not values:
                faults.append(f"{key} was not measured")
            faults += [f"{key} is {value:.3g}, and may be {limit:g} at most" for value in values if not value <= limit]
        return faults


def relative(values: ArrayLike, reference: ArrayLike) -> float:
    """The relative error in the 2-norm."""
    return float(np.linalg.norm(np.subtract(values, reference)) / np.linalg.norm(reference))
