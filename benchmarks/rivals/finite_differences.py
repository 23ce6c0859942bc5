"""The rival in fluids: the same waves by finite differences in Devito.

It steps the scalar form ρ p̈ = ∇·κ∇p + ḟ, the cheapest there is. At order 2 that is the lumped fine grid.
"""

import math
import os
import time
from dataclasses import dataclass, replace

os.environ.setdefault("DEVITO_LANGUAGE", "openmp")
os.environ.setdefault("DEVITO_LOGGING", "ERROR")

import devito
import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import eigsh

from benchmarks.rivals.averages import cell_averages

# Staggered first differences, from the nearest pair of points outward.
DIFFERENCES = {2: [1.0], 4: [9 / 8, -1 / 24], 8: [1225 / 1024, -245 / 3072, 49 / 5120, -5 / 7168]}
# On small grids the default schedule, and even a second thread, can cost more than it gains.
ONE_THREAD = {"openmp": False}
THREADED = [{}, {"par-dynamic-work": 10**6}]
TIMING_SECONDS = 2.0  # that each of those is given. A longer run is timed over a part of its steps
MOST_REPEATS = 8


@dataclass
class Problem:
    kappa: np.ndarray
    rho: np.ndarray
    extent: tuple
    source: tuple  # positions are in the order of the axes, from the grid's corner
    width: float | None  # of a Gaussian of amplitude 1; None for a point of integral 1
    wavelet: object
    receivers: np.ndarray
    times: np.ndarray
    damping: np.ndarray | None = None
    free_top: bool = False  # the low side of the first axis; the others are rigid

    def with_sponge(self, share, strength):
        """A square problem with a sponge on every side, whose thickness is a share of its width."""
        cells = round(share * len(self.kappa))
        width = cells * self.extent[0] / len(self.kappa)
        kappa = np.pad(self.kappa, cells, "edge")
        rho = np.pad(self.rho, cells, "edge")
        depths = np.pad(np.zeros(len(self.kappa)), cells, "linear_ramp", end_values=1.0)
        return replace(
            self,
            kappa=kappa,
            rho=rho,
            extent=tuple(np.add(self.extent, 2 * width)),
            source=tuple(np.add(self.source, width)),
            receivers=self.receivers + width,
            damping=strength * np.median(np.sqrt(kappa / rho)) / width * np.add.outer(depths**2, depths**2),
        )


