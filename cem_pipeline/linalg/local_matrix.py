"""A sparse matrix that is too large to hold, and whose rows are read only where a product needs them.

Its rows are in groups, each of which is one dense panel over the columns that matter to it.
What is left out of a row or a product is bounded by a `tolerance`, as the 2-norm for a typical row or vector.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cem_pipeline.linalg.local_vectors import Local, merged, summed
from cem_pipeline.linalg.thresholded import row_adder
from cem_pipeline.support.arrays import Floats, Ints

_MOST_ITERATIONS = 150
_LEAST_GAIN = 0.5  # of the residual, is the most that a refinement may leave
_SKIPPED_SHARE = 0.1  # of the tolerance, may be left out of each iteration's product


class Panel(NamedTuple):
    """The largest columns come first, so that a product can stop early."""

    columns: Ints
    values: Floats  # (row, column)
    tails: Floats  # for each column, the typical norm of a row from there on

    @classmethod
    def of(cls, rows: Local, tolerance: float) -> "Panel":
        """Each of the local vectors becomes a row."""
        squares = np.einsum("cr,cr->c", rows.values, rows.values) / rows.values.shape[1]
        order = np.argsort(-squares, kind="stable")
        tails = np.sqrt(np.cumsum(squares[order[::-1]], dtype=float)[::-1])
        kept = order[: np.count_nonzero(tails > tolerance)]
        return cls(rows.unknowns[kept], np.ascontiguousarray(rows.values[kept].T), tails[: len(kept)])

    def rows(self) -> Local:
        order = np.argsort(self.columns)
        return Local(self.columns[order], self.values.T[order])


class LocalMatrix:
    """`edges` bound the groups of rows, and `panel` gives that of a group."""

    def __init__(self, edges: Ints, panel: Callable[[int], Panel]) -> None:
        self._edges = edges
        self.panel = panel

    def transposed_times(self, vectors: Local, tolerance: float) -> Local:
        """Aᵀ v. If v holds rows of B, those are rows of B A. The result includes the unknowns of v."""
        groups = list(self._groups(vectors.unknowns))
        width = vectors.values.shape[1]
        share = tolerance / np.sqrt(max(len(groups), 1))
        products = []
        for group, some, rows in groups:
            panel = self.panel(group)
            part = vectors.values[some]
            size = np.linalg.norm(part) / np.sqrt(width)
            count = np.count_nonzero(panel.tails * size > share)
            if count:
                products.append((panel.columns[:count], panel.values[:, :count], rows, part))
        unknowns, places = merged([*(columns for columns, *_ in products), vectors.unknowns])
        total = np.zeros((len(unknowns), width), vectors.values.dtype)
        add = row_adder(total)
        for (_, block, rows, part), own in zip(products, places, strict=False):
            add(own, (block if len(rows) == len(block) else block[rows]).T @ part)
        return Local(unknowns, total)

    def by_row(self, of_panel: Callable[[int], Floats], unknowns: Ints) -> Floats:
        """Some entries of a vector, of which `of_panel` gives those of a group."""
        return np.concatenate([of_panel(group)[rows] for group, _, rows in self._groups(unknowns)])

    def solve(self, loads: Local, diagonal: Callable[[int], Floats], tolerance: float) -> Local:
        """A⁻¹ times the loads by conjugate gradients, on unknowns that spread only as far as the solution does.

        A is symmetric and positive definite, and `diagonal` gives that of a group.
        Raises LinAlgError if they do not converge.
        """
        unknowns = loads.unknowns
        residual = loads.values.copy()
        solution = np.zeros_like(residual)
        direction = np.zeros_like(residual)
        scales = self.by_row(diagonal, unknowns)[:, None]
        last_energy = np.ones(residual.shape[1], residual.dtype)
        for _ in range(_MOST_ITERATIONS):
            scaled = residual / scales
            energy = _dots(residual, scaled)
            if energy.mean() <= tolerance**2:
                return Local(unknowns, solution)
            direction *= _ratios(energy, last_energy)
            direction += scaled
            last_energy = energy
            wider, image = self.transposed_times(Local(unknowns, direction), _SKIPPED_SHARE * tolerance)
            if len(wider) > len(unknowns):
                residual, solution, direction = (Local(unknowns, v).on(wider) for v in (residual, solution, direction))
                unknowns = wider
                scales = self.by_row(diagonal, unknowns)[:, None]
            lengths = _ratios(energy, _dots(direction, image))
            solution += lengths * direction
            image *= lengths
            residual -= image
        raise np.linalg.LinAlgError("conjugate gradients do not converge")

    def refine(self, loads: Local, inverse: "LocalMatrix", accuracy: float, tolerance: float) -> Local | None:
        """A⁻¹ times the loads by iterative refinement, with an `inverse` whose rows err by `accuracy`.

        It is None if that inverse is too rough.
        """
        skipped = _SKIPPED_SHARE * tolerance
        residual = loads
        corrections = [loads.times(0)]
        last_size = np.inf
        while (size := residual.typical_norm) > tolerance:
            if size > _LEAST_GAIN * last_size:
                return None
            last_size = size
            corrections.append(inverse.transposed_times(residual, max(skipped, accuracy * size)))
            residual = summed(residual, self.transposed_times(corrections[-1], skipped).times(-1))
        return summed(*corrections)

    def _groups(self, unknowns: Ints) -> Iterator[tuple[int, slice, Ints]]:
        """Each group that has some of the ascending unknowns, their range in that list, and their rows in it."""
        groups, firsts = np.unique(np.searchsorted(self._edges, unknowns, "right") - 1, return_index=True)
        stops = [*firsts[1:], len(unknowns)]
        for group, first, stop in zip(groups.tolist(), firsts, stops, strict=False):
            yield group, slice(first, stop), unknowns[first:stop] - self._edges[group]


def _dots(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("uv,uv->v", first, second))


def _ratios(above: Floats, below: Floats) -> Floats:
    """A vector that is solved exactly has zeros in both."""
    return np.asarray(np.divide(above, below, out=np.zeros_like(above), where=below > 0))
