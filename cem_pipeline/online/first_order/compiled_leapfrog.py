"""Leapfrog on a large fine grid: the same steps, one shot at a time, in compiled loops."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cem_pipeline.linalg.tridiagonal import Tridiagonal
from cem_pipeline.online.first_order import stencils
from cem_pipeline.online.first_order.leapfrog import Leapfrog
from cem_pipeline.physics.acoustic.grid_system import GridSystem
from cem_pipeline.support.arrays import Floats, Ints, Sparse


class _Axis(NamedTuple):
    faces: slice
    rows: int
    stride: int
    area: float  # of a face


@dataclass(frozen=True, eq=False)
class CompiledLeapfrog(Leapfrog):
    """Its velocity has all the faces as they lie on the grid, and then those times M_v + τD/2, over its pivots."""

    system: GridSystem

    shots_at_once = 1

    def own_velocity(self, velocity: Floats | None, shots: int) -> Floats:
        own = np.zeros((2, self.system.faces.size, 1))
        if velocity is not None:
            own[0, self._places] = velocity
            own[1, self._places] = self._inertia @ velocity / self._inertia.pivots[:, None]
        return own.reshape(-1, 1)

    def system_velocity(self, own: Floats) -> Floats:
        return own[self._places]

    def _on_own_velocity(self, matrix: Sparse) -> Sparse:
        shape = matrix.shape[0], 2 * self.system.faces.size
        return sparse.csr_array((matrix.data, self._places[matrix.indices], matrix.indptr), shape)

    def _compress(self, strain: Floats, velocity: Floats, forced: Ints, loads: Floats) -> None:
        for axis in self._axes:
            cells = strain.reshape(axis.rows, -1)
            softness = self._softness.reshape(axis.rows, -1)
            flow = velocity[axis.faces].reshape(axis.rows, -1)
            stencils.subtract_outflow(cells, softness, axis.area, flow, axis.stride)
        strain[forced] += self._softness[forced] * loads

    def _accelerate(self, pressure: Floats, velocity: Floats) -> None:
        scale, lower, upper = self._coefficients
        flow, momentum = velocity.reshape(2, -1)
        is_lumped = self.system.domain.medium.mass == "lumped"
        if is_lumped:
            momentum = flow
        in_pads, damping = self._damping
        momentum[in_pads] -= damping @ velocity[:, 0]
        for faces, rows, stride, _ in self._axes:
            pushed = momentum[faces].reshape(rows, -1)
            stencils.add_gradient(pushed, scale[faces].reshape(rows, -1), pressure.reshape(rows, -1), stride)
            if is_lumped:
                continue
            lines = [values[faces].reshape(rows, -1) for values in (flow, momentum, lower, upper)]
            if stride == 1:
                stencils.solve_rows(*lines)
            else:
                stencils.solve_lines(*lines, stride)

    @cached_property
    def _axes(self) -> list[_Axis]:
        faces = self.system.faces
        return [
            _Axis(
                faces=slice(numbers.min(), numbers.max() + 1),
                rows=math.prod(faces.shape[:axis]),
                stride=math.prod(faces.shape[axis + 1 :]),
                area=faces.cell_volume / faces.spacing[axis],
            )
            for axis, numbers in enumerate(faces.numbers)
        ]

    @cached_property
    def _places(self) -> Ints:
        """Where the system's velocities lie in this one."""
        faces = self.system.faces
        places = np.empty(faces.size, int)
        places[np.concatenate([numbers.ravel() for numbers in faces.numbers])] = np.arange(faces.size)
        return places[self.system.open_faces]

    @cached_property
    def _softness(self) -> Floats:
        return self.step * self.system.pressure_mass.solve(np.ones((self.system.dimension, 1)))

    @cached_property
    def _inertia(self) -> Tridiagonal:
        inertia = self.system.matrices.velocity_mass + self.step / 2 * self.system.velocity_damping
        return Tridiagonal(inertia.diagonal(), inertia.diagonal(1))

    @cached_property
    def _coefficients(self) -> Floats:
        """Those of the gradient, and of the two sweeps. They are zero on rigid faces."""
        beside = self._inertia.beside
        entries = np.array([np.full(len(self._places), self.step), np.append(0.0, beside), np.append(beside, 0.0)])
        coefficients = np.zeros((3, self.system.faces.size))
        coefficients[:, self._places] = entries / self._inertia.pivots
        for axis in self._axes:
            coefficients[0, axis.faces] *= axis.area
        return coefficients

    @cached_property
    def _damping(self) -> tuple[Ints, Sparse]:
        """The faces in the pads, and τD on them over the pivots."""
        damping = self.system.velocity_damping
        in_pads = np.flatnonzero(damping.diagonal())
        rows = sparse.diags_array(self.step / self._inertia.pivots[in_pads]) @ damping[in_pads]
        return self._places[in_pads], self._on_own_velocity(rows.tocsr())
