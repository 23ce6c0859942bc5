"""Leapfrog on a large fine grid: the same steps, one shot at a time, in compiled loops."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from cem_pipeline.linalg.tridiagonal import Tridiagonal
from cem_pipeline.model.shot import Shot
from cem_pipeline.online.integrators import stencils
from cem_pipeline.online.integrators.integrator import Solution, Term, terms_of
from cem_pipeline.online.integrators.leapfrog import Leapfrog
from cem_pipeline.support.arrays import Floats, Ints, Sparse


class GridLeapfrog(Leapfrog):
    """Its velocity has all the faces as they lie on the grid, and then those times M_v + τD/2, over its pivots."""

    def _integrate(self, shots: Sequence[Shot], terms: Sequence[Term], forces: Floats) -> Solution:
        owners = np.array([term.shot for term in terms], int)
        parts = [
            Leapfrog._integrate(self, [shot], terms_of([shot]), forces[:, owners == number])
            for number, shot in enumerate(shots)
        ]
        return Solution.joined(parts)

    def _own_velocity(self, velocity: Floats | None, shots: int) -> Floats:
        own = np.zeros((2, self.scheme.faces.size, 1))
        if velocity is not None:
            own[0, self._places] = velocity
            own[1, self._places] = self._inertia @ velocity / self._pivots[:, None]
        return own.reshape(-1, 1)

    def _scheme_velocity(self, velocity: Floats) -> Floats:
        return velocity[self._places]

    def _on_own_velocity(self, matrix: Sparse) -> Sparse:
        shape = matrix.shape[0], 2 * self.scheme.faces.size
        return sparse.csr_array((matrix.data, self._places[matrix.indices], matrix.indptr), shape)

    def _compress(self, pressure: Floats, velocity: Floats, forced: Ints, loads: Floats) -> None:
        softness, faces = self._softness, self.scheme.faces
        for (part, rows, stride), step in zip(self._axes, faces.spacing, strict=True):
            cells, scale, flow = (each.reshape(rows, -1) for each in (pressure, softness, velocity[part]))
            stencils.subtract_outflow(cells, scale, faces.cell_volume / step, flow, stride)
        pressure[forced] += softness[forced] * loads

    def _accelerate(self, pressure: Floats, velocity: Floats) -> None:
        (scale, lower, upper), is_lumped = self._coefficients, self.scheme.domain.medium.mass == "lumped"
        flow, momentum = velocity.reshape(2, -1)
        momentum = flow if is_lumped else momentum
        damped, damping = self._damping
        momentum[damped] -= damping @ velocity[:, 0]
        for part, rows, stride in self._axes:
            stencils.add_gradient(*(a.reshape(rows, -1) for a in (momentum[part], scale[part], pressure)), stride)
            if not is_lumped:
                lines = [each[part].reshape(rows, -1) for each in (flow, momentum, lower, upper)]
                stencils.solve_rows(*lines) if stride == 1 else stencils.solve_lines(*lines, stride)

    @cached_property
    def _axes(self) -> list[tuple[slice, int, int]]:
        """The faces of each axis, and their rows and stride."""
        faces = self.scheme.faces
        return [
            (slice(numbers.min(), numbers.max() + 1), math.prod(faces.shape[:axis]), math.prod(faces.shape[axis + 1 :]))
            for axis, numbers in enumerate(faces.numbers)
        ]

    @cached_property
    def _places(self) -> Ints:
        """Those of the scheme's unknown velocities."""
        faces = self.scheme.faces
        places = np.empty(faces.size, int)
        places[np.concatenate([numbers.ravel() for numbers in faces.numbers])] = np.arange(faces.size)
        return places[faces.unknowns(self.scheme.domain.free)]

    @cached_property
    def _softness(self) -> Floats:
        return self._step * self.scheme.pressure_mass.solve(np.ones((self.scheme.dimension, 1)))

    @cached_property
    def _inertia(self) -> Tridiagonal:
        inertia = self.scheme.matrices.velocity_mass + self._step / 2 * self._layer_damping
        return Tridiagonal(inertia.diagonal(), inertia.diagonal(1))

    @property
    def _layer_damping(self) -> Sparse:
        assert self.scheme.layer
        return self.scheme.layer.velocity_damping

    @cached_property
    def _pivots(self) -> Floats:
        return self._inertia.pivots

    @cached_property
    def _coefficients(self) -> Floats:
        """Of the gradient, and of the two sweeps. They are zero on rigid faces."""
        faces, coefficients = self.scheme.faces, np.zeros((3, self.scheme.faces.size))
        beside = self._inertia.beside
        entries = np.full(len(self._places), self._step), np.append(0.0, beside), np.append(beside, 0.0)
        coefficients[:, self._places] = entries / self._pivots
        for (part, _, _), step in zip(self._axes, faces.spacing, strict=True):
            coefficients[0, part] *= faces.cell_volume / step
        return coefficients

    @cached_property
    def _damping(self) -> tuple[Ints, Sparse]:
        """The faces in the pads, and τD on them over the pivots."""
        damping = self._layer_damping
        damped = np.flatnonzero(damping.diagonal())
        rows = sparse.diags_array(self._step / self._pivots[damped]) @ damping[damped]
        return self._places[damped], self._on_own_velocity(rows.tocsr())
