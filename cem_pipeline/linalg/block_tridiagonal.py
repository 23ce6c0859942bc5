"""The LU factor of a banded matrix that may be complex and indefinite, in dense blocks along its diagonal."""

import itertools

import numpy as np

from cem_pipeline.support.arrays import Complexes, Sparse

_NARROWEST = 64


class BlockTridiagonal:
    """The matrix is symmetric. It pivots within each block, which does unless a leading part is nearly singular too."""

    def __init__(self, matrix: Sparse) -> None:
        size = matrix.shape[0]
        edges = [0, min(_NARROWEST, size)]
        while edges[-1] < size:
            reach = int(matrix[edges[-2] : edges[-1]].indices.max()) + 1
            edges.append(min(max(reach, edges[-1] + _NARROWEST), size))
        self._blocks = list(itertools.starmap(slice, itertools.pairwise(edges)))
        self._couplings = [matrix[earlier, later] for earlier, later in itertools.pairwise(self._blocks)]
        self._inverses: list[Complexes] = []
        for number, block in enumerate(self._blocks):
            pivot = matrix[block, block].toarray()
            if number:
                coupling = self._couplings[number - 1].toarray()
                pivot -= coupling.T @ (self._inverses[-1] @ coupling)
            self._inverses.append(np.linalg.inv(pivot))

    def solve(self, loads: Complexes) -> Complexes:
        parts = [self._inverses[0] @ loads[self._blocks[0]]]
        for block, inverse, coupling in zip(self._blocks[1:], self._inverses[1:], self._couplings, strict=True):
            parts.append(inverse @ (loads[block] - coupling.T @ parts[-1]))
        for number in reversed(range(len(self._couplings))):
            parts[number] = parts[number] - self._inverses[number] @ (self._couplings[number] @ parts[number + 1])
        return np.concatenate(parts)