class Solver:
    def __init__(self, problem, cells=None, order=2, dtype=np.float32, step_share=1.0):
        self.problem = problem
        self.cells = tuple(cells or problem.kappa.shape)
        self._order = order
        self._dtype = dtype
        self._spacing = np.array(problem.extent) / self.cells
        self._ghosts = 1 if order == 2 else order - 1
        self._rho = cell_averages(problem.rho, self.cells)
        self._conductances = [self._face_kappa(axis) for axis in range(len(self.cells))]
        self.step = 0.999 * step_share * self._stable_step()
        self._steps = int(problem.times[-1] / self.step) + 2
        self._build()

    def shoot(self):
        """The traces as (receiver, time), and the seconds for each shot if every core ran one as fast."""
        self._alone = self._compiled(ONE_THREAD)
        self._seconds = self._run(self._alone, self._steps)
        recorded = np.array(self._receivers.data, float)
        if not np.isfinite(recorded).all():  # an unstable setting records nothing, and so is not adequate
            recorded[:] = 0
        traces = CubicSpline(self.step * np.arange(self._steps), recorded)(self.problem.times).T
        return traces, self._seconds / os.cpu_count()

    def least_seconds(self):
        """After `shoot`, the least time for each shot, with a shot on each core or with threads."""
        steps = min(self._steps, math.ceil(self._steps * TIMING_SECONDS / self._seconds))
        repeats = np.clip(int(TIMING_SECONDS / self._seconds), 2, MOST_REPEATS)

        def best(operator):
            return min(self._run(operator, steps) for _ in range(repeats)) * self._steps / steps

        threaded = [best(self._compiled(options)) for options in THREADED]
        return min(best(self._alone) / os.cpu_count(), *threaded)

    def _compiled(self, options):
        spacings = self._pressure.grid.spacing_map
        operator = devito.Operator(self._equations, subs=spacings, opt=("advanced", dict(options)))
        operator.cfunction  # noqa: B018  (compiles)
        return operator

    def _run(self, operator, steps):
        started = time.perf_counter()
        self._pressure.data[:] = 0
        operator.apply(time_m=0, time_M=steps - 1)
        return time.perf_counter() - started

    def _face_kappa(self, axis):
        """κ on the faces across an axis: harmonic means along it, and plain means across it."""
        others = [cells if i != axis else self.problem.kappa.shape[i] for i, cells in enumerate(self.cells)]
        halves = [2 * cells if i == axis else cells for i, cells in enumerate(self.cells)]
        resistance = np.moveaxis(cell_averages(1 / cell_averages(self.problem.kappa, others), halves), axis, 0)
        mirrored = np.concatenate([resistance[:1], resistance, resistance[-1:]])
        return np.moveaxis(2 / (mirrored[::2] + mirrored[1::2]), 0, axis)

    def _stable_step(self):
        """The largest, from the top eigenvalue of the operator."""
        scale, stiffness = sparse.diags_array(self._rho.ravel() ** -0.5), 0
        for axis, (cells, kappa) in enumerate(zip(self.cells, self._conductances, strict=True)):
            line = sparse.lil_array((cells + 1, cells))
            for face, (k, weight) in (
                (f, pair) for f in range(cells + 1) for pair in enumerate(DIFFERENCES[self._order])
            ):
                for cell, sign in ((face + k, 1), (face - 1 - k, -1)):
                    sign *= -1 if cell < 0 and axis == 0 and self.problem.free_top else 1
                    line[face, min(max(cell, -1 - cell), 2 * cells - 1 - cell)] += sign * weight
            line[0] *= np.sqrt(0.5)  # half of a boundary face lies outside
            before, after = (
                sparse.eye_array(int(np.prod(part))) for part in (self.cells[:axis], self.cells[axis + 1 :])
            )
            gradient = sparse.kron(sparse.kron(before, line), after).tocsr() @ scale / self._spacing[axis]
            stiffness = stiffness + gradient.T @ sparse.diags_array(kappa.ravel()) @ gradient
        return 2 / np.sqrt(eigsh(stiffness, 1, which="LA", tol=1e-3, return_eigenvectors=False)[0] * 1.001)

    def _build(self):
        problem, ghosts, spacing = self.problem, self._ghosts, self._spacing
        shape = np.array(self.cells) + 2 * ghosts
        grid = devito.Grid(
            shape=tuple(shape),
            extent=tuple((shape - 1) * spacing),
            origin=tuple((0.5 - ghosts) * spacing),
            dtype=self._dtype,
        )
        inside = _Box("inside", [(ghosts, ghosts)] * grid.dim, grid=grid)
        self._pressure = p = devito.TimeFunction(name="p", grid=grid, time_order=2, space_order=self._order)
        inverse_rho = self._function("inverse_rho", grid, np.pad(self.step**2 / self._rho, ghosts, mode="edge"))

        self._fluxes = []
        change = inverse_rho * sum(self._along(axis, grid) for axis in range(grid.dim))
        if problem.damping is None:
            update = 2 * p - p.backward + change
        else:  # p̈ + 2σṗ + σ²p, exactly for exp(σt) p
            fade = self._function(
                "fade", grid, np.pad(np.exp(-self.step * cell_averages(problem.damping, self.cells)), ghosts)
            )
            update = fade * (2 * p - fade * p.backward + change)
        equations = [
            *self._fluxes,
            devito.Eq(p.forward, update, subdomain=inside),
            *self._source(grid, inverse_rho),
            *self._mirrors(grid),
        ]
        self._receivers = devito.SparseTimeFunction(
            name="receivers", grid=grid, npoint=len(problem.receivers), nt=self._steps
        )
        self._receivers.coordinates.data[:] = problem.receivers
        self._equations = [*equations, self._receivers.interpolate(p)]

    def _along(self, axis, grid):
        """∂(κ ∂p) along one axis. Entry i of κ belongs to the low face of cell i."""
        p, x, weights = self._pressure, grid.dimensions[axis], DIFFERENCES[self._order]
        values = self._conductances[axis] / self._spacing[axis] ** 2
        if self._order == 2:  # the ghosts stay zero, and the boundary faces carry the conditions
            faces = np.moveaxis(values, axis, 0)
            faces[0], faces[-1] = faces[0] * (2 if axis == 0 and self.problem.free_top else 0), 0
        pads = [(self._ghosts, self._ghosts - (i == axis)) for i in range(grid.dim)]
        kappa = self._function(f"kappa{axis}", grid, np.pad(values, pads, mode="reflect"))
        if self._order == 2:
            return kappa.subs(x, x + x.spacing) * (p.subs(x, x + x.spacing) - p) - kappa * (
                p - p.subs(x, x - x.spacing)
            )
        # Wide stencils get a pass of their own, so that each flux is computed once.
        signed = [-weight for weight in reversed(weights)] + weights
        flux = devito.Function(name=f"flux{axis}", grid=grid, space_order=self._order)
        slope = sum(w * p.subs(x, x + k * x.spacing) for k, w in enumerate(signed, start=-len(weights)))
        self._fluxes.append(devito.Eq(flux, kappa * slope))
        return sum(w * flux.subs(x, x + k * x.spacing) for k, w in enumerate(signed, start=1 - len(weights)))

    def _source(self, grid, inverse_rho):
        problem, p = self.problem, self._pressure
        half_steps = problem.wavelet(self.step * (np.arange(self._steps + 1) - 0.5))
        slope = np.diff(half_steps) / self.step
        if problem.width is None:
            point = devito.SparseTimeFunction(name="point", grid=grid, npoint=1, nt=self._steps)
            point.coordinates.data[:], point.data[:, 0] = problem.source, slope / self._spacing.prod()
            return [point.inject(p.forward, point * inverse_rho)]
        offsets = [
            (np.arange(n) + 0.5 - self._ghosts) * h - at
            for n, h, at in zip(grid.shape, self._spacing, problem.source, strict=True)
        ]
        near = [np.flatnonzero(np.abs(offset) < 4 * problem.width) for offset in offsets]
        box = _Box(
            "source",
            [(int(cells[0]), int(n - 1 - cells[-1])) for cells, n in zip(near, grid.shape, strict=True)],
            grid=grid,
        )
        bump = self._function("bump", grid, np.exp(-sum(o**2 for o in np.ix_(*offsets)) / problem.width**2))
        strength = devito.Function(
            name="strength", dimensions=(grid.time_dim,), shape=(self._steps,), dtype=self._dtype
        )
        strength.data[:] = slope
        return [devito.Eq(p.forward, p.forward + inverse_rho * bump * strength, subdomain=box)]

    def _mirrors(self, grid):
        p, ghosts, equations = self._pressure.forward, self._ghosts, []
        for axis, (x, size) in enumerate(zip(grid.dimensions, grid.shape, strict=True)):
            sign = -1 if axis == 0 and self.problem.free_top else 1
            for k in range(ghosts if self._order > 2 else 0):
                equations.append(devito.Eq(p.subs(x, ghosts - 1 - k), sign * p.subs(x, ghosts + k)))
                equations.append(devito.Eq(p.subs(x, size - ghosts + k), p.subs(x, size - ghosts - 1 - k)))
        return equations

    def _function(self, name, grid, values):
        function = devito.Function(name=name, grid=grid, space_order=self._order)
        function.data[:] = values
        return function


class _Box(devito.SubDomain):
    def __init__(self, name, margins, **options):
        self.name, self._margins = name, margins
        super().__init__(**options)

    def define(self, dimensions):
        return {x: ("middle", *margin) for x, margin in zip(dimensions, self._margins, strict=True)}
