"""Vectors that are zero but for a few unknowns, which they share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cem_pipeline.linalg.thresholded import row_adder
from cem_pipeline.support.arrays import Floats, Ints

_MARKING_SPREAD = 200  # the range of some numbers over their count, up to which marking them beats sorting


class Local(NamedTuple):
    unknowns: Ints  # ascending
    values: Floats  # (unknown, vector)

    @classmethod
    def of(cls, vectors: Floats) -> "Local":
        unknowns = np.flatnonzero(vectors.any(axis=1))
        return cls(unknowns, vectors[unknowns])

    @property
    def typical_norm(self) -> float:
        return float(np.linalg.norm(self.values) / np.sqrt(self.values.shape[1]))

    def times(self, factor: float) -> "Local":
        return Local(self.unknowns, factor * self.values)

    def on(self, unknowns: Ints) -> Floats:
        """The values on ascending unknowns that include ours."""
        if len(unknowns) == len(self.unknowns):
            return self.values
        values = np.zeros((len(unknowns), self.values.shape[1]), self.values.dtype)
        values[np.searchsorted(unknowns, self.unknowns)] = self.values
        return values


def summed(*terms: Local) -> Local:
    """The unknowns of a term may be in any order."""
    unknowns, places = merged([term.unknowns for term in terms])
    total = np.zeros((len(unknowns), terms[0].values.shape[1]), terms[0].values.dtype)
    add = row_adder(total)
    for term, own in zip(terms, places, strict=True):
        add(own, term.values.astype(total.dtype, "C"))
    return Local(unknowns, total)


def merged(sets: Sequence[Ints]) -> tuple[Ints, list[Ints]]:
    """The ascending union, and the places of each set in it."""
    numbers = np.concatenate(sets)
    if numbers.size and np.ptp(numbers) < _MARKING_SPREAD * numbers.size:
        lowest = numbers.min()
        offsets = numbers - lowest
        is_present = np.zeros(offsets.max() + 1, bool)
        is_present[offsets] = True
        present = np.flatnonzero(is_present)
        ranks = np.empty(len(is_present), np.intp)
        ranks[present] = np.arange(len(present))
        union, places = present + lowest, ranks[offsets]
    else:
        union, places = np.unique(numbers, return_inverse=True)
    return union, np.split(places, np.cumsum([len(each) for each in sets[:-1]], dtype=int))
