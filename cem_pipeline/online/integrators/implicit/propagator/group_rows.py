"""One group's rows of each of a propagator's matrices, from the matrices before it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from cem_pipeline.linalg.local_matrix import LocalMatrix, Panel
from cem_pipeline.linalg.local_vectors import Local, summed
from cem_pipeline.online.integrators.implicit.propagator.dropping import INPUT_SHARE, Tolerances, balanced
from cem_pipeline.online.integrators.implicit.propagator.tile_layout import TileLayout
from cem_pipeline.support.arrays import Floats

_ROUGH = 2e-3  # about the root of a tolerance, so that two refinements reach it


@dataclass(frozen=True)
class GroupRows:
    """`matrix` gives a matrix by its stage and its name. The null mode and D times it are by place."""

    layout: TileLayout
    tolerances: Tolerances
    matrix: Callable[[str, str], LocalMatrix]
    null_mode: Floats
    pull: Floats  # without the memories and the losses
    creep: Mapping[str, float]  # how much of each loss term is part of D

    def of_system(self, group: int, shares: Mapping[str, Sequence[Panel]]) -> dict[str, Panel]:
        """S as "shifted", D as "stiffness", and the terms' matrices if there are any."""
        tolerance = INPUT_SHARE**2 * self.tolerances.step
        rows = {name: [Local(each.columns, each.values.T) for each in panels] for name, panels in shares.items()}
        pull = self.pull[self.layout.unknowns(group)]
        pull = pull + sum(panel.values @ self.null_mode[panel.columns] for panel in shares.get("memory", []))
        for name, instant in self.creep.items():
            pull = pull + instant * sum(panel.values @ self.null_mode[panel.columns] for panel in shares.get(name, []))
        stiffness = summed(self._identity(group).times(0), *rows["stiffness"], *rows.get("memory", []))
        found = {
            "shifted": Panel.of(summed(stiffness, *rows["mass"]), tolerance),
            "stiffness": balanced(Panel.of(stiffness, tolerance), self.null_mode, pull),
        }
        for name in rows.keys() - {"mass", "stiffness", "memory"}:
            found[name] = Panel.of(summed(self._identity(group).times(0), *rows[name]), tolerance)
        return found

    def of_rough_inverse(self, group: int) -> dict[str, Panel]:
        """G to a few digits, with which the rest is found in a third of the time."""
        inverse = self.matrix("system", "shifted").solve(self._identity(group), self._diagonal, _ROUGH)
        return {"inverse": Panel.of(inverse, _ROUGH)}

    def of_step(self, group: int, terms: Sequence[str]) -> dict[str, Panel]:
        """G as "inverse", Q as "step", and G times each of the terms' matrices."""
        tolerance = self.tolerances.step
        identity = self._identity(group)
        shifted = self.matrix("system", "shifted")
        inverse = shifted.refine(identity, self.matrix("rough", "inverse"), _ROUGH, INPUT_SHARE * tolerance)
        if inverse is None:
            inverse = shifted.solve(identity, self._diagonal, INPUT_SHARE * tolerance)
        stiffness = self.matrix("system", "stiffness")
        product = stiffness.transposed_times(inverse, INPUT_SHARE * tolerance / 4)
        step = Panel.of(summed(product.times(-4), identity.times(2)), tolerance)
        pull = self._times_null_mode("system", "stiffness", inverse)
        found = {
            "inverse": Panel.of(inverse, tolerance),
            "step": balanced(step, self.null_mode, 2 * self.null_mode[identity.unknowns] - 4 * pull),
        }
        for name in terms:
            allowed = self.tolerances.memory if name == "pushes" else tolerance
            found[name] = Panel.of(
                self.matrix("system", name).transposed_times(inverse, INPUT_SHARE * allowed), allowed
            )
        return found

    def of_stride(self, group: int, half: str, stride: int) -> dict[str, Panel]:
        """The matrix of `stride` steps, from the stage that has half as many."""
        tolerance = stride * self.tolerances.step
        identity = self._identity(group)
        shorter = self.matrix(half, "step")
        rows = shorter.panel(group).rows()
        step = Panel.of(summed(shorter.transposed_times(rows, INPUT_SHARE * tolerance), identity.times(-2)), tolerance)
        expected = self._times_null_mode(half, "step", rows) - 2 * self.null_mode[identity.unknowns]
        return {"step": balanced(step, self.null_mode, expected)}

    def _identity(self, group: int) -> Local:
        unknowns = self.layout.unknowns(group)
        return Local(unknowns, np.eye(len(unknowns), dtype=self.tolerances.dtype))

    def _times_null_mode(self, stage: str, name: str, rows: Local) -> Floats:
        """Some rows, times a matrix, times the null mode."""
        product = self.matrix(stage, name).by_row(lambda group: self._on_null_mode(stage, name, group), rows.unknowns)
        return np.asarray(rows.values.T @ product)

    @cached_property
    def _on_null_mode(self) -> Callable[[str, str, int], Floats]:
        @cache
        def product(stage: str, name: str, group: int) -> Floats:
            panel = self.matrix(stage, name).panel(group)
            return np.asarray(panel.values @ self.null_mode[panel.columns])

        return product

    @cached_property
    def _diagonal(self) -> Callable[[int], Floats]:
        @cache
        def diagonal(group: int) -> Floats:
            panel = self.matrix("system", "shifted").panel(group)
            order = np.argsort(panel.columns)
            own = order[np.searchsorted(panel.columns, self.layout.unknowns(group), sorter=order)]
            return np.asarray(panel.values[np.arange(len(own)), own])

        return diagonal
